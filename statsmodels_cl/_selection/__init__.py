"""Choosing terms. It sees only their scores and sensitivities."""
