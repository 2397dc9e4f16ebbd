"""Many links at once, from one CSV file to another."""
