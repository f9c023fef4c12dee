"""A covariance that counts the cost of having selected.

It is the jackknife's sum of squares, with each unit's effect taken under the
composition that was chosen without its fold, plus the square of the selection's bias.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._checks import check_count, warn
from .._estimation.fit import (
    IDENTIFYING_WEIGHT,
    NEGLIGIBLE_WEIGHT,
    estimate,
    scale_candidates,
    with_tiny_weights,
)
from .._estimation.influence import (
    Expansion,
    Groups,
    positive_solver,
    profile_directions,
)
from .._numerics import NEGLIGIBLE_SHARE
from .._parallel import Runner, is_worth_threads, threaded
from .._selection.folds import Folds
from .._typing import Array
from ..exceptions import ConvergenceWarning, EstimationError
from .base import FOLDS, Estimator, GroupedEstimator
from .deletion import Deletion
from .factor import Covariance
from .inference import HeldOut, Inference
from .jackknife import Jackknife
from .resampling import Reselect

# One Newton step is trusted if it goes no more than this part of the way to a bound.
_SHORT_STEP = 0.3


@dataclass(frozen=True)
class CrossFit(GroupedEstimator):
    name = "crossfit"
    uses_t = True
    holds_out = True

    folds: int = FOLDS

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("cov_kwds['folds']", self.folds, 2)

    @property
    def n_folds(self) -> int:
        return self.folds

    def for_all_terms(self) -> Estimator:
        return Jackknife.like(self)

    def covariance(self, inference: Inference, runner: Runner) -> Covariance:
        """With nothing chosen on the units' scores, cross-fitting is the jackknife."""
        return Jackknife.like(self).covariance(inference, runner)

    def after_selection(
        self, inference: Inference, reselect: Reselect, runner: Runner
    ) -> Covariance:
        held_out = inference.held_out
        if held_out is None:
            return self.covariance(inference, runner)
        return _pooled(held_out)

    def ignored_selection(self, covariance: Covariance) -> bool:
        return covariance.most_df is None  # only held-out effects set it

    def describe(self) -> str:
        return "Standard errors are cross-fitted"

    def describe_after_selection(self, covariance: Covariance, keeps_all: bool) -> str:
        if not self.ignored_selection(covariance):
            return super().describe_after_selection(covariance, keeps_all)
        reason = "as the terms were not chosen on the units' own scores"
        if keeps_all:
            reason = "as in a fit with all terms"
        return f"Standard errors are from the one-step jackknife, {reason}."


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


def _pooled(held_out: HeldOut) -> Covariance:
    """Pool the held-out effects and the square of the bias, overwriting them."""
    n_groups = held_out.effects.shape[1]
    factors = np.r_[np.full(n_groups, 1 - 1 / n_groups), 1]
    covariance = Covariance.from_deviations(held_out.deviations, factors, n_groups)
    return replace(covariance, most_df=int(held_out.target_df.min()))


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
