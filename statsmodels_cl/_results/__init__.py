"""The results classes, and what they report."""
