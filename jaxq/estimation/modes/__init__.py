"""Overflow modes: the regimes that sources state, the search over their combinations, and its audit."""
