"""Tests, and what they and the covariances need of a fit."""
