"""Changes of measure: their families, mixtures and exponential tilts."""
