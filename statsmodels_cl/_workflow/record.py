"""All that results know of a fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._covariance import estimator_from_state
from .._covariance.base import Estimator
from .._covariance.factor import Covariance
from .._covariance.inference import Inference
from .._estimation.fit import Estimate
from .._likelihood.base import Likelihood
from .._typing import Array, State
from .problem import Problem


@dataclass(frozen=True)
class Counts:
    """What is remembered of the data's size once the data are gone."""

    nobs: int
    independent: int
    dropped: int

    @classmethod
    def of(cls, problem: Problem, fit: Estimate) -> "Counts":
        """Count the units that enter a term with weight."""
        dataset = problem.spec.dataset
        counted = problem.on_data.units_in(fit.weights != 0, fit.params)
        nobs = int(problem.panel.copies[counted].sum())
        clusters = problem.panel.cluster
        independent = nobs if clusters is None else len(np.unique(clusters[counted]))
        by_row = counted[dataset.layout.unit] if dataset.layout.is_long else counted
        return cls(nobs, independent, dataset.n_dropped + int((~by_row).sum()))


@dataclass(frozen=True, eq=False)
class FitRecord:
    """The fields are about the free parameters, and the properties about all."""

    problem: Problem
    estimate: Estimate
    method: str
    sensitivity: str
    estimator: Estimator
    covariance: Covariance
    effective_params: float | None  # None until first needed
    use_t: bool
    target: Array  # may be empty
    seed: int  # of the groups that a delete-k jackknife leaves out
    lone: Array  # the coefficients that one unit or cluster determines
    counts: Counts
    all_terms: Estimate | None = None  # after a selection, the fit that it started from
    srmr: float | None = None  # of a factor model, once needed; NaN if it has none

    @classmethod
    def of(
        cls,
        problem: Problem,
        inference: Inference,
        estimator: Estimator,
        covariance: Covariance,
        use_t: bool | None,
    ) -> "FitRecord":
        return cls(
            problem=problem,
            estimate=inference.estimate,
            method="newton",
            sensitivity=inference.sensitivity,
            estimator=estimator,
            covariance=covariance,
            effective_params=None,
            use_t=estimator.uses_t if use_t is None else use_t,
            target=inference.target,
            seed=inference.seed,
            lone=problem.likelihood.lone_parameters,
            counts=Counts.of(problem, inference.estimate),
        )

    def inference(self, likelihood: Likelihood, fit: Estimate) -> Inference:
        """On this or another fit of the model, with the same groups and target."""
        spec = self.problem.spec
        grouping = self.estimator.grouping
        return Inference(
            likelihood,
            fit,
            self.sensitivity,
            spec.weights,
            spec.bind,
            grouping,
            self.seed,
            self.target,
        )

    @property
    def params(self) -> Array:
        return self.problem.map.expand(self.estimate.params)

    @property
    def root(self) -> Array:
        """A factor of the covariance."""
        return self.problem.map.expand_changes(self.covariance.root)

    @property
    def marginal_root(self) -> Array:
        """A narrower factor, for what does not depend on the correlations."""
        root = self.root
        of_structure = self.problem.likelihood.unrestricted.of_structure
        others = np.delete(np.arange(len(root)), of_structure)
        triangle = np.asarray(np.linalg.qr(root[others].T, mode="r"))
        narrow = np.zeros((len(root), len(triangle)))
        narrow[others] = triangle.T
        return narrow

    @property
    def is_held(self) -> Array:
        """On its boundary, and so without a standard error."""
        return self.problem.map.depends_on(~self.estimate.free)

    @property
    def errors(self) -> Array:
        root = self.root
        variances = np.einsum("pr,pr->p", root, root)
        return np.where(self.is_held, np.nan, np.sqrt(variances))

    @property
    def target_names(self) -> list[str]:
        return self.problem.likelihood.parameters.named(self.target)

    @property
    def df_resid(self) -> int:
        used = 1 if self.estimator.grouping.size > 1 else self.problem.n_mean_params
        df = self.covariance.n_groups - used
        return max(min(df, self.covariance.most_df or df), 1)

    @property
    def df(self) -> int | None:
        """Of t, or None for the normal."""
        return self.df_resid if self.use_t else None

    @property
    def was_selected(self) -> bool:
        """Whether the weights were chosen, and are not simply the model's."""
        start = self.all_terms
        return start is not None and not np.array_equal(
            start.weights, self.estimate.weights
        )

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
                "sensitivity": self.sensitivity,
                "effective_params": self.effective_params,
                "use_t": self.use_t,
                "target": self.target,
                "seed": self.seed,
                "lone": self.lone,
                "srmr": self.srmr,
            },
            "counts": {
                "nobs": self.counts.nobs,
                "independent": self.counts.independent,
                "dropped": self.counts.dropped,
            },
        }

    @classmethod
    def from_state(cls, state: State, problem: Problem) -> "FitRecord":
        record = state["record"]
        counts = state["counts"]
        return cls(
            problem=problem,
            estimate=Estimate.from_state(state["estimate"]),
            method=record["method"],
            sensitivity=record["sensitivity"],
            estimator=estimator_from_state(state["options"]),
            covariance=Covariance.from_state(state["covariance"]),
            effective_params=record["effective_params"],
            use_t=record["use_t"],
            target=record["target"],
            seed=record["seed"],
            lone=record["lone"],
            counts=Counts(counts["nobs"], counts["independent"], counts["dropped"]),
            srmr=record["srmr"],
        )
