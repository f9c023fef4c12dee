"""Formulas and tables to checked arrays, and the terms on them."""
