"""The regression of each of many rows on its neighbours, from their correlations.

A case has l rows: the neighbours, and then the row itself. With their correlation matrix
R, the weights u = (-b, 1) give the residual u'z, whose variance is v = u'R u. The g cases
run along the last axis, so that each step of the algebra serves them all.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from .._typing import Array


@dataclass(frozen=True)
class Neighbourhoods:
    """The rows of g cases. A case with too few neighbours has its own row in their place."""

    members: Array  # (l, g)

    @classmethod
    def of(cls, rows: Array, neighbours: Array) -> "Neighbourhoods":
        """From (g, m) neighbours, padded with -1."""
        given = neighbours.T[(neighbours >= 0).any(axis=0)]
        return cls(np.vstack([np.where(given < 0, rows, given), rows]).astype(np.intp))

    @property
    def pairs(self) -> tuple[Array, Array]:
        """The rows of every two members, (pairs * g,)."""
        a, b = pair_places(len(self.members))
        return self.members[a].ravel(), self.members[b].ravel()

    def by_case(self, values: Array) -> Array:
        """Shape the values of the `pairs` as (..., pairs, g), with zeros for the padding."""
        length, g = self.members.shape
        a, b = pair_places(length)
        values = np.broadcast_to(values, (*values.shape[:-1], len(a) * g))
        values = values.reshape(*values.shape[:-1], len(a), g)
        is_real = self.members != self.members[-1]
        is_real[-1] = True
        return values if is_real.all() else np.where(is_real[a] & is_real[b], values, 0)


@cache
def pair_places(length: int) -> tuple[Array, Array]:
    a, b = np.triu_indices(length, 1)
    return a, b


def symmetric(by_pair: Array, length: int) -> Array:
    """Turn (..., pairs, g) values into (..., l, l, g) matrices, zero on the diagonal."""
    a, b = pair_places(length)
    matrices = np.empty((*by_pair.shape[:-2], length, length, by_pair.shape[-1]))
    matrices[..., a, b, :] = matrices[..., b, a, :] = by_pair
    matrices[..., range(length), range(length), :] = 0
    return matrices


class Regressions:
    """Everything is NaN for a case whose correlations no distribution has."""

    def __init__(self, rho: Array, length: int, diagonal: float = 1.0) -> None:
        a, b = pair_places(length)
        # Cholesky's factor, of which only the lower half is filled.
        root = np.empty((length, length, rho.shape[1]))
        root[b, a] = rho
        with np.errstate(invalid="ignore", divide="ignore"):
            for j in range(length):
                root[j, j] = diagonal
                column = root[j:, j]
                column -= np.einsum("ikg,kg->ig", root[j:, :j], root[j, :j])
                column /= np.sqrt(column[0])
        self._root = root
        self.variance: Array = root[-1, -1] ** 2

    @cached_property
    def weights(self) -> Array:
        """u, (l, g)."""
        weights = -self._backward(self._root[-1:].copy())[0]
        weights[-1] = 1
        return weights

    def solve(self, right: Array) -> Array:
        """Apply the inverse of the neighbours' matrix to (c, l, g); the last place gets 0."""
        root = self._root
        x = right.copy()
        for j in range(len(root) - 1):
            x[:, j] -= np.einsum("kg,ckg->cg", root[j, :j], x[:, :j])
            x[:, j] /= root[j, j]
        return self._backward(x)

    def _backward(self, x: Array) -> Array:
        root = self._root
        x[:, -1] = 0
        for j in reversed(range(len(root) - 1)):
            x[:, j] -= np.einsum("kg,ckg->cg", root[j + 1 :, j], x[:, j + 1 :])
            x[:, j] /= root[j, j]
        return x
