"""Sets of normal observations at given parameters, with some of them given the others.

`ConditionalNormal` has the derivatives by the standardised responses and the correlations.
The chain rule here leads from those to a block's slots, which hold the distinct parameters
of the margins, and then those of the kernel.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._gaussian.algebra import contract, symmetric
from .._gaussian.conditional import ConditionalNormal, MatrixMoves, ValueMoves
from .._gaussian.solvers import Solver
from .._kernels import Kernel
from .._kernels.base import Correlations
from .._margins.normal import NormalMargin
from .._parameters.base import UNUSED
from .._terms.batches import Batch
from .._typing import Array


class Slots:
    """An unused position gets the slot after the last."""

    def __init__(self, positions: Array, kernel: Kernel) -> None:
        self.index = np.setdiff1d(positions, UNUSED)
        self.n_of_margins = int((self.index < kernel._positions[0]).sum())

    def of(self, positions: Array) -> Array:
        slots = np.searchsorted(self.index, positions)
        return np.where(positions == UNUSED, len(self.index), slots)

    @cached_property
    def directions(self) -> list[Array]:
        """One along each slot of the margins, and one along each of the kernel's."""
        return np.split(np.eye(len(self.index)), [self.n_of_margins], axis=1)


def _along(directions: Array, slots: Array) -> Array:
    """Return the (p, ...) entries of (slots, p) directions, with zeros in unused slots."""
    return np.concatenate([directions, 0 * directions[:1]]).T.take(slots, axis=1)


class CorrelatedSets:
    """The correlations of a batch's sets, with (pairs, g, 1) as the last axes."""

    def __init__(
        self, kernel: Kernel, slots: Slots, theta: Array, batch: Batch
    ) -> None:
        self.length = batch.length
        self._directions = slots.directions[1]
        if self.length == 1:
            none = np.empty((0, 0, batch.n_sets, 1))
            self.rho = Correlations(none.sum(axis=0), none)
            self._slots = np.empty((0, 1, 1, 1), int)
            return
        own = slots.of(kernel._index(batch.pairs))
        rho = kernel._correlations(np.append(theta, 0)[own], batch.pairs)
        second = None if rho.second is None else batch.of_pairs(rho.second)
        value, first = batch.of_pairs(rho.value), batch.of_pairs(rho.first)
        self.rho = Correlations(value, first, second)
        self._slots = batch.slots_of_pairs(own)

    def moves(self, directions: Array) -> Array:
        """The derivatives of the matrices along (slots, p) directions, (p, l, l, g, 1)."""
        by_pair = contract(
            "acm,cm->am", _along(directions, self._slots), self.rho.first
        )
        return symmetric(by_pair, self.length)

    @cached_property
    def by_slots(self) -> Array:
        return self.moves(self._directions)

    def bends(
        self, directions: Array, weights: Array, indices: str, summed: str
    ) -> Array:
        """The weighted second derivatives of the pairs' correlations.

        The `indices` are "ab", or "abm" to keep the pairs apart.
        """
        assert self.rho.second is not None
        along = _along(directions, self._slots)
        kept = "m" if "m" in indices or along.shape[2] > 1 else ""
        own = contract(f"cdm,m->cd{kept}", self.rho.second, weights)
        if not kept:  # all pairs have the same slots
            own = own[:, :, None]
        half = contract("acm,cdm->adm", along, own)
        return contract(f"adm,bdm->{indices}", half, along, summed)


class NormalSets:
    """The standardised responses z = (y - mean) / sd of a batch, with their correlations."""

    def __init__(
        self,
        margin: NormalMargin,
        kernel: Kernel,
        slots: Slots,
        theta: Array,
        batch: Batch,
    ) -> None:
        panel = margin.panel
        self.slots = slots
        self.correlated = CorrelatedSets(kernel, slots, theta, batch)
        are_alike = (margin.index == margin.index[0]).all()
        responses = batch.responses[:1, :1] if are_alike else batch.responses
        self._slots = np.moveaxis(slots.of(margin.index[responses]), -1, 0)
        self._k = k = len(panel.columns)
        own = np.append(theta, 0)[self._slots]
        known = margin.known_variance
        self.variance = own[k] if known is None else np.full((1, 1, 1), known)
        self._x = batch.of_members(panel.x)
        residuals = batch.of_members(panel.y) - contract("ki,ki->i", self._x, own[:k])
        if panel.offset is not None:
            residuals -= batch.of_members(panel.offset)
        # A unit with a missing response has no share, but needs a finite value.
        residuals[np.isnan(residuals)] = 0
        self.z = residuals / np.sqrt(self.variance)

    @cached_property
    def _z_first(self) -> Array:
        """By each member's own coefficients, and then by its variance unless that is known."""
        first = np.empty((len(self._slots), *self.z.shape))
        first[: self._k] = self._x / -np.sqrt(self.variance)
        first[self._k :] = self.z / (-2 * self.variance)
        return first

    def moves(self, directions: Array) -> tuple[ValueMoves, Array]:
        """Return the moves of z, and those of the logarithms of the variances."""
        factors = _along(directions, self._slots)
        of_variances = factors[:, self._k :].sum(axis=1) / self.variance
        return ValueMoves(self._z_first, factors), of_variances

    @cached_property
    def by_slots(self) -> tuple[ValueMoves, Array]:
        return self.moves(self.slots.directions[0])


