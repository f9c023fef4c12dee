"""The scores of margins and pairs in simulated rows, for any margin.

A discrete pair has few possible outcomes, which a thousand draws repeat. So each pair is
evaluated once for each outcome that occurs, and the draws only look their scores up.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import cast

import numpy as np
from scipy import sparse

from .._derivatives.tiles import Tile
from .._gaussian.roots import Root
from .._latent import NORMAL
from .._margins.base import Margin
from .._margins.ladders import FARTHEST, Ladders
from .._margins.outcomes import Outcomes
from .._parallel import threaded
from .._parameters.base import UNUSED, gather
from .._terms.classes import Members
from .._typing import Array
from .blocks import CaseBlock
from .listed_cases import ListedCases
from .model_scores import ModelScores, SimulatedScores

_NORMALS_AT_ONCE = 2**23
_FEWEST_DRAWS_AT_ONCE = 25  # fewer would waste most of each row's trip from memory
_MOST_DRAWS_AT_ONCE = 50
_WORTH_THREADS = 2**20  # normals
_OUTCOMES_AT_ONCE = 2**20  # where each draw is an outcome of its own
_LOOKED_UP_AT_ONCE = 2**21  # cases times draws
_EVALUATED_AT_ONCE = 2**16
_MOST_CELLS_PER_DRAW = 8  # with more, sorting finds the used ones sooner than counting


def in_batches(
    root: Root, rng: np.random.Generator, count: int, use: Callable[[Array], Array]
) -> Iterator[Array]:
    """Yield what `use` makes of (n, a few) latent normals, until `count` are drawn."""
    size = _NORMALS_AT_ONCE // root.n_rows
    size = min(max(size, _FEWEST_DRAWS_AT_ONCE), _MOST_DRAWS_AT_ONCE)
    sizes = np.diff(np.r_[0:count:size, count])
    tasks = list(zip(rng.spawn(len(sizes)), sizes))
    is_large = root.n_rows * count > _WORTH_THREADS
    return threaded(lambda task: use(root.draw(*task)), tasks, is_large)


class SimulatedRows(ModelScores):
    def __init__(
        self,
        margin: Margin,
        blocks: Sequence[CaseBlock],
        params: Array,
        root: Root,
    ) -> None:
        self._margin = margin
        self._blocks = blocks
        self._cases = [cast(ListedCases, block.cases) for block in blocks]
        self._params = params
        self._root = root

    def simulate(self, rng: np.random.Generator, count: int) -> SimulatedScores:
        reach = np.full(self._root.n_rows, FARTHEST)
        ladders = Ladders.between(self._margin, self._params, -reach, reach)
        if ladders is not None:
            steps = np.empty((self._root.n_rows, count), ladders.dtype)
            first = 0
            for batch in in_batches(self._root, rng, count, ladders.steps_at):
                steps[:, first : first + batch.shape[1]] = batch
                first += batch.shape[1]
            return self._scores(ladders.outcomes, steps)
        draws = partial(self._margin.from_normals, self._params)
        batches = in_batches(self._root, rng, count, lambda z: draws(z.T).T)
        step = max(_OUTCOMES_AT_ONCE // self._root.n_rows, 1)
        parts = (
            y[:, j : j + step] for y in batches for j in range(0, y.shape[1], step)
        )
        return reduce(SimulatedScores.joined, map(self._scores_of_draws, parts))

    def _scores_of_draws(self, y: Array) -> SimulatedScores:
        """For (n, B) responses that hardly repeat."""
        n, count = y.shape
        theta = gather(self._params, self._margin.index)
        rows = np.repeat(np.arange(n), count)
        outcomes = Outcomes(self._margin, theta, NORMAL, rows, y.ravel())
        return self._scores(outcomes, np.tile(np.arange(count), (n, 1)))

    def _scores(self, outcomes: Outcomes, steps: Array) -> SimulatedScores:
        def tile(term: int, first: Array, second: Array) -> Tile:
            block = self._blocks[term]
            sides = self._cases[term].sides(outcomes, first, second)
            return block.join(
                gather(self._params, block.index), np.zeros(1, int), sides
            )

        terms = [
            (cases.members, block.index[0])
            for cases, block in zip(self._cases, self._blocks)
        ]
        return scores_of_outcomes(terms, len(self._params), outcomes.rows, steps, tile)


def scores_of_outcomes(
    terms: Sequence[tuple[Members, Array]],
    n_params: int,
    rows: Array,
    steps: Array,
    tile_of: Callable[[int, Array, Array], Tile],
) -> SimulatedScores:
    """Sum the scores of terms, each with its cases and its parameters, in B data sets.

    The outcomes lie row by row, in the `rows`, and the (n, B) `steps` count from a row's
    first. `tile_of` evaluates a term on pairs of outcomes.
    """
    sizes = np.bincount(rows)
    count = steps.shape[1]
    per_case = min(count, int(sizes.mean()) ** 2)
    at_once = max(min(_LOOKED_UP_AT_ONCE // count, _EVALUATED_AT_ONCE // per_case), 1)
    tasks = [
        (term, slice(first, first + at_once))
        for term, (members, _) in enumerate(terms)
        for first in range(0, len(members.a), at_once)
    ]
    starts = sizes.cumsum() - sizes

    def summed(task: tuple[int, slice]) -> tuple[Array, Array]:
        term, cases = task
        members = terms[term][0]
        a, b = members.a[cases], members.b[cases]
        cells = _Cells(steps[a], steps[b], sizes[a], sizes[b])
        first = starts[a[cells.case]] + cells.step_a
        second = starts[b[cells.case]] + cells.step_b
        tile = tile_of(term, first, second)
        (scores,) = tile.scores()
        weighted = scores * tile.share
        # Each case is a likelihood of its own, so its H is its expected outer product.
        return cells.totals(weighted), (weighted * cells.counts) @ scores.T / count

    scores = np.zeros((len(terms), n_params, count))
    sensitivity = np.zeros((len(terms), n_params, n_params))
    found = threaded(summed, tasks, len(tasks) > len(terms))
    for (term, _), (by_draw, outer) in zip(tasks, found):
        is_used = terms[term][1] != UNUSED
        index = terms[term][1][is_used]
        scores[term, index] += by_draw[is_used]
        sensitivity[term, index[:, None], index] += outer[is_used][:, is_used]
    return SimulatedScores(scores, sensitivity)


class _Cells:
    """The combinations of outcomes that some cases take, from their (cases, B) steps."""

    def __init__(
        self, steps_a: Array, steps_b: Array, sizes_a: Array, sizes_b: Array
    ) -> None:
        ends = np.cumsum(sizes_a * sizes_b)
        starts = ends - sizes_a * sizes_b
        # The draws come first, as each is to sum a row.
        cell = steps_a.T.copy() * sizes_b
        cell += steps_b.T.copy()
        cell += starts
        if ends[-1] <= _MOST_CELLS_PER_DRAW * cell.size:
            counts = np.bincount(cell.ravel())
            used = self._places = np.flatnonzero(counts)
            self.counts = counts[used]
        else:
            used, inverse, self.counts = np.unique(
                cell, return_inverse=True, return_counts=True
            )
            cell = inverse.reshape(cell.shape)
            self._places = np.arange(len(used))
        self._cell = cell
        self.case = np.searchsorted(ends, used, "right")
        self.step_a, self.step_b = np.divmod(
            used - starts[self.case], sizes_b[self.case]
        )

    def totals(self, values: Array) -> Array:
        """Sum the used cells' (q, cells) values over the cases of each draw, (q, B)."""
        count, n_cases = self._cell.shape
        table = np.zeros((self._places[-1] + 1, len(values)))
        table[self._places] = values.T
        ones = np.ones(self._cell.size)
        entries = ones, self._cell.ravel(), np.arange(count + 1) * n_cases
        return (sparse.csr_array(entries, (count, len(table))) @ table).T
