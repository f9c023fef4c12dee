"""The way from ``model.select`` to a selected composition with its covariance."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing, warn
from .._covariance.base import FOLDS
from .._data.mirrors import mirrors
from .._estimation.fit import NEWTON, Estimate, estimate, oriented
from .._fitting.fitting import (
    faults,
    maximize,
    report_problems,
    warn_of_lone_parameters,
)
from .._fitting.record import InferenceOptions
from .._inference.influence import Groups
from .._inference.model_based import DRAWS, simulated_scores
from .._inference.target import resolve_target
from .._inference.variability import independent_groups
from .._likelihood.base import Likelihood
from .._parallel import Runner, fixed_draws, is_worth_threads, one_blas_thread
from .._specification.problem import Problem, Specification
from .._typing import Array
from ..exceptions import EstimationError, SelectionWarning
from .candidates import Candidates
from .choosing import accept, accept_or_refuse, propose, refit
from .class_candidates import candidates_for
from .record import SelectionRecord, cautions
from .sampler.settings import Settings


def select(
    problem: Problem,
    method: str,
    target: Any,
    options: InferenceOptions,
    runner: Runner,
    **given: Any,
) -> SelectionRecord:
    """Fit all terms, choose among them, and warn of what went wrong."""
    all_terms = maximize(problem, problem.spec.weights, problem.start, NEWTON, runner)
    candidates = candidates_of(problem, all_terms, target, options)
    settings = candidates.settings(method, **given)
    record = choose(problem, candidates, settings, options, runner)
    _warn(record)
    return record


def without_mirrors(problem: Problem) -> Problem:
    """Give no weight to a marginal term whose response mirrors an earlier one.

    The two scores cancel, so the pair would seem to inform without any noise.
    """
    spec = problem.spec
    panel = problem.on_data.panel
    if not spec.terms.has_only_margins:
        return problem
    found = mirrors(panel, pd.unique(spec.terms.first[spec.weights > 0]))
    if not found:
        return problem
    names = np.array(panel.responses, object)
    warn(
        f"The response {listing(names[list(found)])} mirrors "
        f"{listing(names[list(found.values())])}, and the two cannot share an effect. Its "
        "term gets no weight, in the selection and in the fit that it is compared with.",
        SelectionWarning,
    )
    weights = spec.weights * ~np.isin(spec.terms.first, list(found))
    return Problem(replace(spec, weights=weights), problem.dataset, problem.start)


def candidates_of(
    problem: Problem, all_terms: Estimate, target: Any, options: InferenceOptions
) -> Candidates:
    """Resolve the target at the fit with every term."""
    full = options.inference(problem.spec, problem.by_unit(), all_terms)
    full.given_target = resolve_target(full.expansion, target)
    p = len(full.target)
    if full.sample_size < p + 3:
        raise ValueError(
            f"Too few units: selecting for {p} target parameter(s) needs at least "
            f"{p + 3} independent units, clusters or deleted groups, and there are "
            f"{full.sample_size}. Use fit()."
        )
    if full.rests_on_model:
        full.simulated = simulated_scores(
            problem.likelihood, all_terms.params, fixed_draws(), DRAWS
        )

    def fit(weights: Array) -> Estimate:
        likelihood = problem.likelihood
        return oriented(likelihood, estimate(likelihood, weights, problem.start))

    return candidates_for(full, fit, problem.spec.memory_limit)


def choose(
    problem: Problem,
    candidates: Candidates,
    settings: Settings,
    options: InferenceOptions,
    runner: Runner,
) -> SelectionRecord:
    """Choose a composition, and find the covariance of its estimate."""
    full = candidates.full
    estimator = options.estimator
    rng = np.random.default_rng([options.seed, 2])
    n_scores = len(problem.spec.terms) * full.sample_size * len(full.target)
    with one_blas_thread(settings.is_auto and not is_worth_threads(n_scores)):
        proposal = propose(candidates, settings, rng, runner)
        if settings.is_checked:
            selection, inference = accept_or_refuse(
                candidates, proposal, estimator.n_folds, runner
            )
        else:
            selection, inference = accept(candidates, proposal, estimator, runner)
    target = problem.likelihood.parameters.named(full.target)
    reselect = partial(_reselect, problem.spec, target, settings, options)
    covariance = estimator.after_selection(inference, reselect, runner)
    return SelectionRecord.of(
        problem,
        options,
        inference,
        covariance,
        selection=selection,
        full_estimate=full.estimate,
    )


def candidates_behind(record: SelectionRecord) -> Candidates:
    """Rebuild the candidates of a finished selection, for a report on it."""
    return candidates_of(
        record.problem, record.all_terms, record.target_names, record.options
    )


def _warn(record: SelectionRecord) -> None:
    """The faults of the fit with all terms have been reported, and are not repeated."""
    likelihood = record.problem.likelihood
    fit = record.estimate
    full = record.all_terms
    has_new_faults = faults(likelihood, fit) and not faults(likelihood, full)
    is_as_before = fit.converged == full.converged and (fit.free == full.free).all()
    if has_new_faults or not is_as_before:
        report_problems(likelihood, fit)
    for caution in cautions(record):
        warn(caution, SelectionWarning)
    warn_of_lone_parameters(record)


def _reselect(
    spec: Specification,
    target_names: list[str],
    settings: Settings,
    options: InferenceOptions,
    likelihood: Likelihood,
    start: Array,
    rng: np.random.Generator,
) -> Estimate:
    """Repeat the selection in the bootstrap sample that `likelihood` holds."""
    fit = partial(estimate, likelihood, start=start)
    all_terms = fit(spec.weights)
    is_target = np.isin(likelihood.parameters.names, target_names)
    target = np.flatnonzero(is_target & all_terms.free)
    if len(target) < len(target_names):
        raise EstimationError("The sample does not identify the target.")
    # The copies of a unit stay together, or held-out units would not be new.
    panel = likelihood.panel
    units = np.arange(panel.n_units) if panel.cluster is None else panel.unit_cluster
    groups = Groups(panel.unit_copies, units, independent_groups(likelihood).strata)
    full = options.inference(spec, likelihood, all_terms, target, groups)
    candidates = candidates_for(full, fit, spec.memory_limit)
    if settings.criterion == "model" and not candidates.can_simulate:
        settings = replace(settings, criterion="data")
    proposal = propose(candidates, settings, rng, Runner())
    if settings.is_checked:
        return accept_or_refuse(candidates, proposal, FOLDS, Runner())[1].estimate
    return refit(candidates, proposal).estimate
