"""Solve sparse triangular systems in place, for many columns at once."""

from .._typing import Array
from .decorators import compiled, helper

_RUN = 256  # columns at a time, so that the rows which many others need stay in cache


@compiled
def solve(
    starts: Array,
    below: Array,
    entries: Array,
    pivots: Array,
    order: Array,
    columns: Array,
    first: int,
    forms: Array,
) -> None:
    """Replace the columns from `first` on, one for each of `forms`, which gets b'x.

    That solves L D L' x = b. `starts`, `below` and `entries` are the compressed columns
    of L under its unit diagonal. Row j of L is row ``order[j]`` of `columns`, and `below`
    names such rows.
    """
    for offset in range(0, len(forms), _RUN):
        sums = forms[offset : offset + _RUN]
        run = slice(first + offset, first + offset + len(sums))
        for j in range(len(order)):
            row = columns[order[j], run]
            for at in range(starts[j], starts[j + 1]):
                _subtract(columns[below[at], run], entries[at], row)
            inverse = 1 / pivots[j]
            for i in range(len(row)):
                sums[i] += row[i] * row[i] * inverse
                row[i] *= inverse
        for j in range(len(order) - 1, -1, -1):
            row = columns[order[j], run]
            for at in range(starts[j], starts[j + 1]):
                _subtract(row, entries[at], columns[below[at], run])


@compiled
def pass_on(neighbours: Array, slopes: Array, columns: Array) -> None:
    """Solve (I - B) x = b. Row i of B has its `slopes` at its earlier `neighbours`."""
    for i in range(len(columns)):
        for j in range(neighbours.shape[1]):
            if neighbours[i, j] >= 0:
                _subtract(columns[i], -slopes[i, j], columns[neighbours[i, j]])


@compiled
def pass_back(neighbours: Array, slopes: Array, columns: Array) -> None:
    """Solve (I - B)' x = b."""
    for i in range(len(columns) - 1, -1, -1):
        for j in range(neighbours.shape[1]):
            if neighbours[i, j] >= 0:
                _subtract(columns[neighbours[i, j]], -slopes[i, j], columns[i])


@helper
def _subtract(row: Array, factor: float, other: Array) -> None:
    for i in range(len(row)):
        row[i] -= factor * other[i]
