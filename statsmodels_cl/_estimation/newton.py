"""Maximise a weighted sum of terms by safeguarded Newton steps.

With the gradient s and minus the Hessian H, a step is theta + t inv(H) s. Where H is
not positive definite a multiple of its diagonal is added, and t is halved from 1
until the sum does not fall. A parameter that presses against a bound is held. The
steps end when the Newton decrement s' inv(H) s is small. See Nocedal and Wright
(2006), Numerical Optimization, sections 3.4 and 16.7.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._likelihood import sums
from .._likelihood.base import NOISY_GAIN, Form, Likelihood
from .._parameters.base import DEPENDENCE, Parameters
from .._typing import Array
from ..exceptions import EstimationError
from .linear import Solver, assemble, damped_solver, dense, informed
from .semidefinite import semidefinite_step

# The Newton decrement is about the squared distance to the maximum, in standard
# errors, so these do not depend on units of measurement.
_CONVERGED = 1e-9
_NEARLY = 1e-5
_NOTHING_LEFT = 1e-16
_STALLING = 0.9  # a decrement that keeps this share of its size has met rounding
_SAME_CURVATURE = 1.0  # a step with a smaller decrement hardly changes the Hessian
_LONGEST_SHARE = 0.9  # of the way to an open end of a range
_MOST_HALVINGS = 35
_USUAL_STEPS = 10
_LONGEST_IN_LOGS = 0.75  # towards a maximum at zero, each such step would be 1
# So near the maximum, rounding can hide a real gain of about this much.
_HIDDEN_GAIN = 1e-4
_HIDDEN_SHARE = 1e-12
# A last step is on its way to infinity if it is this long, relative to the parameter,
# and leaves less than this share of the curvature.
_STILL_MOVING = 1e-5
FLATTENING = 0.8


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
    units: Array | None = None  # those that are summed, unless all

    def at(self, params: Array) -> Point:
        likelihood = self.likelihood
        weights = self.weights
        totals = sums.totals(likelihood, params, weights != 0, units=self.units)
        with np.errstate(all="ignore"):
            gradient = totals.gradient * weights[:, None]
            return Point(
                params,
                float(weights @ totals.value),
                sums.add_up(likelihood.index, gradient, len(params)),
                assemble(likelihood.index, totals.information, weights, len(params)),
                totals,
            )

    def value(self, params: Array) -> float:
        weights = self.weights
        values = sums.term_values(self.likelihood, params, weights != 0, self.units)
        return float(weights @ values)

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
    last_step: Array | float = 0.0  # that is still to be taken


def at_active_bound(parameters: Parameters, point: Point) -> Array:
    """Mark the parameters that press against their floor or ceiling."""
    params = point.params
    gradient = point.gradient
    return ((params <= parameters.floor) & (gradient <= 0)) | (
        (params >= parameters.ceiling) & (gradient >= 0)
    )


def within_range(current: Array, proposal: Array, ranges: Array) -> Array:
    """Go only part of the way to an open end, and stop at a floor or ceiling."""
    lower, upper, floor, ceiling = ranges
    stay = (1 - _LONGEST_SHARE) * current
    low = np.where(
        floor == lower, floor, np.maximum(stay + _LONGEST_SHARE * lower, floor)
    )
    high = np.minimum(stay + _LONGEST_SHARE * upper, ceiling)
    return np.clip(proposal, np.minimum(low, current), np.maximum(high, current))


def newton(
    objective: Objective,
    point: Point,
    free: Array,
    maxiter: int,
    callback: Callable[[Array], Any] | None = None,
    progress: Callable[[float], None] | None = None,
    form: Form | None = None,
) -> Maximum:
    """Take Newton steps from `point` in the `free` parameters, until they converge.

    In a `form` they end early, with a last step that is left to the caller, who has to
    evaluate it anyway.
    """
    parameters = objective.likelihood.parameters
    origin = point.params
    is_exact = form is None or form.is_exact
    before = point
    previous = np.inf
    largest = 1.0
    iteration = 0
    while True:
        moving = (
            free & informed(point.information) & ~at_active_bound(parameters, point)
        )
        information = point.information
        if form and form.has_rough_hessian and previous < _SAME_CURVATURE:
            information = _with_secant(before, point)
        if form and form.semidefinite:
            step = semidefinite_step(
                information, point.gradient, point.params, moving, form.semidefinite
            )
        else:
            step = damped_solver(information, moving)[0].solve(point.gradient)
        # Only the part of the step that survives rounding counts.
        decrement = abs(point.gradient @ ((point.params + step) - point.params))
        stalled = _NEARLY > decrement > _STALLING * previous
        done = decrement < _CONVERGED or stalled
        previous = decrement
        largest = max(largest, decrement)
        if progress is not None:
            progress(_share_of_the_way(largest, decrement))
        is_enough = form and iteration < maxiter and decrement < form.enough
        # Where the curvature still falls, one more step would not reach the maximum.
        if is_enough and not (is_exact and _runaway(before, point, origin).size):
            return Maximum(point, True, iteration, last_step=step)
        if iteration == maxiter or decrement < _NOTHING_LEFT:
            return Maximum(point, done, iteration)
        if not objective.likelihood.panel.has_replicates:
            step = _step_in_logs(parameters, point, moving, step)
        noise = form.noisy_gain if form else NOISY_GAIN
        reached = _line_search(objective, point, step, decrement < _NEARLY, noise)
        if reached is None:
            return Maximum(point, decrement < _NEARLY, iteration)
        kept = objective.weights != 0
        is_slow = iteration >= _USUAL_STEPS
        if cause := objective.likelihood.dead_end(reached.params, kept, is_slow):
            raise EstimationError(cause)  # from here the fit would only creep
        if callback is not None:
            callback(reached.params.copy())
        if done:
            if form:
                point = _without_shrinking_roots(parameters, point, reached)
            return Maximum(
                reached, True, iteration + 1, _runaway(point, reached, origin)
            )
        before, point = point, reached
        iteration += 1


def _with_secant(before: Point, after: Point) -> Array:
    """Give the information the curvature that the last step met, by the update of BFGS."""
    information = dense(after.information)
    step = after.params - before.params
    met = before.gradient - after.gradient
    expected = information @ step
    if min(met @ step, expected @ step) <= 0:
        return information
    gained, lost = (np.outer(own, own) / (own @ step) for own in (met, expected))
    return information + gained - lost


def _step_in_logs(
    parameters: Parameters, point: Point, moving: Array, plain: Array
) -> Array:
    """Return Newton's step with the positive parameters on the log scale, if it is short.

    One field tells little but the ratios of its scale, range and nugget. That ridge is
    narrow, and straight only in the logarithms. A long step may be on its way to zero,
    which only the `plain` one can reach.
    """
    positive = np.flatnonzero(moving & (parameters.lower == 0) & (point.params > 0))
    sizes = point.params[positive]
    information = dense(point.information).copy()
    information[positive, positive] -= point.gradient[positive] / sizes
    solver = Solver(information, moving)
    if not solver.is_positive_definite:
        return plain
    step = solver.solve(point.gradient)
    in_logs = step[positive] / sizes
    if (np.abs(in_logs) > _LONGEST_IN_LOGS).any():
        return plain
    step[positive] = sizes * np.expm1(in_logs)
    return step


def _share_of_the_way(largest: float, decrement: float) -> float:
    """How far the decrement has fallen towards convergence, on the log scale."""
    fallen = np.log(largest / max(decrement, _CONVERGED)) / np.log(largest / _CONVERGED)
    return float(fallen) if np.isfinite(fallen) else 0.0


def _line_search(
    objective: Objective, point: Point, step: Array, trusted: bool, noise: float
) -> Point | None:
    """Halve the step until the objective does not fall; None if it always does.

    Near the maximum the step is `trusted`, and a fall within rounding error is
    accepted.
    """
    likelihood = objective.likelihood
    ranges = likelihood.parameters.ranges
    slack = _HIDDEN_GAIN + _HIDDEN_SHARE * abs(point.value) if trusted else 0.0
    for halvings in range(_MOST_HALVINGS):
        params = within_range(point.params, point.params + step / 2**halvings, ranges)
        if not likelihood.has_correlations(params, objective.weights != 0):
            continue  # this saves a pass over the data
        trial = objective.at(params)
        if trial.is_finite and (
            trial.value >= point.value - slack or _has_levelled_off(point, trial, noise)
        ):
            return trial
    return None


def _has_levelled_off(before: Point, after: Point, noise: float) -> bool:
    """Whether a short step has halved the slope, which shows a gain that noise hides."""
    step = after.params - before.params
    slope = before.gradient @ step
    is_short = max(slope, before.value - after.value) < noise
    return bool(is_short and abs(after.gradient @ step) < slope / 2)


def _without_shrinking_roots(
    parameters: Parameters, before: Point, after: Point
) -> Point:
    """The root of a variance can flatten on its way to zero too, which is a true maximum."""
    shrinks = np.abs(after.params) < np.abs(before.params)
    is_left_out = shrinks & (parameters.roles == DEPENDENCE)
    return replace(before, params=np.where(is_left_out, after.params, before.params))


def _runaway(before: Point, after: Point, origin: Array) -> Array:
    """Return the parameters that are on their way to infinity.

    At a true maximum the last step is tiny and leaves the curvature as it was. Under
    separation it is still long, and the curvature keeps falling.
    """
    step = after.params - before.params
    old, new = (step @ (point.information @ step) for point in (before, after))
    travelled = np.abs(after.params) + np.abs(origin)
    still_moving = np.abs(step) > _STILL_MOVING * travelled
    return np.flatnonzero(still_moving & (new < FLATTENING * old))
