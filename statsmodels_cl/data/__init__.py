"""Private: formulas and tables to checked response-by-unit arrays."""
