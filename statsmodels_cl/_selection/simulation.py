"""The terms' moments under the fitted joint distribution, from simulated units.

Weights chosen on them depend on the data through a few parameters only, like a
working correlation in GEE, so the jackknife on the real units stays valid.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._data.panel import Panel
from .._inference.influence import scores_along
from .._inference.model_based import simulated_scores
from .._inference.simulated_units import canonical_order, with_drawn_responses
from .._likelihood import sums
from .._likelihood.base import Likelihood
from .._parallel import fixed_draws
from .._parameters.base import gather
from .._typing import Array
from .sampler import tuning
from .sampler.criteria.moments import Moments, sample_moments
from .term_scores import Coordinates, add_by_class, class_by_term


def within_limits(n_units: int) -> int:
    return min(max(n_units, tuning.FEWEST_SIMULATED_UNITS), tuning.SIMULATED_UNITS)


def fields_to_simulate(n_pairs: int) -> int:
    """Return as many whole data sets as take a few seconds, within fixed limits."""
    affordable = tuning.SIMULATED_FIELD_PAIRS // n_pairs
    return min(max(affordable, tuning.FEWEST_SIMULATED_FIELDS), tuning.SIMULATED_FIELDS)


def simulated_likelihood(
    bind: Callable[[Panel], Likelihood],
    likelihood: Likelihood,
    params: Array,
    weights: Array,
    coordinates: Coordinates,
    size: int,
) -> Likelihood:
    """Draw units with the real ones' covariates and missing responses."""
    influence = coordinates.directions.T @ sums.unit_scores(likelihood, params, weights)
    order = canonical_order(influence)
    ends = likelihood.panel.unit_copies[order].cumsum()
    units = order[np.searchsorted(ends, (np.arange(size) + 0.5) * ends[-1] / size)]
    panel = likelihood.panel.of_units(units)
    panel = replace(panel, copies=np.ones(panel.n_rows))
    return with_drawn_responses(bind, panel, params, fixed_draws())


def simulated_moments(
    simulated: Likelihood,
    params: Array,
    weights: Array,
    coordinates: Coordinates,
    classes: Array,
    n_units: int,
    ridge: float,
) -> Moments:
    """The moments of each class of terms, for a sample of `n_units`."""
    n_classes = classes.max() + 1
    q = coordinates.size
    size = simulated.panel.n_units
    score = np.zeros((n_classes, q, size))
    sensitivity = np.zeros((n_classes, q, q))
    class_of = class_by_term(classes, weights)
    for piece in sums.unit_pieces(
        simulated, sums.local(simulated, params), weights > 0
    ):
        tile = piece.tile
        terms = piece.terms
        local = gather(coordinates.directions, simulated.index[terms, : piece.width])
        rows = local.swapaxes(1, 2)
        along = scores_along(piece, local)
        information = -rows @ tile.hessian(piece.weights) @ local
        add_by_class(score[..., piece.place], class_of[terms], along, weights[terms])
        add_by_class(sensitivity, class_of[terms], information, weights[terms])
    sensitivity *= n_units / size
    return _scaled(
        score, sensitivity, coordinates.basis * np.sqrt(n_units / size), ridge
    )


def unreplicated_moments(
    likelihood: Likelihood, params: Array, weights: Array, coordinates: Coordinates
) -> Moments:
    """The moments of each term with weight, in one series, field or crossed design."""
    # Other draws than those on which the choice will be judged.
    rng = np.random.default_rng(fixed_draws().integers(2**63))
    count = fields_to_simulate(likelihood.n_cases)
    simulated = simulated_scores(likelihood, params, rng, count).along(
        coordinates.directions
    )
    is_kept = weights > 0
    factors = weights[is_kept, None, None]
    score = factors * simulated.scores[is_kept]
    score -= score.mean(axis=2, keepdims=True)
    sensitivity = factors * simulated.sensitivity[is_kept]
    basis = coordinates.basis / np.sqrt(count)
    return _scaled(score, sensitivity, basis, tuning.GROUP_RIDGE)


def _scaled(score: Array, sensitivity: Array, basis: Array, ridge: float) -> Moments:
    """The kernel expects variances near one."""
    spread = np.sqrt((score.sum(axis=0) ** 2).sum() / score.shape[1])
    score /= spread
    return sample_moments(score, sensitivity, basis * spread, ridge)
