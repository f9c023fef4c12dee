"""Sets of normal observations at given parameters, with some of them given the others.

`ConditionalNormal` has the derivatives by the standardised responses and the correlations.
The chain rule here leads from those to a block's slots, which hold the distinct parameters
of the margins, and then those of the kernel.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np

from .._gaussian.algebra import contract, symmetric
from .._gaussian.conditional import ConditionalNormal, Factors, MatrixMoves, ValueMoves
from .._gaussian.solvers import Solver
from .._kernels import Kernel
from .._kernels.algebra import Correlations
from .._margins.normal import NormalMargin
from .._parameters.base import UNUSED, gather
from .._terms.batches import Batch, pair_places
from .._typing import Array


class Slots:
    """An unused position gets the slot after the last."""

    def __init__(self, positions: Array, kernel: Kernel | None) -> None:
        self.index = np.setdiff1d(positions, UNUSED)
        first = np.inf if kernel is None else kernel._positions[0]
        self.n_of_margins = int((self.index < first).sum())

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
        self._has_variances = kernel is not None and kernel._has_variances
        if self.length == 1 and not self._has_variances:
            none = np.empty((0, 0, batch.n_sets, 1))
            self.rho = Correlations(none.sum(axis=0), none)
            self._slots = np.empty((0, 1, 1, 1), int)
            return
        own = slots.of(kernel._index(batch.pairs))
        self._slots = batch.slots_of_pairs(own)
        rho = kernel._correlations(gather(theta, own), batch.pairs)
        second = None if rho.second is None else batch.of_pairs(rho.second)
        self.rho = Correlations(
            batch.of_pairs(rho.value), batch.of_pairs(rho.first), second
        )
        if self._has_variances:
            alone = batch.pairs.alone(batch.rows.ravel())
            self.rho = _with_diagonal(
                self.rho, kernel._variances(gather(theta, own), alone), batch
            )

    def of_matrix(self, by_entry: Array) -> Array:
        """Turn (l, l, g, n) derivatives by the entries into those by the values in `rho`."""
        a, b = pair_places(self.length)
        by_pair = by_entry[a, b] + by_entry[b, a]
        if not self._has_variances:
            return by_pair
        return np.concatenate([by_pair, np.einsum("iign->ign", by_entry)])

    def moves(self, directions: Array) -> Array:
        """The derivatives of the matrices along (slots, p) directions, (p, l, l, g, 1)."""
        by_pair = contract(
            "acm,cm->am", _along(directions, self._slots), self.rho.first
        )
        return symmetric(by_pair, self.length)

    @cached_property
    def by_slots(self) -> Array:
        return self.moves(self._directions)

    @property
    def share_slots(self) -> bool:
        """Whether all pairs have the same parameters."""
        return self._slots.shape[1] == 1

    def bends(self, directions: Array, by_slots: Array) -> Factors:
        """Given (c, c, pairs or 1, g, n) second derivatives by the pairs' own slots."""
        along = _along(directions, self._slots)
        return contract("acm,cdm->adm", along, by_slots), along


