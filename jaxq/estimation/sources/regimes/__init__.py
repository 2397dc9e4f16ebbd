"""What the search for modes needs of each kind of source: its regimes, and the draws that each expects."""
