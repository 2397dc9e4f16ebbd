"""What formulas are built from: the terms of each kind of traffic."""
