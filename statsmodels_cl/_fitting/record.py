"""All that results know of a fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from .._checks import check_option
from .._covariance import estimator_from_state
from .._covariance.base import Estimator
from .._covariance.factor import Covariance
from .._covariance.freedom import Freedom
from .._covariance.inference import Inference
from .._covariance.mixed_model import MixedFreedom
from .._estimation.fit import Estimate
from .._inference.influence import Groups
from .._likelihood.base import Likelihood
from .._parallel import Runner
from .._parameters.base import COEFFICIENT, SPECIFIC
from .._specification.problem import Problem, Specification
from .._state.fields import SavedFields
from .._typing import Array, State

# With fewer independent units, normal quantiles are too short by a tenth or more.
_FEWEST_FOR_NORMAL = 10


@dataclass(frozen=True)
class InferenceOptions:
    """How ``fit`` and ``select`` are to estimate the covariance."""

    estimator: Estimator
    sensitivity: str
    use_t: bool | None  # None leaves it to the estimator
    seed: int

    def __post_init__(self) -> None:
        check_option("sensitivity", self.sensitivity, ("hessian", "opg"))
        check_option("use_t", self.use_t, (None, True, False))

    def inference(
        self,
        spec: Specification,
        likelihood: Likelihood,
        fit: Estimate,
        target: Array | None = None,
        groups: Groups | None = None,
    ) -> Inference:
        """Prepare inference on `fit`. Every `Inference` is built here."""
        return Inference(
            likelihood,
            fit,
            self.sensitivity,
            spec.weights,
            spec.bind,
            self.estimator.grouping,
            self.seed,
            target,
            groups,
        )


@dataclass(frozen=True)
class Counts(SavedFields):
    """What is remembered of the data's size once the data are gone."""

    nobs: int
    independent: int  # without replicates, the rows
    dropped: int
    strata: int  # of a survey, that have some of the units; else 0

    @classmethod
    def of(cls, problem: Problem, fit: Estimate) -> "Counts":
        """Count the units that enter a term with weight."""
        dataset = problem.dataset
        counted = problem.on_data.units_in(fit.weights != 0, fit.params)
        nobs = int(problem.panel.copies[counted].sum())
        clusters = problem.panel.groups.independent(problem.panel.cluster)
        independent = nobs if clusters is None else len(np.unique(clusters[counted]))
        by_row = counted[dataset.layout.unit] if dataset.layout.is_long else counted
        survey = problem.panel.survey
        strata = 0 if survey is None else len(np.unique(survey.stratum[counted]))
        return cls(nobs, independent, dataset.n_dropped + int((~by_row).sum()), strata)


