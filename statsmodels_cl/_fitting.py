"""From a specification and options to an estimate with its covariance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ._checks import check_memory, listing, warn
from ._parallel import Runner
from ._specification import Specification
from ._typing import Array
from .estimation import covariance, resampling
from .estimation.covariance import Covariance, CovarianceOptions
from .estimation.deletion import Deletion, leveraged_parameters
from .estimation.fit import Estimate, terms_touching
from .estimation.influence import (
    Expansion,
    Groups,
    independent_groups,
    positive_solver,
)
from .estimation.linear import Solver, damped_solver
from .estimation.target import shared_parameters
from .exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    EstimationError,
)
from .likelihood.base import Likelihood
from .likelihood.parameters import COEFFICIENT


@dataclass(frozen=True, eq=False)
class FitRecord:
    """What a results object holds of a fit."""

    estimate: Estimate
    method: str
    sensitivity: str
    options: CovarianceOptions
    covariance: Covariance
    effective_params: float | None  # None until first needed
    use_t: bool
    target: Array  # may be empty
    seed: int  # of the groups that a delete-k jackknife leaves out
    lone: Array  # the coefficients that one unit or cluster determines


def by_unit(spec: Specification, likelihood: Likelihood) -> Likelihood:
    """Return the likelihood with a row for each unit, rather than frequencies."""
    panel = likelihood.panel
    if panel.cluster is not None or panel.nobs == panel.n_rows:
        return likelihood
    check_memory(
        panel.nobs
        * (panel.n_responses + panel.x[..., 0].size + 2 * len(likelihood.parameters)),
        spec.memory_limit,
        f"Telling apart the {panel.nobs:,} units that freq_weights stand for",
        "Use fit() with cov_type='sandwich'",
    )
    return spec.bind(panel.expanded())


@dataclass(eq=False)
class Inference:
    """The covariances of one estimate, sharing the work that they have in common."""

    spec: Specification
    likelihood: Likelihood
    estimate: Estimate
    sensitivity: str
    options: CovarianceOptions
    seed: int
    given_target: Array | None = None
    given_groups: Groups | None = None

    @cached_property
    def expansion(self) -> Expansion:
        candidates = self.spec.weights > 0
        return Expansion.at(
            self.likelihood, self.estimate, self.sensitivity, candidates
        )

    @cached_property
    def solver(self) -> Solver:
        if self.estimate.converged:
            return positive_solver(self.expansion, self.estimate.working)
        matrix = self.expansion.solver(self.estimate.working).matrix
        return damped_solver(matrix, self.estimate.free)[0]

    @cached_property
    def target(self) -> Array:
        if self.given_target is not None:
            return self.given_target
        return shared_parameters(self.expansion)

    @cached_property
    def groups(self) -> Groups:
        if self.given_groups is not None:
            return self.given_groups
        rng = np.random.default_rng([self.seed, 0])
        units = independent_groups(self.likelihood)
        return units.merged(self.options.delete, self.options.block, rng)

    def sandwich(self) -> tuple[Covariance, float]:
        return covariance.sandwich(self.expansion, self.estimate, self.solver)

    @cached_property
    def deletion(self) -> Deletion:
        return Deletion(
            self.expansion,
            self.estimate.working,
            self.solver,
            leveraged_parameters(self.expansion),
            self.target,
        )

    @cached_property
    def reported(self) -> Array:
        """The shared coefficients and the target."""
        coefficients = self.likelihood.parameters.with_role(COEFFICIENT)
        return np.union1d(coefficients, self.target)

    @cached_property
    def _reported_effects(self) -> Array:
        # These only compare estimates, so a coefficient of one unit is no error.
        deletion = replace(self.deletion, target=self.target[:0])
        return deletion.effects(self.groups)[self.reported]

    def effects(self, positions: Array) -> Array:
        """Each group's jackknife effect on some of the `reported` parameters."""
        return self._reported_effects[np.searchsorted(self.reported, positions)]

    def jackknife(self, runner: Runner) -> Covariance:
        effects = self.deletion.effects(self.groups)
        if self.options.exact:
            return resampling.exact_jackknife(self.resampler(), effects, runner)
        return covariance.jackknife_of(effects, self.groups)

    def resampler(
        self, choose: resampling.Chooser | None = None
    ) -> resampling.Resampler:
        spec = self.spec.without_formula()
        names = self.likelihood.parameters.names
        return resampling.Resampler(
            spec.bind, self.likelihood.panel, names, self.estimate, self.groups, choose
        )

    def bootstrap(
        self, runner: Runner, choose: resampling.Chooser | None = None
    ) -> Covariance:
        rng = np.random.default_rng([self.seed, 1])
        resampler = self.resampler(choose)
        estimates = resampling.bootstrap_estimates(
            resampler, self.options.replicates, rng, runner
        )
        return resampling.bootstrap_covariance(estimates, self.groups.size)

    def record(
        self,
        method: str,
        use_t: bool | None,
        runner: Runner,
        given: Covariance | None = None,
    ) -> FitRecord:
        """Compute the covariance that the options ask for, unless it is `given`."""
        cov_type, effective = self.options.cov_type, None
        if given is None and cov_type == "sandwich":
            given, effective = self.sandwich()
        elif given is None:
            # With nothing chosen on the units' scores, cross-fitting is the jackknife.
            resample = self.bootstrap if cov_type == "bootstrap" else self.jackknife
            given = resample(runner)
        if use_t is None:
            use_t = cov_type in ("jackknife", "crossfit")
        return FitRecord(
            self.estimate,
            method,
            self.sensitivity,
            self.options,
            given,
            effective,
            use_t,
            self.target,
            self.seed,
            self.likelihood.lone_parameters,
        )


