"""A likelihood made of margins, the pair densities that suit them, and a structure."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import check_option, listing
from .._data.panel import Panel
from .._kernels import Pairs, Structure
from .._kernels.base import correlated
from .._kernels.pairs import pair_moments
from .._latent import NORMAL, Elliptical
from .._latent.base import LIMIT_SIGNS
from .._margins.base import Cases, Margin, MarginMaker
from .._pairs import PairDensity, pair_density
from .._parameters.base import gather
from .._parameters.parameter_map import ParameterMap
from .._terms.base import MARGINAL, PAIR_CONDITIONAL, PAIRWISE, TermSet
from .._typing import Array, Rows
from .blocks import Dependence, MarginalBlock, PairBlock, Patterns, Side
from .regression import RegressionLikelihood
from .unlike_items import warn_of_unlike_items

EVERY_RESPONSE = slice(None)
# A start's correlations are shrunk until the terms can invert their matrix.
_SHRINKAGE = 0.8
_MOST_SHRINKAGES = 100
_HIGH_CORRELATION = 0.9999
_PERFECT_CORRELATION = 1 - 1e-9


class JoinedLikelihood(RegressionLikelihood):
    """`makers` gives each set of responses its margin."""

    def __init__(
        self,
        panel: Panel,
        terms: TermSet,
        makers: Sequence[tuple[Rows, MarginMaker]],
        structure: Structure | None = None,
        copula: Elliptical = NORMAL,
    ) -> None:
        super().__init__(panel, terms)
        self._copula = copula
        self._add_margins(makers)
        self.blocks = []
        self.structure: Structure | None = None
        self._add_blocks(structure)

    def _add_blocks(self, structure: Structure | None) -> None:
        panel = self.panel
        terms = self.terms
        self._patterns = Patterns(panel, self.latest_responses)
        self._pairs = self._correlated_pairs()
        singles = terms.of_kind(MARGINAL)
        for alike in _split(singles, self._margin_of[terms.first[singles]]):
            side = self._side(terms.first[alike])
            self.blocks.append(MarginalBlock(panel, self._patterns, alike, side))
        if len(self._pairs):
            assert structure is not None
            self._add_pairs(structure)

    def _add_margins(self, makers: Sequence[tuple[Rows, MarginMaker]]) -> None:
        self.margins: list[Margin] = []
        self._members = [responses for responses, _ in makers]
        self._margin_of = np.empty(self.panel.n_responses, int)
        self._place_in_margin = np.empty(self.panel.n_responses, int)
        for number, (responses, make) in enumerate(makers):
            panel = self.panel.of_responses(responses)
            self.margins.append(
                make(panel, self.coefficients[responses], self.parameters)
            )
            self._margin_of[responses] = number
            self._place_in_margin[responses] = np.arange(panel.n_responses)

    def _correlated_pairs(self) -> Pairs:
        """The pairs whose correlation some term needs."""
        return self._pairs_of(self.terms.of_kind(PAIRWISE, PAIR_CONDITIONAL))

    def _pairs_of(self, terms: Array) -> Pairs:
        return Pairs(
            self.terms.first[terms], self.terms.second[terms], self.panel, slice(None)
        )

    def _margin_pair(self, a: Array, b: Array) -> Array:
        return self._margin_of[a] * len(self.margins) + self._margin_of[b]

    def _density(self, a: int, b: int) -> PairDensity:
        first, second = (self.margins[self._margin_of[j]] for j in (a, b))
        return pair_density({first.latent_form, second.latent_form}, self._copula)

    def _side(self, responses: Array) -> Side:
        """For responses that have one margin."""
        margin = self.margins[self._margin_of[responses[0]]]
        return Side(margin, self._place_in_margin[responses])

    def _add_pairs(self, structure: Structure) -> None:
        """Add the structure's parameters, and a block for each pair of kinds of margin."""
        terms = self.terms
        every = self._pairs
        examples = np.unique(self._margin_pair(every.a, every.b), return_index=True)[1]
        densities = [self._density(every.a[m], every.b[m]) for m in examples]
        largest = min(density.largest_correlation for density in densities)
        self.structure = structure._bound(self.parameters, every, largest)
        self.unbounded_at_boundary = any(density.is_unbounded for density in densities)
        self._lone_shares = self._shares_of_lone_responses(densities)
        paired = terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)
        kinds = self._margin_pair(terms.first[paired], terms.second[paired])
        for alike in _split(paired, kinds):
            pairs = self._pairs_of(alike)
            density = self._density(pairs.a[0], pairs.b[0])
            is_conditional = terms.kind[alike] == PAIR_CONDITIONAL
            dependence = Dependence(
                density,
                self.structure,
                pairs,
                is_conditional,
                self._lone_shares,
                terms.size_weights,
            )
            sides = [self._side(pairs.a), self._side(pairs.b)]
            self.blocks.append(PairBlock(self._patterns, alike, sides, dependence))

    def _shares_of_lone_responses(self, densities: list[PairDensity]) -> Array:
        """How much a unit's only response counts, by its margin, in each of its pairs."""
        terms = self.terms
        d = self.panel.n_responses
        if not terms.size_weights:
            takes_missing = all(density.takes_missing for density in densities)
            # Weights for dropout already stand in for the units that left after one visit.
            counts = takes_missing and not self.panel.weights_vary
            return np.full(d, counts / (d - 1))
        # The term a|b says nothing of a unit that has only b.
        firsts = terms.first[terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)]
        seconds = terms.second[terms.of_kind(PAIRWISE)]
        shares = 1 / np.bincount(np.r_[firsts, seconds], minlength=d).clip(1)
        shares[terms.first[terms.of_kind(MARGINAL)]] = 0  # these count once already
        return shares

    def _by_response(self, of_margin: Callable[[Margin, Rows], Array]) -> Array:
        """Put the margins' rows together, in the order of the responses."""
        parts = [of_margin(*pair) for pair in zip(self.margins, self._members)]
        if len(parts) == 1:
            return parts[0]
        shape = np.broadcast_shapes(*(part.shape[1:] for part in parts))
        values = np.empty((self.panel.n_responses, *shape))
        for responses, part in zip(self._members, parts):
            values[responses] = part
        return values

    def initial_values(self) -> Array:
        params = np.zeros(len(self.parameters))
        for margin in self.margins:
            margin.fill_start(params)
        if self.structure is not None:
            for margin in self.margins:
                margin.refine_start(params)
            attenuation = self._by_response(lambda margin, _: margin.attenuation())
            params[self.structure._positions] = self.structure._start(
                replace(self._pairs, attenuation=attenuation),
                self._normal_scores(params),
            )
            for _ in range(_MOST_SHRINKAGES):
                if self._is_proper(params):
                    break
                params[self.structure._positions] *= _SHRINKAGE
        return params

    def _is_proper(self, params: Array) -> bool:
        """Whether the correlations suit every term. A pair asks nothing of the others."""
        return True

    def _normal_scores(self, params: Array) -> Array:
        return self._by_response(lambda margin, _: margin.normal_scores(params))

    def check(self, parameter_map: ParameterMap) -> None:
        if self.structure is not None:
            self.structure._check_identified(self._pairs, parameter_map)
        if self.factor_parameters.size:
            warn_of_unlike_items(
                self.panel, self.parameters, lambda: self._normal_scores(self.start)
            )

    @property
    def symmetries(self) -> list[Array]:
        return [] if self.structure is None else self.structure._symmetries

    def correlation_misfit(self) -> Callable[[Array], float]:
        structure = self.structure
        assert structure is not None
        pairs = self._pairs
        r, counts = pair_moments(self._normal_scores(self.start), pairs.a, pairs.b)
        return lambda params: float(
            counts @ (r - structure._at(params, pairs).mean(axis=1)) ** 2
        )

    @property
    def of_structure(self) -> Array:
        return (
            super().of_structure
            if self.structure is None
            else self.structure._positions
        )

    @property
    def factor_parameters(self) -> Array:
        if self.structure is None:
            return super().factor_parameters
        return self.structure._factor_positions

    def faults(self, params: Array) -> list[str]:
        return [] if self.structure is None else self.structure._faults(params)

    def has_correlations(self, params: Array, kept: Array) -> bool:
        return bool((self._sizes_from_loadings(params, kept) < 1).all())

    def dead_end(self, params: Array, kept: Array, is_slow: bool) -> str | None:
        if names := self._perfect_pairs(params, kept):
            return (
                f"The correlation of the items {listing(names)} reaches the boundary of 1 or "
                "-1: one is identical to the other, or nearly so, or is its reverse. Remove one."
            )
        return None

    def _perfect_pairs(self, params: Array, kept: Array) -> list[str]:
        """Name the pairs whose loadings have run up against a correlation of 1."""
        sizes = self._sizes_from_loadings(params, kept)
        is_high = sizes >= _HIGH_CORRELATION
        if not is_high.any():
            return []
        pairs = self._pairs_in(kept).take(is_high)
        # Items that differ at all may have a maximum between the two limits.
        observed = pair_moments(self._normal_scores(params), pairs.a, pairs.b)[0]
        found = pairs.take(
            np.maximum(sizes[is_high], abs(observed)) >= _PERFECT_CORRELATION
        )
        names = self.panel.responses
        return [f"{names[a]},{names[b]}" for a, b in zip(found.a, found.b)]

    def _sizes_from_loadings(self, params: Array, kept: Array) -> Array:
        """The absolute correlations of a factor model's pairs; none for other models."""
        if self.structure is None or not self.factor_parameters.size:
            return np.empty(0)
        pairs = self._pairs_in(kept)
        if not len(pairs):
            return np.empty(0)
        return np.abs(self.structure._at(params, pairs)[:, 0])

    def _pairs_in(self, kept: Array) -> Pairs:
        """The pairs whose correlation some of the terms that `kept` marks need."""
        return self._pairs.take(kept[self.terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)])

    def latent_ranges(self, params: Array) -> tuple[Array, Array]:
        def ends(margin: Margin, _: Rows) -> Array:
            every = np.arange(margin.panel.n_responses)
            seen = margin.panel.observed
            cases = Cases(every, slice(None), margin.values(every, slice(None)), seen)
            latent = margin.observe(gather(params, margin.index), cases).latent(NORMAL)
            limits = [
                np.where(
                    seen,
                    latent["point" if "point" in latent else name].value,
                    sign * NORMAL.infinity,
                )
                for name, sign in LIMIT_SIGNS.items()
            ]
            return np.stack(limits, axis=1)

        low, high = self._by_response(ends).swapaxes(0, 1)
        return low, high

    def _incomplete_units_in(self, terms: TermSet) -> Array:
        counted = super()._incomplete_units_in(terms)
        if self.structure is None:
            return counted
        members = np.union1d(terms.first, terms.second)
        members = members[self._lone_shares[members] > 0]
        has_member = self.panel.observed[members].any(axis=0)
        return counted | (self.panel.has_one_response & has_member)

    @property
    def levels(self) -> list[list[Any]]:
        found = [margin.levels for margin in self.margins]
        own = (found[number] for number in self._margin_of)
        return [
            levels[place] if levels else []
            for levels, place in zip(own, self._place_in_margin)
        ]

    def predict(self, params: Array, panel: Panel, which: str) -> Array:
        most_levels = max(map(len, self.levels))
        check_option(
            "which",
            which,
            ("mean", "linear", "prob") if most_levels else ("mean", "linear"),
        )
        if which == "linear":
            return self.linear(params, panel)
        if which == "mean":
            return self._by_response(
                lambda margin, own: margin.mean(params, panel.of_responses(own))
            )

        def probabilities(margin: Margin, own: Rows) -> Array:
            if not margin.levels:
                return np.full((margin.panel.n_responses, 1, panel.n_rows), np.nan)
            found = margin.probabilities(params, panel.of_responses(own))
            return np.pad(found, [(0, 0), (0, most_levels - found.shape[1]), (0, 0)])

        return self._by_response(probabilities)

    def prediction_range(self, which: str) -> tuple[Array | float, Array | float]:
        if which != "mean":
            return (-np.inf, np.inf) if which == "linear" else (0.0, 1.0)

        def ends(margin: Margin, _: Rows) -> Array:
            column = np.zeros((margin.panel.n_responses, 1))
            return np.hstack([column + end for end in margin.mean_range()])

        low, high = np.hsplit(self._by_response(ends), 2)
        return low, high

    def residuals(self, params: Array) -> Array:
        return self._by_response(lambda margin, _: margin.residuals(params))

    def variance(self, params: Array) -> Array:
        return self._by_response(lambda margin, _: margin.variance(params))

    def mean_scale(self, params: Array) -> float:
        return float(self._by_response(lambda margin, _: margin.scales(params)).mean())

    def joint(self, params: Array, panel: Panel, a: int, b: int) -> Array:
        levels = self.levels
        if self.structure is None or not (levels[a] and levels[b]):
            return super().joint(params, panel, a, b)
        pair = Pairs(np.array([a]), np.array([b]), panel, slice(None))
        rho = self.structure._at(params, pair)[0]
        if np.isnan(rho).all():
            raise ValueError(
                f"The model has no correlation for {panel.responses[a]!r} and "
                f"{panel.responses[b]!r}; add that pair to the terms."
            )
        rows = self._latent_limits(params, panel, a)[:, None]
        columns = self._latent_limits(params, panel, b)
        first = {"low": rows[:-1], "high": rows[1:]}
        second = {"low": columns[:-1], "high": columns[1:]}
        return np.exp(self._density(a, b).log_value(first, second, rho))

    def _latent_limits(self, params: Array, panel: Panel, response: int) -> Array:
        """Return the limits of one response's levels, on the scale of the copula."""
        number = self._margin_of[response]
        own = panel.of_responses(self._members[number])
        limits = self.margins[number].normal_limits(
            params, own, self._place_in_margin[response]
        )
        copula = self._copula
        return copula.matching(NORMAL, limits).clip(-copula.infinity, copula.infinity)

    def simulate(self, params: Array, rng: np.random.Generator) -> Array:
        if self.structure is None:
            return self._by_response(lambda margin, _: margin.draw(params, rng))
        independent = rng.standard_normal(self.panel.y.shape)
        normals = correlated(independent, self.structure._matrices(params, self.panel))
        latent = self._copula.from_correlated_normals(normals, rng)
        return self._from_latent(params, latent)

    def _from_latent(self, params: Array, latent: Array) -> Array:
        """Return the responses that have these values on the scale of the copula."""
        normals = NORMAL.matching(self._copula, latent)
        return self._by_response(
            lambda margin, own: margin.from_normals(params, normals[own])
        )

    def correlation(self, params: Array, panel: Panel) -> Array:
        if self.structure is None:
            return super().correlation(params, panel)
        if panel.unit_x is not None:
            if not panel.unit_x.size or (panel.unit_x != panel.unit_x[:, :1]).any():
                raise ValueError(
                    "The correlations differ from unit to unit. Give one unit's covariates, "
                    "as in correlation({'z': 1})."
                )
            panel = replace(panel, unit_x=panel.unit_x[:, :1])
        return self.structure._matrices(params, panel)[0]

    def remoteness(self, params: Array, a: Array, b: Array) -> Array | None:
        if self.structure is None:
            return None
        return self.structure._remoteness(params, replace(self._pairs, a=a, b=b))


def _split(terms: Array, keys: Array) -> list[Array]:
    return [terms[keys == key] for key in np.unique(keys)]
