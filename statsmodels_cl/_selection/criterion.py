"""The two criteria, each the log-determinant of an estimate of the target's variance.

Ferrari and Qian's is the jackknife's, from one-step estimates that each leave a group
out. The default's is the sandwich inv(H) K inv(H), from denoised or simulated moments.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._typing import Array
from . import tuning
from .moments import Moments
from .scores import TermScores
from .settings import Settings
from .states import JackknifeState, SandwichState, ScalarJackknifeState, State


@dataclass(frozen=True, eq=False)
class Criterion(ABC):
    """Fixed inputs for the kernel. Terms that share a position flip together."""

    position: Array  # (terms,) where the kernel has each term
    basis: Array  # (p, p) turns the target's coordinates into the parameters' own

    @abstractmethod
    def new_state(self) -> State: ...

    @property
    @abstractmethod
    def flip_cost(self) -> int:
        """Roughly, the operations that one flip takes."""

    @cached_property
    def sizes(self) -> Array:
        """How many terms each position stands for."""
        return np.bincount(self.position).astype(float)

    @property
    def offset(self) -> float:
        """What a log-determinant of variance gains in the parameters' own units."""
        return 2 * float(np.linalg.slogdet(self.basis)[1])

    def under(self, settings: Settings) -> "Criterion":
        """The criterion as these settings use it."""
        return self

    def by_position(self, weights: Array) -> Array:
        return np.bincount(self.position, weights) / self.sizes

    def __call__(self, weights: Array) -> float:
        from . import kernel

        no_sweeps = np.empty((0, len(self.sizes)))
        value = kernel.sweep(
            self.new_state(),
            self.by_position(weights),
            1.0,
            self.sizes,
            no_sweeps,
            no_sweeps.astype(bool),
            np.empty(0),
        )
        return value + self.offset


@dataclass(frozen=True, eq=False)
class JackknifeCriterion(Criterion):
    """The paper's: the spread of the one-step leave-out estimates."""

    score: Array
    sensitivity: Array

    @property
    def flip_cost(self) -> int:
        _, q, n = self.score.shape
        return n * q**3

    def new_state(self) -> State:
        p = len(self.basis)
        _, q, n = self.score.shape
        sums = _running_sums((q, n), self.sensitivity.shape[1:])
        scratch = np.zeros((q, q + 1, n)), np.zeros((p, p))
        kind = ScalarJackknifeState if q == 1 else JackknifeState
        return kind._make([self.score, self.sensitivity, *sums, *scratch])


@dataclass(frozen=True, eq=False)
class SandwichCriterion(Criterion):
    """The sandwich variance from the terms' moments, with a charge for any loss."""

    moments: Moments
    loss_scale: float = tuning.LOSS_SCALE

    def under(self, settings: Settings) -> "Criterion":
        # A penalty asks for fewer terms at some loss of precision.
        return replace(self, loss_scale=np.inf) if settings.penalty_weight else self

    @property
    def flip_cost(self) -> int:
        n_entries, _, width = self.moments.within.shape
        return n_entries * (width + len(self.basis) ** 2)

    @cached_property
    def reference(self) -> Array:
        """The target's variances under all terms."""
        return self.moments.target_variances(np.ones(len(self.sizes)))

    def new_state(self) -> State:
        moments = self.moments
        p = len(self.basis)
        q = moments.sensitivity.shape[1]
        n_entries, n_terms, n_factors = moments.loadings.shape
        width = moments.within.shape[2]
        terms = np.arange(n_terms)
        sums = _running_sums(
            (n_entries, n_factors), (n_entries, n_terms + width), (n_entries,), (q, q)
        )
        return SandwichState._make(
            [
                moments.sensitivity,
                moments.entries,
                moments.loadings,
                moments.within,
                moments.within[:, terms, terms - moments.community_start].copy(),
                moments.community_start,
                np.ascontiguousarray(self.basis),
                self.reference,
                self.loss_scale,
                *sums,
                np.zeros((q, q + p)),
                np.zeros((p, p)),
            ]
        )


def _running_sums(*shapes: tuple[int, ...]) -> list[Array]:
    """Return one flat array, followed by parts of it with the given shapes."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    memory = np.zeros(ends[-1])
    return [memory, *map(np.reshape, np.split(memory, ends[:-1]), shapes)]


def jackknife_criterion(scores: TermScores, groups: Array) -> Criterion:
    """The paper's criterion, from the groups that the mask marks."""
    score, sensitivity = (
        np.compress(groups, values, axis=-1)
        for values in (scores.score, scores.sensitivity)
    )
    for values in score, sensitivity:
        np.subtract(values.sum(axis=-1, keepdims=True), values, out=values)
    spread = np.ptp(sensitivity, axis=-1, keepdims=True)
    if scores.n_coordinates == 1 and (spread <= 1e-11 * sensitivity[..., :1]).all():
        # The paper's closed form for a common location, which needs no division.
        score -= score.mean(axis=-1, keepdims=True)
        sensitivity = sensitivity[..., :1].copy()
    return JackknifeCriterion(scores.classes, scores.basis, score, sensitivity)
