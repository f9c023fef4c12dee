"""The estimate under a composition, with the checks that it is a real maximum."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .._checks import listing
from .._likelihood import sums
from .._likelihood.base import Form, Likelihood
from .._numerics import NEGLIGIBLE_SHARE
from .._parameters.base import DEPENDENCE, INFLATION, against_convention
from .._state.fields import UNSAVED, SavedFields
from .._typing import Array
from ..exceptions import EstimationError
from .linear import Solver, assemble, flattest_parameters, informed
from .newton import Maximum, Objective, Point, at_active_bound, newton, within_range
from .optimizers import minimize
from .reml import RemlObjective

# A parameter that the kept terms do not identify is estimated from the dropped ones, which
# get a tiny relative weight. The first serves if the kept terms say nothing about it, as
# with a dropped response's intercept. The second is needed if they identify it only in
# combination with others, and is the least that rounding does not lose.
NEGLIGIBLE_WEIGHT = 1e-24
IDENTIFYING_WEIGHT = 1e-6
_NEARBY_STEPS = 30  # a maximum that is next door takes far fewer
_CLEARLY_HIGHER = 1e-3  # in log-likelihood, so that rounding does not pick a maximum


@dataclass(frozen=True)
class Optimizer:
    method: str = "newton"
    maxiter: int | None = None
    callback: Callable[[Array], Any] | None = None
    progress: Callable[[float], None] | None = None  # is told the share that is done
    form: Form | None = None

    def in_form(self, form: Form, maxiter: int | None, is_last: bool) -> "Optimizer":
        """A form that is not the last gives way, if it is slow or as near as it can come."""

        def report(params: Array) -> None:
            if self.callback is not None:
                self.callback(form.leave(params))

        if self.method == "newton" and not is_last:
            maxiter = _NEARBY_STEPS if maxiter is None else min(maxiter, _NEARBY_STEPS)
        return replace(self, maxiter=maxiter, callback=report, form=form)

    def run(self, objective: Objective, point: Point, free: Array) -> Maximum:
        if self.method == "newton":
            climb = partial(newton, form=self.form)
            default = 200
        else:
            climb = partial(minimize, self.method)
            default = 1000 * int(free.sum())
        maxiter = default if self.maxiter is None else self.maxiter
        return climb(objective, point, free, maxiter, self.callback, self.progress)


NEWTON = Optimizer()


@dataclass(frozen=True)
class Estimate(SavedFields):
    params: Array
    weights: Array  # as given
    working: Array  # scaled to a largest of 1; tiny for dropped terms that are needed
    free: Array  # false for a parameter on its boundary or without information
    term_values: Array  # of the kept terms
    converged: bool
    iterations: int
    reml_term: float | None = None  # what REML adds to the terms' log-likelihood
    # Of every term, if the fit has them at hand.
    totals: sums.Totals | None = field(default=None, metadata=UNSAVED)

    @property
    def llf(self) -> float:
        return float(self.weights @ self.term_values) + (self.reml_term or 0.0)

    @property
    def is_reml(self) -> bool:
        return self.reml_term is not None

    @property
    def is_signed(self) -> bool:
        """Whether some term has a negative weight."""
        return bool((self.weights < 0).any())


class _Unidentified(EstimationError):
    """The terms inform some parameters only in combination."""


def estimate(
    likelihood: Likelihood,
    weights: Array,
    start: Array | None = None,
    optimizer: Optimizer = NEWTON,
    reml: bool = False,
) -> Estimate:
    """Maximise the weighted sum of the terms or, if `reml`, the restricted likelihood.

    With negative weights the sum may rise without end far from the truth, so the
    estimate is the local maximum next to the fit with their absolute values.
    """
    starts = _own_starts(likelihood) if start is None else [start]
    objective = (RemlObjective if reml else Objective)(likelihood, weights)
    try:
        if (weights >= 0).all() and start is None:
            return _with_spare_starts(objective, starts, optimizer)
        if (weights >= 0).all():
            return _highest_maximum(objective, starts, optimizer)
        return _signed_maximum(likelihood, weights, starts, optimizer)
    except _Unidentified as error:
        raise EstimationError(*error.args) from None


def _own_starts(likelihood: Likelihood) -> list[Array]:
    """Where a few units can bring the start near the maximum, fit those first."""
    pilot = likelihood.terms.pilot(likelihood.panel)
    if pilot is not None:
        with suppress(EstimationError):
            objective = Objective(likelihood, np.ones(len(likelihood.terms)), pilot)
            optimizer = Optimizer(maxiter=_NEARBY_STEPS)
            fit = _with_spare_starts(objective, [likelihood.start], optimizer)
            if fit.converged:
                return [fit.params]
    return likelihood.starts


def oriented(likelihood: Likelihood, fit: Estimate) -> Estimate:
    """Give the estimate its conventional signs and angles, as far as the constraints allow.

    Refits are left as they end, on the side of the estimate that they start from.
    """
    parameter_map = likelihood.map
    reported = parameter_map.expand(fit.params)
    usual = likelihood.unrestricted.conventional(reported)
    if not np.array_equal(usual, reported) and parameter_map.satisfies(usual):
        return replace(fit, params=parameter_map.reduce(usual), totals=None)
    reflections = against_convention(likelihood.unrestricted.symmetries, reported)
    # A constraint between two factors may let them turn only together.
    for chosen in (
        [reflections, *([each] for each in reflections)] if reflections else []
    ):
        turned = reported.copy()
        for positions in chosen:
            turned[positions] *= -1
        if parameter_map.satisfies(turned):
            params = parameter_map.reduce(turned)
            return oriented(likelihood, replace(fit, params=params, totals=None))
    return fit


def _with_spare_starts(
    objective: Objective, starts: list[Array], optimizer: Optimizer
) -> Estimate:
    """From a poor start, one part of a sum can crowd out another that the maximum has."""
    try:
        return _highest_maximum(objective, starts, optimizer)
    except EstimationError:
        for start in objective.likelihood.spare_starts():
            with suppress(EstimationError):
                if (fit := _maximum(objective, start, optimizer)).converged:
                    return fit
        raise


def _highest_maximum(
    objective: Objective, starts: list[Array], optimizer: Optimizer
) -> Estimate:
    """Maximise from each start, and return the highest maximum.

    A failure from the first start is raised, since the other starts are less promising
    and may end far below it.
    """
    best = _maximum(objective, starts[0], optimizer)
    for start in starts[1:]:
        with suppress(EstimationError):
            fit = _maximum(objective, start, optimizer)
            if fit.llf > best.llf + _CLEARLY_HIGHER * objective.weights.max():
                best = fit
    return best


def _signed_maximum(
    likelihood: Likelihood, weights: Array, starts: list[Array], optimizer: Optimizer
) -> Estimate:
    """Find the local maximum next to the fit with the weights' absolute values."""
    plain = Optimizer(progress=optimizer.progress)
    unsigned = _highest_maximum(Objective(likelihood, np.abs(weights)), starts, plain)
    if optimizer.method == "newton" and optimizer.maxiter is None:
        optimizer = replace(optimizer, maxiter=_NEARBY_STEPS)
    with suppress(EstimationError):
        fit = _maximum(Objective(likelihood, weights), unsigned.params, optimizer)
        # The margin keeps rounding from deciding where the weights cancel exactly.
        reduced = fit.working - NEGLIGIBLE_SHARE * np.abs(fit.working)
        information = Objective(likelihood, reduced).at(fit.params).information
        interior = fit.free[unsigned.free].all()
        if interior and Solver(information, fit.free).is_positive_definite:
            return fit
    negative = [likelihood.terms.names[m] for m in np.flatnonzero(weights < 0)]
    raise EstimationError(
        f"With the negative weight of the term {listing(negative)}, the total "
        "information is not positive definite, so there is no maximum. Bring the "
        "negative weights nearer zero."
    )


