"""Newton steps and tests, as functions on arrays."""
