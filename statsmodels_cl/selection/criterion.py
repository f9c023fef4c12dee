"""The two criteria, each the log-determinant of an estimate of the target's variance."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .regularization import regularize
from .scores import TermScores
from .states import JackknifeState, RegularizedState, State


@dataclass(frozen=True, eq=False)
class Criterion:
    """Fixed inputs for the kernel, which sees the terms in `order`."""

    inputs: tuple[Array, ...]
    regularized: bool
    order: Array
    offset: float
    flip_cost: int  # roughly, the operations that one flip takes

    def new_state(self) -> State:
        if self.regularized:
            loadings, blocks, start, sensitivity = self.inputs
            (p, n_terms, n_factors), width = loadings.shape, blocks.shape[2]
            shapes = (p, n_factors), (p, n_terms + width), p, (p, p), (p, p)
            return RegularizedState(
                loadings, blocks, start, sensitivity, *map(np.zeros, shapes)
            )
        score, sensitivity = self.inputs
        _, p, n = score.shape
        sizes = (p, n), (p, p, n), (p, p + 1, n), (p, p)
        return JackknifeState(score, sensitivity, *map(np.zeros, sizes))

    def __call__(self, weights: Array) -> float:
        from . import kernel

        ordered = np.array(weights[self.order], dtype=float)
        return kernel.evaluate(self.new_state(), ordered) + self.offset


def jackknife_criterion(scores: TermScores) -> Criterion:
    """The paper's criterion: the spread of the one-step leave-out estimates."""
    inputs = tuple(
        values.sum(axis=-1, keepdims=True) - values
        for values in (scores.score, scores.sensitivity)
    )
    cost = scores.n_groups * scores.dimension**3
    return Criterion(inputs, False, np.arange(scores.n_terms), scores.log_volume, cost)


def regularized_criterion(scores: TermScores, blocks: list[Array]) -> Criterion:
    """The sandwich variance, from denoised score covariances and sensitivities."""
    inputs = regularize(scores, blocks)
    cost = scores.dimension * inputs[1].shape[2]
    return Criterion(inputs, True, np.concatenate(blocks), scores.log_volume, cost)
