"""Normal random effects, given normal responses, for many groups side by side.

The effects have the covariance D. A group's rows have the design Z, the residuals r and the
precisions W, and A = [Z, -r]' W [Z, -r]. With D padded by a zero row and column, the inverse of

    B = [[-D, I], [I, A]]

holds all that is wanted, as that of Henderson's equations does: the residuals' quadratic form,
and the effects' mean and covariance given the responses. It exists even if D is singular. As
B is linear in D and A, the derivatives are those of an inverse and of a log-determinant.
"""

import numpy as np

from .._typing import Array


class GivenNormals:
    """The variables are some entries of B, each with its mirror image."""

    def __init__(self, covariance: Array, products: Array, entries: Array) -> None:
        padded = np.pad(covariance, (0, 1))
        self._size = len(padded)
        self._entries = entries
        self._halves = np.where(entries[0] == entries[1], 0.5, 1.0)
        matrix = np.eye(self._size) + padded @ products
        shrinkage = np.linalg.inv(matrix)
        self.inverse = np.block(
            [
                [-products @ shrinkage, shrinkage.swapaxes(1, 2)],
                [shrinkage, shrinkage @ padded],
            ]
        )
        corner = self._size - 1
        # The log-likelihood, but for the term that the rows' own variances give.
        self.value = (
            self.inverse[:, corner, corner] - np.linalg.slogdet(matrix)[1]
        ) / 2

    def of_means(self, effects: Array) -> Array:
        """The (2, effects) places in the inverse of some effects' means."""
        return np.array([self._size + effects, np.full(len(effects), self._size - 1)])

    def of_covariances(self, effects: Array) -> Array:
        """Likewise, of the lower triangle of their covariance."""
        return self._size + effects[np.array(np.tril_indices(len(effects)))]

    def slopes(self, places: Array) -> Array:
        """The (groups, places, variables) derivatives of those entries of the inverse."""
        return -self._halves * _both_ways(
            self.inverse, self.inverse, places, self._entries
        )

    def derivatives(self, places: Array, factors: Array) -> tuple[Array, Array]:
        """Differentiate the value plus the (groups, places) factors times those entries."""
        inverse = self.inverse
        weights = np.zeros(inverse.shape)
        weights[:, places[0], places[1]] = factors
        weights[:, self._size - 1, self._size - 1] = 0.5
        weighted = inverse @ (weights + weights.swapaxes(1, 2)) @ inverse
        a, b = entries = self._entries
        first = -self._halves * (inverse + weighted)[:, a, b]
        outer = inverse / 2 + weighted
        second = _both_ways(inverse, outer, entries, entries)
        second += _both_ways(outer, inverse, entries, entries)
        return first, second * np.outer(self._halves, self._halves)


def _both_ways(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """left[i, a] right[j, b] + left[i, b] right[j, a], for the rows (i, j) and columns (a, b)."""
    left, right = left[:, rows[0]], right[:, rows[1]]
    a, b = columns
    return left.take(a, 2) * right.take(b, 2) + left.take(b, 2) * right.take(a, 2)
