"""From a specification and options to a selected composition and its fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._checks import warn
from ._choosing import Chooser
from ._fitting import FitRecord, Inference, by_unit, report_problems
from ._parallel import Runner, one_blas_thread
from ._selector import Selector, has_parsimonious_covariance
from ._specification import Specification
from ._typing import Array
from .estimation.covariance import CovarianceOptions
from .estimation.crossfit import crossfit_covariance
from .estimation.fit import Estimate, Optimizer, estimate
from .estimation.influence import Groups
from .estimation.target import resolve_target
from .exceptions import EstimationError, SelectionWarning
from .likelihood.base import Likelihood
from .likelihood.parameters import Parameters
from .selection.search import Selection
from .selection.settings import Settings

TRUSTED_UNITS = 25
_WORTH_THREADS = 2**21  # scores; with fewer, BLAS threads only get in the way


@dataclass(frozen=True, eq=False)
class SelectionRecord:
    """What a results object holds of a selection, besides the final fit."""

    selection: Selection
    full: Estimate


def prepare(
    spec: Specification,
    likelihood: Likelihood,
    fit: Estimate,
    target: Any,
    sensitivity: str,
    options: CovarianceOptions,
    seed: int,
) -> Selector:
    """Resolve the target at the fit with every term."""
    full = Inference(spec, by_unit(spec, likelihood), fit, sensitivity, options, seed)
    full.given_target = resolve_target(full.expansion, target)
    p = len(full.target)
    if full.groups.size < p + 3:
        raise ValueError(
            f"Too few units: selecting for {p} target parameter(s) needs at least "
            f"{p + 3} independent units, clusters or deleted groups, and there are "
            f"{full.groups.size}. Use fit()."
        )
    return Selector(full)


def run(
    selector: Selector,
    likelihood: Likelihood,
    settings: Settings,
    use_t: bool | None,
    runner: Runner,
) -> tuple[FitRecord, SelectionRecord]:
    """Choose a composition, and find the covariance of its estimate."""
    full, options = selector.full, selector.full.options
    chooser = Chooser(selector, likelihood, settings, runner)
    n_scores = len(likelihood.terms) * full.groups.size * len(full.target)
    with one_blas_thread(settings.is_auto and n_scores < _WORTH_THREADS):
        choice = chooser.choose(np.random.default_rng([full.seed, 2]))
    inference, covariance = choice.inference, None
    if options.cov_type == "crossfit" and choice.cross_fit is not None:
        effects, bias = choice.cross_fit.effects, choice.cross_fit.bias
        covariance = crossfit_covariance(effects, inference.deletion, bias)
    elif options.repeats_selection:
        names = likelihood.parameters.named(full.target)
        choose = _Reselection(
            full.spec.without_formula(), names, full.sensitivity, settings
        )
        covariance = inference.bootstrap(runner, choose)
    record = inference.record("newton", use_t, runner, covariance)
    return record, SelectionRecord(choice.selection, full.estimate)


def select(
    spec: Specification,
    likelihood: Likelihood,
    method: str,
    target: Any,
    sensitivity: str,
    options: CovarianceOptions,
    seed: int,
    use_t: bool | None,
    runner: Runner,
    **given: Any,
) -> tuple[FitRecord, SelectionRecord]:
    with runner.watching("Fitting") as ticker:
        optimizer = Optimizer(progress=ticker.reach)
        full = estimate(likelihood, spec.weights, spec.start, optimizer)
    report_problems(likelihood, full)
    selector = prepare(spec, likelihood, full, target, sensitivity, options, seed)
    settings = selector.settings(method, **given)
    record, chosen = run(selector, likelihood, settings, use_t, runner)
    fit = record.estimate
    if fit.converged != full.converged or not np.array_equal(fit.free, full.free):
        report_problems(likelihood, fit)
    for caution in cautions(chosen.selection, likelihood.parameters, record):
        warn(caution, SelectionWarning)
    return record, chosen


def cautions(
    selection: Selection, parameters: Parameters, record: FitRecord
) -> list[str]:
    """What is both warned of and repeated in the summary."""
    found, settings = [], selection.sample.settings
    n_groups = record.covariance.n_groups
    if settings.is_auto and n_groups < TRUSTED_UNITS:
        found.append(
            f"With only {n_groups} independent units, selection and its intervals cannot "
            f"be trusted; the method has been checked from {TRUSTED_UNITS} on. Prefer fit()."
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
            f"test, p = {pvalue:.2g}). The model for the mean is probably wrong; report "
            "fit(), or mend the model."
        )
    if (
        settings.criterion == "model"
        and not record.options.repeats_selection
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

    spec: Specification
    target: list[str]
    sensitivity: str
    settings: Settings

    def __call__(
        self, likelihood: Likelihood, start: Array, rng: np.random.Generator
    ) -> Array:
        spec, panel = replace(self.spec, start=start), likelihood.panel
        fit = estimate(likelihood, spec.weights, start)
        target = np.flatnonzero(
            np.isin(likelihood.parameters.names, self.target) & fit.free
        )
        if len(target) < len(self.target):
            raise EstimationError("The sample does not identify the target.")
        # The copies of a unit stay together, or held-out units would not be new.
        groups = Groups(
            panel.freq,
            np.arange(panel.n_rows) if panel.cluster is None else panel.cluster,
        )
        options, seed = CovarianceOptions("crossfit"), int(rng.integers(2**63))
        full = Inference(
            spec, likelihood, fit, self.sensitivity, options, seed, target, groups
        )
        selector, settings = Selector(full), self.settings
        if settings.criterion == "model" and not selector.can_simulate:
            settings = replace(settings, criterion="data")
        chooser = Chooser(selector, likelihood, settings, Runner())
        return chooser.choose(rng, report=False).inference.estimate.weights
