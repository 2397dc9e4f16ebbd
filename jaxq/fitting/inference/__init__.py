"""Indirect inference: families of traffic, matched to a trace across time scales."""
