"""The estimator interface, the estimators, and what they share."""
