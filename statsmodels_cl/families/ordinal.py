"""Ordered categorical responses, as cuts of a latent variable."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._checks import as_list, check_option
from .._typing import Array
from ..data.labels import Entries
from ..data.panel import Panel
from ..data.responses import Encoded, ordinal_responses
from ..likelihood.base import Likelihood
from ..likelihood.parameters import THRESHOLD, UNUSED, gather
from ..terms import MARGINAL, PAIR_CONDITIONAL, PAIRWISE, TermSet
from . import bivariate_normal
from .base import Family
from .links import LINKS
from .ordinal_terms import MarginalBlock, Observations, PairBlock
from .regression import RegressionLikelihood
from .structures import (
    Structure,
    bind_structure,
    check_correlation,
    check_correlation_is_used,
    correlated_normals,
    site_entries,
)

_LARGEST_CORRELATION = 0.9999


class Ordinal(Family):
    """Ordered responses with ``P(Y <= c) = F(threshold - x'b)``.

    Each response has its own thresholds, which absorb the intercept. A binary
    response has two levels. Pair terms need the probit link.

    Parameters
    ----------
    link : {"probit", "logit"}
        The distribution F of the latent variable.
    correlation : {"exchangeable", "ar1", "unstructured"} or a spatial structure
        How the latent variables are correlated, for pair terms.
    levels : sequence or mapping, optional
        The labels from lowest to highest, for all responses or by response.
        Numbers, booleans and ordered categoricals bring their own order. A level
        that nobody chose gets no threshold.
    """

    kinds = (MARGINAL, PAIRWISE, PAIR_CONDITIONAL)
    _built_in = True
    _absorbs_intercept = True
    _needs_variation = True

    def __init__(
        self,
        link: str = "probit",
        correlation: Any = "exchangeable",
        levels: Sequence[Any] | Mapping[str, Sequence[Any]] | None = None,
    ) -> None:
        check_option("link", link, LINKS)
        check_correlation(correlation)
        self.link, self.correlation = link, correlation
        self.levels: list[Any] | dict[str, Sequence[Any]] | None = None
        if isinstance(levels, Mapping):
            self.levels = {str(name): _read_levels(own) for name, own in levels.items()}
        elif levels is not None:
            self.levels = _read_levels(levels)

    def __repr__(self) -> str:
        return f"Ordinal(link={self.link!r}, correlation={self.correlation!r})"

    def _encode(self, table: pd.DataFrame) -> Encoded:
        return ordinal_responses(table, self.levels)

    def _entries(self, panel: Panel) -> Entries | None:
        return site_entries(self.correlation, panel)

    def _check(self, panel: Panel, terms: TermSet) -> None:
        check_correlation_is_used(self.correlation, terms)
        pairs = terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)
        if pairs.size and self.link != "probit":
            raise ValueError(
                f"The {terms.kind[pairs[0]]} term {terms.names[pairs[0]]!r} needs "
                f"link='probit': link={self.link!r} has only marginal terms."
            )

    def _bind(self, panel: Panel, terms: TermSet) -> Likelihood:
        return OrdinalLikelihood(self, panel, terms)


def _read_levels(levels: Any) -> list[Any]:
    ordered = not isinstance(levels, str | set | frozenset) and np.iterable(levels)
    labels = pd.Index(as_list("levels", levels) if ordered else [], dtype=object)
    if len(labels) < 2 or labels.has_duplicates or labels.hasnans:
        raise ValueError(
            f"levels must list two or more distinct labels, lowest first, not {levels!r}."
        )
    return [v.item() if isinstance(v, np.generic) else v for v in labels]


class OrdinalLikelihood(RegressionLikelihood):
    def __init__(self, family: Ordinal, panel: Panel, terms: TermSet) -> None:
        super().__init__(panel, terms)
        assert panel.levels is not None
        self.link, self._levels = LINKS[family.link], panel.levels
        self.n_cuts = np.array([len(levels) - 1 for levels in panel.levels])
        self._is_cut = np.arange(self.n_cuts.max()) < self.n_cuts[:, None]
        names = [
            f"{response}:{below}/{above}"
            for response, levels in zip(panel.responses, panel.levels)
            for below, above in pairwise(levels)
        ]
        self.thresholds = np.full(self._is_cut.shape, UNUSED)
        self.thresholds[self._is_cut] = self.parameters.add(names, THRESHOLD)
        self.margins = np.c_[self.coefficients, self.thresholds]
        self.observations = Observations(panel, self._is_cut.shape[1] + 1)

        singles, pairs = (
            terms.of_kind(MARGINAL),
            terms.of_kind(PAIRWISE, PAIR_CONDITIONAL),
        )
        self._pairs = terms.first[pairs], terms.second[pairs]
        self.structure: Structure | None = None
        self.blocks = [MarginalBlock(self, singles)] if singles.size else []
        if pairs.size:
            self.structure = bind_structure(
                family.correlation,
                panel,
                *self._pairs,
                self.parameters,
                _LARGEST_CORRELATION,
            )
            self.blocks.append(PairBlock(self, self.structure, pairs))

    def initial_values(self) -> Array:
        panel, params = self.panel, np.zeros(len(self.parameters))
        codes, absent = self.observations.codes, self.observations.absent
        counts = np.array([np.bincount(row, panel.freq, absent + 1) for row in codes])
        shares = counts[:, :-1] / counts[:, :-1].sum(axis=1, keepdims=True).clip(1)
        below = shares.cumsum(axis=1)
        cuts = self.link.quantile(below[:, :-1].clip(1e-12, 1 - 1e-12))
        if panel.offset is not None:
            cuts += panel.offset.mean(axis=1, keepdims=True)
        params[self.thresholds[self._is_cut]] = cuts[self._is_cut]
        if self.structure is not None:
            scores = self.link.quantile((below - shares / 2).clip(1e-12, 1 - 1e-12))
            scores -= (shares * scores).sum(axis=1, keepdims=True)
            scores /= np.sqrt((shares * scores**2).sum(axis=1, keepdims=True)).clip(
                1e-6
            )
            scores = np.c_[scores, np.full(len(scores), np.nan)]
            params[self.structure.positions] = self.structure.initial_values(
                *self._pairs, np.take_along_axis(scores, codes, axis=1)
            )
        return params

    def _incomplete_units_in(self, terms: TermSet) -> Array:
        # A unit's only response counts in every pair that holds it.
        members = np.union1d(terms.first, terms.second)
        alone = self.observations.alone & self.panel.observed[members].any(axis=0)
        return super()._incomplete_units_in(terms) | alone

    def _edges(self, params: Array, panel: Panel) -> Array:
        """The latent limits of every level, (d, levels + 1, n)."""
        cuts = np.where(self._is_cut, gather(params, self.thresholds), np.inf)
        cuts = np.pad(cuts, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
        return cuts[:, :, None] - self.linear(params, panel)[:, None]

    def _level_values(self) -> Array:
        """What each level counts for in a mean: its label if numeric, else its rank."""
        values = np.zeros((len(self._levels), self.observations.absent))
        for row, levels in zip(values, self._levels):
            numeric = all(isinstance(level, int | float) for level in levels)
            row[: len(levels)] = levels if numeric else range(len(levels))
            row[len(levels) :] = row[len(levels) - 1]
        return values

    def residuals(self, params: Array) -> Array:
        codes = self.observations.codes.clip(max=self.observations.absent - 1)
        values = np.take_along_axis(self._level_values(), codes, axis=1)
        mean = self.predict(params, self.panel, "mean")
        return np.where(self.panel.observed, values - mean, np.nan)

    def predict(self, params: Array, panel: Panel, which: str) -> Array:
        check_option("which", which, ("mean", "linear", "prob"))
        if which == "linear":
            return self.linear(params, panel)
        edges = self._edges(params, panel)
        low, high = edges[:, :-1], edges[:, 1:]
        cdf = self.link.cdf
        probabilities = cdf(np.minimum(high, -low)) - cdf(np.minimum(low, -high))
        if which == "prob":
            return probabilities
        return np.einsum("dl,dln->dn", self._level_values(), probabilities)

    def variance(self, params: Array) -> Array:
        mean = self.predict(params, self.panel, "mean")
        squares = (self._level_values()[:, :, None] - mean[:, None]) ** 2
        return (squares * self.predict(params, self.panel, "prob")).sum(axis=1)

    def prediction_range(self, which: str) -> tuple[Array | float, Array | float]:
        if which == "mean":
            values = self._level_values()
            return values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
        return (-np.inf, np.inf) if which == "linear" else (0.0, 1.0)

    def joint(self, params: Array, panel: Panel, a: int, b: int) -> Array:
        if self.structure is None:
            return super().joint(params, panel, a, b)
        pair = np.array([a]), np.array([b])
        index = self.structure.index(*pair)
        if (index == UNUSED).any():
            raise ValueError(
                f"The model has no correlation for {panel.responses[a]!r} and "
                f"{panel.responses[b]!r}; add that pair to the terms."
            )
        rho = self.structure.evaluate(params[index], *pair)[0]
        edges = self._edges(params, panel)
        rows, columns = (
            edges[a, : self.n_cuts[a] + 2, None],
            edges[b, : self.n_cuts[b] + 2],
        )
        return np.exp(
            bivariate_normal.log_rectangle(
                rows[:-1], rows[1:], columns[:-1], columns[1:], rho
            )
        )

    def simulate(self, params: Array, rng: np.random.Generator) -> Array:
        shape = self.panel.y.shape
        if self.structure is None:
            latent = self.link.quantile(rng.random(shape))
        else:
            latent = correlated_normals(self.correlation(params), shape, rng)
        return (latent[:, None] > self._edges(params, self.panel)[:, 1:]).sum(axis=1)

    def correlation(self, params: Array) -> Array:
        if self.structure is None:
            return super().correlation(params)
        return self.structure.matrix(params, self.panel.n_responses)
