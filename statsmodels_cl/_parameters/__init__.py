"""The parameter vector, and the constraints on it."""
