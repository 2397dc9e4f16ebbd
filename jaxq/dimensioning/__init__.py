"""Sizing: search on a formula, then correct and check by simulation."""
