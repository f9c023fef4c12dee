"""Each group's effect on the estimate, under the composition chosen without it."""

from dataclasses import replace

import numpy as np

from .._checks import warn
from .._covariance.deletion import Deletion
from .._covariance.inference import HeldOut
from .._estimation.fit import (
    IDENTIFYING_WEIGHT,
    NEGLIGIBLE_WEIGHT,
    estimate,
    scale_candidates,
    with_tiny_weights,
)
from .._inference.influence import (
    Expansion,
    Groups,
    positive_solver,
    profile_directions,
)
from .._numerics import NEGLIGIBLE_SHARE
from .._parallel import is_worth_threads, threaded
from .._typing import Array
from ..exceptions import ConvergenceWarning, EstimationError
from .sampler.folds import Folds

# One Newton step is trusted if it goes no more than this part of the way to a bound.
_SHORT_STEP = 0.3


def held_out_effects(
    final: Deletion,
    candidates: Array,
    groups: Groups,
    folds: Folds,
    bias: Array,
    strict: bool,
) -> HeldOut:
    """Each group's jackknife effect under the composition chosen without it.

    `candidates` are the model's weights, which the folds' compositions multiply, and
    `bias` is that of the target. Unless `strict`, the `final` composition stands in for
    one that has no fit.
    """
    # A group's column is then in one piece, and quick to write.
    deviations = np.empty((len(final.expansion.params), groups.size + 1), order="F")
    effects = deviations[:, :-1]
    directions, basis = profile_directions(final.solver, final.target)
    deviations[:, -1] = directions @ np.linalg.solve(basis, bias)
    # Each fold's first twin; np.unique is slow on rows that are so long.
    twin = np.array(
        [(folds.weights == own).all(axis=1).argmax() for own in folds.weights]
    )

    def fill(k: int) -> bool:
        """Write the effects of fold `k` and its twins; false if `final` stood in."""
        weights = scale_candidates(folds.weights[k], candidates / candidates.max())
        held_out = twin[folds.fold] == k
        rows = np.flatnonzero(
            held_out if groups.labels is None else held_out[groups.labels]
        )
        try:
            deletion = _near_optimum(final, weights)
        except EstimationError:
            if strict:
                raise
            deletion = final
        effects[:, held_out] = deletion.effects(groups, rows)
        return deletion is not final

    is_safe = not final.expansion.likelihood.has_user_code
    is_large = is_worth_threads(effects.size)
    if not all(list(threaded(fill, list(np.unique(twin)), is_safe and is_large))):
        warn(
            "The terms chosen without one fold have no finite, converged estimate. "
            "The final composition stands in, so the errors may be too small.",
            ConvergenceWarning,
        )
    squares = effects[final.target] ** 2
    relative = squares / squares.mean(axis=1, keepdims=True)
    return HeldOut(deviations, np.round(2 * groups.size / relative.var(axis=1).clip(2)))


def _near_optimum(final: Deletion, weights: Array) -> Deletion:
    """Return the jackknife of one fold's composition.

    If that composition's maximum is one short Newton step from the final fit, the
    derivatives at the final fit are used. Otherwise it is fitted anew.
    """
    expansion = final.expansion
    parameters = expansion.likelihood.parameters
    params = expansion.params
    room = np.minimum(params - parameters.lower, parameters.upper - params)
    for size in NEGLIGIBLE_WEIGHT, IDENTIFYING_WEIGHT:
        working = with_tiny_weights(weights, size)
        solver = expansion.solver(working)
        if solver.smallest_pivot > NEGLIGIBLE_SHARE:
            step = solver.solve(expansion.gradient(working))
            if (np.abs(step) <= _SHORT_STEP * room).all():
                return replace(final, weights=working, solver=solver)
    fit = estimate(expansion.likelihood, weights, params)
    if not fit.converged:
        raise EstimationError("The fold's composition did not converge.")
    near = Expansion.at(expansion.likelihood, fit, expansion.sensitivity)
    solver = positive_solver(near, fit.working)
    return replace(final, expansion=near, weights=fit.working, solver=solver)
