"""The normal log-density of some new observations given others, with its derivatives.

Let z be the standardised members of a set, and R their correlation matrix. A `Solver`
splits inv(R) into Q + K'K, where Q belongs to the given members. The innovations e = K z
are independent standard normals, and the log-density of the new z is

    -(sum(log(2 pi v)) + e'e) / 2,

where v is what is left of their variances. Its derivatives are those of the joint normal
less those of the given members. They are written so that nothing cancels, in terms of
s = Q z, d = K'e and, for each direction a in which R moves, T_a = K R_a.

In the indices, i and j are members, t and u innovations, and a and b directions. Every
array ends with the axes of the cases, as in `algebra.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._normal import log_density
from .._typing import Array
from .algebra import contract
from .solvers import Solver

# Two (directions, ..., g, n) arrays. Second derivatives are the symmetric part of the sum of
# their products. Where `summed` is "n", the cases of each matrix may be added up already.
Factors = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class ValueMoves:
    """How z moves along some directions: as the sum over s of factors[a, s] first[s]."""

    first: Array  # (s, l, g, n) each member's derivatives by its own parameters
    factors: Array  # (a, s, l or 1, g or 1, 1)

    def combined(self, rows: Array) -> Array:
        """The moves of the (t, l) combinations of z, (a, t, g, n)."""
        if self.factors.shape[2] == 1:  # the members share their parameters
            by_own = contract("ti,si->st", rows, self.first)
            return contract("as,st->at", self.factors[:, :, 0], by_own)
        by_member = contract("ti,asi->atsi", rows, self.factors)
        return contract("atsi,si->at", by_member, self.first)

    def times(self, values: Array, summed: str) -> Array:
        """The products of each member's moves with (t,) values, (a, t, l, g, n)."""
        by_own = contract("t,si->sti", values, self.first, summed)
        return contract("asi,sti->ati", self.factors, by_own)


@dataclass(frozen=True, eq=False)
class MatrixMoves:
    """How the regressions move with the correlations."""

    solver: Solver
    matrices: Array  # R_a, (a, l, l, g, 1)

    @cached_property
    def t(self) -> Array:
        return contract("ti,aij->atj", self.solver.innovations, self.matrices)

    @cached_property
    def tq(self) -> Array:
        return self.solver.tidied(self.solver.solve(self.t))

    @cached_property
    def tk(self) -> Array:
        return contract("ati,ui->atu", self.t, self.solver.innovations)

    @cached_property
    def growth(self) -> Array:
        """Half the derivative of each log(v), (a, t, g, 1)."""
        return contract("ati,ti->at", self.t, self.solver.innovations) / 2

    @cached_property
    def shifts(self) -> Array:
        """The rows that give the move of each new member's conditional mean, over its sd."""
        n_new = len(self.solver.new)
        of_earlier = self.tk * np.tri(n_new, k=-1)[..., None, None]
        return self.tq + contract("atu,ui->ati", of_earlier, self.solver.innovations)

    @property
    def shift_covariance(self) -> Array:
        """Under the model, (a, b, t, g, 1)."""
        return contract("ati,bti->abt", self.shifts, self.t)


class ConditionalNormal:
    def __init__(self, solver: Solver, z: Array) -> None:
        self._solver = solver
        self._z = z  # (l, g, n)
        self._e = contract("ti,i->t", solver.innovations, z)
        by_member = log_density(self._e) - np.log(solver.variance) / 2
        self.value: Array = by_member.sum(axis=0)

    @cached_property
    def by_z(self) -> Array:
        """The derivatives by z, which are -d."""
        return -contract("ti,t->i", self._solver.innovations, self._e)

    @cached_property
    def _midway(self) -> Array:
        """s + d / 2."""
        return self._solver.solve(self._z) - self.by_z / 2

    def along_values(self, moves: ValueMoves) -> Array:
        """The first derivatives, (a, g, n)."""
        return -contract("at,t->a", moves.combined(self._solver.innovations), self._e)

    def along_matrices(self, moves: MatrixMoves) -> Array:
        """The first derivatives, e' T_a (s + d / 2) - tr(T_a K') / 2."""
        moved = contract("ati,i->at", moves.t, self._midway)
        return contract("at,t->a", moved, self._e) - moves.growth.sum(axis=1)

    def by_matrix(self, weights: Array, summed: str) -> Array:
        """The derivatives by each entry of R, as if it were not symmetric, (l, l, g, n)."""
        rows = self._solver.innovations
        moments = contract("t,i->ti", self._e * weights, self._midway, summed)
        return contract("ti,tj->ij", rows, moments - _total(weights, summed) * rows / 2)

    def second_by_values(self, moves: ValueMoves) -> Factors:
        """As `second`, along directions in which R does not move."""
        net = moves.combined(self._solver.innovations)
        return -net, net

    def second(
        self,
        values: ValueMoves,
        matrices: MatrixMoves,
        join: Callable[[list[Array]], Array],
        weights: Array,
        summed: str,
    ) -> list[Factors]:
        """The second derivatives as if z and R were linear.

        `join` adds the moves of z and of R if they are along the same directions, and
        else lists them in that order. With m = s + d / 2 and Z_a for the move of z,

            - (K Z_a - T_a (s + d))' (K Z_b - T_b (s + d))
            + e' T_a Q (Z_b - R_b m) + e' T_b Q (Z_a - R_a m)
            + tr(T_a (Q + K'K / 2) T_b').
        """
        rows = self._solver.innovations
        of_matrices = contract("ati,i->at", matrices.t, self._midway - self.by_z / 2)
        net = join([values.combined(rows), -of_matrices])

        weighted = self._e * weights
        moments = contract("t,i->ti", weighted, self._midway, summed)
        of_matrices = contract("bij,tj->bti", matrices.matrices, moments)
        crossed = join([values.times(weighted, summed), -of_matrices])

        expected = matrices.tq + contract("atu,ui->ati", matrices.tk, rows) / 2
        return [
            (net * -weights, net),
            (2 * matrices.tq, crossed),
            (expected * _total(weights, summed), matrices.t),
        ]


def _total(weights: Array, summed: str) -> Array:
    return weights.sum(axis=1, keepdims=True) if summed else weights
