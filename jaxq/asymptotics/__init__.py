"""Differentiable formulas and bounds."""
