"""Test whether a covariate affects any response of a set."""