def _maximum(objective: Objective, start: Array, optimizer: Optimizer) -> Estimate:
    """Maximise from one start.

    Parameters that the kept terms do not identify are then estimated from the dropped
    terms, with as little effect on the others as possible.
    """
    likelihood = objective.likelihood
    weights = objective.weights
    relative = weights / weights.max()
    dropped = weights == 0
    unsettled = np.ones(len(start), bool)
    try:
        if dropped.any() and likelihood.needs_every_term:
            raise _Unidentified
        found, settled, free = _climb(
            replace(objective, weights=relative), start, unsettled, optimizer
        )
        working = relative
        params = found.point.params
        converged = found.converged
        totals = None if dropped.any() else found.point.totals
        if dropped.any() and not settled.all():
            rest, _, also = _climb(
                Objective(likelihood, dropped * 1.0), params, ~settled, optimizer
            )
            working = with_tiny_weights(relative, NEGLIGIBLE_WEIGHT)
            params = rest.point.params
            converged = converged and rest.converged
            free = free | also
            if not np.isin(likelihood.index[~dropped], np.flatnonzero(~settled)).any():
                totals = found.point.totals + rest.point.totals
    except _Unidentified:
        if not dropped.any():
            raise
        params = start
        for size in np.geomspace(0.1, IDENTIFYING_WEIGHT, 6):
            working = with_tiny_weights(relative, size)
            found, _, free = _climb(
                Objective(likelihood, working), params, unsettled, optimizer
            )
            params = found.point.params
            converged = found.converged
            totals = found.point.totals
            if not converged:
                break
    values = np.where(dropped, 0, found.point.totals.value)
    reml_term = None
    if isinstance(objective, RemlObjective):
        reml_term = float(found.point.value * weights.max() - weights @ values)
    return Estimate(
        params,
        weights,
        working,
        free,
        values,
        converged,
        found.iterations,
        reml_term,
        totals,
    )


