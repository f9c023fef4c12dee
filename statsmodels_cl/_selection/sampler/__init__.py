"""Choosing terms. It is handed arrays, and imports no data and no likelihood."""
