"""Predictions, marginal effects and factor scores."""
