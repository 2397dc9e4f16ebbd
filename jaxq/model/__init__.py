"""Distributions, traffic, queues and measures: immutable pytrees that check their own parameters."""
