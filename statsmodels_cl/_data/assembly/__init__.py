"""Join responses, covariates, groups and weights into a checked panel."""
