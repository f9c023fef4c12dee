"""Search for a composition: run the chains, and apply the rule to what they visited."""

import math
from dataclasses import replace

import numpy as np

from ..._parallel import Runner, Ticker, fixed_draws, is_worth_threads, task_seeds
from ..._typing import Array
from ...exceptions import EstimationError
from . import tuning
from .chain import quench, run_chain
from .criteria.criterion import Criterion
from .criteria.sources import ScoreSource
from .folds import Folds, assign_folds
from .rules import Trace, apply_rule
from .selection import Selection
from .settings import Settings


def search(
    criterion: Criterion,
    settings: Settings,
    nonnegative: Array,
    rng: np.random.Generator,
    runner: Runner,
) -> Selection:
    """Propose weights. The terms that `nonnegative` marks get no negative weight.

    Many compositions are nearly as good as the best, yet give other estimates. So
    that `rng` does not pick among them, the annealed chain has fixed draws.
    """
    if math.isnan(settings.tau):
        settings = replace(settings, tau=_temperature(criterion))
    tasks = [(stream, False) for stream in rng.spawn(settings.chains)]
    if settings.anneals:
        tasks.append((fixed_draws(), True))
    work = settings.sweeps * len(criterion.sizes) * criterion.flip_cost
    chains = runner.map(
        _chain,
        (criterion, settings),
        tasks,
        "Sampling",
        is_large=is_worth_threads(work),
    )
    trace = Trace.of(chains[: settings.chains], settings)
    if not np.isfinite(trace.values).any():
        raise EstimationError(
            "The target is not identified once a unit is left out, under any "
            "composition. A single unit determines a coefficient, or there are "
            "too few units. Choose another target=, or merge rare categories."
        )
    searched = Trace.of(chains[-1:], settings) if settings.anneals else trace
    weights, fell_back = _weights(searched, criterion, nonnegative)
    value_of_all = criterion(np.ones(len(weights)))
    return Selection(weights, trace, criterion(weights), value_of_all, fell_back)


def search_folds(
    source: ScoreSource,
    settings: Settings,
    nonnegative: Array,
    tied: Array,
    n_folds: int,
    runner: Runner,
) -> Folds:
    """Repeat the search without each fold of the groups.

    Groups with one label in `tied` share a fold. The draws are fixed, so that ``rng``
    decides neither the verdict nor the errors.
    """
    split_rng, chain_rng = fixed_draws().spawn(2)
    fold = assign_folds(source.scores, tied, n_folds, split_rng)
    items = list(enumerate(task_seeds(chain_rng, fold.max() + 1)))
    shared = source, settings, nonnegative, fold
    is_large = is_worth_threads(source.scores.score.size)
    chosen = runner.map(
        _without_fold, shared, items, "Cross-fitting", is_large=is_large
    )
    return Folds(fold, np.array(chosen))


def _weights(
    trace: Trace, criterion: Criterion, nonnegative: Array
) -> tuple[Array, bool]:
    """Return the weights, and whether the rule failed and the best stood in."""
    settings = trace.settings
    weights, fell_back = apply_rule(trace, criterion)
    if settings.weighting == "real":
        # A term that the penalty dropped stays out.
        may_enter = not settings.penalty_weight
        weights = criterion.real_weights(weights, nonnegative, may_enter)
    return weights, fell_back


def _temperature(criterion: Criterion) -> float:
    """Choose tau so that a useful term is rarely dropped, yet the chain moves.

    Among k useful terms, each lowers the criterion by about p / k.
    """
    greedy = quench(criterion, np.ones(len(criterion.position)), 0.0)
    kept = float(criterion.by_position(greedy).sum())
    return tuning.COLDNESS * max(kept, 1) / criterion.dimension


def _chain(
    shared: tuple[Criterion, Settings],
    task: tuple[np.random.Generator, bool],
    tick: Ticker,
) -> tuple[Array, Array]:
    rng, anneals = task
    return run_chain(*shared, rng, tick, anneals)


def _without_fold(
    shared: tuple[ScoreSource, Settings, Array, Array],
    item: tuple[int, np.random.SeedSequence],
    tick: Ticker,
) -> Array:
    """Return the weights that a search finds from the groups outside one fold."""
    source, settings, nonnegative, fold = shared
    held_out, seed = item
    criterion = source.criterion(fold != held_out).under(settings)
    count = 1 if settings.anneals else settings.chains
    chains = [
        run_chain(
            criterion,
            settings,
            stream,
            lambda share: tick(share / count),
            settings.anneals,
        )
        for stream in np.random.default_rng(seed).spawn(count)
    ]
    trace = Trace.of(chains, settings)
    if not np.isfinite(trace.values).any():
        # The fold held all that informs the target.
        return np.ones(len(criterion.position))
    return _weights(trace, criterion, nonnegative)[0]
