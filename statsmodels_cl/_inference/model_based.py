"""H and K under the fitted model, for data without independent units.

H is the expected sensitivity. Along the ridge of a field's scale and range, the observed
one is too noisy to stand on both sides of a K that is expected.
"""

from dataclasses import dataclass

import numpy as np

from .._estimation.fit import Estimate
from .._estimation.linear import Solver
from .._likelihood.base import Likelihood
from .._likelihood.model_scores import SimulatedScores
from .._parallel import fixed_draws
from .._typing import Array
from ..exceptions import EstimationError

DRAWS = (
    800  # with normal scores, the Monte Carlo error of a standard error is then 2.5%
)
MONTE_CARLO_ERROR = 0.029  # skewed scores get more draws, until it is below this
_MORE_DRAWS = DRAWS // 4
_MOST_DRAWS = 32 * DRAWS


@dataclass(frozen=True, eq=False)
class UnderModel:
    solver: Solver  # of H
    variability: Array  # K
    simulation: (
        tuple[int, float] | None
    )  # the data sets drawn, and the Monte Carlo error


def under_model(likelihood: Likelihood, fit: Estimate) -> UnderModel:
    """Compute K where that is cheap, and else simulate it, with the same draws each time."""
    weights = fit.working
    model = likelihood.unrestricted.model_scores(likelihood.map.expand(fit.params))
    free = free_directions(likelihood)
    if (found := model.exact(weights)) is not None:
        sensitivity, variability = (free.T @ matrix @ free for matrix in found)
        return UnderModel(expected_solver(sensitivity, fit.free), variability, None)
    rng = fixed_draws()
    simulated = model.simulate(rng, DRAWS)
    while True:
        count = simulated.scores.shape[2]
        effects = simulated_effects(simulated.along(free), weights, fit.free)
        error = _monte_carlo_error(effects)
        if error < MONTE_CARLO_ERROR or count >= _MOST_DRAWS:
            break
        lacking = count * ((error / MONTE_CARLO_ERROR) ** 2 - 1)
        more = _MORE_DRAWS * (int(lacking / _MORE_DRAWS) + 1)
        simulated = simulated.joined(model.simulate(rng, min(more, _MOST_DRAWS)))
    scores, sensitivity = simulated.total(weights)
    variability = model.refined(scores @ scores.T / (count - 1), weights)
    solver = expected_solver(free.T @ sensitivity @ free, fit.free)
    return UnderModel(solver, free.T @ variability @ free, (count, error))


def simulated_scores(
    likelihood: Likelihood, params: Array, rng: np.random.Generator, count: int
) -> SimulatedScores:
    """Return the terms' scores by the free parameters, in `count` simulated data sets."""
    model = likelihood.unrestricted.model_scores(likelihood.map.expand(params))
    return model.simulate(rng, count).along(free_directions(likelihood))


def simulated_effects(simulated: SimulatedScores, weights: Array, free: Array) -> Array:
    """Return each data set's error in a composition's estimate, (P, B).

    Like a jackknife's effects, their outer products add up to the covariance.
    """
    scores, sensitivity = simulated.total(weights)
    return expected_solver(sensitivity, free).solve(scores) / np.sqrt(scores.shape[1])


def free_directions(likelihood: Likelihood) -> Array:
    """How the reported parameters move with each free one."""
    return likelihood.map.directions(np.arange(len(likelihood.parameters)))


def expected_solver(sensitivity: Array, free: Array) -> Solver:
    solver = Solver(sensitivity, free)
    if not solver.is_positive_definite:
        raise EstimationError(
            "Under the fitted model the sensitivity matrix is singular or indefinite, so "
            "there are no standard errors. Use more neighbours, or a simpler structure."
        )
    return solver


def _monte_carlo_error(effects: Array) -> float:
    """The largest relative error of a standard error: half that of the mean square."""
    squares = effects[effects.any(axis=1)] ** 2
    relative = squares.std(axis=1) / squares.mean(axis=1)
    return float(relative.max(initial=0) / (2 * np.sqrt(effects.shape[1])))
