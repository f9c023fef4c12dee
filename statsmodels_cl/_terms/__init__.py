"""Which small sets of observations are added up, and how they are named."""
