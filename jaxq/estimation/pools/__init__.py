"""How a pool of servers is sampled, simulated and replayed."""
