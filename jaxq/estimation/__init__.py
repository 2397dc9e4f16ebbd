"""Answers by simulation: twists, their tuning, the stopping rule and its diagnostics."""
