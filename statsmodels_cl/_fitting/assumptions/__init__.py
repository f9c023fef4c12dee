"""Checks of what a fit assumes beyond its margins. Most run for the summary."""
