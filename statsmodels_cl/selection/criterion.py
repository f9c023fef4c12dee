"""The two criteria, each the log-determinant of an estimate of the target's variance."""

import math
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .regularization import regularize
from .scores import TermScores
from .states import JackknifeState, RegularizedState, ScalarJackknifeState, State


@dataclass(frozen=True, eq=False)
class Criterion:
    """Fixed inputs for the kernel, which sees the terms in `order`."""

    inputs: tuple[Array, ...]
    regularized: bool
    order: Array
    offset: float
    dimension: int  # of the target
    flip_cost: int  # roughly, the operations that one flip takes

    def new_state(self) -> State:
        p = self.dimension
        if self.regularized:
            (q, n_terms, n_factors), width = (
                self.inputs[0].shape,
                self.inputs[1].shape[2],
            )
            sums = _running_sums((q, n_factors), (q, n_terms + width), (q,), (q, q))
            bordered = np.zeros((2 * q - p, 2 * q - p))
            return RegularizedState._make([*self.inputs, *sums, bordered])
        _, q, n = self.inputs[0].shape
        sums = _running_sums((q, n), self.inputs[1].shape[1:])
        kind = ScalarJackknifeState if q == 1 else JackknifeState
        return kind._make(
            [*self.inputs, *sums, np.zeros((q, q + 1, n)), np.zeros((p, p))]
        )

    def __call__(self, weights: Array) -> float:
        from . import kernel

        ordered, no_sweeps = (
            weights[self.order].astype(float),
            np.empty((0, len(weights))),
        )
        records = no_sweeps.astype(bool), np.empty(0)
        value = kernel.sweep(self.new_state(), ordered, 1.0, 0.0, no_sweeps, *records)
        return value + self.offset


def _running_sums(*shapes: tuple[int, ...]) -> list[Array]:
    """Return one flat array, followed by parts of it with the given shapes."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    memory = np.zeros(ends[-1])
    return [memory, *map(np.reshape, np.split(memory, ends[:-1]), shapes)]


def jackknife_criterion(scores: TermScores, groups: Array) -> Criterion:
    """The paper's criterion: the spread of the one-step leave-out estimates."""
    score, sensitivity = (
        np.compress(groups, values, axis=-1)
        for values in (scores.score, scores.sensitivity)
    )
    for values in score, sensitivity:
        np.subtract(values.sum(axis=-1, keepdims=True), values, out=values)
    spread = np.ptp(sensitivity, axis=-1, keepdims=True)
    if scores.n_coordinates == 1 and (spread <= 1e-13 * sensitivity[..., :1]).all():
        # The paper's closed form for a common location, which needs no division.
        score -= score.mean(axis=-1, keepdims=True)
        sensitivity = sensitivity[..., :1].copy()
    inputs = score, sensitivity
    cost = scores.n_groups * scores.n_coordinates**3
    return Criterion(
        inputs,
        False,
        np.arange(scores.n_terms),
        scores.log_volume,
        scores.dimension,
        cost,
    )


def regularized_criterion(
    scores: TermScores, blocks: list[Array], groups: Array
) -> Criterion:
    """The sandwich variance, from denoised score covariances and sensitivities."""
    inputs = regularize(scores, blocks, groups)
    cost = scores.n_coordinates * inputs[1].shape[2]
    return Criterion(
        inputs, True, np.concatenate(blocks), scores.log_volume, scores.dimension, cost
    )
