"""Normal responses."""

from typing import Any

import numpy as np

from .._checks import check_option, is_number
from .._typing import Array
from ..data.labels import Entries
from ..data.panel import Panel
from ..likelihood.base import Likelihood
from ..likelihood.parameters import SCALE, UNUSED
from ..terms import CONDITIONAL, MARGINAL, PAIR_CONDITIONAL, PAIRWISE, TermSet
from .base import Family
from .gaussian_conditional import ConditionalBlock
from .gaussian_terms import MarginalBlock, PairBlock
from .regression import RegressionLikelihood
from .structures import (
    Structure,
    bind_structure,
    check_correlation,
    check_correlation_is_used,
    correlated_normals,
    site_entries,
)

_LARGEST_CORRELATION = 1 - 1e-8


class Gaussian(Family):
    """Multivariate normal responses, with any kind of term.

    Parameters
    ----------
    scale : {"common", "separate"} or float
        The variance, which statsmodels calls the scale: one to estimate, one to
        estimate for each response, or a known value.
    correlation : {"exchangeable", "ar1", "unstructured"} or a spatial structure
        How the responses are correlated, for terms other than marginal ones.
        See :mod:`statsmodels_cl.correlations` for the spatial structures.
    """

    _built_in = True
    _needs_variation = True

    def __init__(
        self, scale: str | float = "common", correlation: Any = "exchangeable"
    ) -> None:
        is_option = isinstance(scale, str) and scale in ("common", "separate")
        if not (is_option or (is_number(scale) and float(scale) > 0)):
            raise ValueError(
                f"scale={scale!r} is not an option; use 'common', 'separate' or a "
                "positive number."
            )
        check_correlation(correlation)
        self.scale, self.correlation = scale, correlation

    def __repr__(self) -> str:
        return f"Gaussian(scale={self.scale!r}, correlation={self.correlation!r})"

    def _entries(self, panel: Panel) -> Entries | None:
        return site_entries(self.correlation, panel)

    def _check(self, panel: Panel, terms: TermSet) -> None:
        check_correlation_is_used(self.correlation, terms)

    def _bind(self, panel: Panel, terms: TermSet) -> Likelihood:
        return GaussianLikelihood(self, panel, terms)


class GaussianLikelihood(RegressionLikelihood):
    unbounded_at_boundary = True

    def __init__(self, family: Gaussian, panel: Panel, terms: TermSet) -> None:
        super().__init__(panel, terms)
        self.fixed_scale = (
            None if isinstance(family.scale, str) else float(family.scale)
        )
        self.scales = np.full(panel.n_responses, UNUSED)
        if self.fixed_scale is None:
            own = [f"{name}:scale" for name in panel.responses]
            names = ["scale"] if family.scale == "common" else own
            self.scales[:] = self.parameters.add(names, SCALE, (0, np.inf))
        self.margins = np.c_[self.coefficients, self.scales]

        singles, conditionals = terms.of_kind(MARGINAL), terms.of_kind(CONDITIONAL)
        pairs = terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)
        self._pairs = terms.first[pairs], terms.second[pairs]
        if conditionals.size:
            self._pairs = np.triu_indices(panel.n_responses, 1)  # type: ignore[assignment]
        self.structure: Structure | None = None
        self.blocks = [MarginalBlock(self, singles)] if singles.size else []
        if pairs.size or conditionals.size:
            self.structure = bind_structure(
                family.correlation,
                panel,
                *self._pairs,
                self.parameters,
                _LARGEST_CORRELATION,
            )
            if pairs.size:
                self.blocks.append(PairBlock(self, self.structure, pairs))
            if conditionals.size:
                self.blocks.append(ConditionalBlock(self, self.structure, conditionals))

    def variances(self, estimated: Array) -> Array:
        """Replace the values in unused scale slots by the known variance."""
        fixed = self.fixed_scale
        return estimated if fixed is None else np.full_like(estimated, fixed)

    def initial_values(self) -> Array:
        panel = self.panel
        weights = panel.observed * panel.freq
        params = self.least_squares(panel.y, weights)
        residual = panel.y - self.linear(params, panel)
        squares = np.nansum(weights * residual**2, axis=1)
        counts = weights.sum(axis=1)
        if self.fixed_scale is None:
            group = self.scales - self.scales[0]
            pooled = np.bincount(group, squares) / np.bincount(group, counts).clip(1)
            self._refuse_exact_fit(pooled[group])
            params[self.scales] = pooled[group]
        if self.structure is not None:
            positions = self.structure.positions
            params[positions] = self.structure.initial_values(
                *self._pairs, residual / np.sqrt(self.variance(params))
            )
            if self.terms.of_kind(CONDITIONAL).size:
                self._make_positive_definite(params, positions)
        return params

    def _refuse_exact_fit(self, variances: Array) -> None:
        size = np.abs(np.nan_to_num(self.panel.y[:, :1000])).max(axis=1)
        exact = np.flatnonzero(np.sqrt(variances) <= 1e-14 * size)
        if exact.size:
            raise ValueError(
                f"The covariates reproduce the response {self.panel.responses[exact[0]]!r} "
                "exactly, so its scale is zero. Use fewer covariates or more units."
            )

    def _make_positive_definite(self, params: Array, positions: Array) -> None:
        for _ in range(100):
            if np.linalg.eigvalsh(self.correlation(params))[0] > 1e-6:
                return
            params[positions] *= 0.8

    def predict(self, params: Array, panel: Panel, which: str) -> Array:
        check_option("which", which, ("mean", "linear"))
        return self.linear(params, panel)

    def variance(self, params: Array) -> Array:
        return self.variances(params[self.scales])[:, None]

    def mean_scale(self, params: Array) -> float:
        return float(self.variance(params).mean())

    def simulate(self, params: Array, rng: np.random.Generator) -> Array:
        correlation = None if self.structure is None else self.correlation(params)
        noise = correlated_normals(correlation, self.panel.y.shape, rng)
        return self.linear(params, self.panel) + np.sqrt(self.variance(params)) * noise

    def correlation(self, params: Array) -> Array:
        if self.structure is None:
            return super().correlation(params)
        return self.structure.matrix(params, self.panel.n_responses)
