"""A covariance that counts the cost of having selected."""

from dataclasses import replace

import numpy as np

from .._checks import warn
from .._typing import Array
from ..exceptions import ConvergenceWarning, EstimationError
from ..selection.holdout import Folds
from .covariance import Covariance
from .deletion import Deletion, leveraged_parameters
from .fit import SLIGHT, VANISHING, among_all, estimate, lifted
from .influence import Expansion, Groups, positive_solver, profile_directions
from .linear import Solver
from .target import NEGLIGIBLE_SHARE


def crossfit_covariance(
    expansion: Expansion,
    final: Array,
    candidates: Array,
    target: Array,
    groups: Groups,
    folds: Folds,
    bias: Array,
) -> Covariance:
    """Pool each group's jackknife effect under a composition chosen without it.

    `candidates` are the model's weights, which the folds' compositions multiply;
    `final` are the working weights of the fit that `expansion` is at. The square
    of the target's estimated `bias` is added.
    """
    effects = np.empty((len(expansion.params), groups.size + 1))  # last: the bias
    compositions, same = np.unique(folds.weights, axis=0, return_inverse=True)
    for k, composition in enumerate(compositions):
        weights = among_all(composition, candidates / candidates.max())
        held_out = same.ravel()[folds.fold] == k
        rows = np.flatnonzero(
            held_out if groups.labels is None else held_out[groups.labels]
        )
        try:
            near, working, solver = _near_optimum(expansion, weights)
        except EstimationError:
            warn(
                "The terms chosen without one fold have no finite, converged estimate. "
                "The final composition stands in, so the errors may be too small.",
                ConvergenceWarning,
            )
            near, working, solver = expansion, final, positive_solver(expansion, final)
        effects[:, np.flatnonzero(held_out)] = Deletion(
            near, working, solver, leveraged_parameters(expansion), target
        ).effects(groups, rows)
    directions, basis = profile_directions(positive_solver(expansion, final), target)
    # Satterthwaite: a variance made of heavy-tailed effects is worth fewer groups.
    squares = effects[target, :-1] ** 2
    relative = squares / squares.mean(axis=1, keepdims=True)
    df = 2 * groups.size / max(relative.var(axis=1).max(), 2)
    effects[:, -1] = directions @ np.linalg.solve(basis, bias)
    factors = np.r_[np.full(groups.size, 1 - 1 / groups.size), 1]
    covariance = Covariance.from_deviations(effects, factors, groups.size)
    return replace(covariance, most_df=round(df))


def _near_optimum(
    expansion: Expansion, weights: Array
) -> tuple[Expansion, Array, Solver]:
    """Use the final fit's expansion, unless this composition's optimum is far off."""
    parameters, params = expansion.likelihood.parameters, expansion.params
    room = np.minimum(params - parameters.lower, parameters.upper - params)
    for size in VANISHING, SLIGHT:
        working = lifted(weights, size)
        solver = expansion.solver(working)
        if solver.smallest_pivot > NEGLIGIBLE_SHARE:
            step = solver.solve(expansion.gradient(working))
            if (np.abs(step) <= 0.3 * room).all():
                return expansion, working, solver
    fit = estimate(expansion.likelihood, weights, params)
    if not fit.converged:
        raise EstimationError("The fold's composition did not converge.")
    near = Expansion.at(expansion.likelihood, fit, expansion.sensitivity)
    return near, fit.working, positive_solver(near, fit.working)
