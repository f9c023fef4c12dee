"""A whole selection: the chains, the rule, and the same again without each fold."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._parallel import Runner, Ticker, task_seeds
from .._typing import Array
from ..exceptions import EstimationError
from .chain import quench, run_chain
from .criterion import Criterion, jackknife_criterion, regularized_criterion
from .holdout import Folds, HeldOutCheck, assign_folds, check_on_held_out
from .regularization import related_blocks
from .rules import Sample, apply_rule
from .scores import TermScores
from .settings import Settings

_COLDNESS = 4.0


@dataclass(frozen=True, eq=False)
class Selection:
    weights: Array
    sample: Sample
    value: float  # the criterion at `weights`
    value_of_all: float
    fell_back: bool  # the rule kept nothing usable
    check: HeldOutCheck | None


@dataclass(frozen=True, eq=False)
class Searcher:
    scores: TermScores
    settings: Settings
    blocks: list[Array]

    @classmethod
    def of(cls, scores: TermScores, settings: Settings) -> "Searcher":
        return cls(scores, settings, related_blocks(scores) if settings.is_auto else [])

    def criterion(self, groups: Array | None = None) -> Criterion:
        """The criterion from the groups that the mask marks, or from all."""
        groups = np.ones(self.scores.n_groups, bool) if groups is None else groups
        if self.settings.is_auto:
            return regularized_criterion(self.scores, self.blocks, groups)
        return jackknife_criterion(self.scores, groups)


def _temperature(criterion: Criterion, scores: TermScores) -> float:
    """Choose tau so that a useful term is rarely dropped, yet the chain moves.

    Among k useful terms, each lowers the criterion by about p / k.
    """
    kept = quench(criterion, np.ones(scores.n_terms), 0.0).sum()
    return _COLDNESS * max(float(kept), 1) / scores.dimension


def _chain(
    shared: tuple[Criterion, Settings], rng: np.random.Generator, tick: Ticker
) -> tuple[Array, Array]:
    return run_chain(*shared, rng, tick)


def _sample(chains: list[tuple[Array, Array]], settings: Settings) -> Sample:
    compositions, values = zip(*chains)
    return Sample(np.array(compositions), np.array(values), settings)


def _without_fold(
    shared: tuple[Searcher, Array],
    item: tuple[int, np.random.SeedSequence],
    tick: Ticker,
) -> Array:
    (searcher, fold), (held_out, seed) = shared, item
    settings = searcher.settings
    criterion = searcher.criterion(fold != held_out)
    chains = [
        run_chain(
            criterion, settings, stream, lambda share: tick(share / settings.chains)
        )
        for stream in np.random.default_rng(seed).spawn(settings.chains)
    ]
    sample = _sample(chains, settings)
    if not np.isfinite(sample.values).any():
        # The fold held all that informs the target.
        return np.ones(searcher.scores.n_terms)
    return apply_rule(sample, criterion)[0]


def search(
    searcher: Searcher,
    rng: np.random.Generator,
    runner: Runner,
    n_folds: int,
    want_folds: bool,
) -> tuple[Selection, Folds | None]:
    """Select; the folds are returned if they were wanted or needed."""
    scores, settings = searcher.scores, searcher.settings
    chain_rng, split_rng, fold_rng = rng.spawn(3)
    criterion = searcher.criterion()
    if math.isnan(settings.tau):
        settings = replace(settings, tau=_temperature(criterion, scores))
        searcher = replace(searcher, settings=settings)
    streams = chain_rng.spawn(settings.chains)
    sample = _sample(
        runner.map(_chain, (criterion, settings), streams, "Sampling"), settings
    )
    if not np.isfinite(sample.values).any():
        raise EstimationError(
            "The target is not identified once a unit is left out, under any "
            "composition: a single unit determines a coefficient, or there are too "
            "few units. Choose another target=, or merge rare categories."
        )
    weights, fell_back = apply_rule(sample, criterion)
    value, value_of_all = criterion(weights), criterion(np.ones(scores.n_terms))
    # Someone who passes a penalty has asked for sparsity, gain or no gain.
    checked = settings.is_auto and not settings.penalty_weight
    folds = check = None
    if checked or want_folds:
        fold = assign_folds(scores, n_folds, split_rng)
        items = list(enumerate(task_seeds(fold_rng, fold.max() + 1)))
        chosen = runner.map(_without_fold, (searcher, fold), items, "Cross-fitting")
        folds = Folds(fold, np.array(chosen))
    if checked and folds is not None:
        check = check_on_held_out(scores, folds, weights, value_of_all - value)
    selection = Selection(weights, sample, value, value_of_all, fell_back, check)
    return (
        (selection, folds)
        if check is None or check.passed
        else keep_all(selection, folds)
    )


def keep_all(selection: Selection, folds: Folds | None) -> tuple[Selection, Folds]:
    """Record that the selection failed its check, and go back to every term."""
    assert selection.check is not None and folds is not None
    reverted = replace(
        selection,
        weights=np.ones_like(selection.weights),
        value=selection.value_of_all,
        fell_back=False,
        check=replace(selection.check, passed=False),
    )
    return reverted, replace(folds, weights=np.ones_like(folds.weights))
