"""The blocks of a model with random effects: margins and pairs, and whole groups."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

from ..._derivatives.tiles import DenseTile, Tile
from ..._gaussian.cholesky import MatrixDerivatives, cholesky
from ..._gaussian.quadrature import Integrals, Rule
from ..._kernels.random_effects import RandomEffects
from ..._margins.base import Margin
from ..._margins.normal import NormalMargin
from ..._parallel import is_worth_threads, threaded
from ..._terms.base import MARGINAL, PAIR_CONDITIONAL
from ..._terms.classes import Members
from ..._terms.rows import TermClasses
from ..._typing import Array, Rows
from ..base import Block
from ..listed_cases import CasesByUnit
from .integrands import GivenEffects, Level, Sets, set_integrals
from .laplace import Posterior

# Up to so many effects are integrated at once, with at most so many nodes for each.
MOST_NODES = {1: 160, 2: 80, 3: 28, 4: 14}
_TOLERANCES = {False: 3e-6, True: 1e-2}  # of the rule, by whether it `is_rough`
_NODES_PER_REACH = {False: 10.0, True: 3.0}
# Two rows with one effect lie on a line, so each gets this share of a row's noise besides.
_JITTER = 1e-10
_NUMBERS_AT_ONCE = 2**21
_DIFFERENCE = 1e-4  # the step for a Hessian, in standard errors


@dataclass(frozen=True, eq=False)
class Parts:
    """What the blocks of one likelihood share."""

    margin: Margin
    kernel: RandomEffects
    terms: TermClasses
    is_rough: bool  # then it only serves to come near the maximum

    @property
    def width(self) -> int:
        """The margin's slots, which come before the kernel's."""
        return self.margin.index.shape[1]

    @property
    def is_normal(self) -> bool:
        return isinstance(self.margin, NormalMargin)

    @cached_property
    def row_kinds(self) -> Array:
        """One number for all rows that differ only in their responses and levels."""
        panel = self.margin.panel
        optional = [own[0] for own in (panel.offset, panel.trials) if own is not None]
        return _numbered([*panel.x[0], *panel.effect_design.z, *optional])

    def noise(self, theta: Array) -> float:
        """About the variance that a row has by itself, on the scale of its predictor."""
        if not isinstance(self.margin, NormalMargin):
            return 1.0
        return self.margin.known_variance or float(theta[self.width - 1])

    def given(
        self, theta: Array, rows: Array | None = None, y: Array | None = None
    ) -> GivenEffects:
        return GivenEffects(self.margin, theta[None, : self.width], rows, y)

    def rule(self, n_effects: int) -> Rule:
        """Three nodes are exact for a normal response. Any skewness needs five."""
        least, per_reach = (
            (3, 0) if self.is_normal else (5, _NODES_PER_REACH[self.is_rough])
        )
        return Rule(_TOLERANCES[self.is_rough], least, MOST_NODES[n_effects], per_reach)


def _numbered(columns: list[Array]) -> Array:
    """Number the distinct combinations of some columns' values."""
    codes = np.zeros(len(columns[0]), int)
    for column in columns:
        own, values = pd.factorize(column)
        codes = pd.factorize(codes * len(values) + own)[0]
    return codes


def _chained(
    scores: Array, hessians: Callable[[], Array], first: Array, second: Array
) -> tuple[Array, Callable[[], Array]]:
    """Turn the last variables from entries of a root into the kernel's parameters.

    The entries have (cases or 1, entries, K) and (cases or 1, entries, K, K) derivatives.
    """
    count, n_entries, size = first.shape
    width = scores.shape[1] - n_entries
    jacobian = np.zeros((count, width + n_entries, width + size))
    jacobian[:, :width, :width] = np.eye(width)
    jacobian[:, width:, width:] = first

    def chained_hessians() -> Array:
        found = jacobian.swapaxes(1, 2) @ hessians() @ jacobian
        bends = scores[:, None, width:] @ second.reshape(count, n_entries, -1)
        found[:, width:, width:] += bends.reshape(-1, size, size)
        return found

    return (scores[:, None] @ jacobian)[:, 0], chained_hessians


class EffectBlock(Block):
    """One class of terms, whose cases are summed into the units."""

    def __init__(self, parts: Parts, term: int) -> None:
        self.parts = parts
        self.panel = parts.margin.panel
        self.terms = np.array([term])
        self.index = np.c_[parts.margin.index, parts.kernel.positions[None]]

    @cached_property
    def members(self) -> Members:
        return self.parts.terms.members(self.terms[0], self.panel)

    @cached_property
    def _by_unit(self) -> CasesByUnit:
        return CasesByUnit(self.panel, self.members.a)

    @property
    def cases_by_unit(self) -> Array:
        return np.diff(self._by_unit.edges).astype(int)

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        return self._by_unit.tile(
            rows, theta.shape[1], partial(self._of_cases, theta[0])
        )

    @abstractmethod
    def _of_cases(self, theta: Array, cases: Array) -> Tile: ...


