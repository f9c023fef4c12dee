"""Maximise a weighted sum of terms by safeguarded Newton steps."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._typing import Array
from ..exceptions import EstimationError
from ..likelihood import sums
from ..likelihood.base import Likelihood
from ..likelihood.parameters import Parameters
from .linear import assemble, damped_solver, informed

# The Newton decrement is about the squared distance to the maximum, in standard
# errors, so these do not depend on units of measurement.
_CONVERGED = 1e-9
_NEARLY = 1e-5


@dataclass(frozen=True)
class Point:
    """The objective and its derivatives at `params`."""

    params: Array
    value: float
    gradient: Array
    information: Any
    totals: sums.Totals

    @property
    def is_finite(self) -> bool:
        return bool(
            np.isfinite(self.value + self.information.sum() + self.gradient.sum())
        )


@dataclass(frozen=True)
class Objective:
    likelihood: Likelihood
    weights: Array

    def at(self, params: Array) -> Point:
        likelihood, weights = self.likelihood, self.weights
        totals = sums.totals(likelihood, params, weights != 0)
        with np.errstate(all="ignore"):
            gradient = totals.gradient * weights[:, None]
            return Point(
                params,
                float(weights @ totals.value),
                sums.add_up(likelihood.index, gradient, len(params)),
                assemble(likelihood.index, totals.information, weights, len(params)),
                totals,
            )

    def start_at(self, params: Array) -> Point:
        point = self.at(params)
        if not point.is_finite:
            self.likelihood.explain(params)
            totals = point.totals
            broken = ~np.isfinite(totals.value + totals.information.sum(axis=(1, 2)))
            raise EstimationError(
                f"The term {self.likelihood.terms.names[broken.argmax()]!r} or its "
                "derivatives are NaN or infinite at the starting values. Give "
                "start_params inside the parameter space."
            )
        return point


@dataclass(frozen=True)
class Maximum:
    point: Point
    converged: bool
    iterations: int
    # Parameters along which the objective still rises, ever more slowly.
    runaway: Array = field(default_factory=lambda: np.empty(0, int))


def blocked(parameters: Parameters, point: Point) -> Array:
    """Mark the parameters that press against their floor or ceiling."""
    params, gradient = point.params, point.gradient
    return ((params <= parameters.floor) & (gradient <= 0)) | (
        (params >= parameters.ceiling) & (gradient >= 0)
    )


def within_range(current: Array, proposal: Array, ranges: Array) -> Array:
    """Go at most most of the way to an open end, and stop at a floor or ceiling."""
    lower, upper, floor, ceiling = ranges
    low = np.where(
        floor == lower, floor, np.maximum(0.1 * current + 0.9 * lower, floor)
    )
    high = np.minimum(0.1 * current + 0.9 * upper, ceiling)
    return np.clip(proposal, np.minimum(low, current), np.maximum(high, current))


def newton(
    objective: Objective,
    point: Point,
    free: Array,
    maxiter: int,
    callback: Callable[[Array], Any] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Maximum:
    parameters, origin = objective.likelihood.parameters, point.params
    previous = np.inf
    largest = 1.0
    iteration = 0
    while True:
        moving = free & informed(point.information) & ~blocked(parameters, point)
        step = damped_solver(point.information, moving)[0].solve(point.gradient)
        # Only the part of the step that survives rounding counts.
        decrement = abs(point.gradient @ ((point.params + step) - point.params))
        stalled = _NEARLY > decrement > 0.9 * previous
        done, previous = decrement < _CONVERGED or stalled, decrement
        largest = max(largest, decrement)
        if progress is not None:
            progress(_share_of_the_way(largest, decrement))
        if iteration == maxiter or decrement < 1e-22:
            return Maximum(point, done, iteration)
        reached = _line_search(objective, point, step, trusted=decrement < _NEARLY)
        if reached is None:
            return Maximum(point, decrement < _NEARLY, iteration)
        if callback is not None:
            callback(reached.params.copy())
        if done:
            return Maximum(
                reached, True, iteration + 1, _runaway(point, reached, origin)
            )
        point, iteration = reached, iteration + 1


def _share_of_the_way(largest: float, decrement: float) -> float:
    """How far the decrement has fallen towards convergence, on the log scale."""
    fallen = np.log(largest / max(decrement, _CONVERGED))
    return float(np.nan_to_num(fallen / np.log(largest / _CONVERGED)))


def _line_search(
    objective: Objective, point: Point, step: Array, trusted: bool
) -> Point | None:
    ranges = objective.likelihood.parameters.ranges
    # So near the maximum, rounding can hide a real gain.
    slack = 1e-4 + 1e-12 * abs(point.value) if trusted else 0.0
    for halvings in range(35):
        params = within_range(point.params, point.params + step / 2**halvings, ranges)
        trial = objective.at(params)
        if trial.is_finite and trial.value >= point.value - slack:
            return trial
    return None


def _runaway(before: Point, after: Point, origin: Array) -> Array:
    """At a true maximum the last, tiny step leaves the curvature as it was."""
    step = after.params - before.params
    old, new = (step @ (point.information @ step) for point in (before, after))
    travelled = np.abs(after.params) + np.abs(origin)
    return np.flatnonzero((np.abs(step) > 1e-5 * travelled) & (new < 0.8 * old))
