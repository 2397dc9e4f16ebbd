"""Where work runs: cores and other hosts, and the store of compiled code."""
