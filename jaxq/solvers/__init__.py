"""Numerical solutions of queues, with no random numbers."""
