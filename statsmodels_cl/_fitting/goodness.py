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
from .._kernels.unstructured import Unstructured
from .._likelihood import sums
from .._likelihood.base import Likelihood
from .._likelihood.factors.by_groups import Group, groups_of
from .._likelihood.factors.likelihood import FactorLikelihood
from .._parameters.base import PAIR
from .._specification.problem import Problem
from .._terms.base import PAIR_CONDITIONAL, PAIRWISE, Terms
from .._terms.pairs import Pairs
from .._typing import Array
from ..exceptions import BoundaryWarning, EstimationError

_ARRAYS_OF_SCORES = 5
# With fewer units a pair's own correlation often runs to the boundary, and its part in
# the ratio is far from a chi-square.
_FEWEST_UNITS = 100


@dataclass(frozen=True, eq=False)
class Saturated:
    """A problem with a correlation of its own for each pair that has weight, in each group."""

    likelihood: Likelihood
    fit: Estimate
    pairs: Pairs  # in the order of their parameters, which come last in each group
    structured: list[Group]

    @classmethod
    def of(cls, problem: Problem, weights: Array, params: Array) -> "Saturated":
        """Fit it, from the structured model's reported `params`."""
        _check_structure(problem)
        kept = np.flatnonzero(weights)
        terms = problem.spec.terms.take(kept)
        if terms.has_only_margins:
            raise ValueError(
                "No pair has weight, so there are no correlations to test."
            )
        likelihood = _unstructured(problem, terms)
        pairs = likelihood.by_group[0].kernel._own_pairs(problem.panel)
        structured = groups_of(problem.likelihood.unrestricted, params)
        start = _as_unstructured(likelihood, structured, pairs)
        fit = estimate(likelihood, weights[kept], start)
        if not fit.converged:
            raise EstimationError("The unstructured model does not converge.")
        return cls(likelihood, fit, pairs, structured)

    @property
    def srmr(self) -> float:
        """The root mean square residual correlation; as in lavaan, the diagonal counts.

        Each counts by its units, as a correlation from few of them is mostly noise.
        """
        pairs = self.pairs
        estimates = np.split(self.fit.params, len(self.structured))
        squares = count = 0.0
        for group, own in zip(self.structured, estimates):
            panel = group.likelihood.panel
            gaps = own[-pairs.n_terms :] - group.unstructured(pairs)[-pairs.n_terms :]
            counts = overlap.units_with_both(panel, pairs.a, pairs.b)
            squares += counts @ gaps**2
            count += counts.sum() + panel.n_observed.sum()
        return float(np.sqrt(squares / count))


def _unstructured(problem: Problem, terms: Terms) -> Likelihood:
    """Where the structure leaves the margins alone, they keep their constraints."""
    whole = problem.on_data.unrestricted
    if isinstance(whole, FactorLikelihood):
        return whole.with_kernel(terms, Unstructured())
    spec = problem.spec
    family = copy.copy(spec.family)
    family.kernel = Unstructured()
    of_kernel = set(problem.parameters.named(whole.of_kernel))
    kept = tuple(own for own in spec.restrictions if of_kernel.isdisjoint(own.factors))
    return replace(spec, family=family, terms=terms, restrictions=kept).bind(
        problem.panel
    )


def _check_structure(problem: Problem) -> None:
    problem.panel.groups.require_named_responses(
        "The unstructured model needs named responses, from wide data or time=. For "
        "rows of one response, compare structures by bic or compare_lr_test."
    )
    if problem.likelihood.unrestricted.by_group[0].kernel is None:
        raise ValueError(
            "This model has no correlation structure. Use Gaussian, Ordinal or Copula "
            "with correlation= and terms='pairwise'."
        )


def thin_pairs(problem: Problem) -> Array:
    """The terms whose responses too few of a group have together, or only with one value."""
    terms = problem.spec.terms
    pairs = terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)
    a = terms.first[pairs]
    b = terms.second[pairs]
    is_thin = np.zeros(len(pairs), bool)
    for part in problem.on_data.unrestricted.by_group:
        counts = overlap.units_with_both(part.panel, a, b)
        # In a small sample all pairs are few, and only those far below the rest stand out.
        is_thin |= counts < min(_FEWEST_UNITS, counts.max(initial=0) / 2)
        is_thin |= overlap.are_one_sided(part.panel, a, b)
    return pairs[is_thin]


