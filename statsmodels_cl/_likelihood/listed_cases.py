"""The cases of a term that lists them, as a class of rows does. A unit may have any number."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from .._data.groups import ranges
from .._data.panel import Panel
from .._derivatives.tiles import SummedTile, Tile, tile_of_zeros
from .._latent import Elliptical
from .._margins.base import Margin
from .._margins.outcomes import Outcomes
from .._terms.base import MARGINAL
from .._terms.classes import Members
from .._terms.pairs import Pairs
from .._terms.rows import TermClasses
from .._typing import Array, Rows
from .blocks import Join, Sides, TermCases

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


class ObservedRows:
    """What the blocks of one likelihood share: the margin at the rows' own responses."""

    def __init__(self, margin: Margin, terms: TermClasses, copula: Elliptical) -> None:
        self.margin = margin
        self.terms = terms
        self._copula = copula
        self._latest: tuple[bytes, Outcomes] | None = None

    @cached_property
    def n_pairs(self) -> int:
        return sum(len(own.a) for own in self.terms.paired_members(self.margin.panel))

    def at(self, theta: Array, a: Array, b: Array) -> tuple[Outcomes, Array, Array]:
        """Return outcomes that cover the rows a and b, and the places of those among them."""
        margin = self.margin
        if margin.panel.has_replicates:
            places, rows = pd.factorize(np.r_[a, b])
            outcomes = Outcomes(margin, theta, self._copula, rows)
            return outcomes, places[: len(a)], places[len(a) :]
        # In one series or field every class has nearly every row, so all share one pass.
        key = theta[:, : margin.index.shape[1]].tobytes()
        latest = self._latest
        if latest is None or latest[0] != key:
            every = np.arange(margin.panel.n_rows)
            latest = self._latest = key, Outcomes(margin, theta, self._copula, every)
        return latest[1], a, b


class ListedCases(TermCases):
    """Both rows of a pair have the same parameters, so they share their slots."""

    def __init__(self, observed: ObservedRows, term: int) -> None:
        self.terms = np.array([term])
        self.index = observed.margin.index
        self._observed = observed
        self._panel = observed.margin.panel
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
