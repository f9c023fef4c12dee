"""Scores that allow for the estimation of weights for dropout.

A unit moves the estimate through its own score, and also through its effect on the model
of leaving, which changes every unit's weight. Adding the second to the first gives the
sandwich of both sets of estimating equations together.
"""

import numpy as np

from .._typing import Array
from .tiles import Tile


class AdjustedTile(Tile):
    """A weighted tile whose scores include the units' effects through the weights.

    `slopes` are the (m, q, c) derivatives of the terms' total scores by the coefficients of
    leaving, and `influence` has the units' (c, n) effects on those coefficients. A unit
    has such an effect even on a term that it is not in, so every share is one.
    """

    def __init__(
        self, tile: Tile, share: Array, slopes: Array, influence: Array
    ) -> None:
        self._tile = tile
        self._weights = share
        self._slopes = slopes
        self._influence = influence
        self.value = tile.value * share
        self.share = np.ones(self.value.shape)

    def scores(self) -> Array:
        own = self._tile.scores() * self._weights[:, None]
        return own + self._slopes @ self._influence

    def scores_along(self, directions: Array) -> Array:
        own = self._tile.scores_along(directions) * self._weights[:, None]
        return own + directions.swapaxes(1, 2) @ self._slopes @ self._influence

    def outer(self, weights: Array) -> Array:
        return self._tile.outer(weights * self._weights)

    def outer_along(self, directions: Array) -> Array:
        return self._tile.outer_along(directions) * self._weights[:, None, None]

    def hessian(self, weights: Array) -> Array:
        return self._tile.hessian(weights * self._weights)

    def curvature(self, directions: Array) -> Array:
        return self._tile.curvature(directions) * self._weights[:, None, None]