def read_params(value: Any, likelihood: Likelihood, argument: str) -> Array:
    """Return one number a parameter, from an array or a mapping by name."""
    names = likelihood.parameters.names
    if isinstance(value, dict | pd.Series) and set(value.keys()) == set(names):
        value = [value[name] for name in names]
    elif isinstance(value, dict) or (
        isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex)
    ):
        odd = set(value.keys()).symmetric_difference(names)
        raise ValueError(
            f"{argument} and the model's parameters differ in {listing(odd)}."
        )
    try:
        values = np.atleast_1d(np.array(value, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ValueError(
            f"{argument} must be {len(names)} finite numbers, for {listing(names, 8)}."
        )
    return values


def read_start(value: Any, likelihood: Likelihood) -> Array:
    start, parameters = (
        read_params(value, likelihood, "start_params"),
        likelihood.parameters,
    )
    inside = (start > parameters.lower) | (start == parameters.floor)
    outside = np.flatnonzero(~inside | (start >= parameters.upper))
    if outside.size:
        raise ValueError(
            f"start_params puts {listing(parameters.named(outside))} on or beyond the "
            "boundary of its range."
        )
    return start.clip(parameters.floor, parameters.ceiling)


def check_not_a_start(first: Any, likelihood: Likelihood) -> None:
    """In statsmodels the first argument of ``fit`` is ``start_params``."""
    if isinstance(first, pd.Series) and isinstance(first.index, pd.RangeIndex):
        first = first.to_numpy()
    try:
        read_start(first, likelihood)
    except ValueError:
        return
    terms = likelihood.terms.names
    if isinstance(first, dict | pd.Series):
        could_weigh = set(first.keys()) == set(terms)
    elif np.asarray(first).dtype == bool:
        return
    else:
        could_weigh = np.size(first) == len(terms)
    remedy = "Write fit(weights=...) or fit(start_params=...)."
    if not could_weigh:
        raise ValueError(
            f"The first argument of fit is weights, for the {len(terms)} terms, but "
            f"these values suit the parameters. {remedy}"
        )
    warn(
        f"There are {len(terms)} terms and as many parameters. The first argument of "
        f"fit is taken as weights, though in statsmodels it is not. {remedy}",
        DataWarning,
    )


def on_boundary(likelihood: Likelihood, fit: Estimate) -> Array:
    parameters = likelihood.parameters
    stopped = (fit.params <= parameters.floor) | (fit.params >= parameters.ceiling)
    return np.flatnonzero(stopped & ~fit.free)


def report_problems(likelihood: Likelihood, fit: Estimate) -> None:
    parameters, held = likelihood.parameters, on_boundary(likelihood, fit)
    uninformed = np.setdiff1d(np.flatnonzero(~fit.free), held)
    if uninformed.size:
        raise EstimationError(
            f"The parameter {listing(parameters.named(uninformed))} is not identified: "
            "no term carries information on it. Remove it, or the covariate that is "
            "zero wherever its response is observed."
        )
    if not fit.converged:
        warn(
            f"The fit did not converge in {fit.iterations} iterations, so its estimates "
            "and errors are not to be trusted. Raise maxiter or change start_params.",
            ConvergenceWarning,
        )
    if held.size:
        warn(
            f"The estimate of {listing(parameters.named(held))} (term "
            f"{listing(terms_touching(likelihood, held), 3)}) is on the boundary of its "
            "range, as when a pair's table has empty cells or there is no nugget. It is "
            "held there and has no standard error.",
            BoundaryWarning,
        )


def describe_lone_parameters(likelihood: Likelihood, record: FitRecord) -> str:
    return (
        f"The coefficient {listing(likelihood.parameters.named(record.lone))} rests on "
        "one unit or cluster, whose noise the fit cannot see, so its standard error is "
        "meaningless. Merge rare categories, or do not report it."
    )


def warn_of_lone_parameters(likelihood: Likelihood, record: FitRecord) -> None:
    if record.lone.size:
        warn(describe_lone_parameters(likelihood, record), DataWarning)
