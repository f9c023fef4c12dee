"""How well a correlation structure fits, beside the unstructured model."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from .._checks import check_memory, listing, refuse_signed, warn
from .._data import overlap
from .._estimation.fit import Estimate, estimate
from .._estimation.linear import Solver
from .._inference import misfit
from .._inference.influence import Expansion, positive_solver
from .._inference.variability import independent_groups
from .._kernels import Kernel
from .._kernels.unstructured import Unstructured
from .._likelihood import sums
from .._likelihood.base import Likelihood
from .._parameters.base import PAIR
from .._specification.problem import Problem
from .._terms.base import PAIR_CONDITIONAL, PAIRWISE
from .._terms.pairs import Pairs
from .._typing import Array
from ..exceptions import BoundaryWarning, EstimationError

_ARRAYS_OF_SCORES = 5
# With fewer units a pair's own correlation often runs to the boundary, and its part in
# the ratio is far from a chi-square.
_FEWEST_UNITS = 100


@dataclass(frozen=True, eq=False)
class Saturated:
    """A problem with a correlation of its own for each pair that has weight."""

    likelihood: Likelihood
    fit: Estimate
    pairs: Pairs  # in the order of their parameters, which come last

    @classmethod
    def of(cls, problem: Problem, weights: Array, params: Array) -> "Saturated":
        """Fit it, from the structured model's reported `params`."""
        spec = problem.spec
        kernel = kernel_of(problem)
        family = copy.copy(spec.family)
        family.kernel = Unstructured()
        of_kernel = set(problem.parameters.named(kernel._positions))
        kept = np.flatnonzero(weights)
        likelihood = replace(
            spec,
            family=family,
            terms=spec.terms.take(kept),
            restrictions=tuple(
                each for each in spec.restrictions if of_kernel.isdisjoint(each.factors)
            ),
        ).bind(problem.on_data.panel)
        if likelihood.kernel is None:
            raise ValueError(
                "No pair has weight, so there are no correlations to test."
            )
        pairs = likelihood.kernel._own_pairs(problem.panel)
        start = _as_unstructured(likelihood, kernel, pairs, params)
        fit = estimate(likelihood, weights[kept], start)
        if not fit.converged:
            raise EstimationError("The unstructured model does not converge.")
        return cls(likelihood, fit, pairs)

    @property
    def correlations(self) -> Array:
        return self.fit.params[-self.pairs.n_terms :]


def kernel_of(problem: Problem) -> Kernel:
    problem.panel.groups.require_named_responses(
        "The unstructured model needs named responses, from wide data or time=. For "
        "rows of one response, compare structures by bic or compare_lr_test."
    )
    if problem.likelihood.kernel is None:
        raise ValueError(
            "This model has no correlation structure. Use Gaussian, Ordinal or Copula "
            "with correlation= and terms='pairwise'."
        )
    return problem.likelihood.kernel


def thin_pairs(problem: Problem) -> Array:
    """The terms whose responses too few units have together, or only with one value."""
    panel = problem.on_data.panel
    terms = problem.spec.terms
    pairs = terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)
    a = terms.first[pairs]
    b = terms.second[pairs]
    counts = overlap.units_with_both(panel, a, b)
    # In a small sample all pairs are few, and only those far below the rest stand out.
    is_few = counts < min(_FEWEST_UNITS, counts.max(initial=0) / 2)
    return pairs[is_few | overlap.are_one_sided(panel, a, b)]


def _without(weights: Array, terms: Array) -> Array:
    left = weights.copy()
    left[terms] = 0
    return left


def _as_unstructured(
    saturated: Likelihood, kernel: Kernel, pairs: Pairs, params: Array
) -> Array:
    """Return the unstructured model's parameters that give the structured fit."""
    of_margins = params[: kernel._positions[0]]
    point = saturated.map.reduce(np.r_[of_margins, kernel._at(params, pairs)[:, 0]])
    return point.clip(saturated.parameters.floor, saturated.parameters.ceiling)


