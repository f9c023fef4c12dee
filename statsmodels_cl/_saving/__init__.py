"""Saved files, and their older formats."""