def _with_diagonal(
    rho: Correlations, variances: Correlations, batch: Batch
) -> Correlations:
    """Let the members' variances follow the pairs' covariances."""

    def joined(of_pairs: Array, of_members: Array) -> Array:
        leading = of_pairs.shape[:-3]
        own = np.broadcast_to(of_members[0], (*leading, batch.rows.size))
        return np.concatenate(
            [of_pairs, own.reshape(*leading, *batch.rows.shape)], axis=-3
        )

    second = None
    if rho.second is not None and variances.second is not None:
        second = joined(rho.second, variances.second)
    return Correlations(
        joined(rho.value, variances.value), joined(rho.first, variances.first), second
    )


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
        own = gather(theta, self._slots)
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
        of_z, of_variances = self._sets.by_slots
        slots = self._sets.slots
        total = np.zeros((len(slots.index),) * 2)
        # The margins' slots come first, and every other factor ends with the kernel's.
        own = _sum_of_products(
            [self._through_variances(of_z, of_variances, weights, "n")], "gn"
        )
        total[: len(own), : len(own)] = own[..., 0, 0]
        for factors in [
            *self._normal.second(of_z, self._by_slots, np.concatenate, weights, "n"),
            *self._through_kernel(slots.directions[1], weights, "n"),
        ]:
            own = _sum_of_products([factors], "gn")[..., 0, 0]
            total[len(total) - own.shape[0] :, len(total) - own.shape[1] :] += own
        return (total + total.T) / 2

    def curvature(self, directions: Array) -> Array:
        """Each case's second derivatives along (slots, p) directions, (p, p, g, n)."""
        of_z, of_variances = self._sets.moves(directions)
        ones = np.ones((1, 1))
        factors = []
        # Directions of the coefficients alone, as in Hausman's test, need far less work.
        if directions[self._sets.slots.n_of_margins :].any():
            moves = MatrixMoves(self._solver, self._sets.correlated.moves(directions))
            factors += self._normal.second(
                of_z, moves, lambda own: own[0] + own[1], ones, ""
            )
            factors += self._through_kernel(directions, ones, "")
        else:
            factors.append(self._normal.second_by_values(of_z))
        if of_variances.any():
            factors.append(self._through_variances(of_z, of_variances, ones, ""))
        total = _sum_of_products(factors)
        return (total + total.swapaxes(0, 1)) / 2

    def _through_variances(
        self, of_z: ValueMoves, of_variances: Array, weights: Array, summed: str
    ) -> Factors:
        """What comes from the second derivatives of z and of the Jacobian.

        By its variance v, each first derivative of z is multiplied by -1 / (2 v), and that
        by v itself by -3 / (2 v).
        """
        by_z = self._normal.by_z * weights
        own = contract("i,i->i", by_z, self._sets.z, summed) / 4
        own += contract("i,->i", self._solver.is_new, weights, summed) / 2
        moments = contract("si,i->si", of_z.first, by_z, summed)
        if of_variances.shape[1] == 1:  # the members share their parameters
            own, moments = (part.sum(axis=-3, keepdims=True) for part in (own, moments))
        moved = contract("asi,si->ai", of_z.factors, moments)
        return of_variances * own - moved, of_variances

    def _through_kernel(
        self, directions: Array, weights: Array, summed: str
    ) -> list[Factors]:
        """What comes from the second derivatives of the correlations."""
        correlated = self._sets.correlated
        second = correlated.rho.second
        if second is None:
            return []
        if correlated.share_slots and not summed and self.value.shape[1] > 1:
            # Many cases share a matrix, so its second derivatives are formed once for all.
            matrices = symmetric(np.concatenate(second), correlated.length)
            own = self._normal.along_matrices(MatrixMoves(self._solver, matrices))
            own = own.reshape(*second.shape[:2], 1, *self.value.shape)
        elif correlated.share_slots:
            by_pair = correlated.of_matrix(self._normal.by_matrix(weights, summed))
            own = contract("cdm,m->cd", second, by_pair)[:, :, None]
        else:
            own = second * correlated.of_matrix(self._normal.by_matrix(weights, summed))
        return [correlated.bends(directions, own)]


def _sum_of_products(factors: list[Factors], summed: str = "") -> Array:
    """Return (a, b, g, n). One product serves all factors, as its result may be large."""

    def side_by_side(arrays: Sequence[Array]) -> Array:
        cases = np.broadcast_shapes(*(own.shape[-2:] for own in arrays))
        flat = [
            np.broadcast_to(own, (*own.shape[:-2], *cases)).reshape(
                len(own), prod(own.shape[1:-2]), *cases
            )
            for own in arrays
        ]
        return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=1)

    left, right = map(side_by_side, zip(*factors))
    return contract("ak,bk->ab", left, right, summed)
