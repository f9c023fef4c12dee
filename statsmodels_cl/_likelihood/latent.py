"""The likelihood of a margin for each observation, a latent normal and terms."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._checks import listing
from .._data.arrangement import Arrangement, NamedResponses
from .._data.groups import OneGroup, RowGroups
from .._data.moments import pair_moments
from .._data.panel import Panel
from .._kernels import Kernel
from .._kernels.factor import Factor
from .._latent import NORMAL, Elliptical
from .._margins.base import MarginMaker
from .._margins.normal import NormalMargin
from .._parameters.parameter_map import ParameterMap
from .._terms.base import CONDITIONAL, MARGINAL, PAIR_CONDITIONAL, SEQUENTIAL, Terms
from .._terms.pairs import Pairs
from .._typing import Array, Rows
from . import sums
from .base import Block
from .blocks import CaseBlock, MarginalBlock, Observations, PairBlock
from .conditional_blocks import GivenRestBlock, SequentialBlock
from .latent_normal import LatentNormal
from .listed_cases import GroupedRows, LinkedRows
from .model_scores import ModelScores
from .normal_scores import NormalScores
from .simulated_rows import SimulatedRows
from .table_cases import Table
from .unlike_items import warn_of_unlike_items
from .with_margins import MarginLikelihood

EVERY_RESPONSE = slice(None)
# A start's correlations are shrunk until the terms can invert their matrix.
_SHRINKAGE = 0.8
_MOST_SHRINKAGES = 100
_LEAST_EIGENVALUE = 1e-6  # of the correlations that terms given the rest start from
_CERTAIN = 1e-6  # of a response's variance, left by the earlier ones
_HIGH_CORRELATION = 0.9999
_PERFECT_CORRELATION = 1 - 1e-9
_BY_ARRANGEMENT: dict[type[Arrangement], type[Observations]] = {
    NamedResponses: Table,
    RowGroups: GroupedRows,
    OneGroup: LinkedRows,
}


class LatentLikelihood(MarginLikelihood):
    """The kernel gives the correlations of a copula."""

    def __init__(
        self,
        panel: Panel,
        terms: Terms,
        makers: Sequence[tuple[Rows, MarginMaker]],
        kernel: Kernel | None = None,
        copula: Elliptical = NORMAL,
    ) -> None:
        super().__init__(panel, terms, makers, copula)
        self.kernel: Kernel | None = None
        if densities := self.margins.densities(terms):
            assert kernel is not None
            largest = min(density.largest_correlation for density in densities)
            self.kernel = kernel._bound(self.parameters, terms.outline(panel), largest)
        self.unbounded_at_boundary = any(density.is_unbounded for density in densities)
        self._observations = self._observations_in(terms)
        self.blocks = list(self._conditional_blocks())
        if not self.has_variances:
            self.blocks[:0] = self._case_blocks(self._observations)

    @property
    def has_variances(self) -> bool:
        """Whether normal rows take their variances from the kernel, as inbred animals do.

        A margin or a pair is then a small normal set, like any sequential term.
        """
        is_normal = (
            isinstance(self.margins[0], NormalMargin) and self.margins.copula is NORMAL
        )
        return is_normal and self.kernel is not None and self.kernel._has_variances

    def latent(self, params: Array, panel: Panel | None = None) -> LatentNormal:
        assert self.kernel is not None
        return LatentNormal(
            self.kernel, params, panel or self.panel, self.has_variances
        )

    def _observations_in(self, terms: Terms) -> Observations:
        kind = _BY_ARRANGEMENT[type(self.panel.groups)]
        return kind(self.margins, terms, self.latest_responses)

    def _case_blocks(self, observations: Observations) -> Iterator[CaseBlock]:
        """Those of the margins and of the pairs."""
        terms = observations.terms
        for cases in observations.cases():
            kinds = terms.kind[cases.terms]
            if kinds[0] == MARGINAL:
                yield MarginalBlock(cases)
            else:
                assert self.kernel is not None
                term = cases.terms[0]
                density = self.margins.density(terms.first[term], terms.second[term])
                yield PairBlock(cases, density, self.kernel, kinds == PAIR_CONDITIONAL)

    def _conditional_blocks(self) -> Iterator[Block]:
        terms = self.terms
        if not (self.has_variances or terms.of_kind(SEQUENTIAL, CONDITIONAL).size):
            return
        (margin,) = self.margins
        assert isinstance(margin, NormalMargin) and self.kernel is not None
        for term in (
            range(len(terms)) if self.has_variances else terms.of_kind(SEQUENTIAL)
        ):
            yield SequentialBlock(terms, term, margin, self.kernel)
        if CONDITIONAL in terms.kind:
            yield GivenRestBlock(terms, margin, self.kernel)

    @cached_property
    def _pairs(self) -> Pairs:
        return self.terms.pairs(self.panel)

    @property
    def _factors(self) -> Factor | None:
        return self.kernel if isinstance(self.kernel, Factor) else None

    def initial_values(self) -> Array:
        params = np.zeros(len(self.parameters))
        for margin in self.margins:
            margin.fill_start(params)
        if self.kernel is not None:
            for margin in self.margins:
                margin.refine_start(params)
            attenuation = self.margins.by_response(
                lambda margin, _: margin.attenuation()
            )
            params[self.kernel._positions] = self.kernel._start(
                replace(self._pairs, attenuation=attenuation),
                self.normal_scores(params),
            )
            for _ in range(_MOST_SHRINKAGES):
                if self._is_proper(params):
                    break
                params[self.kernel._positions] *= _SHRINKAGE
        return params

    def spare_starts(self) -> list[Array]:
        if self.kernel is None:
            return []
        own = self.kernel._positions
        found = self.kernel._spare_starts(self._pairs, self.start[own])
        return [np.r_[self.start[: own[0]], theta] for theta in found]

    def _is_proper(self, params: Array) -> bool:
        """Whether the correlations suit every term. A pair asks nothing of the others."""
        if self.terms.is_sequential:
            values = sums.term_values(self, params, units=self.terms.pilot(self.panel))
            return bool(np.isfinite(values).all())
        if CONDITIONAL in self.terms.kind:
            least = np.linalg.eigvalsh(self.correlation(params, self.panel))[0]
            return bool(least > _LEAST_EIGENVALUE)
        return True

    def normal_scores(self, params: Array) -> Array:
        return self.margins.by_response(lambda margin, _: margin.normal_scores(params))

    def check(self, parameter_map: ParameterMap) -> None:
        if self.kernel is not None:
            self.kernel._check_identified(self._pairs, parameter_map)
        if self.factor_parameters.size:
            warn_of_unlike_items(
                self.panel, self.parameters, lambda: self.normal_scores(self.start)
            )

    def variance(self, params: Array) -> Array:
        variance = super().variance(params)
        return (
            variance * self.latent(params).deviations ** 2
            if self.has_variances
            else variance
        )

    def conventional(self, params: Array) -> Array:
        return params if self.kernel is None else self.kernel._conventional(params)

    @property
    def symmetries(self) -> list[Array]:
        return self._factors._symmetries if self._factors else []

    def correlation_misfit(self) -> Callable[[Array], float]:
        kernel = self.kernel
        assert kernel is not None
        pairs = self._pairs
        r, counts = pair_moments(self.normal_scores(self.start), pairs.a, pairs.b)
        return lambda params: float(
            counts @ (r - kernel._at(params, pairs).mean(axis=1)) ** 2
        )

    @property
    def of_kernel(self) -> Array:
        return super().of_kernel if self.kernel is None else self.kernel._positions

    @property
    def factor_parameters(self) -> Array:
        return self.of_kernel if self._factors else super().factor_parameters

    def faults(self, params: Array) -> list[str]:
        return [] if self.kernel is None else self.kernel._faults(params)

    def has_correlations(self, params: Array, kept: Array) -> bool:
        return bool((self._sizes_from_loadings(params, kept) < 1).all())

    def dead_end(self, params: Array, kept: Array, is_slow: bool) -> str | None:
        if is_slow and (term := self._certain_term(params, kept)) is not None:
            return (
                f"In the term {self.terms.names[term]!r} the earlier responses predict the "
                "new one exactly, so the likelihood has no maximum. The cause is "
                f"{self.terms.on_certainty(term, self.panel)}."
            )
        if self.kernel is not None and (cause := self.kernel._dead_end(params)):
            return cause
        if names := self._perfect_pairs(params, kept):
            return (
                f"The correlation of the items {listing(names)} reaches the boundary of 1 or "
                "-1: one is identical to the other, or nearly so, or is its reverse. Remove one."
            )
        return None

    def _certain_term(self, params: Array, kept: Array) -> int | None:
        """Under AR(1) or a Matern, a response may rightly be all but certain."""
        if self.kernel is None or self.kernel._is_always_proper:
            return None
        for block in self.blocks:
            term = block.terms[0]
            if (
                isinstance(block, SequentialBlock)
                and kept[term]
                and block.least_variance(params) < _CERTAIN
            ):
                return int(term)
        return None

    def _perfect_pairs(self, params: Array, kept: Array) -> list[str]:
        """Name the pairs whose loadings have run up against a correlation of 1."""
        sizes = self._sizes_from_loadings(params, kept)
        is_high = sizes >= _HIGH_CORRELATION
        if not is_high.any():
            return []
        pairs = self.terms.pairs_in(self.panel, kept).take(is_high)
        # Items that differ at all may have a maximum between the two limits.
        observed = pair_moments(self.normal_scores(params), pairs.a, pairs.b)[0]
        found = pairs.take(
            np.maximum(sizes[is_high], abs(observed)) >= _PERFECT_CORRELATION
        )
        names = self.panel.responses
        return [f"{names[a]},{names[b]}" for a, b in zip(found.a, found.b)]

    def _sizes_from_loadings(self, params: Array, kept: Array) -> Array:
        """The absolute correlations of a factor model's pairs; none for other models."""
        if self.kernel is None or not self.factor_parameters.size:
            return np.empty(0)
        pairs = self.terms.pairs_in(self.panel, kept)
        if not pairs.n_terms:
            return np.empty(0)
        return np.abs(self.kernel._at(params, pairs)[:, 0])

    def latent_ranges(self, params: Array) -> tuple[Array, Array]:
        ends = self.margins.by_response(lambda margin, _: margin.latent_range(params))
        return ends[:, 0], ends[:, 1]

    def joint(self, params: Array, panel: Panel, a: int, b: int) -> Array:
        levels = self.levels
        if self.kernel is None or not (levels[a] and levels[b]):
            return super().joint(params, panel, a, b)
        pair = Pairs(np.array([a]), np.array([b]), panel)
        rho = self.kernel._at(params, pair)[0]
        if np.isnan(rho).all():
            raise ValueError(
                f"The model has no correlation for {panel.responses[a]!r} and "
                f"{panel.responses[b]!r}; add that pair to the terms."
            )
        rows = self._latent_limits(params, panel, a)[:, None]
        columns = self._latent_limits(params, panel, b)
        first = {"low": rows[:-1], "high": rows[1:]}
        second = {"low": columns[:-1], "high": columns[1:]}
        return np.exp(self.margins.density(a, b).log_value(first, second, rho))

    def _latent_limits(self, params: Array, panel: Panel, response: int) -> Array:
        """Return the limits of one response's levels, on the scale of the copula."""
        number = self.margins.number[response]
        own = panel.of_responses(self.margins.responses[number])
        limits = self.margins[number].normal_limits(
            params, own, self.margins.place[response]
        )
        copula = self.margins.copula
        return copula.matching(NORMAL, limits).clip(-copula.infinity, copula.infinity)

    def simulate(self, params: Array, rng: np.random.Generator) -> Array:
        if self.kernel is None:
            return self.margins.by_response(lambda margin, _: margin.draw(params, rng))
        copula = self.margins.copula
        groups = self.panel.groups
        normals = self._observations.draw(self.latent(params), rng)
        # Under a t copula, all observations of a group are divided by one draw.
        ones = np.ones_like(normals[:1, groups.starts])
        factors = copula.from_correlated_normals(ones, rng)[:, groups.group]
        normals = NORMAL.matching(copula, normals * factors)
        return self.margins.by_response(
            lambda margin, own: margin.from_normals(params, normals[own])
        )

    @property
    def floats_to_simulate(self) -> float:
        return self._observations.floats_to_draw(self.kernel) if self.kernel else 0.0

    def model_scores(self, params: Array, with_margins: bool = False) -> ModelScores:
        (margin,) = self.margins
        latent = self.latent(params)
        sets = [self.terms]
        if with_margins:
            sets.append(self.terms.margins_alone(self.panel))
        if isinstance(margin, NormalMargin):
            return NormalScores(margin, latent, sets)
        blocks = [
            block
            for terms in sets
            for block in self._case_blocks(self._observations_in(terms))
        ]
        return SimulatedRows(margin, blocks, params, latent.root())

    def correlation(self, params: Array, panel: Panel) -> Array:
        if self.kernel is None:
            return super().correlation(params, panel)
        return self._observations.correlation(self.latent(params, panel))

    def remoteness(self, params: Array, terms: Array) -> Array | None:
        """Items are different questions, so equal correlations do not make their pairs alike."""
        if self.kernel is None or self._factors:
            return None
        rho = self.kernel._at(params, self.terms.own_pairs(self.panel, terms))
        return -np.abs(rho.mean(axis=1)).round(9)  # equal distances stay tied
