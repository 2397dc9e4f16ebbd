"""Simulation optimisation, and the verification of its result."""
