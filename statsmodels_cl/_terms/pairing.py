"""Which rows of a group are paired."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._data.distances import SLACK, Euclidean
from .._data.groups import RowGroups
from .._data.runs import ranges
from .._parallel import fixed_draws
from .._typing import Array, Rows

_PAIRS_AT_ONCE = 2**18  # listing takes about twenty numbers for each
_QUICK_SEARCH = 2**24  # neighbours, which take about a second to count
_PROBES = 100


def nearest_earlier(groups: RowGroups, most: int) -> Array:
    """Return the `most` nearest earlier rows of each one's group, padded with -1."""

    def find() -> Array:
        rows = np.arange(len(groups.group), dtype=np.int32)
        if groups.is_in_time or not groups.n_axes:
            back = np.arange(1, most + 1, dtype=np.int32)
            return np.where(back <= groups.ranks[:, None], rows[:, None] - back, -1)
        found = [own.padded(rows, None, most) for own in groups.ties]
        if groups.search.points.size:
            found.insert(0, groups.search.nearest_earlier(groups.group, most))
        return in_turns(found)

    return groups.remembered(("nearest earlier", most), find)


def in_turns(lists: list[Array]) -> Array:
    """Merge (rows, m) lists of neighbours into one, taking from each in turn.

    Every part of a sum then has neighbours that tell of it, however small its share.
    """
    if len(lists) == 1:
        return lists[0]
    merged = np.stack(lists, axis=2).reshape(len(lists[0]), -1)
    order = np.argsort(merged, axis=1, kind="stable")
    in_order = np.take_along_axis(merged, order, 1)
    in_order[:, 1:][in_order[:, 1:] == in_order[:, :-1]] = -1
    np.put_along_axis(merged, order, in_order, 1)
    firsts = np.argsort(merged < 0, axis=1, kind="stable")[:, : lists[0].shape[1]]
    return np.take_along_axis(merged, firsts, 1)


@dataclass(frozen=True)
class Pairing:
    """Pairs each row with at most `neighbors` others, within the distance `reach`.

    Rows in time take their next ones, and rows in space their nearest. Rows without
    coordinates stand in a ring, in the panel's shuffled order, and take their next ones.
    """

    neighbors: int | None = None
    reach: float | None = None

    @property
    def is_thinned(self) -> bool:
        return not (self.neighbors is None and self.reach is None)

    def _places(self, groups: RowGroups) -> Euclidean:
        """A limit is in the units of the coordinates."""
        return groups.search if self.reach is None else groups.places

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
        found = self._count(groups, rows)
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
        if not groups.is_in_time:
            counts = self._count_nearest(groups)
            return self._places(groups).nearest_pairs(groups.group, counts)
        a, b = self.pairs(groups)
        return a, b, b - a

    def _count_nearest(self, groups: RowGroups) -> Array:
        return groups.remembered(self, lambda: self._count(groups, slice(None)))

    def _count(self, groups: RowGroups, rows: Rows) -> Array:
        places = self._places(groups)
        return places.count_nearest(groups.group, self.neighbors, self.reach, rows)

    def _searches(self, groups: RowGroups) -> bool:
        return bool(groups.n_axes) and not groups.is_in_time and self.is_thinned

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


def has_bands(groups: RowGroups) -> bool:
    """Whether a pair of rows is apart in more than one way, or by a relation."""
    return groups.geometry is not None and not groups.geometry.is_one_space


def typical_spacing(groups: RowGroups) -> float:
    """The median distance between neighbouring rows; 1 if no two are apart."""
    if not groups.n_axes or has_bands(groups):
        return 1.0
    gaps = groups.places.between(*Pairing(neighbors=1).pairs(groups))
    return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
