"""The scores under the fitted model, where random effects are crossed."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..._derivatives.tiles import Tile
from ..._parameters.base import gather
from ..._typing import Array
from .. import sums
from ..base import Likelihood
from ..model_scores import ModelScores, SimulatedScores
from ..simulated_rows import scores_of_outcomes
from .small_sets import SmallSets

_RESPONSES_AT_ONCE = 2**22


class JointScores(ModelScores):
    """A full likelihood's score has the information as its variance."""

    def __init__(self, likelihood: Likelihood, params: Array) -> None:
        (by_slot,) = sums.totals(likelihood, params).information
        (slots,) = gather(np.eye(len(params)), likelihood.index)
        self._information = slots.T @ by_slot @ slots

    def exact(self, weights: Array) -> tuple[Array, Array]:
        return weights[0] * self._information, weights[0] ** 2 * self._information

    def simulate(self, rng: np.random.Generator, count: int) -> SimulatedScores:
        raise ValueError(
            "The joint term is the full likelihood of these crossed effects, so there is "
            "nothing to choose. Use fit(), or select among terms='pairwise'."
        )


class SimulatedSets(ModelScores):
    def __init__(
        self, likelihood: Likelihood, blocks: Sequence[SmallSets], params: Array
    ) -> None:
        self._likelihood = likelihood
        self._blocks = blocks
        self._params = params

    def simulate(self, rng: np.random.Generator, count: int) -> SimulatedScores:
        step = max(_RESPONSES_AT_ONCE // self._likelihood.panel.n_rows, 1)
        counts = np.diff(np.r_[0:count:step, count])
        return reduce(SimulatedScores.joined, (self._drawn(rng, own) for own in counts))

    def _drawn(self, rng: np.random.Generator, count: int) -> SimulatedScores:
        params = self._params
        y = np.vstack([self._likelihood.simulate(params, rng) for _ in range(count)]).T
        # Complex numbers are ordered by their real part first, here the row.
        keys = np.arange(len(y))[:, None] + 1j * y
        outcomes, place = np.unique(keys, return_inverse=True)
        rows = outcomes.real.astype(int)
        values = outcomes.imag.astype(y.dtype)
        steps = (
            place.reshape(y.shape) - np.searchsorted(rows, np.arange(len(y)))[:, None]
        )

        def tile(term: int, first: Array, second: Array) -> Tile:
            block = self._blocks[term]
            both = np.c_[first, second]
            return block.of_rows(
                gather(params, block.index[0]), rows[both], values[both]
            )

        terms = [(block.members, block.index[0]) for block in self._blocks]
        return scores_of_outcomes(terms, len(params), rows, steps, tile)
