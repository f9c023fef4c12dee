"""The steps of ``select``, which begin in `selecting`."""
