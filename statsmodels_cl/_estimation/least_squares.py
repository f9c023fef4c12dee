"""What generalised least squares knows of the coefficients, at given variances.

With the covariance V of all responses, the coefficients have the information
A = X' inv(V) X. REML maximises the full log-likelihood plus

    -log|A| / 2 + p log(2 pi) / 2,

and the degrees of freedom of a mixed model follow how A moves with V. Everything here is
in coordinates of the p coefficients in which A is the identity. With S = inv(V), Z = S X
and V_a for the derivative of V by its parameter a, A then moves by -G_a = -Z' V_a Z.

In the indices, i to l are a unit's responses, p and r coefficients, and a and b the other
parameters. Every array ends with the axes of `algebra.py`: g matrices, of n units each.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.panel import Panel
from .._gaussian.algebra import contract, symmetric
from .._likelihood.base import Likelihood
from .._likelihood.effects.likelihood import EffectsLikelihood
from .._likelihood.normal_sets import NormalSets, Slots
from .._likelihood.with_margins import MarginLikelihood
from .._margins.normal import NormalMargin
from .._parameters.base import COEFFICIENT, SPECIFIC
from .._terms.batches import Batch
from .._typing import Array
from .effect_units import EffectUnits

_FLOATS_AT_ONCE = 2**21
_LOG_2PI = np.log(2 * np.pi)


def normal_margin_of(likelihood: Likelihood) -> NormalMargin | None:
    """The margin, if all responses are normal with a linear mean."""
    whole = likelihood.unrestricted
    if not isinstance(whole, MarginLikelihood) or len(whole.margins) > 1:
        return None
    (margin,) = whole.margins
    return margin if isinstance(margin, NormalMargin) else None


@dataclass(frozen=True, eq=False)
class _Units:
    """Whole units, in the responses' own standard deviations."""

    sets: NormalSets
    batch: Batch
    directions: Array  # of the variances and correlations, among all parameters

    @cached_property
    def correlation(self) -> Array:
        return symmetric(self.sets.correlated.rho.value, self.batch.length, 1.0)

    @cached_property
    def inverse(self) -> Array:
        """S, with zeros for the responses that a unit lacks."""
        seen = self.batch.of_members(self.batch.pairs.panel.observed)
        are_seen = seen[:, None] & seen
        identity = np.eye(self.batch.length)[..., None, None]
        matrices = np.where(are_seen, self.correlation, identity)
        inverse = np.linalg.inv(matrices.transpose(2, 3, 0, 1))
        return inverse.transpose(2, 3, 0, 1) * are_seen

    def covariates(self, directions: Array) -> tuple[Array, Array]:
        """Return X and Z along some directions of the coefficients, but for their sign."""
        moves = self.sets.moves(directions)[0]
        copies = self.batch.pairs.panel.copies[self.batch.rows]
        x = contract("psi,si->pi", moves.factors, moves.first) * np.sqrt(copies)
        return x, contract("ij,pj->pi", self.inverse, x)

    @cached_property
    def _of_variances(self) -> Array:
        """The derivatives of the logarithm of each response's variance."""
        found = self.sets.moves(self.directions)[1]
        return np.broadcast_to(found, (len(found), self.batch.length, *found.shape[2:]))

    @cached_property
    def _of_deviations(self) -> Array:
        """Those of the logarithm of the product of two standard deviations."""
        return (self._of_variances[:, :, None] + self._of_variances[:, None]) / 2

    @cached_property
    def _of_correlations(self) -> Array:
        return self.sets.correlated.moves(self.directions)

    @cached_property
    def first(self) -> Array:
        """V_a."""
        return self._of_deviations * self.correlation + self._of_correlations

    def second(self, weights: Array) -> Array:
        """Return tr(V_ab W), for symmetric (l, l, g, 1) matrices W."""
        total = contract(
            "aij,bij->ab",
            self._of_deviations * weights,
            self.first + self._of_correlations,
            "g",
        )
        by_response = self._of_variances * (weights * self.correlation).sum(axis=1)
        total -= contract("ai,bi->ab", by_response, self._of_variances, "g")
        correlated = self.sets.correlated
        if (second := correlated.rho.second) is not None:
            by_pair = second * correlated.of_matrix(weights)
            bends = correlated.bends(self.directions, by_pair)
            total += contract("aci,bci->ab", *bends, "g")
        return (total + total.swapaxes(0, 1))[..., 0, 0] / 2

    @property
    def _sums_units_first(self) -> bool:
        return _sums_units_first(self.batch.pairs.panel, self.directions.shape[1])

    def slopes(self, z: Array) -> Array:
        """Return G_a = Z' V_a Z."""
        if self._sums_units_first:
            products = contract("pi,rj->ijpr", z, z, "n")
            return contract("aij,ijpr->apr", self.first, products)[..., 0, 0]
        moved = contract("aij,pj->api", self.first, z)
        return contract("api,ri->apr", moved, z, "gn")[..., 0, 0]

    def traces(self, outer: Array) -> Array:
        """Return tr(V_a S V_b Z Z'), given each unit's Z Z'."""
        if self._sums_units_first:
            products = contract("jk,li->ijkl", self.inverse, outer, "n")
            half = contract("aij,ijkl->akl", self.first, products)
            return contract("akl,bkl->ab", half, self.first)[..., 0, 0]
        left = contract("aij,jk->aik", self.first, self.inverse)
        right = contract("bkl,li->bik", self.first, outer)
        return contract("aik,bik->ab", left, right, "gn")[..., 0, 0]

    def curvature(self, z: Array) -> Array:
        """Return half the trace of A's second derivatives."""
        outer = contract("pi,pj->ij", z, z)
        return self.traces(outer) - self.second(outer.sum(axis=-1, keepdims=True)) / 2

    def squares(self, z: Array) -> Array:
        """Return the sum over a of Z' V_a S V_a Z."""
        if self._sums_units_first:
            products = contract("aij,akl->iljk", self.first, self.first)
            middle = contract("iljk,jk->il", products, self.inverse)
        else:
            left = contract("aij,jk->aik", self.first, self.inverse)
            middle = contract("aik,akl->il", left, self.first)
        return _inner(contract("il,pl->pi", middle, z), z)


