"""From a problem and options to a selected composition with its covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._checks import warn
from ..._covariance.base import Chosen
from ..._covariance.crossfit import CrossFit
from ..._covariance.factor import Covariance
from ..._covariance.inference import Grouping, Inference
from ..._covariance.jackknife import Jackknife
from ..._data.panel import Panel
from ..._estimation.fit import NEWTON, Estimate, estimate
from ..._estimation.influence import Groups
from ..._estimation.target import resolve_target
from ..._likelihood.base import Likelihood
from ..._likelihood.parameters import DEPENDENCE
from ..._parallel import Runner, one_blas_thread
from ..._selection.search import Selection
from ..._selection.settings import Settings
from ..._typing import Array
from ...exceptions import EstimationError, SelectionWarning
from ..fitting import (
    InferenceOptions,
    faults,
    maximize,
    report_problems,
    warn_of_lone_parameters,
)
from ..problem import Problem
from ..record import FitRecord
from .candidates import Selector, has_parsimonious_covariance
from .choosing import Choice, Chooser, hausman_test

_TRUSTED_UNITS = 25  # the fewest with which the method has been checked
_WORTH_THREADS = 2**21  # scores; with fewer, BLAS threads only get in the way


@dataclass(frozen=True, eq=False)
class SelectionRecord:
    """All that results know of a selection."""

    fit: FitRecord
    selection: Selection

    @property
    def settings(self) -> Settings:
        return self.selection.sample.settings

    @property
    def all_terms(self) -> Estimate:
        assert self.fit.all_terms is not None
        return self.fit.all_terms

    @property
    def is_candidate(self) -> Array:
        return self.fit.problem.spec.weights > 0

    @property
    def kept_terms(self) -> list[str]:
        return list(self.fit.problem.term_names[self.fit.estimate.weights != 0])

    @property
    def is_for_factors(self) -> bool:
        """Whether the target holds a loading or a correlation of factors."""
        likelihood = self.fit.problem.likelihood
        roles = likelihood.parameters.roles[self.fit.target]
        return likelihood.has_distinct_items and DEPENDENCE in roles

    @property
    def suspect(self) -> str:
        """What to doubt, if the terms do not estimate the same thing."""
        return "The factor model" if self.is_for_factors else "The model for the mean"

    def _inference(self, fit: Estimate) -> Inference:
        return self.fit.inference(self.fit.problem.by_unit(), fit)

    def record_of_all_terms(self, runner: Runner) -> FitRecord:
        estimator = self.fit.estimator.for_all_terms()
        inference = self._inference(self.all_terms)
        covariance, effective = estimator.with_effective_params(inference, runner)
        record = FitRecord.of(
            self.fit.problem, inference, estimator, covariance, self.fit.use_t
        )
        return replace(record, effective_params=effective)

    def jackknife_covariance(self, runner: Runner) -> Covariance:
        """With the composition held fixed."""
        jackknife = Jackknife.like(self.fit.estimator)
        if jackknife is self.fit.estimator:
            return self.fit.covariance
        return jackknife.covariance(self._inference(self.fit.estimate), runner)

    def with_hausman_test(self) -> Selection:
        """Saved format 1 has no such test."""
        selection = self.selection
        if selection.hausman is not None or selection.keeps_all:
            return selection
        choice = Choice(selection, self._inference(self.fit.estimate))
        found = hausman_test(choice, self._inference(self.all_terms))
        return replace(selection, hausman=found)

    def options(self, runner: Runner) -> InferenceOptions:
        fit = self.fit
        return InferenceOptions(fit.estimator, fit.sensitivity, None, fit.seed, runner)

    def selector(self) -> Selector:
        options = self.options(Runner())
        return prepare(self.fit.problem, self.all_terms, self.fit.target_names, options)


def prepare(
    problem: Problem, fit: Estimate, target: Any, options: InferenceOptions
) -> Selector:
    """Resolve the target at the fit with every term."""
    full = options.inference(problem, problem.by_unit(), fit)
    full.given_target = resolve_target(full.expansion, target)
    p = len(full.target)
    if full.groups.size < p + 3:
        raise ValueError(
            f"Too few units: selecting for {p} target parameter(s) needs at least "
            f"{p + 3} independent units, clusters or deleted groups, and there are "
            f"{full.groups.size}. Use fit()."
        )
    return Selector(full, problem.spec.memory_limit)


def run(
    problem: Problem, selector: Selector, settings: Settings, options: InferenceOptions
) -> SelectionRecord:
    """Choose a composition, and find the covariance of its estimate."""
    full = selector.full
    spec = problem.spec
    estimator = options.estimator
    chooser = Chooser(
        selector, problem.likelihood, spec.start, settings, estimator, options.runner
    )
    n_scores = len(spec.terms) * full.groups.size * len(full.target)
    with one_blas_thread(settings.is_auto and n_scores < _WORTH_THREADS):
        choice = chooser.choose(np.random.default_rng([full.seed, 2]))
    names = problem.likelihood.parameters.named(full.target)
    reselect = _Reselection(
        spec.bind, spec.weights, spec.memory_limit, names, full.sensitivity, settings
    )
    chosen = Chosen(choice.inference, choice.held_out, reselect)
    covariance = estimator.after_selection(chosen, options.runner)
    record = FitRecord.of(
        problem, choice.inference, estimator, covariance, options.use_t
    )
    return SelectionRecord(replace(record, all_terms=full.estimate), choice.selection)


def select(
    problem: Problem, method: str, target: Any, options: InferenceOptions, **given: Any
) -> SelectionRecord:
    spec = problem.spec
    full = maximize(problem, spec.weights, spec.start, NEWTON, options.runner)
    selector = prepare(problem, full, target, options)
    record = run(problem, selector, selector.settings(method, **given), options)
    fit = record.fit.estimate
    has_new_faults = faults(problem.likelihood, fit) and not faults(
        problem.likelihood, full
    )
    if (
        has_new_faults
        or fit.converged != full.converged
        or (fit.free != full.free).any()
    ):
        report_problems(problem.likelihood, fit)
    for caution in cautions(record):
        warn(caution, SelectionWarning)
    warn_of_lone_parameters(record.fit)
    return record


def cautions(chosen: SelectionRecord) -> list[str]:
    """What is both warned of and repeated in the summary."""
    record = chosen.fit
    selection = chosen.selection
    settings = chosen.settings
    parameters = record.problem.likelihood.parameters
    found = []
    n_groups = record.covariance.n_groups
    if settings.is_auto and n_groups < _TRUSTED_UNITS:
        found.append(
            f"With only {n_groups} independent units, selection and its intervals cannot "
            f"be trusted; the method has been checked from {_TRUSTED_UNITS} on. Prefer fit()."
        )
    if selection.fell_back:
        found.append(
            f"The rule {settings.rule!r} kept no usable term, so the best composition "
            "visited is used instead."
        )
    if selection.keeps_all:
        return found
    if selection.shifts_clearly(len(record.target)):
        pvalue = selection.hausman_pvalue
        found.append(
            "The selected terms estimate something else than all terms do (Hausman "
            f"test, p = {pvalue:.2g}). {chosen.suspect} is probably wrong; report "
            "fit(), or mend the model."
        )
    if (
        settings.criterion == "model"
        and not record.estimator.repeats_selection
        and not has_parsimonious_covariance(parameters, n_groups)
    ):
        found.append(
            f"With so many scales and correlations for {n_groups} units, "
            "criterion='model' fits their noise and the errors may be too small. Use "
            "criterion='data', or cov_type='bootstrap'."
        )
    return found


@dataclass(frozen=True, eq=False)
class _Reselection:
    """Repeats the selection in a bootstrap sample."""

    bind: Callable[[Panel], Likelihood]
    candidates: Array
    memory_limit: float
    target: list[str]
    sensitivity: str
    settings: Settings

    def __call__(
        self, likelihood: Likelihood, start: Array, rng: np.random.Generator
    ) -> Array:
        panel = likelihood.panel
        fit = estimate(likelihood, self.candidates, start)
        target = np.flatnonzero(
            np.isin(likelihood.parameters.names, self.target) & fit.free
        )
        if len(target) < len(self.target):
            raise EstimationError("The sample does not identify the target.")
        # The copies of a unit stay together, or held-out units would not be new.
        groups = Groups(
            panel.copies,
            np.arange(panel.n_rows) if panel.cluster is None else panel.cluster,
        )
        seed = int(rng.integers(2**63))
        full = Inference(
            likelihood,
            fit,
            self.sensitivity,
            self.candidates,
            self.bind,
            Grouping(),
            seed,
            target,
            groups,
        )
        selector = Selector(full, self.memory_limit)
        settings = self.settings
        if settings.criterion == "model" and not selector.can_simulate:
            settings = replace(settings, criterion="data")
        chooser = Chooser(selector, likelihood, start, settings, CrossFit(), Runner())
        return chooser.choose(rng, report=False).inference.estimate.weights
