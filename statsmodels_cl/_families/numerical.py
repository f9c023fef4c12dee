"""Derivatives of a user's term by central differences, where they give none."""

from collections.abc import Callable

import numpy as np

from .._derivatives.tiles import Tile, differenced_curvature
from .._typing import Array, Rows

# Steps, in units over which one unit's log-likelihood curves by about one.
_SCORE_STEP = 1e-5
_HESSIAN_STEP = 2e-4


class Differentiated:
    """One term with its derivatives, numerical where none are given."""

    def __init__(
        self, values: Callable[[Array], Array], scores: Callable[[Array], Array] | None
    ) -> None:
        self.values = values
        self._scores = scores
        self._scale: Array | None = None

    def scale(self, theta: Array) -> Array:
        """Each parameter's natural step; zero if the term does not use it."""
        if self._scale is None:
            centre = self.values(theta)
            self._scale = np.array(
                [self._natural_step(theta, j, centre) for j in range(len(theta))]
            )
        return self._scale

    def _natural_step(self, theta: Array, j: int, centre: Array) -> float:
        """Find the change in parameter j over which a unit's log-likelihood curves by one."""
        # Measured rather than guessed, so that units of measurement do not matter.
        step = 1e-3 * (abs(theta[j]) or 1.0)
        move = np.eye(len(theta))[j]
        for attempt in range(12):
            up = self.values(theta + step * move)
            down = self.values(theta - step * move)
            change = np.abs(up - centre).mean() + np.abs(down - centre).mean()
            second_difference = np.abs(up + down - 2 * centre).mean()
            size = (
                max(change / 2, np.sqrt(second_difference))
                if np.isfinite(change)
                else np.inf
            )
            if size == 0 and attempt > 1:
                return 0.0
            if 1e-5 < size < 1e-1:
                return step / size
            step *= np.clip(1e-3 / max(size, 1e-12), 1e-2, 1e6)
        return step

    def _differences(
        self,
        function: Callable[[Array], Array],
        theta: Array,
        size: float,
        shape: tuple[int, ...],
    ) -> Array:
        """Return central differences of `function` by each parameter."""
        changes = np.zeros((len(theta), *shape))
        for j, step in enumerate(size * self.scale(theta)):
            if step:
                up = theta.copy()
                down = theta.copy()
                up[j] = theta[j] + step
                down[j] = theta[j] - step
                changes[j] = (function(up) - function(down)) / (up[j] - down[j])
        return changes

    def scores(self, theta: Array, n_rows: int, size: float = _SCORE_STEP) -> Array:
        if self._scores is not None:
            return self._scores(theta)
        return self._differences(self.values, theta, size, (n_rows,))

    def hessian(self, theta: Array, weights: Array) -> Array:
        def gradient(point: Array) -> Array:
            return self.scores(point, len(weights), _HESSIAN_STEP) @ weights

        size = _HESSIAN_STEP if self._scores is None else _SCORE_STEP
        hessian = self._differences(gradient, theta, size, theta.shape)
        return (hessian + hessian.T) / 2


class UserTile(Tile):
    """The user's functions always see every row, as they may hold their own data."""

    def __init__(self, terms: list[Differentiated], theta: Array, rows: Rows) -> None:
        self._terms = terms
        self._theta = theta
        self._rows = rows
        values = np.array([term.values(at) for term, at in zip(terms, theta)])
        self._n_rows = values.shape[1]
        self.value = values[:, rows]
        self.share = np.ones_like(self.value)

    def _scores_at(self, theta: Array, size: float = _SCORE_STEP) -> Array:
        scores = [t.scores(at, self._n_rows, size) for t, at in zip(self._terms, theta)]
        return np.array(scores)[..., self._rows]

    def scores(self) -> Array:
        return self._scores_at(self._theta)

    def hessian(self, weights: Array) -> Array:
        spread = np.zeros((len(weights), self._n_rows))
        spread[:, self._rows] = weights
        return np.array(
            [t.hessian(at, w) for t, at, w in zip(self._terms, self._theta, spread)]
        )

    def curvature(self, directions: Array) -> Array:
        for term, at in zip(self._terms, self._theta):
            term.scale(at)
        return differenced_curvature(
            lambda theta: self._scores_at(theta, _HESSIAN_STEP), self._theta, directions
        )
