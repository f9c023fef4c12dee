"""From the compositions that the chains visited to the one that is used."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._typing import Array
from .chain import quench
from .criteria.criterion import Criterion
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Trace:
    """The sweeps of all chains, burn-in included."""

    compositions: Array  # (chains, sweeps, M)
    values: Array  # (chains, sweeps) the criterion, without the penalty
    settings: Settings

    @classmethod
    def of(cls, chains: list[tuple[Array, Array]], settings: Settings) -> "Trace":
        """Stack what `run_chain` returned for each chain."""
        compositions, values = zip(*chains)
        return cls(np.array(compositions), np.array(values), settings)

    @cached_property
    def sizes(self) -> Array:
        return np.count_nonzero(self.compositions, axis=2)

    @cached_property
    def penalized(self) -> Array:
        return self.values + self.settings.cost * self.sizes

    @cached_property
    def frequencies(self) -> Array:
        return self.compositions[:, self.settings.burn_in :].mean(axis=(0, 1))

    @property
    def best(self) -> Array:
        """The first composition that ties for the least penalised criterion."""
        return self.compositions[_first_least(self.penalized)] * 1.0

    @property
    def uncapped_threshold(self) -> float:
        return stability_threshold(self.frequencies, self.settings.alpha)

    @property
    def stable_threshold(self) -> float:
        return min(self.uncapped_threshold, 1.0)

    @property
    def false_selection_bound(self) -> float:
        """The paper's bound on the expected number of false selections."""
        return float(self.frequencies.mean() / (2 * self.stable_threshold - 1))


def _first_least(values: Array) -> tuple[np.intp, ...]:
    """Where the least value first stands, with ties that rounding cannot break."""
    tied = values <= values.min() + 1e-9
    return np.unravel_index(tied.argmax(), tied.shape)


def stability_threshold(frequencies: Array, alpha: float) -> float:
    """Return the paper's threshold, (eta / (alpha M^2) + 1) / 2, for eta kept terms."""
    return float(frequencies.sum() / (alpha * len(frequencies) ** 2) + 1) / 2


def weights_from(frequencies: Array, settings: Settings) -> Array:
    """Apply one of the rules that work on inclusion frequencies."""
    if settings.rule == "frequency":
        return frequencies
    threshold = settings.threshold
    if settings.rule == "stable":
        threshold = min(stability_threshold(frequencies, settings.alpha), 1.0)
    return (frequencies >= threshold - 1e-12) * 1.0


def apply_rule(trace: Trace, criterion: Criterion) -> tuple[Array, bool]:
    """Return the weights, and whether the rule failed and the best stood in."""
    settings = trace.settings
    if settings.rule != "min":
        weights = weights_from(trace.frequencies, settings)
        if np.isfinite(criterion(weights)):
            return weights, False
    best = (
        quench(criterion, trace.best, settings.cost) if settings.is_auto else trace.best
    )
    return best, settings.rule != "min"


def progressive_solution(trace: Trace, sweeps: Array) -> Array:
    """The weights that the rule gives from the sweeps up to each one listed."""
    settings = trace.settings
    if settings.rule == "min":
        by_sweep = trace.penalized.T
        firsts = [_first_least(by_sweep[: t + 1]) for t in sweeps]
        return np.array([trace.compositions[chain, t] for t, chain in firsts], float)
    solutions = []
    for t in sweeps:
        start = settings.burn_in if t >= settings.burn_in else 0
        frequencies = trace.compositions[:, start : t + 1].mean(axis=(0, 1))
        solutions.append(weights_from(frequencies, settings))
    return np.array(solutions)
