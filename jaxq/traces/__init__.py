"""Measured traffic, from files and from objects in memory."""
