"""The blocks of normal responses that are given earlier ones, or all the others."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._derivatives.tiles import Tile
from .._gaussian.solvers import GivenTheRest, Precision, Solver, in_order
from .._kernels import Kernel
from .._margins.normal import NormalMargin
from .._terms.base import CONDITIONAL, Terms
from .._terms.batches import Batch
from .._terms.histories import Histories
from .._typing import Array, Rows
from .base import Block
from .listed_cases import CasesByUnit
from .near_rows import COMPILED_GAIN, are_many, near_tile
from .normal_sets import ConditionalCases, NormalSets, Slots

_WORK_AT_ONCE = 2**14  # in pair terms

# A term of the tile, the (g, n) places of some of its cases, and those cases.
_Part = tuple[int, Array, ConditionalCases]


class _ConditionalTile(Tile):
    def __init__(self, parts: list[_Part], share: Array, width: int) -> None:
        self._parts = parts
        self._width = width
        self.share = share
        self.value = np.empty(share.shape)
        for term, places, cases in parts:
            self.value[term, places] = cases.value

    def scores(self) -> Array:
        scores = np.empty((len(self.value), self._width, self.value.shape[1]))
        for term, places, cases in self._parts:
            scores[term][:, places] = cases.scores()
        return scores

    def hessian(self, weights: Array) -> Array:
        hessian = np.zeros((len(self.value), self._width, self._width))
        for term, places, cases in self._parts:
            hessian[term] += cases.hessian(weights[term, places])
        return hessian

    def curvature(self, directions: Array) -> Array:
        p = directions.shape[2]
        curvature = np.empty((len(self.value), p, p, self.value.shape[1]))
        for term, places, cases in self._parts:
            curvature[term][:, :, places] = cases.curvature(directions[term])
        return curvature


class SequentialBlock(Block):
    """One term, whose cases are each some new observations given earlier ones."""

    def __init__(
        self, terms: Terms, term: int, margin: NormalMargin, kernel: Kernel
    ) -> None:
        self.terms = np.array([term])
        self._all_terms = terms
        self._margin = margin
        self._kernel = kernel
        responses, pairs = terms.members_of(term, margin.panel)
        # A block needs a slot, and a first response's margin may have none.
        of_kernel = kernel._index(pairs) if pairs.n_terms else kernel._positions[:1]
        positions = np.r_[margin.index[responses].ravel(), of_kernel.ravel()]
        self._slots = Slots(positions, kernel)
        self.index = self._slots.index[None]

    @cached_property
    def _histories(self) -> Histories:
        return self._all_terms.histories(self.terms[0], self._margin.panel)

    @cached_property
    def _by_unit(self) -> CasesByUnit:
        return CasesByUnit(self._margin.panel, self._histories.rows)

    @property
    def cases_by_unit(self) -> Array:
        work = np.diff(self._histories.work_before(self._by_unit.edges))
        return -(-work // COMPILED_GAIN) if self._are_many else work

    @cached_property
    def _are_many(self) -> bool:
        return are_many(self._histories, self._margin, self._kernel)

    def rows_in(self, which: Array) -> Array:
        counted = np.zeros(self._margin.panel.n_rows, bool)
        counted[self._histories.counted_rows] = True
        return counted

    def _solved(
        self, theta: Array, cases: Array
    ) -> Iterator[tuple[Array, NormalSets, Solver]]:
        for places, batch, n_new in self._histories.batches(cases):
            sets = NormalSets(self._margin, self._kernel, self._slots, theta, batch)
            yield places, sets, in_order(sets.correlated.rho.value, batch.length, n_new)

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        def of_cases(cases: Array) -> Tile:
            if self._are_many:
                return near_tile(
                    self._histories, cases, self._margin, self._kernel, theta[0]
                )
            parts = [
                (0, places, ConditionalCases(sets, solver))
                for places, sets, solver in self._solved(theta[0], cases)
            ]
            share = self._histories.weights[None, cases]
            return _ConditionalTile(parts, share, theta.size)

        return self._by_unit.tile(rows, theta.size, of_cases)

    def least_variance(self, params: Array) -> float:
        """The least share of an observation's variance that the earlier ones leave."""
        variances = (
            float(solver.variance.min())
            for cases in self._histories.in_parts(_WORK_AT_ONCE)
            for _, _, solver in self._solved(params[self._slots.index], cases)
        )
        return min(variances, default=1.0)


class GivenRestBlock(Block):
    """The terms ``a|rest``. Each touches every parameter, and needs a complete unit."""

    def __init__(self, terms: Terms, margin: NormalMargin, kernel: Kernel) -> None:
        if kernel._unit_formula is not None:
            raise ValueError(
                "Conditional terms need one correlation matrix for all units. Use "
                "terms='pairwise' or 'pairwise-conditional'."
            )
        self.terms = terms.of_kind(CONDITIONAL)
        self._responses = terms.first[self.terms]
        self._margin = margin
        self._kernel = kernel
        self._slots = Slots(np.arange(kernel._positions[-1] + 1), kernel)
        self.index = np.tile(self._slots.index, (len(self.terms), 1))

    def rows_in(self, which: Array) -> Array:
        return np.all(self._margin.panel.observed, axis=0)

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        panel = self._margin.panel
        units = np.arange(panel.n_rows)[rows][None]
        batch = Batch.of_all_responses(panel, units)
        places = np.arange(units.size)[None]
        parts = []
        for term, own in enumerate(theta):
            # The terms share one inverse, unless each is fitted on its own.
            if not (term and np.array_equal(own, theta[term - 1])):
                sets = NormalSets(self._margin, self._kernel, self._slots, own, batch)
                precision = Precision(sets.correlated.rho.value, sets.z)
            solver = GivenTheRest(precision, self._responses[which[term]])
            parts.append((term, places, ConditionalCases(sets, solver)))
        is_complete = panel.observed[:, rows].all(axis=0)
        share = np.broadcast_to(is_complete, (len(theta), units.size))
        return _ConditionalTile(parts, share, theta.shape[1])
