"""Runs, spreads and patterns of row numbers."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._typing import Array


def evenly_spaced(size: int, count: int) -> Array:
    """Return at most `count` of the positions below `size`, from the first to the last."""
    return np.unique(np.linspace(0, size - 1, count).astype(int))


def ranges(starts: Array | int, counts: Array) -> Array:
    """Join the runs of `counts` consecutive numbers that begin at `starts`."""
    before = counts.cumsum() - counts
    return np.repeat(starts - before, counts) + np.arange(counts.sum())


def number_patterns(
    columns: Iterable[Array], n_rows: int, most: float = np.inf
) -> Array:
    """Number the rows by their distinct values. Past the number `most`, each has its own."""
    pattern = np.zeros(n_rows, int)
    for values in columns:
        codes, distinct = pd.factorize(values)
        pattern = pd.factorize(pattern * len(distinct) + codes)[0]
        if pattern.max(initial=0) > most:
            return np.arange(n_rows)
    return pattern
