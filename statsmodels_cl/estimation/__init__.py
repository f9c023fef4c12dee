"""Private: fitting, covariances and tests, as functions on arrays."""
