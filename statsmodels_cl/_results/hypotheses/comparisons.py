"""Comparing a fit with a restricted one, and its terms with one another."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.multitest import multipletests

from ..._checks import check_memory, check_option, listing, refuse_signed, warn
from ..._covariance.model import has_uncorrelated_terms
from ..._fitting import fit_indices as indices
from ..._fitting.goodness import fit_test, thin_pairs
from ..._fitting.nested_effects import nest_effects
from ..._fitting.record import FitRecord
from ..._fitting.same_terms import on_the_same_terms
from ..._inference import nested
from ..._inference.embedding import embed
from ..._inference.homogeneity import homogeneity_statistic
from ..._inference.influence import Expansion
from ..._inference.invariance import released_scores
from ..._inference.target import named_target, resolve_target
from ..._inference.term_fits import term_fits
from ..._inference.variability import independent_groups, variability_of
from ..._likelihood.factors.likelihood import FactorLikelihood
from ..._specification.problem import Problem
from ..._typing import Array
from ...exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    SelectionWarning,
)
from . import reml
from .chi_square import ChiSquareTest

_NO_GAIN = 1e-6  # two fits of one maximum differ by less


def ratio_test(
    record: FitRecord, restricted: FitRecord, adjustment: str
) -> ChiSquareTest:
    check_option("adjustment", adjustment, nested.ADJUSTMENTS)
    refuse_signed(
        record.estimate.is_signed,
        "The likelihood ratio",
        "wald_test or compare_score_test",
    )
    reml.check_ratio(record, restricted)
    if adjustment == "pace-salvan-sartori":
        reml.refuse_reml(record, restricted, "The Pace-Salvan-Sartori adjustment")
        _warn_of_sandwich(record, "The Pace-Salvan-Sartori adjustment")
    name = f"Composite likelihood ratio test ({adjustment})"
    uses_score = adjustment == "pace-salvan-sartori"
    nesting, count, is_mixture = _nesting(record, restricted, uses_score)
    if not count:
        return _without_departure(name, record, restricted)
    if is_mixture and nesting.ratio < _NO_GAIN:
        return ChiSquareTest(name, 0.0, count, is_mixture)
    if not uses_score and _trusts_a_full_likelihood(record, is_mixture):
        name = f"{'REML likelihood' if record.estimate.is_reml else 'Likelihood'} ratio test"
        return ChiSquareTest(name, nesting.ratio, count, is_mixture)
    n_adjusted = nesting.constraints.shape[1]
    if not n_adjusted:
        return ChiSquareTest(name, nesting.ratio, count, is_mixture)
    # A standard deviation has no score at zero, so K cannot be taken there.
    under_null = record.rests_on_model and not is_mixture
    statistic, df = nesting.adjusted_ratio(
        adjustment, record.covariance.root, under_null
    )
    return ChiSquareTest(name, statistic, df + (count - n_adjusted), is_mixture)


def _trusts_a_full_likelihood(record: FitRecord, tests_a_variance: bool) -> bool:
    """K is then H, and the ratio needs no adjustment.

    The sandwich of a variance that has been estimated says little of one that is zero.
    """
    is_from_model = record.estimator.name == "model" or (
        record.problem.panel.effects is not None
        and (record.rests_on_model or (tests_a_variance and not record.has_clusters))
    )
    return (
        is_from_model
        and has_uncorrelated_terms(record.problem.likelihood)
        and not np.ptp(record.estimate.weights)
    )


def score_test(record: FitRecord, restricted: FitRecord) -> ChiSquareTest:
    reml.refuse_reml(record, restricted, "The score test")
    _warn_of_sandwich(record, "The score test")
    name = "Composite score test"
    nesting = _nesting(record, restricted, uses_score=True)[0]
    if not nesting.constraints.size:
        return _without_departure(name, record, restricted)
    df = nesting.constraints.shape[1]
    return ChiSquareTest(name, nesting.score_statistics()[0], df)


def _without_departure(
    name: str, record: FitRecord, restricted: FitRecord
) -> ChiSquareTest:
    df = len(record.estimate.params) - len(restricted.estimate.params)
    return ChiSquareTest(name, 0.0, df)


def goodness_of_fit(record: FitRecord) -> ChiSquareTest:
    _warn_of_blocks(record, "The goodness-of-fit test")
    thin = thin_pairs(record.problem)
    outcome = fit_test(
        record.problem, record.all_terms, record.options.sensitivity, thin
    )
    remark = f", without {len(thin)} thinly observed pair(s)" if thin.size else ""
    return ChiSquareTest(f"Goodness-of-fit test{remark}", *outcome)


def fit_indices(record: FitRecord) -> pd.Series:
    _warn_of_blocks(record, "The correction of the indices")
    sensitivity = record.options.sensitivity
    return pd.Series(indices.fit_indices(record.problem, record.all_terms, sensitivity))


def invariance_tests(record: FitRecord) -> pd.DataFrame:
    likelihood = record.problem.on_data
    whole = likelihood.unrestricted
    releases = whole.cells.equalities() if isinstance(whole, FactorLikelihood) else {}
    if not releases:
        raise ValueError(
            "This model holds no parameter equal between groups. Give correlations.Factor "
            "by= and equal=."
        )
    if not record.all_terms.converged:
        raise ValueError("The fit must have converged for its equalities to be tested.")
    _warn_of_blocks(record, "The score test")
    found = released_scores(
        likelihood,
        record.all_terms,
        record.options.sensitivity,
        list(releases.values()),
    )
    table = pd.DataFrame(found, list(releases), ["statistic", "df"]).query("df > 0")
    pvalues = stats.chi2.sf(table.statistic, table.df)
    table = table.assign(pvalue=pvalues, holm=multipletests(pvalues, method="holm")[1])
    return table.sort_values(["pvalue", "statistic"], ascending=[True, False])


def _nesting(
    record: FitRecord, restricted: FitRecord, uses_score: bool
) -> tuple[nested.Nesting, int, bool]:
    """Add the number of constraints, and whether they put a variance at zero."""
    if record.problem.panel.effects is None:
        nesting = _nesting_of_terms(record, restricted)
        if len(nesting.idle) and uses_score:
            raise ValueError(
                "The score depends on a parameter that the restriction leaves without an "
                "effect. Use compare_lr_test with its default adjustment."
            )
        return nesting, nesting.constraints.shape[1] + len(nesting.idle), False
    found = nest_effects(record, restricted)
    if found.n_vanishing and uses_score:
        raise ValueError(
            "A standard deviation has no score at zero. To test a random effect, use "
            "compare_lr_test with its default adjustment."
        )
    if found.n_vanishing > 1:
        warn(
            f"The restriction puts {found.n_vanishing} variances at zero, so the p-value is "
            "conservative. Test them one at a time.",
            BoundaryWarning,
        )
    return found.nesting, found.n_constraints, bool(found.n_vanishing)


def _nesting_of_terms(record: FitRecord, restricted: FitRecord) -> nested.Nesting:
    if restricted.problem.panel.effects is not None:
        raise ValueError(
            "The restricted fit has random effects, and this one has none. Call the test on "
            "the larger fit."
        )
    likelihood = record.problem.on_data
    larger = record.estimate
    of_smaller, smaller = on_the_same_terms(record, restricted)
    point, constraints, idle = embed(likelihood, larger, of_smaller, smaller)
    return nested.Nesting(
        likelihood,
        larger,
        smaller,
        record.options.sensitivity,
        point,
        constraints,
        list(idle),
    )


def _warn_of_sandwich(record: FitRecord, test: str) -> None:
    """Say so where a test cannot use the fit's own covariance."""
    _warn_of_blocks(record, test)
    warn_of_selection(record, test)


