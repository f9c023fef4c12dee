"""The cases of a term that lists them, as a class of rows does. A unit may have any number."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from .._data.panel import Panel
from .._data.runs import ranges
from .._derivatives.tiles import SummedTile, Tile, tile_of_zeros
from .._kernels import Kernel
from .._margins.outcomes import Outcomes
from .._terms.base import MARGINAL, SEQUENTIAL
from .._terms.classes import Members
from .._terms.pairs import Pairs
from .._terms.rows import TermClasses
from .._typing import Array, Rows
from .blocks import Join, Observations, Sides, TermCases
from .latent_normal import LONG_GROUP, LatentNormal

_FLOATS_PER_ENTRY = 12  # while a matrix is computed and factored
_SEEN = np.ones((1, 1), bool)


class CasesByUnit:
    """For cases that come in the order of the units, given a row of each."""

    def __init__(self, panel: Panel, rows: Array) -> None:
        unit = np.arange(panel.n_units)[panel.groups.unit][rows]
        counts = np.bincount(unit, minlength=panel.n_units)
        self.edges = np.r_[0, counts.cumsum()].astype(np.int32)

    def tile(self, units: Rows, width: int, of_cases: Callable[[Array], Tile]) -> Tile:
        """Evaluate the cases of these units, and sum them."""
        firsts = self.edges[:-1][units]
        counts = self.edges[1:][units] - firsts
        if not counts.any():
            return tile_of_zeros(len(counts), width)
        return SummedTile(of_cases(ranges(firsts, counts)), counts)


class GroupedRows(Observations):
    """Rows of one response, in independent groups."""

    terms: TermClasses

    def cases(self) -> Iterator[TermCases]:
        for term in np.flatnonzero(self.terms.kind != SEQUENTIAL).tolist():
            yield ListedCases(self, term)

    @cached_property
    def n_pairs(self) -> int:
        return sum(len(own.a) for own in self.terms.paired_members(self.panel))

    def at(self, theta: Array, a: Array, b: Array) -> tuple[Outcomes, Array, Array]:
        """Return outcomes that cover the rows a and b, and the places of those among them."""
        places, rows = pd.factorize(np.r_[a, b])
        outcomes = Outcomes(self.margins[0], theta, self.margins.copula, rows)
        return outcomes, places[: len(a)], places[len(a) :]

    def _draws_in_turn(self, kernel: Kernel) -> bool:
        """Whether long groups are drawn a row at a time, each given the last."""
        return (
            kernel._is_markov(self.panel) and self.panel.groups.most_rows > LONG_GROUP
        )

    def _has_root(self, kernel: Kernel) -> bool:
        """That of a relation would tie the groups that have one of its labels."""
        return kernel._has_root and self.panel.groups.geometry is None

    def draw(self, latent: LatentNormal, rng: np.random.Generator) -> Array:
        if self._has_root(latent.kernel):
            return latent.root().draw(rng, 1).T
        if self._draws_in_turn(latent.kernel):
            return latent.sequential_root().draw(rng, 1).T
        normals = latent.correlated_rows(rng.standard_normal(self.panel.n_rows))
        return (normals * latent.deviations)[None]

    def floats_to_draw(self, kernel: Kernel) -> float:
        if self._has_root(kernel) or self._draws_in_turn(kernel):
            return self._floats_of_a_root(kernel)
        return _FLOATS_PER_ENTRY * float(self.panel.groups.most_rows) ** 2

    def _floats_of_a_root(self, kernel: Kernel) -> float:
        return (
            0.0
            if kernel._has_root
            else 2.0 * kernel._least_neighbors * self.panel.n_rows
        )

    def correlation(self, latent: LatentNormal) -> Array:
        """It is zero between two groups."""
        group = latent.panel.row_groups.group
        (matrix,) = latent.of_rows(np.arange(len(group))[None])
        return np.where(group[:, None] == group, matrix, 0)


class LinkedRows(GroupedRows):
    """One series, field or crossed design."""

    _latest: tuple[bytes, Outcomes] | None = None

    def at(self, theta: Array, a: Array, b: Array) -> tuple[Outcomes, Array, Array]:
        """Every class has nearly every row, so all share one pass over the margin."""
        (margin,) = self.margins
        key = theta[:, : margin.index.shape[1]].tobytes()
        latest = self._latest
        if latest is None or latest[0] != key:
            every = np.arange(self.panel.n_rows)
            latest = self._latest = (
                key,
                Outcomes(margin, theta, self.margins.copula, every),
            )
        return latest[1], a, b

    def draw(self, latent: LatentNormal, rng: np.random.Generator) -> Array:
        return latent.root().draw(rng, 1).T

    def floats_to_draw(self, kernel: Kernel) -> float:
        return self._floats_of_a_root(kernel)


class ListedCases(TermCases):
    """Both rows of a pair have the same parameters, so they share their slots."""

    def __init__(self, observed: GroupedRows, term: int) -> None:
        self.terms = np.array([term])
        self.index = observed.margins[0].index
        self._observed = observed
        self._panel = observed.panel
        self._is_marginal = observed.terms.kind[term] == MARGINAL

    @property
    def outline(self) -> Pairs:
        return self._observed.terms.outline(self._panel)

    @cached_property
    def members(self) -> Members:
        return self._observed.terms.members(self.terms[0], self._panel)

    @cached_property
    def _by_unit(self) -> CasesByUnit:
        return CasesByUnit(self._panel, self.members.a)

    @property
    def cases_by_unit(self) -> Array:
        return np.diff(self._by_unit.edges).astype(int)

    def rows_in(self, which: Array) -> Array:
        counted = np.zeros(self._panel.n_rows, bool)
        counted[self.members.a] = counted[self.members.b] = True
        return counted

    def tile(self, theta: Array, which: Array, rows: Rows, join: Join) -> Tile:
        def of_cases(cases: Array) -> Tile:
            a, b = self.members.a[cases], self.members.b[cases]
            return join(self.sides(*self._observed.at(theta, a, b)))

        return self._by_unit.tile(rows, theta.shape[1], of_cases)

    def sides(self, outcomes: Outcomes, a: Array, b: Array) -> Sides:
        """Return a case for each entry of a and b, which are among the `outcomes`."""
        pairs = Pairs.of_rows(self._panel, outcomes.rows[a], outcomes.rows[b])
        ends = 1 if self._is_marginal else 2
        observed = [outcomes.at(own) for own in (a, b)[:ends]]
        rows = pairs.a, pairs.b
        share = self._observed.terms.case_weights(self._panel, *rows[:ends])
        # Simulated outcomes may be far more than the pairs.
        n_in_a_pass = max(self._observed.n_pairs, len(a))
        return Sides(observed, [0, 0], [_SEEN, _SEEN], share[None], pairs, n_in_a_pass)
