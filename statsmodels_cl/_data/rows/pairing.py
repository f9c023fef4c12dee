"""Which rows of a group are paired."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from ..geometry.distances import SLACK, Euclidean, GreatCircle
from ..groups import RowGroups, ranges


def _places(coords: Array, is_on_sphere: bool) -> Euclidean:
    return GreatCircle(*coords.T) if is_on_sphere else Euclidean(coords)


def distances_between(groups: RowGroups, a: Array, b: Array) -> Array:
    both = _places(groups.coords[np.r_[a, b]], groups.is_on_sphere)
    return both.between(*np.arange(2 * len(a)).reshape(2, -1))


def nearest_earlier(groups: RowGroups, rows: Array, most: int) -> Array:
    """Return the `most` nearest earlier rows of each one's group, padded with -1."""
    places = _places(groups.coords, groups.is_on_sphere)
    return places.nearest_earlier(groups.group, rows, most)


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
        places = _places(groups.coords, groups.is_on_sphere)
        found = places.count_nearest(groups.group, self.neighbors, self.reach)
        every = groups.sizes * (groups.sizes - 1) / 2
        return np.minimum(np.bincount(groups.group, found), every)

    def pairs(self, groups: RowGroups) -> tuple[Array, Array]:
        """Return the rows a and b of each pair, in the order of a."""
        if self._searches(groups):
            places = _places(groups.coords, groups.is_on_sphere)
            return places.nearest_pairs(groups.group, self.neighbors, self.reach)
        counts = self._next_rows(groups)
        a = np.repeat(np.arange(len(counts)), counts)
        b = a + ranges(1, counts)
        ends = np.repeat((groups.starts + groups.sizes)[groups.group], counts)
        past_the_end = np.flatnonzero(b >= ends)
        b[past_the_end] -= groups.sizes[groups.group[a[past_the_end]]]
        return a, b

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
    gaps = distances_between(groups, *Pairing(neighbors=1).pairs(groups))
    return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