@dataclass(frozen=True)
class Checks(SavedFields):
    """Tests of what the fit with all terms assumes. One that does not apply is passed."""

    hausman: tuple[float, int] | None = None  # against the margins: chi-square and df
    dropout: float = 1.0  # the p-value for leaving against earlier responses
    size: float = 1.0  # and that for the size of a group against its responses
    # The rest are for errors that rest on the model.
    patches: float = np.inf  # the independent rows that the shared variation is worth
    dispersion: float = 1.0  # of the Pearson residuals, if it is clearly higher
    inflation: float = 0.0  # the share of extra zeros, if they clearly add to that


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRecord:
    """A fit with its covariance: all that results report on.

    The fields cover the free parameters. The properties cover the reported ones, which
    include those that constraints fix or tie.
    """

    problem: Problem
    options: InferenceOptions
    estimate: Estimate
    covariance: Covariance
    target: Array  # may be empty
    lone: Array  # the coefficients that one unit or cluster determines
    counts: Counts
    method: str = "newton"
    effective_params: float | None = None  # None until first needed
    srmr: float | None = None  # of a factor model, once needed; NaN if it has none
    checks: Checks | None = None  # None until first needed
    # Normal quantiles have no need of it, so it is then found when first asked for.
    known_freedom: Freedom | MixedFreedom | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        options: InferenceOptions,
        inference: Inference,
        covariance: Covariance,
        **more: Any,
    ) -> Self:
        record = cls(
            problem=problem,
            options=options,
            estimate=inference.estimate,
            covariance=covariance,
            target=inference.target,
            lone=options.estimator.lone_parameters(problem.likelihood),
            counts=Counts.of(problem, inference.estimate),
            **more,
        )
        if record.known_freedom or not (record.use_t or record.estimator.uses_t):
            return record
        return replace(record, known_freedom=record._freedom_of(inference))

    @classmethod
    def estimated(
        cls,
        problem: Problem,
        options: InferenceOptions,
        inference: Inference,
        runner: Runner,
    ) -> Self:
        """Estimate the covariance, with the terms' weights taken as given."""
        estimator = options.estimator
        covariance, effective = estimator.with_effective_params(inference, runner)
        fit = inference.estimate
        if fit.is_reml:  # the restricted likelihood has no coefficients
            of_mean = problem.likelihood.parameters.with_role(COEFFICIENT, SPECIFIC)
            effective = float((len(fit.params) - len(of_mean)) * fit.weights.max())
        return cls.of(
            problem, options, inference, covariance, effective_params=effective
        )

    def inference(
        self, likelihood: Likelihood, fit: Estimate | None = None
    ) -> Inference:
        """On this or another fit of the model, with the same groups and target."""
        spec = self.problem.spec
        return self.options.inference(
            spec, likelihood, fit or self.estimate, self.target
        )

    @property
    def estimator(self) -> Estimator:
        return self.options.estimator

    @property
    def rests_on_model(self) -> bool:
        """Whether K is the fitted model's, as there are no independent units or blocks."""
        return self.estimator.is_from_model and not self.problem.panel.has_replicates

    @property
    def has_clusters(self) -> bool:
        """Whether the independent parts each hold several units or groups."""
        panel = self.problem.panel
        units = self.counts.nobs
        if panel.has_outcomes:
            (units,) = panel.effect_design.level_counts
        return self.problem.spec.terms.has_clusters(units, self.counts.independent)

    @property
    def sample_size(self) -> int:
        """The independent groups, less one for each stratum but the first."""
        return self.covariance.n_groups - max(self.counts.strata - 1, 0)

    @property
    def use_t(self) -> bool:
        given = self.options.use_t
        if given is not None:
            return given
        has_few = self.covariance.n_groups < _FEWEST_FOR_NORMAL
        if self.estimator.uses_t or self.counts.strata:
            return True
        return has_few and not self.estimator.is_from_model

    def with_use_t(self, use_t: bool) -> Self:
        return replace(self, options=replace(self.options, use_t=use_t))

    @property
    def all_terms(self) -> Estimate:
        """The fit before any term was dropped by a selection."""
        return self.estimate

    @property
    def params(self) -> Array:
        return self.problem.map.expand(self.estimate.params)

    @property
    def root(self) -> Array:
        """A factor of the covariance."""
        return self.problem.map.expand_changes(self.covariance.root)

    @property
    def marginal_root(self) -> Array:
        """A factor of the covariance without the correlations' part, with fewer columns."""
        root = self.root
        of_kernel = self.problem.likelihood.unrestricted.of_kernel
        others = np.delete(np.arange(len(root)), of_kernel)
        triangle = np.asarray(np.linalg.qr(root[others].T, mode="r"))
        narrow = np.zeros((len(root), len(triangle)))
        narrow[others] = triangle.T
        return narrow

    @property
    def conditional_root(self) -> Array:
        """A factor of the covariance in which only the first few columns move the correlations.

        The others then cost a prediction no new matrices.
        """
        root = self.root
        of_kernel = self.problem.likelihood.unrestricted.of_kernel
        moving = of_kernel[root[of_kernel].any(axis=1)]
        order = np.r_[moving, np.delete(np.arange(len(root)), moving)]
        triangle = np.asarray(np.linalg.qr(root[order].T, mode="r"))
        return triangle.T[np.argsort(order)]

    @property
    def is_held(self) -> Array:
        """Mark the parameters that are on a boundary, and so have no standard error."""
        own = self.problem.map
        is_held = own.depends_on(~self.estimate.free)
        if own.left is not None:
            # The share that the leftover stands for still moves with the other shares.
            replaced = own.kept[own.left]
            is_held[replaced] &= ~own.depends_on(self.estimate.free)[replaced]
        return is_held

    @property
    def is_estimated(self) -> Array:
        """Mark the parameters that have a standard error."""
        return ~self.is_held & ~self.problem.map.is_fixed

    @cached_property
    def errors(self) -> Array:
        variances = replace(self.covariance, root=self.root).variances
        return np.where(self.is_held, np.nan, np.sqrt(variances))

    @property
    def target_names(self) -> list[str]:
        return self.problem.likelihood.parameters.named(self.target)

    @property
    def df_resid(self) -> int:
        if self.counts.strata:
            return max(self.counts.independent - self.counts.strata, 1)
        used = 1 if self.estimator.grouping.size > 1 else self.problem.n_mean_params
        df = self.covariance.n_groups - used
        return max(min(df, self.covariance.most_df or df), 1)

    @cached_property
    def freedom(self) -> Freedom | MixedFreedom:
        """What decides the degrees of freedom of each contrast."""
        if self.known_freedom is not None:
            return self.known_freedom
        splits_rows = self.estimator.splits_rows
        likelihood = self.problem.by_unit() if splits_rows else self.problem.on_data
        return self._freedom_of(self.inference(likelihood))

    def _freedom_of(self, inference: Inference) -> Freedom | MixedFreedom:
        if self.counts.strata:
            return Freedom.alike(self.df_resid, len(self.estimate.params))
        return self.estimator.freedom(inference, self.covariance, self.df_resid)

    @property
    def freedom_directions(self) -> Array:
        """A function's slopes along these decide its degrees of freedom."""
        return self.problem.map.expand_changes(self.freedom.directions)

    @cached_property
    def satterthwaite_df(self) -> Array:
        """Of each parameter, whether or not the tests use t."""
        return self.freedom(self.freedom_directions, self.errors**2)

    @property
    def df_params(self) -> Array:
        """Of each parameter's test and interval; infinite for normal quantiles."""
        return (
            self.satterthwaite_df if self.use_t else np.full(len(self.errors), np.inf)
        )

    @property
    def was_selected(self) -> bool:
        """Whether the weights were chosen, and are not simply the model's."""
        return not np.array_equal(self.all_terms.weights, self.estimate.weights)

    def information_criterion(self, name: str) -> float:
        assert self.effective_params is not None
        log_n = np.log(self.counts.independent)
        penalty = (
            2 * np.log(log_n) if name == "hqic" else {"aic": 2, "bic": log_n}[name]
        )
        return float(-2 * self.estimate.llf + penalty * self.effective_params)

    def by_parameter(self, values: Array) -> pd.Series:
        return pd.Series(values, self.problem.names, copy=True)

    def state(self) -> State:
        return {
            "estimate": self.estimate.state(),
            "options": self.estimator.state(),
            "covariance": self.covariance.state(),
            "record": {
                "method": self.method,
                "sensitivity": self.options.sensitivity,
                "effective_params": self.effective_params,
                "use_t": self.use_t,
                "target": self.target,
                "seed": self.options.seed,
                "lone": self.lone,
                "srmr": self.srmr,
            },
            "counts": self.counts.state(),
            "checks": self.checks and self.checks.state(),
            "freedom": self.freedom.state(),
        }

    @classmethod
    def from_state(cls, state: State, problem: Problem, **more: Any) -> Self:
        record = state["record"]
        options = InferenceOptions(
            estimator_from_state(state["options"], problem.panel),
            record["sensitivity"],
            record["use_t"],
            record["seed"],
        )
        loaded = cls(
            problem=problem,
            options=options,
            estimate=Estimate.from_state(state["estimate"]),
            covariance=Covariance.from_state(state["covariance"]),
            target=record["target"],
            lone=record["lone"],
            counts=Counts.from_state(state["counts"]),
            method=record["method"],
            effective_params=record["effective_params"],
            srmr=record["srmr"],
            checks=state["checks"] and Checks.from_state(state["checks"]),
            **more,
        )
        saved = state["freedom"]
        if saved is None:  # up to format 9, all tests had the same
            alike = Freedom.alike(loaded.df_resid, len(loaded.estimate.params))
            return replace(loaded, known_freedom=alike)
        kind = MixedFreedom if "slopes" in saved else Freedom
        return replace(loaded, known_freedom=kind.from_state(saved))


Record = TypeVar("Record", bound=FitRecord)
