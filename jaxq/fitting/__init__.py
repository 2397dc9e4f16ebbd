"""From measured sizes and traffic to a model, and how far to believe it."""