def scale_candidates(values: Array, candidates: Array) -> Array:
    """Multiply the model's positive weights by `values`; the others stay zero."""
    weights = candidates.copy()
    weights[candidates > 0] *= values
    return weights


def with_tiny_weights(weights: Array, size: float) -> Array:
    """Give the dropped terms `size` times the weight that is nearest zero."""
    kept = weights != 0
    return np.where(kept, weights, size * np.abs(weights[kept]).min())


def needs_dropped_terms(working: Array) -> bool:
    """Whether the kept terms identify some parameters only in combination."""
    sizes = np.abs(working) / working.max()
    return bool(
        ((sizes > 2 * NEGLIGIBLE_WEIGHT) & (sizes < 2 * IDENTIFYING_WEIGHT)).any()
    )


def _climb(
    objective: Objective, start: Array, allowed: Array, optimizer: Optimizer
) -> tuple[Maximum, Array, Array]:
    """Maximise over the `allowed` parameters, holding any that run to a boundary.

    Returns the maximum, a mask of the parameters on which the terms have information,
    and a mask of those among them that are not on a boundary.
    """
    likelihood = objective.likelihood
    parameters = likelihood.parameters
    if forms := list(likelihood.forms(np.zeros(len(start), bool))):
        return _climb_forms(objective, forms, start, allowed, optimizer)
    point = objective.start_at(start)
    settled = allowed & informed(point.information)
    free = allowed.copy()
    while True:
        found = optimizer.run(objective, point, free)
        point = found.point
        settled |= allowed & informed(point.information)
        # Past a certain correlation the likelihood may be flat to machine precision.
        gone_flat = free & settled & ~informed(point.information)
        runaway = np.union1d(found.runaway, np.flatnonzero(gone_flat))
        bounded = runaway[np.isfinite(parameters.ceiling[runaway])]
        if not bounded.size:
            break
        params = point.params.copy()
        middle = (parameters.floor[bounded] + parameters.ceiling[bounded]) / 2
        params[bounded] = np.where(
            params[bounded] > middle,
            parameters.ceiling[bounded],
            parameters.floor[bounded],
        )
        at_boundary = objective.at(params)
        if not at_boundary.value > point.value - 0.01:
            break  # flat where it is, as a power of rho is at zero
        free[bounded] = False
        point = at_boundary
    free &= settled & ~at_active_bound(parameters, point)
    _refuse_infinite_likelihood(likelihood, point.params, settled & ~free)
    likelihood.check_estimate(point.params)
    if runaway.size:
        _check_identified(objective, objective.at(start), free, converged=False)
        raise EstimationError(_runaway_message(likelihood, runaway))
    _check_identified(objective, point, free, found.converged)
    return found, settled, free


