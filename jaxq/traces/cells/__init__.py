"""Reads what a cell or a title says: numbers, dates, zones and units."""
