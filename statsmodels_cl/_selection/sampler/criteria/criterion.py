"""The criteria, each the log-determinant of an estimate of the target's variance.

Ferrari and Qian's is the jackknife's, from one-step estimates that each leave a group
out. The default's is the sandwich inv(H) K inv(H), from denoised or simulated moments.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import linalg

from ...._typing import Array
from .. import tuning
from ..compiled.states import JackknifeState, ScalarJackknifeState, State
from ..scores import TermScores
from ..settings import Settings
from .real_weights import minimize


@dataclass(frozen=True, eq=False)
class Criterion(ABC):
    """A function of the weights that the sampler minimises, with its fixed inputs.

    Each term has a position in the compiled sampler. Terms that share a position are
    kept or dropped together.
    """

    position: Array  # (terms,) where the kernel has each term
    basis: Array  # (p, p) turns the target's coordinates into the parameters' own
    # How many of the target's parameters each coordinate stands for.
    n_alike: int = field(default=1, kw_only=True)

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

    @cached_property
    def offset(self) -> float:
        """What must be added to a log-determinant to put it in the parameters' own units."""
        return 2 * float(np.linalg.slogdet(self.basis)[1])

    @property
    def dimension(self) -> int:
        """The number of parameters in the target."""
        return self.n_alike * len(self.basis)

    def under(self, settings: Settings) -> "Criterion":
        """The criterion as these settings use it."""
        return self

    def real_weights(self, start: Array, nonnegative: Array, may_enter: bool) -> Array:
        """Move from the composition `start` to the real weights that minimise this.

        Unless `may_enter`, the terms that `start` drops stay out.
        """
        raise NotImplementedError

    def by_position(self, weights: Array) -> Array:
        return np.bincount(self.position, weights) / self.sizes

    def sweep(
        self, state: State, weights: Array, taus: Array, cost: float, noise: Array
    ) -> tuple[Array, Array]:
        """Move the positions' `weights` by a sweep for each tau and row of logistic noise.

        Returns the composition after each sweep, and the criterion before the first
        sweep and after each.
        """
        from ..compiled.sweep import sweep

        visited = np.empty(noise.shape, bool)
        values = np.empty(len(noise) + 1)
        costs = cost * self.sizes / self.n_alike
        scratch = np.empty(len(weights))
        sweep(
            state, weights, taus * self.n_alike, costs, noise, scratch, visited, values
        )
        return visited, self.n_alike * (values + self.offset)

    def __call__(self, weights: Array) -> float:
        no_sweeps = np.empty((0, len(self.sizes)))
        own = self.by_position(weights)
        _, values = self.sweep(self.new_state(), own, np.empty(0), 0.0, no_sweeps)
        return float(values[0])


@dataclass(frozen=True, eq=False)
class JackknifeCriterion(Criterion):
    """The paper's criterion: the log-determinant of the one-step jackknife variance."""

    score: Array
    sensitivity: Array

    @property
    def flip_cost(self) -> int:
        _, q, n = self.score.shape
        return n * q**3

    def new_state(self) -> State:
        p = len(self.basis)
        _, q, n = self.score.shape
        sums = running_sums((q, n), self.sensitivity.shape[1:])
        scratch = np.zeros((q, q + 1, n)), np.zeros((p, p))
        kind = ScalarJackknifeState if q == 1 else JackknifeState
        return kind._make([self.score, self.sensitivity, *sums, *scratch])


@dataclass(frozen=True, eq=False)
class VarianceCriterion(Criterion):
    """A criterion of the default method, which also takes real weights.

    It adds a charge for each parameter whose variance is higher than under all terms.
    """

    loss_scale: float = field(default=tuning.LOSS_SCALE, kw_only=True)
    least_weight: ClassVar[float] = -np.inf

    def under(self, settings: Settings) -> Self:
        # A penalty asks for fewer terms at some loss of precision.
        return replace(self, loss_scale=np.inf) if settings.penalty_weight else self

    @property
    @abstractmethod
    def information(self) -> Array:
        """The size of each position's sensitivity."""

    @abstractmethod
    def value_and_gradient(self, weights: Array) -> tuple[float, Array]:
        """Return the criterion and its gradient by the positions' weights.

        Raises a LinAlgError if the likelihood has no maximum under these weights.
        """

    def real_weights(self, start: Array, nonnegative: Array, may_enter: bool) -> Array:
        start = self.by_position(start)
        limits = np.full((2, len(start)), np.inf)
        limits[0] = self.least_weight
        limits[0, self.by_position(nonnegative) > 0] = 0
        if not may_enter:
            limits[:, start == 0] = 0
        weights = minimize(self.value_and_gradient, self.information, start, limits)
        return weights[self.position]

    def _charge(self, variances: Array, reference: Array) -> tuple[float, Array]:
        """Return sum((log(variance / reference)+ / loss_scale)^2), and its derivatives."""
        losses = np.log(variances / reference).clip(0) / self.loss_scale
        return losses @ losses, 2 * losses / (self.loss_scale * variances)


def inverse_and_log_determinant(matrix: Array) -> tuple[Array, float]:
    """Raise a LinAlgError unless the matrix is positive definite."""
    root, failed = linalg.lapack.dpotrf(matrix)
    if failed:
        raise linalg.LinAlgError
    half = linalg.lapack.dtrtri(root)[0]
    return half @ half.T, 2 * np.log(root.diagonal()).sum()


def running_sums(*shapes: tuple[int, ...]) -> list[Array]:
    """Return two flat arrays of zeros, and then parts of the second with these shapes."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    memory = np.zeros(ends[-1])
    return [
        memory.copy(),
        memory,
        *map(np.reshape, np.split(memory, ends[:-1]), shapes),
    ]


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
