"""Scenario files to model objects."""
