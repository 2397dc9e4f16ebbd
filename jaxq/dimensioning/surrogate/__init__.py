"""Root finding and descent on the formulas alone."""
