"""Families as the rest of the package sees them."""
