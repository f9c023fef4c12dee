"""Marginal means on a grid of covariates, and their contrasts."""
