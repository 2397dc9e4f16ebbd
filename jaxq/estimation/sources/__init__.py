"""The source interface, and how each kind of traffic is sampled under a change of measure."""
