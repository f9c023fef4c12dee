"""Dropout from scheduled visits: the model of leaving, and the weights that it gives."""
