"""The compiled loops: random bits, one step for each kind of input, and the lanes that run it."""
