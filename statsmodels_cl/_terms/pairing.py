"""Which rows of a group are paired."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._data.distances import SLACK
from .._data.groups import RowGroups, ranges
from .._parallel import fixed_draws
from .._typing import Array

_PAIRS_AT_ONCE = 2**18  # listing takes about twenty numbers for each
_QUICK_SEARCH = 2**24  # neighbours, which take about a second to count
_PROBES = 100


def nearest_earlier(groups: RowGroups, most: int) -> Array:
    """Return the `most` nearest earlier rows of each one's group, padded with -1."""

    def find() -> Array:
        if groups.n_axes > 1:
            return groups.places.nearest_earlier(groups.group, most)
        back = np.arange(1, most + 1, dtype=np.int32)
        rows = np.arange(len(groups.group), dtype=np.int32)[:, None]
        return np.where(back <= groups.ranks[:, None], rows - back, -1)

    return groups.remembered(("nearest earlier", most), find)


@dataclass(frozen=True)
class Pairing:
    """Pairs each row with at most `neighbors` others, within the distance `reach`.

    Rows in time take their next ones, and rows in space their nearest. Rows without
    coordinates stand in a ring, in the panel's shuffled order, and take their next ones.
    """

    neighbors: int | None = None
    reach: float | None = None

    def most_pairs(self, groups: RowGroups) -> Array:
        """Bound each group's number of pairs, without listing them."""
        if not self._searches(groups):
            return np.bincount(groups.group, self._next_rows(groups))
        found = self._count_nearest(groups)
        every = groups.sizes * (groups.sizes - 1) / 2
        return np.minimum(np.bincount(groups.group, found), every)

    def rough_pairs(self, groups: RowGroups) -> Array | None:
        """Guess `most_pairs` from a few rows, where counting could itself take long."""
        n_rows = len(groups.group)
        is_quick = (
            self.neighbors is not None and self.neighbors * n_rows < _QUICK_SEARCH
        )
        if not self._searches(groups) or is_quick or n_rows**2 < _QUICK_SEARCH:
            return None
        rows = fixed_draws().choice(n_rows, _PROBES, replace=False)
        found = groups.places.count_nearest(
            groups.group, self.neighbors, self.reach, rows
        )
        every = groups.sizes * (groups.sizes - 1) / 2
        return np.minimum(groups.sizes * found.mean(), every)

    def pairs(self, groups: RowGroups) -> tuple[Array, Array]:
        """Return the rows a and b of each pair, in the order of a."""
        if self._searches(groups):
            return self.ranked_pairs(groups)[:2]
        counts = self._next_rows(groups)
        a = np.repeat(np.arange(len(counts)), counts)
        b = a + ranges(1, counts)
        ends = np.repeat((groups.starts + groups.sizes)[groups.group], counts)
        past_the_end = np.flatnonzero(b >= ends)
        b[past_the_end] -= groups.sizes[groups.group[a[past_the_end]]]
        return a, b

    def pairs_in_parts(self, groups: RowGroups) -> Iterator[Array]:
        """Yield the (2, pairs) rows of a few groups at a time."""
        part = self.most_pairs(groups).cumsum() // _PAIRS_AT_ONCE
        firsts = groups.starts[np.flatnonzero(np.diff(part, prepend=-1))]
        for start, stop in zip(firsts, [*firsts[1:], len(groups.group)]):
            yield start + np.array(self.pairs(groups.take(slice(start, stop))))

    def ranked_pairs(self, groups: RowGroups) -> tuple[Array, Array, Array]:
        """Add the least `neighbors` that would give each pair. The rows have coordinates."""
        if groups.n_axes > 1:
            counts = self._count_nearest(groups)
            return groups.places.nearest_pairs(groups.group, counts)
        a, b = self.pairs(groups)
        return a, b, b - a

    def _count_nearest(self, groups: RowGroups) -> Array:
        count = groups.places.count_nearest
        return groups.remembered(
            self, lambda: count(groups.group, self.neighbors, self.reach)
        )

    def _searches(self, groups: RowGroups) -> bool:
        return groups.n_axes > 1 and self != Pairing()

    def _next_rows(self, groups: RowGroups) -> Array:
        """With how many of the rows that follow it each row is paired."""
        rows = np.arange(len(groups.group))
        size = groups.sizes[groups.group]
        rank = groups.ranks
        if not groups.n_axes:
            # Half way round the ring, and opposite rows are paired only once.
            counts = np.where(2 * rank < size, size, size - 1) // 2
        elif self.reach is None:
            counts = size - 1 - rank
        else:
            # Complex numbers are ordered by their real part first, here the group.
            times = groups.group + 1j * groups.coords[:, 0]
            limits = times + 1j * self.reach * (1 + SLACK)
            counts = np.searchsorted(times, limits, "right") - 1 - rows
        return counts.clip(max=self.neighbors or len(rows))


def typical_spacing(groups: RowGroups) -> float:
    """The median distance between neighbouring rows; 1 if no two are apart."""
    if not groups.n_axes:
        return 1.0
    gaps = groups.places.between(*Pairing(neighbors=1).pairs(groups))
    return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