class SmallSets(EffectBlock):
    """Margins or pairs. However many effects two rows have, they load on two normals."""

    def rows_in(self, which: Array) -> Array:
        counted = np.zeros(self.panel.n_rows, bool)
        counted[self.members.a] = counted[self.members.b] = True
        return counted

    def _of_cases(self, theta: Array, cases: Array) -> Tile:
        return self.of_rows(theta, np.c_[self.members.a[cases], self.members.b[cases]])

    def of_rows(self, theta: Array, rows: Array, y: Array | None = None) -> Tile:
        """Evaluate (cases, 2) rows, with their own responses or with `y`."""
        terms = self.parts.terms
        kind = terms.kind[self.terms[0]]
        ends = slice(1 if kind == MARGINAL else 2)
        share = terms.case_weights(self.panel, *rows[:, ends].T)
        # Cases that are alike, as most in a trial or in simulated data are, count once.
        shared = self.panel.row_groups.share_levels(*rows.T)
        responses = self.panel.y[0, rows] if y is None else y
        case = _numbered([*self.parts.row_kinds[rows.T], *shared, *responses.T])
        firsts = np.unique(case, return_index=True)[1]
        rows, y = rows[firsts], None if y is None else y[firsts]
        found = self._integrals(theta, rows, y, ends)
        if kind == PAIR_CONDITIONAL:
            given = self._integrals(theta, rows, y, slice(1, 2))
            found = Integrals(
                found.value - given.value,
                found.first - given.first,
                found.second - given.second,
            )
        return DenseTile(
            found.value[case], share, found.first[case], lambda: found.second[case]
        )

    def _integrals(
        self, theta: Array, rows: Array, y: Array | None, ends: slice
    ) -> Integrals:
        found = Integrals.empty(len(rows), len(theta))
        root = self.parts.kernel.root(theta[self.parts.width :])
        covariance = root.times(root.transposed)
        step = max(_NUMBERS_AT_ONCE // (4 * len(theta) ** 2), 1)
        for own in np.split(np.arange(len(rows)), range(step, len(rows), step)):
            values = None if y is None else y[own, ends].ravel()
            given = self.parts.given(theta, rows[own, ends].ravel(), values)
            lower = self._root(covariance, rows[own, ends], self.parts.noise(theta))
            found.put(own, self._integrated(given, lower))
        return found

    def _root(
        self, covariance: MatrixDerivatives, rows: Array, noise: float
    ) -> MatrixDerivatives:
        """Of the covariance of what the effects add to each case's rows."""
        design = self.panel.effect_design
        z = design.z[:, rows.T]
        codes = self.panel.row_groups.levels[:, rows.T][design.level]
        shared = z[:, :, None] * (codes[:, :, None] == codes[:, None])
        products = np.einsum("rabn,sbn->abrsn", shared, z)
        value, first, second = (
            np.moveaxis(np.tensordot(products, part, ([2, 3], [0, 1])), 2, -1)
            for part in (covariance.value, covariance.first, covariance.second)
        )
        jitter = _JITTER * noise * np.eye(len(value))[..., None]
        return cholesky(MatrixDerivatives(value + jitter, first, second))

    def _integrated(self, given: GivenEffects, lower: MatrixDerivatives) -> Integrals:
        size, _, count = lower.value.shape
        entries = np.tril_indices(size)
        loadings = lower.value.transpose(2, 0, 1).reshape(-1, size)
        level = Level(np.tile(np.eye(size), (count, 1)), loadings, *entries)
        sets = Sets.of(np.arange(count * size), np.full(count, size))
        found = set_integrals(given, sets, [level], self.parts.rule(size))
        first, second = (
            np.moveaxis(own[entries], -1, 0) for own in (lower.first, lower.second)
        )
        scores, hessians = _chained(found.first, lambda: found.second, first, second)
        return Integrals(found.value, scores, hessians())


_Groups = tuple[Array, Array, Callable[[], Array]]  # values, scores and Hessians


class WholeGroups(EffectBlock):
    """All groups are evaluated together, and the latest result serves every pass."""

    def __init__(self, parts: Parts, term: int) -> None:
        super().__init__(parts, term)
        self._latest: tuple[bytes, _Groups] | None = None

    def rows_in(self, which: Array) -> Array:
        return np.ones(self.panel.n_rows, bool)

    def _of_cases(self, theta: Array, cases: Array) -> Tile:
        value, scores, hessians = self._evaluated(theta)
        share = self.parts.terms.case_weights(self.panel, self.members.a[cases])
        return DenseTile(value[cases], share, scores[cases], lambda: hessians()[cases])

    def _evaluated(self, theta: Array) -> _Groups:
        latest = self._latest
        if latest is None or latest[0] != theta.tobytes():
            kernel = self.parts.kernel
            root = kernel.root(theta[self.parts.width :])
            value, scores, hessians = self._by_entries(theta, root.value)
            entries = kernel.rows, kernel.columns
            scores, hessians = _chained(
                scores, hessians, root.first[entries][None], root.second[entries][None]
            )
            latest = self._latest = theta.tobytes(), (value, scores, cache(hessians))
        return latest[1]

    @abstractmethod
    def _by_entries(self, theta: Array, lower: Array) -> _Groups:
        """With derivatives by the margin's parameters and the entries of the root."""


class QuadratureGroups(WholeGroups):
    """For nested levels with a few effects."""

    def _by_entries(self, theta: Array, lower: Array) -> _Groups:
        parts = self.parts
        kernel = parts.kernel
        design = self.panel.effect_design
        groups = self.panel.row_groups
        assert design.nesting is not None
        levels = []
        variables = [np.arange(parts.width)]
        for number in design.nesting:
            own = design.of_level(number)
            entries = np.flatnonzero(design.level[kernel.rows] == number)
            places = (
                kernel.rows[entries] - own.start,
                kernel.columns[entries] - own.start,
            )
            z = design.z[own].T
            levels.append(Level(z, z @ lower[own, own], *places, groups.levels[number]))
            variables.append(parts.width + entries)
        order = np.lexsort([*groups.levels[design.nesting[::-1]], groups.group])
        sets = Sets.of(order, groups.sizes)
        found = set_integrals(parts.given(theta), sets, levels, parts.rule(len(lower)))
        found = found.by(np.argsort(np.concatenate(variables)))
        return found.value, found.first, lambda: found.second


class LaplaceGroups(WholeGroups):
    """For any levels. A rough block starts from its latest mode, and so serves one fit."""

    _posterior: tuple[bytes, Posterior] | None = None

    def posterior(self, theta: Array, lower: Array) -> Posterior:
        key = theta.tobytes()
        latest = self._posterior
        if latest is None or latest[0] != key:
            near = latest[1].effects if latest and self.parts.is_rough else None
            self._posterior = latest = None  # frees its memory first
            found = Posterior(
                self.parts.given(theta), lower, self.parts.noise(theta), near
            )
            latest = self._posterior = key, found
        return latest[1]

    def _by_entries(self, theta: Array, lower: Array) -> _Groups:
        kernel = self.parts.kernel
        try:
            posterior = self.posterior(theta, lower)
        except np.linalg.LinAlgError:
            unknown = np.full((self.panel.n_groups, len(theta), len(theta)), np.nan)
            return unknown[:, 0, 0], unknown[:, 0], lambda: unknown
        scores = posterior.scores(kernel.rows, kernel.columns)
        return (
            posterior.values,
            scores,
            lambda: self._hessians(posterior, theta, scores),
        )

    def _hessians(self, posterior: Posterior, theta: Array, scores: Array) -> Array:
        """Replace the rough rows that must be exact by forward differences of the scores."""
        parts = self.parts
        width = parts.width
        entries = parts.kernel.rows, parts.kernel.columns
        of_scale = np.arange(
            len(self.panel.columns), width if self.panel.levels is None else 0
        )
        variance = int(of_scale[0]) if parts.is_normal and of_scale.size else None
        hessians = posterior.rough_hessians(*entries, variance)
        if parts.is_rough:
            differenced = of_scale[: 0 if parts.is_normal else None]
        else:
            differenced = np.arange(
                len(self.panel.columns) * parts.is_normal, len(theta)
            )
        point = np.r_[theta[:width], posterior.lower[entries]]
        errors = np.abs(np.einsum("gpp->gp", hessians)).sum(axis=0) ** -0.5
        near = posterior.effects

        def change(variable: int) -> Array:
            step = _DIFFERENCE * errors[variable]
            moved = point + step * (np.arange(len(point)) == variable)
            lower = np.zeros_like(posterior.lower)
            lower[entries] = moved[width:]
            other = Posterior(parts.given(moved), lower, posterior.noise, near)
            return (other.scores(*entries) - scores) / step

        changes = np.zeros((len(scores), len(differenced), len(theta)))
        is_large = is_worth_threads(self.panel.n_rows * len(differenced))
        for j, own in enumerate(threaded(change, differenced.tolist(), is_large)):
            changes[:, j] = own
        hessians[:, differenced] = changes
        hessians[:, :, differenced] = changes.swapaxes(1, 2)
        return (hessians + hessians.swapaxes(1, 2)) / 2
