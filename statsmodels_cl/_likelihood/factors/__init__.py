"""Factor models in several groups, or with covariates of their factors."""