def _sums_units_first(panel: Panel, n_parameters: int) -> bool:
    """That is quicker where all units share a matrix that has many parameters."""
    are_alike = not panel.has_rows and panel.unit_x is None
    return are_alike and n_parameters > 2 * panel.n_responses


def _inner(left: Array, right: Array) -> Array:
    """Sum the products of two (p, l, g, n) arrays over all responses and units."""
    return np.tensordot(left, right, ([1, 2, 3], [1, 2, 3]))


def _batches(panel: Panel, n_coefficients: int, n_others: int) -> Iterator[Batch]:
    """Cover the units, as many at a time as fit in a few megabytes."""
    n_matrices = 1 if _sums_units_first(panel, n_others) else max(n_others, 1)

    def in_parts(units: Array, length: int) -> list[Array]:
        floats = n_matrices * length * max(length, n_coefficients)
        step = max(_FLOATS_AT_ONCE // floats, 1)
        return np.split(units, range(step, len(units), step))

    if panel.has_rows:
        groups = panel.row_groups
        for size in np.unique(groups.sizes):
            for starts in in_parts(groups.starts[groups.sizes == size], size):
                yield Batch.of_rows(panel, starts + np.arange(size)[:, None])
        return
    for units in in_parts(np.arange(panel.n_rows), panel.n_responses):
        if panel.unit_x is None:
            yield Batch.of_all_responses(panel, units[None])
        else:
            responses = np.indices((panel.n_responses, len(units)))[0]
            yield Batch.of_responses(panel, responses, units[:, None])


@dataclass(frozen=True, eq=False)
class RemlTerm:
    """What REML adds to the log-likelihood, with its derivatives by all free parameters."""

    value: float
    gradient: Array
    information: Array
    slopes: Array  # (q, p, p) the G_a


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """Of a full Gaussian likelihood, at free parameters under which it is finite."""

    likelihood: Likelihood
    params: Array

    @cached_property
    def coefficients(self) -> Array:
        return self.likelihood.parameters.with_role(COEFFICIENT, SPECIFIC)

    @cached_property
    def others(self) -> Array:
        """The variances and correlations."""
        return np.setdiff1d(np.arange(len(self.params)), self.coefficients)

    def _units(self, moves: Array) -> Iterator[_Units | EffectUnits]:
        """Their derivatives are along the (q, any) `moves` of the `others`."""
        likelihood = self.likelihood
        theta = likelihood.map.expand(self.params)
        directions = likelihood.map.directions(self.others) @ moves
        if isinstance(likelihood.unrestricted, EffectsLikelihood):
            yield EffectUnits(likelihood.unrestricted, theta, directions)
            return
        margin = normal_margin_of(likelihood)
        assert margin is not None
        slots = Slots(np.arange(len(theta)), likelihood.kernel)
        for batch in _batches(margin.panel, len(self.coefficients), moves.shape[1]):
            sets = NormalSets(margin, likelihood.kernel, slots, theta, batch)
            yield _Units(sets, batch, directions)

    @cached_property
    def root(self) -> Array:
        """An upper triangular root of inv(A)."""
        directions = self.likelihood.map.directions(self.coefficients)
        parts = self._units(np.eye(len(self.others)))
        information = np.sum([_inner(*own.covariates(directions)) for own in parts], 0)
        return np.triu(np.linalg.inv(np.linalg.cholesky(information)).T)

    def _whitened(
        self, moves: Array
    ) -> Iterator[tuple[_Units | EffectUnits, Array, Array]]:
        """Yield some units with their X and Z, in the coordinates of the `root`."""
        directions = self.likelihood.map.directions(self.coefficients) @ self.root
        return ((own, *own.covariates(directions)) for own in self._units(moves))

    @cached_property
    def reml_term(self) -> RemlTerm:
        p, q = len(self.coefficients), len(self.others)
        identity = np.zeros((p, p))
        slopes = np.zeros((q, p, p))
        curvature = np.zeros((q, q))
        for units, x, z in self._whitened(np.eye(q)) if p else []:
            identity += _inner(x, z)
            if q:
                slopes += units.slopes(z)
                curvature += units.curvature(z)
        # What is left of A restores the digits that nearly collinear covariates cost.
        half_log = (
            np.linalg.slogdet(identity)[1] / 2 - np.log(self.root.diagonal()).sum()
        )
        gradient = np.zeros(p + q)
        gradient[self.others] = np.trace(slopes, axis1=1, axis2=2) / 2
        flat = slopes.reshape(q, p * p)
        information = np.zeros((p + q, p + q))
        information[np.ix_(self.others, self.others)] = curvature - flat @ flat.T / 2
        value = float(p * _LOG_2PI / 2 - half_log)
        return RemlTerm(value, gradient, information, slopes)

    def inflation(self, root: Array) -> Array:
        """Return Kenward and Roger's covariance, in the coordinates where it is nearly I.

        `root` is that of the `others`' covariance. The second derivatives of V are left
        out, so the result does not depend on how V is parameterised.
        """
        slopes = np.tensordot(root.T, self.reml_term.slopes, 1)
        excess = -(slopes @ slopes).sum(axis=0)
        for units, _, z in self._whitened(root) if slopes.size else []:
            excess += units.squares(z)
        return np.eye(len(excess)) + 2 * excess
