"""Three ways to regress the new members of a normal set on the given ones.

Each takes the correlations of g sets of l members, as (pairs, g, 1), or their covariances
and then their variances. Everything is NaN for a matrix that no distribution has.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import linalg

from .._numerics import NEGLIGIBLE_SHARE
from .._terms.batches import pair_places
from .._typing import Array
from .algebra import contract, stacked_correlations, symmetric, without_diagonal


class Solver(ABC):
    """With t new members, the inverse of the correlation matrix is Q + K'K."""

    # K, (t, l, g, 1). It turns the members into t independent standard normals: the
    # residual of each new one on the given ones, and on the new ones before it.
    innovations: Array
    new: Array  # (t,) the places of the new members

    @abstractmethod
    def solve(self, values: Array) -> Array:
        """Multiply (..., l, g, n) values by Q, the inverse of the given members' matrix."""

    @cached_property
    def variance(self) -> Array:
        """What is left of each new member's variance, (t, g, 1)."""
        return self.innovations[np.arange(len(self.new)), self.new] ** -2.0

    @cached_property
    def is_new(self) -> Array:
        """1 or 0 for each member, (l, 1, 1)."""
        marks = np.zeros((self.innovations.shape[1], 1, 1))
        marks[self.new] = 1
        return marks

    def tidied(self, slopes: Array) -> Array:
        """Under AR(1), only the last member given matters. Rounding must not inform others."""
        sizes = np.abs(slopes)
        largest = sizes.max(axis=-3, keepdims=True, initial=0)
        return np.where(sizes < NEGLIGIBLE_SHARE * largest, 0, slopes)


def in_order(rho: Array, length: int, n_new: int) -> Solver:
    """Return the faster solver for sets whose new members come last."""
    if n_new == 1 and rho.shape[1] > length:
        return SideBySide(rho, length)
    return Dense(rho, length, n_new)


def _times(matrices: Array, values: Array) -> Array:
    """Multiply along the members' axis of (..., l, g, n) values."""
    product = contract("ij,aj->ai", matrices, values.reshape(-1, *values.shape[-3:]))
    return product.reshape(*values.shape[:-3], *product.shape[1:])


class Dense(Solver):
    """Cholesky's factor of one matrix after another, by LAPACK."""

    def __init__(self, rho: Array, length: int, n_new: int) -> None:
        matrices = stacked_correlations(rho, length)
        try:
            whitening = np.linalg.inv(np.linalg.cholesky(matrices))
        except np.linalg.LinAlgError:
            whitening = np.full(matrices.shape, np.nan)
        whitening = np.ascontiguousarray(whitening.transpose(1, 2, 0))[..., None]
        self.new = np.arange(length - n_new, length)
        self.innovations = self.tidied(whitening[-n_new:])
        self._of_given = whitening[:-n_new]

    @cached_property
    def _inverse(self) -> Array:
        return contract("ki,kj->ij", self._of_given, self._of_given)

    def solve(self, values: Array) -> Array:
        return _times(self._inverse, values)


class SideBySide(Solver):
    """For many small sets with one new member. Each step of the algebra serves them all."""

    def __init__(self, rho: Array, length: int, diagonal: float = 1.0) -> None:
        a, b = pair_places(length)
        # Cholesky's factor, of which only the lower half is filled.
        root = self._root = np.empty((length, length, rho.shape[1]))
        rho, variances = without_diagonal(rho, length, diagonal)
        root[b, a] = rho[..., 0]
        np.einsum("iig->ig", root)[..., None][:] = variances
        with np.errstate(invalid="ignore", divide="ignore"):
            for j in range(length):
                column = root[j:, j]
                column -= np.einsum("ikg,kg->ig", root[j:, :j], root[j, :j])
                column /= np.sqrt(column[0])
        # The slopes are (l, g), and the last is zero.
        self.slopes: Array = self._backward(root[-1:].copy())[0]
        self.sd: Array = root[-1, -1]
        residual = -self.slopes
        residual[-1] = 1
        self.new = np.array([length - 1])
        self.innovations = self.tidied((residual / self.sd)[None, ..., None])

    def solve(self, values: Array) -> Array:
        root = self._root
        x = values.reshape(-1, *root.shape[1:]).copy()
        for j in range(len(root) - 1):
            x[:, j] -= np.einsum("kg,ckg->cg", root[j, :j], x[:, :j])
            x[:, j] /= root[j, j]
        return self._backward(x).reshape(values.shape)

    def _backward(self, x: Array) -> Array:
        root = self._root
        x[:, -1] = 0
        for j in reversed(range(len(root) - 1)):
            x[:, j] -= np.einsum("kg,ckg->cg", root[j + 1 :, j], x[:, j + 1 :])
            x[:, j] /= root[j, j]
        return x


class Precision:
    """The inverse of one set's matrix, and its product with the (l, 1, n) members."""

    def __init__(self, rho: Array, z: Array) -> None:
        identity = np.eye(len(z))
        try:
            factor = linalg.cho_factor(symmetric(rho, len(z), 1.0)[..., 0, 0])
            self.matrix = linalg.cho_solve(factor, identity)[..., None, None]
        except (linalg.LinAlgError, ValueError):
            self.matrix = np.nan * identity[..., None, None]
        self._z = z
        self._times_z = _times(self.matrix, z)

    def times(self, values: Array) -> Array:
        return self._times_z if values is self._z else _times(self.matrix, values)


class GivenTheRest(Solver):
    """One member given all the others. Every member can use the same `precision`."""

    def __init__(self, precision: Precision, member: int) -> None:
        self._precision = precision
        self.new = np.array([member])
        row = precision.matrix[self.new]
        self.innovations = row / np.sqrt(row[0, member])

    def solve(self, values: Array) -> Array:
        (row,) = self.innovations
        return self._precision.times(values) - row * _times(self.innovations, values)
