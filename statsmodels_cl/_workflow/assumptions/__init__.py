"""Checks of what a fit assumes beyond its margins. They run for the summary, not in ``fit``."""
