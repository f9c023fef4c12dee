"""The block of one sequential term, in either layout.

Cases of one shape are evaluated together. In a panel, the units that have the same
responses also share one correlation matrix.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.groups import ranges
from .._derivatives.tiles import SummedTile, Tile, tile_of_zeros
from .._kernels import Pairs, RowPairs, Structure
from .._kernels.base import Correlations
from .._margins.normal import NormalMargin
from .._parameters.base import UNUSED
from .._terms.sequential import Histories
from .._typing import Array, Rows
from .base import Block
from .sequential_density import SequentialDensity

_WORTH_SHARING = 16  # units with the same responses, for a matrix of their own
_WORK_AT_ONCE = 2**14  # as `cases_by_unit` counts it


@dataclass(frozen=True)
class _Batch:
    """Cases of one shape: g correlation matrices, each for n cases of l responses."""

    cases: Array  # (g, n) among the tile's
    units: Array  # (g, n)
    members: Array  # (g, l) responses or rows, the new ones last
    n_given: int


class SequentialBlock(Block):
    """Its slots are the distinct parameters of the margins, and then of the correlations."""

    def __init__(
        self,
        term: int,
        margin: NormalMargin,
        structure: Structure,
        parameters: Array,
        histories: Callable[[], Histories],
    ) -> None:
        self.terms = np.array([term])
        self.margin = margin
        self.structure = structure
        self.index = np.setdiff1d(parameters, UNUSED)[None]
        self.n_of_margins = int((self.index < structure._positions[0]).sum())
        self._list_histories = histories

    @cached_property
    def histories(self) -> Histories:
        return self._list_histories()

    def slots_of(self, positions: Array) -> Array:
        """An unused position gets the slot after the last."""
        slots = np.searchsorted(self.index[0], positions)
        return np.where(positions == UNUSED, self.index.size, slots)

    @cached_property
    def _first_members(self) -> Array:
        lengths = self.histories.lengths
        return lengths.cumsum() - lengths

    def _members(self, cases: Array) -> Array:
        """For cases of one length."""
        places = np.arange(self.histories.lengths[cases[0]])
        return self.histories.members[self._first_members[cases, None] + places]

    @cached_property
    def _kinds(self) -> tuple[Array, Array]:
        """Number the cases by their batch, and mark those that share their matrix."""
        histories = self.histories
        panel = self.margin.panel
        lengths = histories.lengths
        shapes = histories.n_given * (lengths.max(initial=0) + 1) + lengths
        if panel.groups is not None or panel.unit_x is not None:
            return shapes, np.zeros(len(shapes), bool)
        responses, places = np.unique(histories.members, return_inverse=True)
        has = np.zeros((len(shapes), len(responses)), bool)
        has[np.repeat(np.arange(len(shapes)), lengths), places] = True
        _, pattern, counts = np.unique(
            np.packbits(has, axis=1), axis=0, return_inverse=True, return_counts=True
        )
        pattern = pattern.ravel()
        is_shared = counts[pattern] >= _WORTH_SHARING
        return np.where(is_shared, -1 - pattern, shapes), is_shared

    @cached_property
    def cases_by_unit(self) -> Array:
        """A case counts as the entries of its correlation matrix, unless that is shared."""
        lengths = self.histories.lengths
        work = np.where(self._kinds[1], lengths, lengths * (lengths + 1) // 2)
        n_units = self.margin.panel.n_units
        return np.bincount(self.histories.unit, work, n_units).astype(int)

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        units = np.arange(self.margin.panel.n_units)[rows]
        firsts = np.searchsorted(self.histories.unit, units)
        counts = np.searchsorted(self.histories.unit, units, "right") - firsts
        if not counts.any():
            return tile_of_zeros(len(units), self.index.size)
        cases = ranges(firsts, counts)
        share = self.histories.weights[cases]
        batches = list(self._batches(cases))
        return SummedTile(_CasesTile(self, theta, batches, share[None]), counts)

    def least_variance(self, params: Array) -> float:
        """The least share of a response's variance that the earlier ones leave."""
        n_cases = len(self.histories.unit)
        step = max(n_cases * _WORK_AT_ONCE // max(self.cases_by_unit.sum(), 1), 1)
        theta = params[self.index[0]]
        return min(
            (
                _Evaluated(self, theta, batch).least_variance
                for first in range(0, n_cases, step)
                for batch in self._batches(np.arange(first, min(first + step, n_cases)))
            ),
            default=1.0,
        )

    def _batches(self, cases: Array) -> Iterator[_Batch]:
        kinds, is_shared = self._kinds
        for kind in np.unique(kinds[cases]):
            own = np.flatnonzero(kinds[cases] == kind)
            first = cases[own[0]]
            own = own[None] if is_shared[first] else own[:, None]
            yield _Batch(
                own,
                self.histories.unit[cases[own]],
                self._members(cases[own[:, 0]]),
                int(self.histories.n_given[first]),
            )


class _CasesTile(Tile):
    def __init__(
        self, block: SequentialBlock, theta: Array, batches: list[_Batch], share: Array
    ) -> None:
        self._theta = theta
        self._batches = batches
        self._parts = [_Evaluated(block, theta[0], batch) for batch in batches]
        self.share = share
        self.value = np.empty(share.shape)
        for batch, part in zip(batches, self._parts):
            self.value[0, batch.cases] = part.value

    def scores(self) -> Array:
        scores = np.empty((self._theta.size, self.value.size))
        for batch, part in zip(self._batches, self._parts):
            scores[:, batch.cases] = part.scores().swapaxes(0, 1)
        return scores[None]

    def hessian(self, weights: Array) -> Array:
        parts = zip(self._batches, self._parts)
        hessians = [part.hessian(weights[0, batch.cases]) for batch, part in parts]
        return np.sum(hessians, axis=0)[None]

    def curvature(self, directions: Array) -> Array:
        p = directions.shape[2]
        curvature = np.empty((self.value.size, p, p))
        for batch, part in zip(self._batches, self._parts):
            curvature[batch.cases] = part.curvature(directions[0])
        return curvature.transpose(1, 2, 0)[None]


class _Evaluated:
    """A batch at given parameters: the density of z, and the chain rule to the slots."""

    def __init__(self, block: SequentialBlock, theta: Array, batch: _Batch) -> None:
        self._block = block
        self._batch = batch
        self._theta = np.append(theta, 0)  # the last is for unused slots
        self._a, self._b = np.triu_indices(batch.members.shape[1], 1)
        self._standardize()
        self._correlate()
        self._density = SequentialDensity(
            self._z, self._z_first, *self._matrices(), batch.n_given
        )
        self.least_variance = self._density.least_variance
        log_jacobian = -np.log(self._variances[:, batch.n_given :]).sum(axis=1) / 2
        self.value = self._density.value + log_jacobian[:, None]

    def _standardize(self) -> None:
        """Find z = (y - mean) / sd, (g, l, n), with its derivatives by the margins' slots."""
        margin = self._block.margin
        panel = margin.panel
        members = self._batch.members
        if panel.groups is None:
            responses, columns = members, self._batch.units[:, None]
        else:
            responses, columns = np.zeros_like(members), members[:, :, None]

        def of_cases(values: Array) -> Array:
            return values[responses[:, :, None] % len(values), ..., columns]

        k = len(panel.columns)
        slots = self._block.slots_of(margin.index[responses])
        self._variance_slots = slots[:, :, k:]  # none if the variance is known
        self._variances = np.full(members.shape, margin.known_variance, float)
        if margin.known_variance is None:
            self._variances = self._theta[slots[:, :, k]]
        x = of_cases(panel.x)
        mean = np.einsum("glnk,glk->gln", x, self._theta[slots[:, :, :k]])
        if panel.offset is not None:
            mean += of_cases(panel.offset)
        sd = np.sqrt(self._variances)[:, :, None]
        self._z = (of_cases(panel.y) - mean) / sd

        g, length, n = self._z.shape
        matrix, place = np.indices((g, length, 1), sparse=True)[:2]
        first = np.zeros((g, self._block.n_of_margins, length, n))
        first[matrix, slots[:, :, :k], place] = -x.swapaxes(2, 3) / sd[:, :, None]
        by_variance = -self._z / (2 * sd**2)
        first[matrix, self._variance_slots, place] = by_variance[:, :, None]
        self._z_first = first

    def _correlate(self) -> None:
        """Find each matrix's correlations, and their own slots, with (g, pairs) last."""
        structure = self._block.structure
        panel = self._block.margin.panel
        a = self._batch.members[:, self._a]
        b = self._batch.members[:, self._b]
        if not a.size:
            self._rho = Correlations(np.empty(a.shape), np.empty((0, *a.shape)))
            self._rho_slots = np.empty((0, *a.shape), int)
            return
        if panel.groups is None:
            d = panel.n_responses
            keys = np.minimum(a, b) * d + np.maximum(a, b)
            distinct, term = np.unique(keys, return_inverse=True)
            term = term.reshape(a.shape)
            pairs = Pairs(*np.divmod(distinct, d), panel, self._batch.units[:, 0])
            column = np.arange(len(a))[:, None]
        else:
            pairs = RowPairs.of(panel, a.ravel(), b.ravel())
            term = np.zeros(a.shape, int)
            column = np.arange(a.size).reshape(a.shape)

        def of_pairs(values: Array) -> Array:
            """The first and the last axis have length one where all are alike."""
            by_pair = np.moveaxis(values, 0, -2)
            return by_pair[..., term % len(values), column % values.shape[-1]]

        slots = self._block.slots_of(structure._index(pairs))
        rho = structure._correlations(self._theta[slots], pairs)
        second = None if rho.second is None else of_pairs(rho.second)
        self._rho = Correlations(of_pairs(rho.value), of_pairs(rho.first), second)
        self._rho_slots = slots.T[:, term]

    def _matrices(self) -> tuple[Array, Array]:
        """Return R, (g, l, l), and its derivatives by the correlations' slots."""
        g, length = self._batch.members.shape
        a, b = self._a, self._b
        matrix = np.tile(np.eye(length), (g, 1, 1))
        matrix[:, a, b] = matrix[:, b, a] = self._rho.value
        q = self._block.n_of_margins
        upper = np.zeros((g, len(self._theta) - q, length, length))
        for slots, first in zip(self._rho_slots, self._rho.first):
            upper[np.arange(g)[:, None], slots - q, a, b] += first
        return matrix, upper[:, :-1] + upper[:, :-1].swapaxes(2, 3)

    def _by_variance_slot(self, values: Array) -> Array:
        """Put each response's (g, l) value in the slot of its variance, (g, l, q)."""
        slots = np.arange(self._block.n_of_margins)
        is_own = (self._variance_slots[:, :, :, None] == slots).any(axis=2)
        return is_own * values[:, :, None]

    @property
    def _is_new(self) -> Array:
        return np.arange(self._z.shape[1]) >= self._batch.n_given

    def scores(self) -> Array:
        scores = self._density.scores()
        jacobian = self._by_variance_slot(self._is_new / (-2 * self._variances))
        scores[:, : self._block.n_of_margins] += jacobian.sum(axis=1)[:, :, None]
        return scores

    def hessian(self, weights: Array) -> Array:
        hessian = self._density.hessian(weights)
        q = self._block.n_of_margins
        hessian[:q, :q] += self._curvature_of_margins(weights)
        if self._rho.second is not None:
            by_rho = self._density.by_matrix(weights)[:, self._a, self._b]
            size = len(self._theta)
            cells = self._rho_slots[:, None] * size + self._rho_slots
            parts = self._rho.second * by_rho
            total = np.bincount(cells.ravel(), parts.ravel(), size**2)
            hessian += total.reshape(size, size)[:-1, :-1]
        return hessian

    def curvature(self, directions: Array) -> Array:
        """Each case's second derivatives along (slots, p) directions, (g, n, p, p)."""
        density = self._density
        q = self._block.n_of_margins
        z_moves = np.tensordot(directions[:q], self._z_first, (0, 1)).swapaxes(0, 1)
        directions = np.pad(directions, [(0, 1), (0, 0)])  # for unused slots
        of_slots = directions[self._rho_slots]  # (c, g, pairs, p)
        rho_moves = np.einsum("cgm,cgmp->gpm", self._rho.first, of_slots)
        length = self._z.shape[1]
        matrix_moves = np.zeros((*z_moves.shape[:2], length, length))
        matrix_moves[..., self._a, self._b] = rho_moves
        matrix_moves[..., self._b, self._a] = rho_moves
        factors = density.curvature_factors(z_moves, matrix_moves)

        # As in `_curvature_of_margins`, with the variances' relative changes.
        relative = self._by_variance_slot(1 / self._variances) @ directions[:q]
        relative = relative.swapaxes(1, 2)[..., None]
        own = density.by_z * self._z / 4 + self._is_new[:, None] / 2
        of_variances = relative * own[:, None] - z_moves * density.by_z[:, None]
        factors.append((of_variances, relative))
        if self._rho.second is not None:
            by_rho = density.by_matrix_of_cases(self._a, self._b)[:, None]
            bent = np.einsum("cdgm,dgmp->cgpm", self._rho.second, of_slots)
            for left, right in zip(bent, of_slots.swapaxes(2, 3)):
                factors.append((left[..., None] * by_rho, right[..., None]))
        total = np.zeros((*self.value.shape, directions.shape[1], directions.shape[1]))
        for left, right in factors:
            total += left.transpose(0, 3, 1, 2) @ right.transpose(0, 3, 2, 1)
        return (total + total.swapaxes(2, 3)) / 2

    def _curvature_of_margins(self, weights: Array) -> Array:
        """The part of the Hessian from the second derivatives of z and of the Jacobian.

        By its variance v, each first derivative of z is multiplied by -1 / (2 v), and that
        by v itself by -3 / (2 v).
        """
        v = self._variances
        by_z = self._density.by_z * weights[:, None]
        moments = np.einsum("gqln,gln->glq", self._z_first, by_z)
        half = np.einsum("glq,glr->qr", moments, self._by_variance_slot(-0.5 / v))
        of_z = (by_z * self._z).sum(axis=2) / 4
        of_jacobian = weights.sum(axis=1)[:, None] * self._is_new / 2
        own = self._by_variance_slot((of_z + of_jacobian) / v**2).sum(axis=(0, 1))
        return half + half.T + np.diag(own)
