"""Many rows, each regressed on its neighbours by compiled code.

Near sets have most of their pairs in common, so each distinct pair is evaluated once.

Let R be the correlations of a row and its neighbours, Q the inverse of the neighbours' own,
and r the members' values. The weights w give the row's residual E = w'r, with the variance
v = w'R w. With s = Q r and t_a = R_a w for each parameter a, their derivatives are

    w_a = -Q t_a        v_a = w't_a        E_a = -s't_a
    v_ab = w'R_ab w - 2 t_a'Q t_b
    E_ab = -s'R_ab w + s'R_a Q t_b + s'R_b Q t_a.
"""

from dataclasses import dataclass

import numpy as np

from .. import _compiled
from .._typing import Array

# In all the sets' matrices, for the compiler to be worth loading.
_LEAST_ENTRIES = 2**22


def is_worthwhile(n_rows: int, n_neighbours: int) -> bool:
    return _compiled.is_worthwhile(n_rows * n_neighbours**2, _LEAST_ENTRIES)


@dataclass(frozen=True, eq=False)
class Regressions:
    w: Array  # (g, l)
    shifts: Array  # (g, c, l) Q t_a
    moments: Array  # (g, 2) v and E
    growth: Array  # (g, 2, c) their first derivatives
    bends: Array  # (g, 3, c, c) their second ones, and t_a'Q t_b


class NearSets:
    """Some rows, with their (g, m) neighbours, which are padded with -1."""

    def __init__(self, rows: Array, neighbours: Array, n_rows: int) -> None:
        from .._compiled.neighbours import number_pairs

        self.members = np.c_[rows, neighbours].astype(np.int64)
        count, length = self.members.shape
        self._index = np.empty((count, length * (length - 1) // 2), np.uint32)
        table = np.zeros(2 ** (self._index.size.bit_length()), np.uint32)
        keys = np.empty(self._index.size, np.int64)
        n_distinct = number_pairs(self.members, n_rows, table, keys, self._index)
        self.a, self.b = np.divmod(keys[:n_distinct], n_rows)

    def regress(
        self,
        rho: Array,
        first: Array | None = None,
        second: Array | None = None,
        values: Array | None = None,
        variance: float = 1.0,
    ) -> Regressions:
        """Given the pairs' correlations, their (c, pairs) derivatives, and the members' values."""
        from .._compiled.neighbours import regress

        def of_pairs(given: Array | None, n_axes: int) -> Array:
            if given is None:
                return np.empty((0,) * n_axes)
            if given.shape[-1] == 1:  # all pairs are alike
                given = np.repeat(given, len(self.a), axis=-1)
            return np.require(given, float, ["C", "W"])

        count, length = self.members.shape
        c = 0 if first is None else len(first)
        shapes: tuple[tuple[int, ...], ...]
        shapes = (length,), (c, length), (2,), (2, c), (3, c, c)
        found = [np.zeros((count, *own)) for own in shapes]
        shapes = (
            (length, length),
            (length,),
            (c, length),
            (c, length),
            (2, self._index.shape[1]),
        )
        regress(
            self.members,
            self._index,
            of_pairs(rho, 1),
            of_pairs(first, 2),
            of_pairs(second, 3),
            variance,
            np.zeros((count, length)) if values is None else values,
            tuple(map(np.empty, shapes)),
            *found,
        )
        return Regressions(*found)