def _without(weights: Array, terms: Array) -> Array:
    left = weights.copy()
    left[terms] = 0
    return left


def _as_unstructured(saturated: Likelihood, groups: list[Group], pairs: Pairs) -> Array:
    """Return the unstructured model's parameters that give the structured fit."""
    point = saturated.map.reduce(
        np.concatenate([own.unstructured(pairs) for own in groups])
    )
    return point.clip(saturated.parameters.floor, saturated.parameters.ceiling)


def srmr(problem: Problem, params: Array) -> float:
    weights = _without(problem.spec.weights, thin_pairs(problem))
    return Saturated.of(problem, weights, params).srmr if weights.any() else np.nan


@dataclass(frozen=True, eq=False)
class Comparison:
    """A fit beside the unstructured one, in the terms of `misfit`."""

    saturated: Saturated
    solver: Solver
    basis: Array
    scores: Array  # (P, independent groups), centred and times the root of their counts
    counts: Array

    @classmethod
    def of(cls, problem: Problem, fit: Estimate, sensitivity: str) -> "Comparison":
        params = problem.map.expand(fit.params)
        saturated = Saturated.of(problem, fit.weights, params)
        larger, pairs = saturated.likelihood, saturated.pairs
        check_memory(
            len(larger.parameters)
            * (_ARRAYS_OF_SCORES * problem.panel.n_rows + 3 * len(params)),
            problem.spec.memory_limit,
            f"Testing against {pairs.n_terms:,} correlations",
            "Use fewer pairs",
        )
        point = _as_unstructured(larger, saturated.structured, pairs)
        solver, at = _solver(saturated, point, sensitivity)
        moves = problem.map.directions(np.flatnonzero(fit.free))
        tangents = [
            own.unstructured_slopes(pairs) @ moves for own in saturated.structured
        ]
        basis = misfit.tangent_basis(solver, larger.map.reduce(np.vstack(tangents)))
        groups = independent_groups(larger)
        scores = groups.scores(sums.unit_scores(larger, at, saturated.fit.working))
        counts = groups.counts
        scores = (scores - (scores @ counts / counts.sum())[:, None]) * np.sqrt(counts)
        return cls(saturated, solver, basis, scores, counts)

    @property
    def n_constraints(self) -> int:
        return int(self.solver.free.sum() - self.basis.shape[1])

    def influences(self) -> tuple[Array, Array]:
        """Each group's on the unstructured fit, and on its gap from the structured one."""
        on_fit = self.solver.solve(self.scores)
        return on_fit, on_fit - self.basis @ (self.basis.T @ self.scores)


def fit_test(
    problem: Problem, fit: Estimate, sensitivity: str, left_out: Array
) -> tuple[float, float]:
    """Return a chi-square statistic and its degrees of freedom, without some terms."""
    check_testable(problem, fit)
    if left_out.size:
        weights = _without(fit.weights, left_out)
        if not weights.any():
            raise ValueError("No pair is observed well enough for a test of fit.")
        fit = estimate(problem.on_data, weights, fit.params)
        check_testable(problem, fit)
    found = Comparison.of(problem, fit, sensitivity)
    if not found.n_constraints:
        raise ValueError(
            "The model has as many parameters as the unstructured one, so it fits any "
            "correlations, and no degrees of freedom are left for a test."
        )
    ratio = max(2 * (found.saturated.fit.llf - fit.llf) / fit.weights.max(), 0)
    return misfit.matched_ratio(
        ratio, found.scores, found.influences()[1], found.counts, found.n_constraints
    )


def check_testable(problem: Problem, fit: Estimate) -> None:
    _check_structure(problem)
    kernel = problem.likelihood.kernel
    refuse_signed(
        fit.is_signed, "The likelihood ratio", "a fit without negative weights"
    )
    if fit.is_reml:
        raise ValueError("Test the fit of the same model without reml=True.")
    if kernel is not None and kernel._unit_formula is not None:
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
