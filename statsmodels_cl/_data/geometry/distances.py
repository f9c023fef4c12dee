"""Distances between responses, in time or in space."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.spatial import KDTree

from ..._typing import Array

EARTH_RADIUS = 6371.0  # the mean, in kilometres
_SAME_PLACE = 1e-12  # radians; the poles and the date line have several coordinates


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