def _climb_forms(
    objective: Objective,
    forms: list[Form],
    start: Array,
    allowed: Array,
    optimizer: Optimizer,
) -> tuple[Maximum, Array, Array]:
    """As `_climb`, where the steps are taken in other coordinates."""
    likelihood = objective.likelihood
    params = start
    iterations = 0
    for form in forms:
        own = replace(objective, likelihood=form.likelihood)
        point = own.start_at(form.enter(params))
        left = None if optimizer.maxiter is None else optimizer.maxiter - iterations
        found = optimizer.in_form(form, left, form is forms[-1]).run(
            own, point, allowed
        )
        iterations += found.iterations
        reached = found.point.params
        ranges = form.likelihood.parameters.ranges
        params = form.leave(within_range(reached, reached + found.last_step, ranges))
        if form.is_exact and found.converged:
            break
    likelihood.check_estimate(params)
    point = objective.start_at(params)
    is_held = allowed & likelihood.are_at_limit(params)
    if (is_released := is_held & likelihood.are_smooth_at_limit(params)).any():
        moving = (allowed & ~is_held & informed(point.information)) | is_released
        if Solver(point.information, moving).is_positive_definite:
            is_held &= ~is_released
    settled = is_held | (allowed & informed(point.information))
    free = settled & ~is_held
    runaway = found.runaway[~is_held[found.runaway]]
    if runaway.size:
        raise EstimationError(_runaway_message(likelihood, runaway))
    _check_identified(objective, point, free, found.converged)
    return Maximum(point, found.converged, iterations), settled, free


def terms_touching(likelihood: Likelihood, positions: Array) -> list[str]:
    """Return the names of the terms that depend on any of these parameters."""
    touching = np.isin(likelihood.index, positions).any(axis=1)
    return [likelihood.terms.names[m] for m in np.flatnonzero(touching)]


def _refuse_infinite_likelihood(
    likelihood: Likelihood, params: Array, held: Array
) -> None:
    parameters = likelihood.parameters
    is_extreme = (parameters.upper == 1) & (np.abs(params) > 1 - 1e-6)
    extreme = np.flatnonzero(held & is_extreme)
    # One part's correlation may reach 1 while the others keep the rows apart.
    if (
        likelihood.unbounded_at_boundary
        and extreme.size
        and len(likelihood.kernel._leaves) < 2
    ):
        raise EstimationError(
            f"The correlation {listing(parameters.named(extreme))} of the term "
            f"{listing(terms_touching(likelihood, extreme))} reaches the boundary: one "
            "response is identical to, or an exact function of, another. Remove one."
        )


def _runaway_message(likelihood: Likelihood, runaway: Array) -> str:
    parameters = likelihood.parameters
    names = listing(parameters.named(runaway))
    terms = listing(terms_touching(likelihood, runaway), 3)
    if (is_inflation := parameters.roles[runaway] == INFLATION).any():
        return (
            f"The estimate of {listing(parameters.named(runaway[is_inflation]))} runs off to "
            "infinity: in some or all rows the data show no extra zeros, or nothing else. "
            "Simplify the formula of ZeroInflated, or use the count's margin by itself."
        )
    is_dependence = parameters.roles[runaway] == DEPENDENCE
    if (np.isfinite(parameters.lower[runaway]) | is_dependence).all():
        return (
            f"The estimate of {names} (term {terms}) runs to the boundary of its range, or to "
            "where the likelihood is flat. The data show no such structure; choose a simpler one."
        )
    return (
        f"The estimate of {names} (term {terms}) runs off to infinity. This is perfect "
        "separation: a covariate or neighbour predicts some responses without error. "
        "Remove it, or merge rare levels."
    )


def _check_identified(
    objective: Objective, point: Point, free: Array, converged: bool
) -> None:
    likelihood = objective.likelihood
    matrix = point.information
    pivot = Solver(matrix, free).smallest_pivot
    if pivot > 1e-5:
        return
    # One case has one score, and so no outer products to look at.
    is_one_case = likelihood.n_cases == 1
    if is_one_case and pivot > 1e-13:
        return
    if not is_one_case and (pivot > 1e-13 or not converged):
        # Score outer products are exactly singular where the Hessian is only nearly so.
        outer = sums.totals(likelihood, point.params, objective.weights != 0, "opg")
        matrix = assemble(
            likelihood.index, outer.information, objective.weights, len(free)
        )
        if Solver(matrix, free).smallest_pivot > 1e-13:
            return
    names = likelihood.parameters.named(flattest_parameters(matrix, free))
    raise _Unidentified(
        f"The parameters {listing(names, 8)} are not identified: the terms determine "
        "only a combination of them. Remove a collinear covariate, choose a simpler "
        "structure, or add terms or units."
    )
