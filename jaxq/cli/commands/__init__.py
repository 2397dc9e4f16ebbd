"""The commands. Their docstrings are the help text."""
