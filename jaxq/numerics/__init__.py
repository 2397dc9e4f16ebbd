"""Numerical tools on JAX that know nothing of queues."""
