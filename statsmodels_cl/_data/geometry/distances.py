"""Distances between responses, in time or in space."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.spatial import KDTree

from ..._typing import Array

EARTH_RADIUS = 6371.0  # the mean, in kilometres
SLACK = 1e-9  # relative; keeps a pair that lies exactly at a limit despite rounding
_SAME_PLACE = 1e-12  # radians; the poles and the date line have several coordinates


def without_rounding(distances: Array) -> Array:
    """Return keys to sort by, which are equal where the distances differ by rounding alone."""
    with np.errstate(divide="ignore"):
        return np.round(np.log(distances) / SLACK)


class Distances(ABC):
    @abstractmethod
    def between(self, a: Array, b: Array) -> Array: ...

    @abstractmethod
    def count_within(self, reach: float) -> float:
        """The number of pairs, found without listing them."""

    @abstractmethod
    def pairs_within(self, reach: float) -> Array:
        """A row (a, b) for each pair, with a < b."""


class Euclidean(Distances):
    def __init__(self, points: Array) -> None:
        self._points = points

    def _straight_line(self, distance: float) -> float:
        return distance

    def between(self, a: Array, b: Array) -> Array:
        return np.linalg.norm(self._points[a] - self._points[b], axis=1)

    def count_within(self, reach: float) -> float:
        tree = KDTree(self._points)
        return (tree.count_neighbors(tree, self._straight_line(reach)) - tree.n) / 2

    def pairs_within(self, reach: float) -> Array:
        tree = KDTree(self._points)
        return tree.query_pairs(self._straight_line(reach), output_type="ndarray")

    def count_nearest(
        self, group: Array, most: int | None, reach: float | None
    ) -> Array:
        """How many others `nearest_pairs` finds for each point."""
        return self._neighbourhoods(group, most, reach)[1] - 1

    def nearest_pairs(
        self, group: Array, most: int | None, reach: float | None
    ) -> tuple[Array, Array]:
        """Pair each point with the `most` nearest of its group that lie within `reach`.

        Points that tie for the last place are all taken. Each pair is listed once,
        with a < b, in the order of a.
        """
        tree, counts = self._neighbourhoods(group, most, reach)
        keys = [np.empty(0, int)]
        for count in np.unique(counts[counts > 1]):
            own = np.flatnonzero(counts == count)[:, None]
            others = tree.query(tree.data[own[:, 0]], count)[1]
            both = np.minimum(own, others) * tree.n + np.maximum(own, others)
            keys.append(both[own != others])
        return np.divmod(np.unique(np.concatenate(keys)), tree.n)

    def nearest_earlier(self, group: Array, points: Array, most: int) -> Array:
        """Return the `most` nearest earlier points of each one's group, padded with -1.

        The groups lie one after another. Of points that tie, the later one is taken.
        """
        tree, span = self._tree(group)
        found = np.full((len(points), most), -1)
        pending = np.arange(len(points))
        count = most
        while pending.size:
            count *= 2
            own = points[pending]
            apart, others = tree.query(tree.data[own], count, distance_upper_bound=span)
            keys = without_rounding(apart)
            farthest = keys[:, -1].copy()
            keys[others >= own[:, None]] = np.inf
            order = np.lexsort((-others, keys))[:, :most]
            keys = np.take_along_axis(keys, order, 1)
            nearest = np.take_along_axis(others, order, 1)
            found[pending] = np.where(keys < np.inf, nearest, -1)
            # A point that the search did not reach could be as near as the last one taken.
            pending = pending[(keys[:, -1] >= farthest) & (farthest < np.inf)]
        return found

    def _tree(self, group: Array) -> tuple[KDTree, float]:
        """Return a tree, and a distance within which lie just the points of one group."""
        # A further axis puts the groups farther apart than any two points of one.
        span = float(2 * np.linalg.norm(np.ptp(self._points, axis=0))) or 1.0
        return KDTree(np.column_stack([self._points, 2 * span * group])), span

    def _neighbourhoods(
        self, group: Array, most: int | None, reach: float | None
    ) -> tuple[KDTree, Array]:
        """Return a tree, and the size of each point's neighbourhood, itself included."""
        tree, span = self._tree(group)
        radius = np.full(tree.n, span)
        if reach is not None:
            radius = radius.clip(max=self._straight_line(reach))
        if most is not None and most < tree.n:
            radius = np.minimum(radius, tree.query(tree.data, [most + 1])[0][:, 0])
        radius = radius * (1 + SLACK)
        return tree, tree.query_ball_point(tree.data, radius, return_length=True)


class GreatCircle(Euclidean):
    """Kilometres along the Earth, from points on the unit sphere."""

    def __init__(self, latitude: Array, longitude: Array) -> None:
        north = np.radians(latitude)
        east = np.radians(longitude)
        equatorial = np.cos(north) * np.array([np.cos(east), np.sin(east)])
        super().__init__(np.column_stack([*equatorial, np.sin(north)]))

    def _straight_line(self, distance: float) -> float:
        return 2 * np.sin(min(distance / EARTH_RADIUS, np.pi) / 2) + _SAME_PLACE

    def between(self, a: Array, b: Array) -> Array:
        # Unlike the arccosine, this is accurate for near and for opposite points.
        chord = super().between(a, b)
        across = np.linalg.norm(self._points[a] + self._points[b], axis=1)
        return 2 * EARTH_RADIUS * np.arctan2(chord, across)


class Precomputed(Distances):
    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    def between(self, a: Array, b: Array) -> Array:
        return self._matrix[a, b]

    def count_within(self, reach: float) -> float:
        return float((self._matrix <= reach).sum() - len(self._matrix)) / 2

    def pairs_within(self, reach: float) -> Array:
        return np.argwhere(np.triu(self._matrix <= reach, 1))
