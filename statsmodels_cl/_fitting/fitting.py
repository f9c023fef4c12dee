"""From a problem and options to an estimate with its covariance."""

from dataclasses import replace

import numpy as np

from .._checks import listing, warn
from .._covariance import sandwich_for
from .._estimation.fit import Estimate, Optimizer, estimate, oriented, terms_touching
from .._estimation.linear import flattest_parameters
from .._estimation.newton import Objective
from .._likelihood.base import Likelihood
from .._parallel import Runner
from .._specification.problem import Problem
from .._typing import Array
from ..exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    EstimationError,
)
from .assumptions.checking import with_checks
from .goodness import srmr
from .record import FitRecord, InferenceOptions, Record


def maximize(
    problem: Problem,
    weights: Array,
    start: Array | None,
    optimizer: Optimizer,
    runner: Runner,
    reml: bool = False,
) -> Estimate:
    """Fit the weighted terms, give the estimate its usual signs, and report any fault."""
    with runner.watching("Fitting") as ticker:
        watched = replace(optimizer, progress=ticker.reach)
        fit = estimate(problem.on_data, weights, start, watched, reml)
    fit = oriented(problem.likelihood, fit)
    was_cut_short = optimizer.maxiter is not None or optimizer.method != "newton"
    report_problems(problem.likelihood, fit, was_cut_short)
    return fit


def record_fit(
    problem: Problem,
    fit: Estimate,
    options: InferenceOptions,
    runner: Runner,
    method: str,
) -> FitRecord:
    """Find the covariance of a fit whose weights were given."""
    estimator = options.estimator
    likelihood = problem.by_unit() if estimator.splits_rows else problem.likelihood
    inference = options.inference(problem.spec, likelihood, fit)
    record = FitRecord.estimated(problem, options, inference, runner)
    warn_of_lone_parameters(record)
    return replace(record, method=method)


def with_effective_params(record: Record) -> Record:
    """Add the effective number of parameters, unless some weights are negative."""
    if record.effective_params is not None or record.estimate.is_signed:
        return record
    inference = record.inference(record.problem.on_data)
    sandwich = sandwich_for(record.problem.panel)
    effective = sandwich.with_effective_params(inference, Runner())[1]
    return replace(record, effective_params=effective)


def for_summary(record: Record) -> Record:
    """Fill in all that the summary needs the data for."""
    record = replace(record, known_freedom=record.freedom)
    record = with_checks(with_effective_params(record))
    has_factors = record.problem.likelihood.unrestricted.factor_parameters.size
    if record.srmr is not None or not has_factors:
        return record
    try:
        return replace(record, srmr=srmr(record.problem, record.params))
    except EstimationError:
        return replace(record, srmr=np.nan)


def on_boundary(likelihood: Likelihood, fit: Estimate) -> Array:
    return np.flatnonzero(likelihood.are_at_limit(fit.params) & ~fit.free)


def report_problems(
    likelihood: Likelihood, fit: Estimate, was_cut_short: bool = False
) -> None:
    """Refuse unidentified parameters; warn of non-convergence and of boundaries."""
    parameters = likelihood.parameters
    held = on_boundary(likelihood, fit)
    uninformed = np.setdiff1d(np.flatnonzero(~fit.free), held)
    if uninformed.size:
        raise EstimationError(
            f"The parameter {listing(parameters.named(uninformed))} is not identified: "
            "no term carries information on it. Remove it, or the covariate that is "
            "zero wherever its response is observed."
        )
    if not fit.converged:
        remedy = (
            "Raise maxiter or change start_params."
            if was_cut_short
            else _on_flatness(likelihood, fit)
        )
        warn(
            f"The fit did not converge in {fit.iterations} iterations, so its estimates "
            f"and errors are not to be trusted. {remedy}",
            ConvergenceWarning,
        )
    if held.size and likelihood.panel.effects is not None:
        warn(describe_singular_fit(likelihood, fit), BoundaryWarning)
    elif held.size:
        warn(
            f"The estimate of {listing(parameters.named(held))} (term "
            f"{listing(terms_touching(likelihood, held), 3)}) is on the boundary of its "
            "range, as when a pair's table has empty cells, two factors are one, or there is "
            "no nugget or no overdispersion. It is held there and has no standard error.",
            BoundaryWarning,
        )
    for fault in faults(likelihood, fit):
        warn(fault, BoundaryWarning)


def describe_singular_fit(likelihood: Likelihood, fit: Estimate) -> str:
    names = likelihood.parameters.named(on_boundary(likelihood, fit))
    return (
        f"The fit is singular: {listing(names, 8)} is on the boundary, where a variance is "
        "zero or random effects are perfectly correlated. That is a valid estimate, which "
        "has no standard error and is held fixed in the others."
    )


def _on_flatness(likelihood: Likelihood, fit: Estimate) -> str:
    """Newton's steps that fail to settle by themselves would not with more of them."""
    information = Objective(likelihood, fit.working).at(fit.params).information
    names = likelihood.parameters.named(flattest_parameters(information, fit.free))
    return (
        f"The likelihood seems to have no maximum in {listing(names, 8)}. Simplify that "
        "part of the model, or change start_params."
    )


def faults(likelihood: Likelihood, fit: Estimate) -> list[str]:
    return likelihood.unrestricted.faults(likelihood.map.expand(fit.params))


def describe_lone_parameters(record: FitRecord) -> str:
    names = record.problem.likelihood.parameters.named(record.lone)
    return (
        f"The coefficient {listing(names)} rests on "
        "one unit or cluster, whose noise the fit cannot see, so its standard error is "
        "meaningless. Merge rare categories, or do not report it."
    )


def warn_of_lone_parameters(record: FitRecord) -> None:
    if record.lone.size:
        warn(describe_lone_parameters(record), DataWarning)
