"""Godambe's sandwich, inv(H) K inv(H), where K sums the units' score outer products.

The effective number of parameters is tr(inv(H) K); see Varin, Reid and Firth (2011).
"""

from dataclasses import dataclass

import numpy as np

from .._inference.variability import independent_groups
from .._likelihood import sums
from .._parallel import Runner
from .base import Estimator
from .factor import Covariance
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
        scores = groups.deviations(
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
