"""How a measure moves with each parameter."""
