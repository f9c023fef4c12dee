"""Small matrices with two derivatives, and the Cholesky factor of such a matrix."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array


@dataclass(frozen=True)
class MatrixDerivatives:
    """By K parameters. Any further axes hold many matrices side by side."""

    value: Array  # (q, q, ...)
    first: Array  # (q, q, K, ...)
    second: Array  # (q, q, K, K, ...)

    @property
    def transposed(self) -> "MatrixDerivatives":
        parts = self.value, self.first, self.second
        return MatrixDerivatives(*(part.swapaxes(0, 1) for part in parts))

    def times(self, other: "MatrixDerivatives") -> "MatrixDerivatives":
        first = np.einsum("ija,jk->ika", self.first, other.value)
        first += np.einsum("ij,jka->ika", self.value, other.first)
        mixed = np.einsum("ija,jkb->ikab", self.first, other.first)
        second = mixed + mixed.swapaxes(2, 3)
        second += np.einsum("ijab,jk->ikab", self.second, other.value)
        second += np.einsum("ij,jkab->ikab", self.value, other.second)
        return MatrixDerivatives(self.value @ other.value, first, second)


def cholesky(matrix: MatrixDerivatives) -> MatrixDerivatives:
    """Return the lower factor L, entry by entry; NaN unless the matrix is positive definite.

    Each entry solves S[i, j] = sum of L[i, k] L[j, k], or a derivative of that equation.
    """
    value, first, second = map(
        np.zeros_like, (matrix.value, matrix.first, matrix.second)
    )

    def known(i: int, j: int, left: Array, right: Array) -> Array:
        """The part of that sum, or of a derivative, in the entries found so far."""
        return np.einsum("k...,k...->...", left[i, : j + 1], right[j, : j + 1])

    for i, j in np.transpose(np.tril_indices(len(value))).tolist():
        rest = matrix.value[i, j] - known(i, j, value, value)
        with np.errstate(invalid="ignore"):
            value[i, j] = np.sqrt(rest) if i == j else rest / value[j, j]
        pivot = value[j, j] * (1 + (i == j))
        spread = value[:, :, None]
        rest = known(i, j, first, spread) + known(i, j, spread, first)
        first[i, j] = (matrix.first[i, j] - rest) / pivot
        spread = spread[:, :, None]
        mixed = known(i, j, first[:, :, None], first[:, :, :, None])
        rest = known(i, j, second, spread) + known(i, j, spread, second)
        second[i, j] = (
            matrix.second[i, j] - rest - mixed - mixed.swapaxes(0, 1)
        ) / pivot
    return MatrixDerivatives(value, first, second)
