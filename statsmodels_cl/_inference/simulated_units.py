"""H and K under the fitted model, from independent units that are drawn from it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._data.panel import Panel
from .._estimation.fit import Estimate
from .._estimation.linear import dense
from .._likelihood import sums
from .._likelihood.base import Likelihood
from .._parallel import fixed_draws
from .._typing import Array
from ..exceptions import EstimationError
from .influence import Expansion
from .model_based import UnderModel, expected_solver

# This is a share of a standard error. Normal scores need 20,000 units for it.
_MONTE_CARLO_ERROR = 0.005
_MOST_ROUNDS = 20
_UNITS_IN_A_ROUND = 10_000
_CASES_IN_A_ROUND = 2**21  # margins and pairs; about a second's work


def with_drawn_responses(
    bind: Callable[[Panel], Likelihood],
    panel: Panel,
    params: Array,
    rng: np.random.Generator,
) -> Likelihood:
    """Replace the responses that the panel has by draws from the model."""
    panel = replace(panel, cluster=None, survey=None, dropout=None)
    draws = bind(panel).simulate(params, rng)
    return bind(replace(panel, y=np.where(panel.observed, draws, np.nan)))


def canonical_order(influence: Array) -> Array:
    """Order the units by their (any, units) influence, and so not as the table has them."""
    return np.argsort((influence**2).sum(axis=0), kind="stable")


def in_simulated_units(
    bind: Callable[[Panel], Likelihood], likelihood: Likelihood, fit: Estimate
) -> UnderModel:
    """Draw each unit many times, with its own covariates, weights and missing responses."""
    panel = likelihood.panel
    scores = sums.unit_scores(likelihood, fit.params, fit.working)
    lengths = np.linalg.norm(scores, axis=1, keepdims=True)
    order = canonical_order(scores / np.where(lengths > 0, lengths, 1))
    repeats = min(
        _UNITS_IN_A_ROUND // panel.n_units, _CASES_IN_A_ROUND // likelihood.n_cases
    )
    repeats = max(repeats, 1)
    repeated = panel.of_units(np.tile(order, repeats))
    copies = repeated.unit_copies
    rng = fixed_draws()
    sensitivity, variability = np.zeros((2, len(fit.params), len(fit.params)))
    squares, fourths = np.zeros((2, len(fit.params)))
    for count in range(repeats, repeats * _MOST_ROUNDS + 1, repeats):
        try:
            drawn = with_drawn_responses(bind, repeated, fit.params, rng)
        except ValueError as error:
            raise EstimationError(
                f"cov_type='model' cannot simulate from this fit. {error}"
            ) from None
        expansion = Expansion.at(drawn, replace(fit, totals=None), "hessian")
        sensitivity += dense(expansion.solver(fit.working).matrix)
        scores = sums.unit_scores(drawn, fit.params, fit.working) * np.sqrt(copies)
        variability += scores @ scores.T
        solver = expected_solver(sensitivity / count, fit.free)
        parts = solver.solve(scores) ** 2
        squares += parts.sum(axis=1)
        fourths += (parts**2).sum(axis=1)
        monte_carlo = _monte_carlo_error(squares, fourths, count * panel.n_units)
        if monte_carlo < _MONTE_CARLO_ERROR:
            break
    return UnderModel(solver, variability / count, (count, monte_carlo))


def _monte_carlo_error(squares: Array, fourths: Array, n_units: int) -> float:
    """The largest relative error of a standard error, from the sums of the units' effects."""
    is_free = squares > 0
    relative = fourths[is_free] / squares[is_free] ** 2 - 1 / n_units
    return float(np.sqrt(relative.max(initial=0)) / 2)
