"""Run the sampler in short bursts, so that progress shows and Ctrl-C is heard."""

from collections.abc import Callable

import numpy as np

from ..._typing import Array
from . import tuning
from .criteria.criterion import Criterion
from .settings import Settings

_STARTING_TERMS = 5
_BURST_OPERATIONS = 2e8
_BURST_FLIPS = 2**17


def run_chain(
    criterion: Criterion,
    settings: Settings,
    rng: np.random.Generator,
    tick: Callable[[float], None],
    anneals: bool = False,
) -> tuple[Array, Array]:
    """Return each sweep's composition, (sweeps, M), and criterion, (sweeps,).

    A chain that `anneals` starts hot enough to leave any local minimum, and cools
    geometrically until it rests.
    """
    n_terms = len(criterion.sizes)
    state = criterion.new_state()
    weights = np.zeros(n_terms)
    weights[rng.permutation(n_terms)[:_STARTING_TERMS]] = 1
    visited = np.empty((settings.sweeps, n_terms), bool)
    values = np.empty(settings.sweeps)
    taus = np.full(settings.sweeps, settings.tau)
    if anneals:
        taus *= tuning.COOLING ** np.linspace(0, 1, settings.sweeps) / tuning.COLDNESS
    flips = min(_BURST_OPERATIONS / criterion.flip_cost, _BURST_FLIPS)
    burst = max(int(flips / n_terms), 1)
    for start in range(0, settings.sweeps, burst):
        part = slice(start, start + burst)
        noise = rng.random(visited[part].shape)
        noise /= 1 - noise
        with np.errstate(divide="ignore"):
            np.log(noise, out=noise)
        visited[part], found = criterion.sweep(
            state, weights, taus[part], settings.cost, noise
        )
        values[part] = found[1:]
        tick(len(noise) / settings.sweeps)
    return visited.take(criterion.position, axis=1), values


def quench(criterion: Criterion, composition: Array, cost: float) -> Array:
    """Sweep at zero temperature until no flip helps. A tie keeps the term."""
    weights = criterion.by_position(composition)
    state = criterion.new_state()
    noise = np.full((1, len(weights)), -1e-10)
    for _ in range(100):
        before = weights.copy()
        criterion.sweep(state, weights, np.ones(1), cost, noise)
        if np.array_equal(before, weights):
            break
    return weights[criterion.position]
