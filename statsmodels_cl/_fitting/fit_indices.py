"""CFI, TLI and RMSEA: how far the fitted model is from the latent responses' moments.

The discrepancy F is that of maximum likelihood, between the latent moments of the
unstructured fit and those of the model. With T the sum of n F over the groups, and k the
part of T that sampling noise makes, T - k estimates the misfit (Savalei, 2021). Her k is
for least squares. Ours takes each unit's influence on the two fits from the composite
likelihood, and F also counts the groups' means and variances and the covariates' effects.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._checks import warn
from .._covariance.factor import Covariance
from .._estimation.fit import Estimate
from .._latent import NORMAL
from .._likelihood.factors.by_groups import ByGroups, Group
from .._likelihood.factors.likelihood import FactorLikelihood
from .._likelihood.factors.standardising import ItemPlaces
from .._parameters.base import UNUSED, gather
from .._specification.problem import Problem
from .._terms.pairs import Pairs
from .._typing import Array
from ..exceptions import DataWarning
from .goodness import Comparison, check_testable, srmr, thin_pairs

_STEP = 0.01  # of the second difference, in standard errors
_ENTRIES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class _Discrepancy:
    """F in one group, for columns of its unstructured model's parameters."""

    group: Group
    pairs: Pairs
    has_margins: bool  # whether the model restricts those too

    @cached_property
    def implied(self) -> Array:
        return self.group.unstructured(self.pairs)

    def correlations(self, params: Array) -> Array:
        """The (columns, d, d) matrices."""
        a, b = self.pairs.a, self.pairs.b
        matrices = np.tile(
            np.eye(self.pairs.panel.n_responses), (params.shape[1], 1, 1)
        )
        matrices[:, a, b] = matrices[:, b, a] = params[-len(a) :].T
        return matrices

    def __call__(self, params: Array) -> Array:
        (implied,) = self.correlations(self.implied[:, None])
        inverse = np.linalg.inv(implied)
        covariances = self.correlations(params)
        of_means: Array | float = 0.0
        if self.has_margins:
            sd, gaps = self._margins(params)
            covariances *= sd.T[:, :, None] * sd.T[:, None]
            of_means = np.einsum(
                "akc,ab,akbl,blc->c", gaps, inverse, self._products, gaps, optimize=True
            )
        log_ratio = np.linalg.slogdet(implied)[1] - np.linalg.slogdet(covariances)[1]
        trace = np.einsum("cab,ab->c", covariances, inverse)
        return log_ratio + trace - len(implied) + of_means

    @cached_property
    def _design(self) -> Array:
        """A column of ones and the covariates, (d, 1 + k, n)."""
        panel = self.group.likelihood.panel
        x = np.broadcast_to(panel.x, (panel.n_responses, *panel.x.shape[1:]))
        return np.pad(x, [(0, 0), (1, 0), (0, 0)], constant_values=1)

    @cached_property
    def _products(self) -> Array:
        """The mean products of the design's columns, (d, 1 + k, d, 1 + k)."""
        weights = self.group.likelihood.panel.row_weights.mean(axis=0)
        weighted = self._design * weights / weights.sum()
        return np.tensordot(weighted, self._design, (2, 2))

    def _margins(self, params: Array) -> tuple[Array, Array]:
        """The latent deviations, and the gaps in the means' coefficients, on the model's scale."""
        likelihood = self.group.likelihood
        places = ItemPlaces.of(likelihood)
        slopes = gather(params, likelihood.coefficients)
        implied_slopes = gather(self.implied, likelihood.coefficients)
        centres = likelihood.linear(self.implied, likelihood.panel).mean(axis=1)
        sd = np.empty((len(slopes), params.shape[1]))
        gaps = np.zeros((*self._design.shape[:2], params.shape[1]))
        for j, (thresholds, scale) in enumerate(zip(places.thresholds, places.scales)):
            if scale == UNUSED:
                own = params[thresholds], self.implied[thresholds]
                gaps[j, 0], sd[j] = _latent_mean_and_sd(*own, centres[j])
                gaps[j, 1:] = sd[j] * slopes[j] - implied_slopes[j, :, None]
            else:
                unit = np.sqrt(self.implied[scale])
                sd[j] = np.sqrt(params[scale]) / unit
                gaps[j, 1:] = (slopes[j] - implied_slopes[j, :, None]) / unit
        return sd, gaps

    def expected(self, influence: Array) -> float:
        """The mean of F, if the unstructured fit is off the model's only by this noise."""
        root = _STEP * Covariance(influence, influence.shape[1]).compact().root
        steps = np.c_[root, -root]
        n_parts = -(-steps.size // _ENTRIES_AT_ONCE)
        parts = np.array_split(self.implied[:, None] + steps, n_parts, axis=1)
        return sum(self(own).sum() for own in parts) / (2 * _STEP**2)


def _latent_mean_and_sd(
    thresholds: Array, implied: Array, centre: float
) -> tuple[Array, Array]:
    """Those with which the `implied` thresholds would give the levels their shares.

    The line between the two sets of thresholds weighs each by its precision.
    """
    if len(implied) == 1:
        return implied - thresholds[0], np.ones(thresholds.shape[1])
    z = implied - centre
    weights = np.exp(NORMAL.log_density(z)) / np.sqrt(NORMAL.cdf(z) * NORMAL.cdf(-z))
    slope, intercept = np.polyfit(implied, thresholds, 1, w=weights)
    return -intercept / slope, 1 / slope


def fit_indices(problem: Problem, fit: Estimate, sensitivity: str) -> dict[str, float]:
    check_testable(problem, fit)
    if thin_pairs(problem).size:
        indices = _unavailable("some pairs of items are seldom observed together")
        return indices | {"srmr": srmr(problem, problem.map.expand(fit.params))}
    comparison = Comparison.of(problem, fit, sensitivity)
    return _indices(problem, comparison) | {"srmr": comparison.saturated.srmr}


def _unavailable(cause: str) -> dict[str, float]:
    warn(f"There is no CFI, TLI or RMSEA, as {cause}.", DataWarning)
    return dict.fromkeys(["cfi", "tli", "rmsea"], np.nan)


def _indices(problem: Problem, found: Comparison) -> dict[str, float]:
    likelihood = problem.likelihood.unrestricted
    groups = found.saturated.structured
    pairs = found.saturated.pairs
    d = problem.panel.n_responses
    if pairs.n_terms < d * (d - 1) / 2:
        return _unavailable("the terms leave some pairs out")
    larger = found.saturated.likelihood.map
    estimates, noise, misfit_noise = (
        np.split(own, len(groups))
        for own in (
            larger.expand(found.saturated.fit.params)[:, None],
            *map(larger.expand_changes, found.influences()),
        )
    )
    n_units = misfit = baseline = 0.0
    for g, group in enumerate(groups):
        discrepancy = _Discrepancy(group, pairs, isinstance(likelihood, ByGroups))
        both = discrepancy.correlations(np.c_[estimates[g], discrepancy.implied])
        eigenvalues = np.linalg.eigvalsh(both)
        if eigenvalues.min() <= 0:
            where = f" in the group {group.label}" if group.label else ""
            return _unavailable(
                f"the items' correlations{where} are not positive definite"
            )
        n = group.likelihood.panel.row_weights.mean(axis=0).sum()
        n_units += n
        misfit += n * (
            discrepancy(estimates[g])[0] - discrepancy.expected(misfit_noise[g])
        )
        of_correlations = noise[g][-pairs.n_terms :]
        baseline -= n * (np.log(eigenvalues[0]).sum() + (of_correlations**2).sum())
    df = found.n_constraints
    if isinstance(likelihood, FactorLikelihood):
        df -= likelihood.cells.n_equal_shapes
    if df < 1:  # the model has any such moments
        return {"cfi": 1.0, "tli": 1.0, "rmsea": 0.0}
    if baseline <= 0:
        return _unavailable(
            "the items are no more correlated than chance would make them"
        )
    excess = max(misfit, 0)
    return {
        "cfi": 1 - excess / max(excess, baseline),
        "tli": 1 - (misfit / df) / (baseline / (len(groups) * pairs.n_terms)),
        "rmsea": np.sqrt(len(groups) * excess / (n_units * df)),
    }
