"""A search: the chains, the rule and the real weights; the same without each fold."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from .._parallel import Runner, Ticker, fixed_draws, task_seeds
from .._typing import Array, State
from ..exceptions import EstimationError
from . import tuning
from .chain import quench, run_chain
from .criteria.criterion import Criterion, VarianceCriterion
from .criteria.real_weights import real_weights
from .criteria.sources import ScoreSource
from .folds import Folds, assign_folds
from .rules import Sample, apply_rule
from .settings import Settings
from .verdict import Verdict, is_clear_shift

_WORTH_THREADS = 2**21  # scores


@dataclass(frozen=True, eq=False)
class Selection:
    weights: Array
    sample: Sample
    value: float  # the criterion at `weights`
    value_of_all: float
    fell_back: bool  # the rule kept nothing usable
    verdict: Verdict | None = None  # None where the proposal is used unchecked
    # The statistic and its degrees of freedom, for these weights or for a proposal
    # that the test refused.
    hausman: tuple[float, int] | None = None

    @property
    def keeps_all(self) -> bool:
        return bool((self.weights == 1).all())

    def predicted_gain(self, dimension: int) -> float:
        """The fall in log-variance that the criterion expects of a coordinate."""
        return (self.value_of_all - self.value) / dimension

    @property
    def hausman_pvalue(self) -> float:
        if self.hausman is None:
            return 1.0 if self.keeps_all else np.nan
        return float(stats.chi2.sf(*self.hausman))

    def shifts_clearly(self, dimension: int) -> bool:
        return is_clear_shift(self.hausman_pvalue, self.predicted_gain(dimension))

    def refused(self, verdict: Verdict) -> "Selection":
        """Go back to every term."""
        return replace(
            self,
            weights=np.ones_like(self.weights),
            value=self.value_of_all,
            fell_back=False,
            verdict=verdict,
        )

    def state(self) -> State:
        return {
            "outcome": {
                "weights": self.weights,
                "value": self.value,
                "value_of_all": self.value_of_all,
                "fell_back": self.fell_back,
                "hausman": self.hausman,
            },
            "verdict": self.verdict and self.verdict.state(),
            "settings": self.sample.settings.state(),
            "compositions": np.packbits(self.sample.compositions, axis=2),
            "values": self.sample.values,
        }

    @classmethod
    def from_state(cls, state: State) -> "Selection":
        outcome = state["outcome"]
        kept = np.unpackbits(
            state["compositions"], axis=2, count=len(outcome["weights"])
        )
        settings = Settings.from_state(state["settings"])
        return cls(
            weights=outcome["weights"],
            sample=Sample(kept.astype(bool), state["values"], settings),
            value=outcome["value"],
            value_of_all=outcome["value_of_all"],
            fell_back=outcome["fell_back"],
            verdict=state["verdict"] and Verdict.from_state(state["verdict"]),
            hausman=outcome["hausman"],
        )


@dataclass(frozen=True, eq=False)
class Searcher:
    settings: Settings
    nonnegative: Array  # (terms,) those that may not get a negative weight

    def search(
        self, criterion: Criterion, rng: np.random.Generator, runner: Runner
    ) -> Selection:
        """Propose weights.

        Many compositions are nearly as good as the best, yet give other estimates. So
        that `rng` does not pick among them, the annealed chain has fixed draws.
        """
        settings = self.settings
        if math.isnan(settings.tau):
            settings = replace(settings, tau=_temperature(criterion))
        tasks = [(stream, 1.0) for stream in rng.spawn(settings.chains)]
        if settings.anneals:
            tasks.append((fixed_draws(), tuning.COOLING))
        chains = runner.map(_chain, (criterion, settings), tasks, "Sampling")
        sample = _sample(chains[: settings.chains], settings)
        if not np.isfinite(sample.values).any():
            raise EstimationError(
                "The target is not identified once a unit is left out, under any "
                "composition. A single unit determines a coefficient, or there are "
                "too few units. Choose another target=, or merge rare categories."
            )
        searched = _sample(chains[-1:], settings) if settings.anneals else sample
        weights, fell_back = self.weights(searched, criterion)
        value_of_all = criterion(np.ones(len(weights)))
        return Selection(weights, sample, criterion(weights), value_of_all, fell_back)

    def search_folds(self, source: ScoreSource, n_folds: int, runner: Runner) -> Folds:
        """Repeat the search without each fold of the groups.

        The draws are fixed, so that ``rng`` decides neither the verdict nor the errors.
        """
        split_rng, chain_rng = fixed_draws().spawn(2)
        fold = assign_folds(source.scores, n_folds, split_rng)
        items = list(enumerate(task_seeds(chain_rng, fold.max() + 1)))
        is_large = source.scores.score.size >= _WORTH_THREADS
        chosen = runner.map(
            _without_fold,
            (self, source, fold),
            items,
            "Cross-fitting",
            is_large=is_large,
        )
        return Folds(fold, np.array(chosen))

    def weights(self, sample: Sample, criterion: Criterion) -> tuple[Array, bool]:
        """Return the weights, and whether the rule failed and the best stood in."""
        settings = self.settings
        weights, fell_back = apply_rule(sample, criterion)
        if settings.weighting == "binary":
            return weights, fell_back
        assert isinstance(criterion, VarianceCriterion)
        start = criterion.by_position(weights)
        limits = np.full((2, len(start)), np.inf)
        limits[0] = criterion.least_weight
        limits[0, criterion.by_position(self.nonnegative) > 0] = 0
        if settings.penalty_weight:  # what the penalty dropped stays out
            limits[:, start == 0] = 0
        weights = real_weights(criterion, start, limits)
        return weights[criterion.position], fell_back


def _temperature(criterion: Criterion) -> float:
    """Choose tau so that a useful term is rarely dropped, yet the chain moves.

    Among k useful terms, each lowers the criterion by about p / k.
    """
    greedy = quench(criterion, np.ones(len(criterion.position)), 0.0)
    kept = float(criterion.by_position(greedy).sum())
    return tuning.COLDNESS * max(kept, 1) / len(criterion.basis)


def _chain(
    shared: tuple[Criterion, Settings],
    task: tuple[np.random.Generator, float],
    tick: Ticker,
) -> tuple[Array, Array]:
    rng, cooling = task
    return run_chain(*shared, rng, tick, cooling)


def _sample(chains: list[tuple[Array, Array]], settings: Settings) -> Sample:
    compositions, values = zip(*chains)
    return Sample(np.array(compositions), np.array(values), settings)


def _without_fold(
    shared: tuple[Searcher, ScoreSource, Array],
    item: tuple[int, np.random.SeedSequence],
    tick: Ticker,
) -> Array:
    searcher, source, fold = shared
    settings = searcher.settings
    held_out, seed = item
    criterion = source.criterion(fold != held_out).under(settings)
    count, cooling = (1, tuning.COOLING) if settings.anneals else (settings.chains, 1.0)
    chains = [
        run_chain(
            criterion, settings, stream, lambda share: tick(share / count), cooling
        )
        for stream in np.random.default_rng(seed).spawn(count)
    ]
    sample = _sample(chains, settings)
    if not np.isfinite(sample.values).any():
        # The fold held all that informs the target.
        return np.ones(len(criterion.position))
    return searcher.weights(sample, criterion)[0]