class ConditionalCases:
    """The log-density of the new responses in each case, (g, n), with its derivatives."""

    def __init__(self, sets: NormalSets, solver: Solver) -> None:
        self._sets = sets
        self._solver = solver
        self._normal = ConditionalNormal(solver, sets.z)
        log_jacobian = -contract("i,i->", solver.is_new, np.log(sets.variance)) / 2
        self.value = self._normal.value + log_jacobian

    @cached_property
    def _by_slots(self) -> MatrixMoves:
        return MatrixMoves(self._solver, self._sets.correlated.by_slots)

    def scores(self) -> Array:
        """Return (slots, g, n)."""
        of_z, of_variances = self._sets.by_slots
        of_jacobian = -contract("ai,i->a", of_variances, self._solver.is_new) / 2
        of_margins = self._normal.along_values(of_z) + of_jacobian
        return np.concatenate([of_margins, self._normal.along_matrices(self._by_slots)])

    def hessian(self, weights: Array) -> Array:
        """The sum of the cases' second derivatives, with (g, n) weights."""
        of_kernel = self._sets.slots.directions[1]
        found = self._second(
            self._sets.by_slots,
            of_kernel,
            self._by_slots,
            np.concatenate,
            weights,
            "gn",
        )
        return found[..., 0, 0]

    def curvature(self, directions: Array) -> Array:
        """Each case's second derivatives along (slots, p) directions, (p, p, g, n)."""
        matrices = MatrixMoves(self._solver, self._sets.correlated.moves(directions))
        return self._second(
            self._sets.moves(directions),
            directions,
            matrices,
            lambda own: own[0] + own[1],
            np.ones((1, 1)),
            "",
        )

    def _second(
        self,
        of_margins: tuple[ValueMoves, Array],
        of_kernel: Array,
        matrices: MatrixMoves,
        join: Callable[[list[Array]], Array],
        weights: Array,
        summed: str,
    ) -> Array:
        """Add what comes from the second derivatives of z, the Jacobian and the kernel."""
        of_z, of_variances = of_margins
        total = self._normal.second(of_z, matrices, join, weights, summed)
        first = slice(len(of_variances))
        total[first, first] += self._through_variances(
            of_z, of_variances, weights, summed
        )
        if self._sets.correlated.rho.second is not None:
            last = slice(len(total) - of_kernel.shape[1], None)
            total[last, last] += self._through_kernel(of_kernel, weights, summed)
        return total

    def _through_variances(
        self, of_z: ValueMoves, of_variances: Array, weights: Array, summed: str
    ) -> Array:
        """By its variance v, each first derivative of z is multiplied by -1 / (2 v), and
        that by v itself by -3 / (2 v).
        """
        within = summed.replace("g", "")
        by_z = self._normal.by_z
        own = contract(
            "i,->i", by_z * self._sets.z / 4 + self._solver.is_new / 2, weights, within
        )
        moments = contract("si,i->si", of_z.first, by_z * weights, within)
        left = of_variances * own - contract("asi,si->ai", of_z.factors, moments)
        half = contract("ai,bi->ab", left, of_variances, summed)
        return (half + half.swapaxes(0, 1)) / 2

    def _through_kernel(self, directions: Array, weights: Array, summed: str) -> Array:
        correlated = self._sets.correlated
        if summed or self.value.shape[1] == 1:
            by_pair = self._normal.by_correlations(weights, summed.replace("g", ""))
            return correlated.bends(directions, by_pair, "ab", summed)
        # Many cases share each matrix, so its second derivatives are formed once for all.
        by_pair = correlated.bends(directions, np.ones((1, 1, 1)), "abm", "")
        matrices = symmetric(by_pair.reshape(-1, *by_pair.shape[2:]), correlated.length)
        found = self._normal.along_matrices(MatrixMoves(self._solver, matrices))
        return found.reshape(*by_pair.shape[:2], *self.value.shape)