def _warn_of_blocks(record: FitRecord, test: str) -> None:
    if record.estimator.grouping.is_consecutive:
        warn(f"{test} {variability_of(record.problem.panel).on_blocks}.", DataWarning)


def warn_of_selection(record: FitRecord, test: str) -> None:
    # A choice on simulated data costs nothing, and has errors that hold it fixed too.
    if record.was_selected and not record.rests_on_model:
        warn(
            f"{test} holds the selected composition fixed and may reject too often. "
            "wald_test and cov_params use these results' own covariance.",
            SelectionWarning,
        )


def term_estimates(record: FitRecord, target: Any) -> pd.DataFrame:
    problem = record.problem
    likelihood = problem.on_data
    independent_groups(problem.likelihood)  # refuses data without them
    expansion = Expansion.at(likelihood, record.all_terms, "hessian", True)
    if target is None:
        positions = _target(record, expansion, None)
    else:
        positions = named_target(likelihood, target)
    _check_term_memory(problem, len(positions))
    estimates, errors = term_fits(expansion, positions)
    touching = np.isin(likelihood.index, positions).any(axis=1)
    failed = touching & np.isnan(estimates).all(axis=1)
    if failed.any():
        warn(
            f"The term {listing(problem.term_names[failed])} has no finite "
            "estimate of its own: alone it does not identify the target, or the "
            "estimate is on a boundary.",
            ConvergenceWarning,
        )
    columns = with_errors(likelihood.parameters.named(positions), estimates, errors)
    return pd.DataFrame(columns, problem.term_names)


def homogeneity_test(record: FitRecord, target: Any) -> ChiSquareTest:
    independent_groups(record.problem.likelihood)  # refuses data without them
    fit = record.all_terms
    if np.count_nonzero(fit.weights) < 2:
        raise ValueError("The homogeneity test needs two or more terms with weight.")
    expansion = Expansion.at(record.problem.on_data, fit, "hessian")
    positions = _target(record, expansion, target)
    _check_term_memory(record.problem, len(positions))
    return ChiSquareTest(
        "Homogeneity test", *homogeneity_statistic(expansion, fit, positions)
    )


def _target(record: FitRecord, expansion: Expansion, target: Any) -> Array:
    if target is None and record.target.size:
        return record.target
    return resolve_target(expansion, target)


def _check_term_memory(problem: Problem, dimension: int) -> None:
    n_terms = len(problem.term_names)
    check_memory(
        3 * n_terms * dimension * problem.panel.n_units,
        problem.spec.memory_limit,
        f"Comparing {n_terms:,} terms",
        "Name fewer parameters in target=",
    )


def with_errors(names: Any, estimates: Array, errors: Array) -> dict[str, Array]:
    """Name the columns of estimates ``x`` and of their errors ``se(x)``."""
    columns = {}
    for name, estimate, error in zip(names, estimates.T, errors.T):
        columns[name] = estimate
        columns[f"se({name})"] = error
    return columns
