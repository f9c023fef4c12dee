"""The normal log-density of some new responses given earlier ones, with its derivatives.

Let z be the standardised responses, the new ones last, and R = L L' their correlation
matrix. Let K be the rows of inv(L) that belong to the new responses, and Q the inverse of
the earlier ones' own matrix, padded with zeros. Then inv(R) = Q + K'K. The innovations
e = K z are independent standard normals, and the log-density of the new z is

    sum(log(diag(K))) - e'e / 2 - constant.

Its derivatives are those of the joint normal less those of the earlier responses. They are
written so that nothing cancels, in terms of s = Q z, d = K'e and, for each parameter a of
the correlations, T_a = K R_a.

Shapes are for g matrices, each shared by n cases of l responses, of which t are new. There
are q parameters of the margins and c of the correlations.
"""

from functools import cached_property

import numpy as np

from .._normal import log_density
from .._numerics import NEGLIGIBLE_SHARE
from .._typing import Array


class SequentialDensity:
    def __init__(
        self, z: Array, z_first: Array, matrix: Array, matrix_first: Array, n_given: int
    ) -> None:
        self._z = z  # (g, l, n)
        self._z_first = z_first  # (g, q, l, n)
        self._matrix_first = matrix_first  # (g, c, l, l)
        try:
            whitening = np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:  # no distribution has these correlations
            whitening = np.full(matrix.shape, np.nan)
        self._of_given = whitening[:, :n_given]
        self._k = _with_exact_zeros(whitening[:, n_given:])
        self._e = self._k @ z
        diagonal = np.diagonal(whitening, axis1=1, axis2=2)[:, n_given:, None]
        self.least_variance = float(diagonal.max() ** -2)  # of a new z, given the rest
        self.value: Array = (np.log(diagonal) + log_density(self._e)).sum(axis=1)

    @cached_property
    def _q(self) -> Array:
        return self._of_given.swapaxes(1, 2) @ self._of_given

    @cached_property
    def _kk(self) -> Array:
        return self._k.swapaxes(1, 2) @ self._k

    @cached_property
    def by_z(self) -> Array:
        """The derivatives by z, which are -d; (g, l, n)."""
        return -self._k.swapaxes(1, 2) @ self._e

    @cached_property
    def _midway(self) -> Array:
        """s + d / 2."""
        return self._q @ self._z - self.by_z / 2

    @cached_property
    def _t(self) -> Array:
        return self._k[:, None] @ self._matrix_first

    @cached_property
    def _e_first(self) -> Array:
        """By the margins' parameters, (g, q, t, n)."""
        return self._k[:, None] @ self._z_first

    def scores(self) -> Array:
        """Return (g, q + c, n). By a, the score is e' T_a (s + d / 2) - tr(T_a K') / 2."""
        e = self._e
        of_margins = -np.einsum("gqtn,gtn->gqn", self._e_first, e)
        moved = np.einsum("gctn,gtn->gcn", self._t @ self._midway[:, None], e)
        trace = np.einsum("gctl,gtl->gc", self._t, self._k)
        return np.concatenate([of_margins, moved - trace[:, :, None] / 2], axis=1)

    def by_matrix(self, weights: Array) -> Array:
        """The derivatives by each correlation, summed with (g, n) weights; (g, l, l)."""
        half = -(self.by_z * weights[:, None]) @ self._midway.swapaxes(1, 2)
        total = weights.sum(axis=1)[:, None, None]
        return half + half.swapaxes(1, 2) - total * self._kk

    def hessian(self, weights: Array) -> Array:
        """The weighted sum of second derivatives, as if z and R were linear.

        With u_a = T_a (s + d), and Z the derivatives of z, the blocks are

            margins       -(K Z)' (K Z)
            mixed         u_a' K Z + e' T_a Q Z
            correlations  tr(T_a (Q + K'K / 2) T_b') - u_a' u_b
                          - e' T_a Q R_b (s + d / 2) - e' T_b Q R_a (s + d / 2).
        """
        by_case = weights[:, None, None]
        t = self._t
        tq = _with_exact_zeros(t @ self._q[:, None])
        u = t @ (self._midway - self.by_z / 2)[:, None]
        weighted = self._e * weights[:, None]

        margins = -_inner(self._e_first * by_case, self._e_first)
        mixed = _inner(u * by_case, self._e_first)
        mixed += _inner(tq, weighted[:, None] @ self._z_first.swapaxes(2, 3))
        moments = weighted @ self._midway.swapaxes(1, 2)
        crossed = _inner(tq, moments[:, None] @ self._matrix_first)
        total = by_case.sum(axis=3, keepdims=True)
        expected = _inner(total * (tq + t @ self._kk[:, None] / 2), t)
        correlations = expected - _inner(u * by_case, u) - crossed - crossed.T
        return np.block([[margins, mixed.T], [mixed, correlations]])

    def by_matrix_of_cases(self, a: Array, b: Array) -> Array:
        """Each case's derivatives by the correlations of the responses a and b."""
        d = -self.by_z
        midway = self._midway
        return d[:, a] * midway[:, b] + d[:, b] * midway[:, a] - self._kk[:, a, b, None]

    def curvature_factors(
        self, z_moves: Array, matrix_moves: Array
    ) -> list[tuple[Array, Array]]:
        """Each case's `hessian`, along p directions that move z and R as given.

        It is the symmetric part of the sum of these products of (g, p, any, n or 1) factors.
        """
        t = self._k[:, None] @ matrix_moves
        tq = t @ self._q[:, None]
        u = t @ (self._midway - self.by_z / 2)[:, None]
        net = self._k[:, None] @ z_moves - u
        of_given = tq.swapaxes(2, 3) @ self._e[:, None]
        crossed = z_moves - matrix_moves @ self._midway[:, None]
        expected = tq + t @ self._kk[:, None] / 2
        flat = (*t.shape[:2], -1, 1)
        return [
            (-net, net),
            (2 * of_given, crossed),
            (expected.reshape(flat), t.reshape(flat)),
        ]


def _inner(left: Array, right: Array) -> Array:
    """Sum the products over every axis but the second, which has the parameters."""
    return np.tensordot(left, right, ([0, 2, 3], [0, 2, 3]))


def _with_exact_zeros(rows: Array) -> Array:
    """Under AR(1), only the last response given matters. Rounding must not inform others."""
    sizes = np.abs(rows)
    largest = sizes.max(axis=-1, keepdims=True, initial=0)
    return np.where(sizes < NEGLIGIBLE_SHARE * largest, 0, rows)