def srmr(problem: Problem, params: Array) -> float:
    """The root mean square residual correlation; as in lavaan, the diagonal counts.

    Each counts by its units, as a correlation from few of them is mostly noise.
    """
    weights = _without(problem.spec.weights, thin_pairs(problem))
    if not weights.any():
        return np.nan
    saturated = Saturated.of(problem, weights, params)
    pairs = saturated.pairs
    implied = kernel_of(problem)._at(params, pairs)[:, 0]
    counts = overlap.units_with_both(problem.panel, pairs.a, pairs.b)
    total = counts @ (saturated.correlations - implied) ** 2
    return float(np.sqrt(total / (counts.sum() + problem.panel.n_observed.sum())))


def fit_test(
    problem: Problem, fit: Estimate, sensitivity: str, left_out: Array
) -> tuple[float, float]:
    """Return a chi-square statistic and its degrees of freedom, without some terms."""
    kernel = kernel_of(problem)
    _check_testable(problem, kernel, fit)
    if left_out.size:
        weights = _without(fit.weights, left_out)
        if not weights.any():
            raise ValueError("No pair is observed well enough for a test of fit.")
        fit = estimate(problem.on_data, weights, fit.params)
        _check_testable(problem, kernel, fit)
    params = problem.map.expand(fit.params)
    saturated = Saturated.of(problem, fit.weights, params)
    larger = saturated.likelihood
    check_memory(
        len(larger.parameters)
        * (_ARRAYS_OF_SCORES * problem.panel.n_rows + 3 * len(params)),
        problem.spec.memory_limit,
        f"Testing against {saturated.pairs.n_terms:,} correlations",
        "Use fewer pairs",
    )
    point = _as_unstructured(larger, kernel, saturated.pairs, params)
    solver, at = _solver(saturated, point, sensitivity)
    moves = problem.map.expand_changes(np.eye(len(fit.params))[:, fit.free])
    of_pairs = kernel._jacobian(params, saturated.pairs) @ moves
    tangents = larger.map.reduce(np.r_[moves[: kernel._positions[0]], of_pairs])
    basis = misfit.tangent_basis(solver, tangents)
    if basis.shape[1] == solver.free.sum():
        raise ValueError(
            "The model has as many parameters as the unstructured one, so it fits any "
            "correlations, and no degrees of freedom are left for a test."
        )
    groups = independent_groups(larger)
    scores = groups.scores(sums.unit_scores(larger, at, saturated.fit.working))
    ratio = max(2 * (saturated.fit.llf - fit.llf) / fit.weights.max(), 0)
    return misfit.matched_ratio(ratio, solver, basis, scores, groups.counts)


def _check_testable(problem: Problem, kernel: Kernel, fit: Estimate) -> None:
    refuse_signed(
        fit.is_signed, "The likelihood ratio", "a fit without negative weights"
    )
    if fit.is_reml:
        raise ValueError("Test the fit of the same model without reml=True.")
    if kernel._unit_formula is not None:
        raise ValueError(
            "These correlations differ from unit to unit, so the model is no special "
            "case of the unstructured one. Use compare_lr_test on a larger model."
        )
    if not fit.converged:
        raise ValueError("The fit must have converged for its structure to be tested.")


def _solver(
    saturated: Saturated, structured: Array, sensitivity: str
) -> tuple[Solver, Array]:
    """The unstructured model's H, and the parameters at which it is taken.

    That is its own estimate or, if a correlation there is on the boundary and so has
    no curvature, the `structured` model's.
    """
    larger = saturated.likelihood
    fit = saturated.fit
    parameters = larger.parameters
    held = np.intersect1d(np.flatnonzero(~fit.free), parameters.with_role(PAIR))
    if held.size:
        warn(
            f"In the unstructured model {listing(parameters.named(held))} is on the "
            "boundary, as its table has empty cells. The goodness-of-fit test is then "
            "only a rough guide; merge rare levels, or remove an item.",
            BoundaryWarning,
        )
        free = fit.free.copy()
        free[held] = True
        fit = replace(fit, params=structured, free=free, totals=None)
        if (
            not Expansion.at(larger, fit, sensitivity)
            .solver(fit.working)
            .is_positive_definite
        ):
            sensitivity = "opg"
    solver = positive_solver(Expansion.at(larger, fit, sensitivity), fit.working)
    return solver, fit.params
