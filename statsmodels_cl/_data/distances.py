"""Distances between responses, in time or in space."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from .._parallel import threaded
from .._typing import Array, Rows

EARTH_RADIUS = 6371.0  # the mean, in kilometres
SLACK = 1e-9  # relative; keeps a pair that lies exactly at a limit despite rounding
_SAME_PLACE = 1e-12  # radians; the poles and the date line have several coordinates
_SEARCHED_AT_ONCE = 2**13  # points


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
        self.points = points
        self._axes = np.ascontiguousarray(points.T)

    def _straight_line(self, distance: float) -> float:
        return distance

    def between(self, a: Array, b: Array) -> Array:
        squares = sum((axis.take(a) - axis.take(b)) ** 2 for axis in self._axes)
        return np.sqrt(squares)

    def offsets(self, a: Array, b: Array) -> Array:
        """Along each axis, (axes, pairs)."""
        return self._axes.take(a, axis=1) - self._axes.take(b, axis=1)

    def count_within(self, reach: float) -> float:
        tree = KDTree(self.points)
        return (tree.count_neighbors(tree, self._straight_line(reach)) - tree.n) / 2

    def pairs_within(self, reach: float) -> Array:
        tree = KDTree(self.points)
        return tree.query_pairs(self._straight_line(reach), output_type="ndarray")

    def count_nearest(
        self,
        group: Array,
        most: int | None,
        reach: float | None,
        of: Rows = slice(None),
    ) -> Array:
        """For each point, or those `of`, count the `most` nearest of its group within `reach`.

        Points that tie for the last place are all counted.
        """
        tree, span = self._tree(group)
        if reach is not None:
            span = min(span, self._straight_line(reach))

        def counted(points: Array) -> Array:
            radius = np.full(len(points), span)
            if most is not None and most < tree.n:
                radius = np.minimum(radius, tree.query(points, [most + 1])[0][:, 0])
            radius = radius * (1 + SLACK)
            return tree.query_ball_point(points, radius, return_length=True) - 1

        return np.concatenate(_in_parts(counted, tree.data[of]))

    def nearest_pairs(self, group: Array, counts: Array) -> tuple[Array, Array, Array]:
        """Pair each point with so many of its nearest, and return a, b and the pair's rank.

        Each pair is listed once, with a < b, in the order of a. Its rank is the least
        number of neighbours with which it would be found.
        """
        tree = self._tree(group)[0]

        def found_from(points: Array) -> Array:
            own = points[:, None]
            apart, others = tree.query(tree.data[points], counts[points[0]] + 1)
            is_farther = apart[:, 1:] > apart[:, :-1] * (1 + SLACK)
            places = np.pad(is_farther * np.arange(1, apart.shape[1]), [(0, 0), (1, 0)])
            ranks = np.maximum.accumulate(places, axis=1).clip(1)
            keys = np.minimum(own, others) * tree.n + np.maximum(own, others)
            return np.array([keys[own != others], ranks[own != others]])

        parts = [np.empty((2, 0), int)]
        for count in np.unique(counts[counts > 0]):
            parts += _in_parts(found_from, np.flatnonzero(counts == count))
        keys, ranks = np.hstack(parts)
        order = np.argsort(keys)
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        a, b = np.divmod(keys[order[firsts]], tree.n)
        return a, b, np.minimum.reduceat(ranks[order], firsts)

    def nearest_others(
        self, group: Array, points: Array, most: int, among: Array | None = None
    ) -> Array:
        """Return each point's `most` nearest others of its group, padded with -1.

        They are taken from `among`, or from all. Of points that tie, the later one is taken.
        """
        tree, span = self._tree(group, among)
        wanted = np.column_stack([self.points[points], 2 * span * group[points]])
        others = np.arange(tree.n) if among is None else among
        place = np.searchsorted(others, points).clip(max=tree.n - 1)
        own = np.where(others[place] == points, place, -1)

        def search(part: Array) -> Array:
            return _nearest(tree, span, most, wanted[part], own[part], np.equal)

        found = np.concatenate(_in_parts(search, np.arange(len(points))))
        return np.where(found < 0, -1, others[found])

    def nearest_earlier(self, group: Array, most: int) -> Array:
        """Return the `most` nearest earlier points of each one's group, padded with -1.

        Of points that tie, the later one is taken.
        """
        parts = []
        start = 0
        # A tree of all points would hide an early point's few predecessors among the rest.
        while start < len(group):
            stop = min(2 * max(start, most), len(group))
            tree, span = Euclidean(self.points[:stop])._tree(group[:stop])
            search = partial(_nearest_earlier, tree, span, most)
            parts += _in_parts(search, np.arange(start, stop))
            start = stop
        return np.concatenate(parts)

    def _tree(self, group: Array, among: Array | None = None) -> tuple[KDTree, float]:
        """Return a tree, and a distance within which lie just the points of one group."""
        # A further axis puts the groups farther apart than any two points of one.
        span = float(2 * np.linalg.norm(np.ptp(self.points, axis=0))) or 1.0
        points = np.column_stack([self.points, 2 * span * group])
        return KDTree(points if among is None else points[among]), span


def _in_parts(search: Callable[[Array], Array], points: Array) -> list[Array]:
    parts = np.split(points, range(_SEARCHED_AT_ONCE, len(points), _SEARCHED_AT_ONCE))
    return list(threaded(search, parts, len(parts) > 1))


def _nearest_earlier(tree: KDTree, span: float, most: int, points: Array) -> Array:
    return _nearest(tree, span, most, tree.data[points], points, np.greater_equal)


def _nearest(
    tree: KDTree,
    span: float,
    most: int,
    points: Array,
    numbers: Array,
    is_left_out: Callable[[Array, Array], Array],
) -> Array:
    """The points have their own `numbers` in the tree, by which some are left out."""
    found = np.full((len(points), most), -1, np.int32)
    pending = np.arange(len(points))
    count = most
    while pending.size:
        count *= 2
        apart, others = tree.query(points[pending], count, distance_upper_bound=span)
        keys = without_rounding(apart)
        farthest = keys[:, -1].copy()
        keys[is_left_out(others, numbers[pending, None])] = np.inf
        order = np.lexsort((-others, keys))[:, :most]
        keys = np.take_along_axis(keys, order, 1)
        nearest = np.take_along_axis(others, order, 1)
        found[pending] = np.where(keys < np.inf, nearest, -1)
        # A point that the search did not reach could be as near as the last one taken.
        pending = pending[(keys[:, -1] >= farthest) & (farthest < np.inf)]
    return found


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
        across = sum((axis.take(a) + axis.take(b)) ** 2 for axis in self._axes)
        return 2 * EARTH_RADIUS * np.arctan2(chord, np.sqrt(across))


class Precomputed(Distances):
    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    def between(self, a: Array, b: Array) -> Array:
        return self._matrix[a, b]

    def count_within(self, reach: float) -> float:
        return float((self._matrix <= reach).sum() - len(self._matrix)) / 2

    def pairs_within(self, reach: float) -> Array:
        return np.argwhere(np.triu(self._matrix <= reach, 1))
