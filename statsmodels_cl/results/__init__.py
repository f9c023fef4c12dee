"""Private: the results classes and what they report."""
