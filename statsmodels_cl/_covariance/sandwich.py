"""Godambe's sandwich, inv(H) K inv(H), where K sums the units' score outer products.

The effective number of parameters is tr(inv(H) K); see Varin, Reid and Firth (2011).
"""

from dataclasses import dataclass

import numpy as np

from .._inference.model_based import under_model
from .._inference.variability import independent_groups
from .._likelihood import sums
from .._parallel import Runner
from .base import Estimator
from .factor import Covariance, square_root
from .inference import Inference

# Forming K loses twice the digits that solving with H does; at this pivot, eight.
_WELL_CONDITIONED = 1e-4


@dataclass(frozen=True)
class Sandwich(Estimator):
    name = "sandwich"
    runs_small = True

    def covariance(self, inference: Inference, runner: Runner) -> Covariance:
        return self.with_effective_params(inference, runner)[0]

    def with_effective_params(
        self, inference: Inference, runner: Runner
    ) -> tuple[Covariance, float]:
        fit = inference.estimate
        groups = independent_groups(inference.likelihood)
        scores = groups.total(
            sums.unit_scores(inference.likelihood, fit.params, fit.working)
        )
        solver = inference.solver
        counts = groups.counts
        if solver.smallest_pivot > _WELL_CONDITIONED:
            # A factor of K may have far fewer columns to solve for than there are units.
            scores = Covariance.from_deviations(scores, counts, groups.size).root
            counts = np.ones(scores.shape[1])
        trace = solver.solve_in_place(scores) @ counts
        covariance = Covariance.from_deviations(scores, counts, groups.size)
        return covariance, float(trace * fit.weights.max())

    def describe(self) -> str:
        return "Standard errors are from the sandwich (Godambe) covariance"


@dataclass(frozen=True)
class ModelSandwich(Sandwich):
    """For data without replicates: H and K are those of the fitted model."""

    def with_effective_params(
        self, inference: Inference, runner: Runner
    ) -> tuple[Covariance, float]:
        fit = inference.estimate
        found = under_model(inference.likelihood, fit)
        solver = inference.solver if inference.sensitivity == "opg" else found.solver
        half = solver.solve(found.variability)
        root = square_root(solver.solve(half.T))
        nobs = inference.likelihood.panel.nobs
        covariance = Covariance(root, nobs, simulation=found.simulation)
        return covariance, float(np.trace(half) * fit.weights.max())

    def describe(self) -> str:
        return (
            "There are no independent units, so the standard errors rest on the model: "
            "they are right only if its margin and its correlations are"
        )

    def describe_after_selection(self, covariance: Covariance, keeps_all: bool) -> str:
        return f"{self.describe()}. The terms were chosen on simulated data."
