"""Maximise a likelihood."""
