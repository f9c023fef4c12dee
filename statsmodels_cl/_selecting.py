"""From a specification and options to a selected composition and its fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._checks import check_memory, warn
from ._fitting import FitRecord, Inference, by_unit, report_problems, resampling_groups
from ._parallel import Runner, one_blas_thread
from ._specification import Specification
from ._typing import Array
from .estimation.covariance import CovarianceOptions
from .estimation.crossfit import crossfit_covariance
from .estimation.fit import Estimate, among_all, estimate
from .estimation.influence import Expansion, Groups
from .estimation.target import resolve_target, term_scores
from .exceptions import EstimationError, SelectionWarning
from .likelihood.base import Likelihood
from .selection.holdout import selection_bias
from .selection.scores import TermScores
from .selection.search import Searcher, Selection, keep_all, search
from .selection.settings import Settings, read_settings

TRUSTED_UNITS = 25
_WORTH_THREADS = 2**21  # scores; with fewer, BLAS threads only get in the way


@dataclass(frozen=True, eq=False)
class SelectionRecord:
    """What a results object holds of a selection, besides the final fit."""

    selection: Selection
    full: Estimate


@dataclass(frozen=True, eq=False)
class Selector:
    """A model's scores at the fit with every term, ready for any settings."""

    spec: Specification
    likelihood: Likelihood  # with a row for each unit
    original: Likelihood
    full: Estimate
    target: Array
    sensitivity: str
    options: CovarianceOptions
    seed: int
    groups: Groups
    scores: TermScores

    @classmethod
    def prepare(
        cls,
        spec: Specification,
        original: Likelihood,
        full: Estimate,
        target: Any,
        sensitivity: str,
        options: CovarianceOptions,
        seed: int,
    ) -> "Selector":
        likelihood = by_unit(spec, original)
        expansion = Expansion.at(likelihood, full, sensitivity)
        positions = resolve_target(expansion, target)
        groups, p = resampling_groups(likelihood, options, seed), len(positions)
        if groups.size < p + 3:
            raise ValueError(
                f"Too few units: selecting for {p} target parameter(s) needs at least "
                f"{p + 3} independent units, clusters or deleted groups, and there are "
                f"{groups.size}. Use fit()."
            )
        n_terms = int(np.count_nonzero(spec.weights))
        check_memory(
            3 * n_terms * likelihood.panel.n_rows * p * (p + 1),
            spec.memory_limit,
            f"Selecting among {n_terms:,} terms for {p} target parameter(s)",
            "Name fewer parameters in target=, thin the pairs with max_lag= or max_distance=",
        )
        scores = term_scores(
            expansion, spec.weights / spec.weights.max(), positions, groups
        )
        return cls(
            spec,
            likelihood,
            original,
            full,
            positions,
            sensitivity,
            options,
            seed,
            groups,
            scores,
        )

    def settings(self, method: str, **given: Any) -> Settings:
        panel, n_terms = self.likelihood.panel, self.scores.n_terms
        settings = read_settings(
            method,
            panel.n_independent,
            panel.n_responses,
            **given,
        )
        check_memory(
            settings.chains * settings.sweeps * (n_terms / 4 + 4),
            self.spec.memory_limit,
            f"Keeping {settings.sweeps:,} sweeps over {n_terms:,} terms",
            "Lower sweeps= or chains=",
        )
        return settings

    def run(
        self, settings: Settings, use_t: bool | None, runner: Runner
    ) -> tuple[FitRecord, SelectionRecord]:
        spec, options = self.spec, self.options
        with one_blas_thread(
            settings.is_auto and self.scores.score.size < _WORTH_THREADS
        ):
            selection, folds = search(
                Searcher.of(self.scores, settings),
                np.random.default_rng([self.seed, 2]),
                runner,
                min(options.folds, self.groups.size),
                want_folds=options.cov_type == "crossfit",
            )
        fit = self.full
        if (selection.weights != 1).any():
            weights = among_all(selection.weights, spec.weights)
            try:
                fit = estimate(self.original, weights, spec.start)
            except EstimationError as error:
                if selection.check is None:
                    raise EstimationError(
                        f"The {np.count_nonzero(weights)} selected terms cannot be fitted "
                        f"on their own; use a weaker penalty or rule='frequency'. {error}"
                    ) from None
                selection, folds = keep_all(selection, folds)
        inference = Inference(
            spec,
            self.likelihood,
            fit,
            self.sensitivity,
            options,
            self.seed,
            self.target,
        )
        covariance = None
        if options.cov_type == "crossfit" and folds is not None:
            covariance = crossfit_covariance(
                inference.expansion,
                fit.working,
                spec.weights,
                self.target,
                self.groups,
                folds,
                selection_bias(self.scores, folds, selection.weights),
            )
        elif options.cov_type == "bootstrap" and options.reselect:
            names = self.likelihood.parameters.named(self.target)
            choose = _Reselection(spec.weights, names, self.sensitivity, settings)
            covariance = inference.bootstrap(runner, choose)
        record = inference.record("newton", use_t, runner, covariance)
        return record, SelectionRecord(selection, self.full)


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
    full = estimate(likelihood, spec.weights, spec.start)
    report_problems(likelihood, full)
    selector = Selector.prepare(
        spec, likelihood, full, target, sensitivity, options, seed
    )
    settings = selector.settings(method, **given)
    record, chosen = selector.run(settings, use_t, runner)
    fit = record.estimate
    if fit.converged != full.converged or not np.array_equal(fit.free, full.free):
        report_problems(likelihood, fit)
    for caution in cautions(chosen.selection, selector.groups.size):
        warn(caution, SelectionWarning)
    return record, chosen


def cautions(selection: Selection, n_groups: int) -> list[str]:
    """What is both warned of and repeated in the summary."""
    found, settings = [], selection.sample.settings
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
    return found


@dataclass(frozen=True, eq=False)
class _Reselection:
    """Repeats the selection in a bootstrap sample."""

    candidates: Array
    target: list[str]
    sensitivity: str
    settings: Settings

    def __call__(
        self, likelihood: Likelihood, start: Array, rng: np.random.Generator
    ) -> Array:
        full, panel = estimate(likelihood, self.candidates, start), likelihood.panel
        target = np.flatnonzero(
            np.isin(likelihood.parameters.names, self.target) & full.free
        )
        if len(target) < len(self.target):
            raise EstimationError("The sample does not identify the target.")
        expansion = Expansion.at(likelihood, full, self.sensitivity)
        # The copies of a unit stay together, or held-out units would not be new.
        groups = Groups(
            panel.freq,
            np.arange(panel.n_rows) if panel.cluster is None else panel.cluster,
        )
        scores = term_scores(
            expansion, self.candidates / self.candidates.max(), target, groups
        )
        searcher = Searcher.of(scores, self.settings)
        folds = min(CovarianceOptions.folds, groups.size)
        return among_all(
            search(searcher, rng, Runner(), folds, False)[0].weights, self.candidates
        )
