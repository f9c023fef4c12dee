"""The fast path for a balanced table, in which each term has one case in every unit.

Many terms are evaluated together, and nothing is listed. Where the responses and the
covariates take few values, a term is evaluated once for each cell of its contingency table.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._data.panel import pick
from .._data.runs import number_patterns
from .._derivatives.tiles import GatheredTile, Tile, count_cells
from .._margins.base import Cases
from .._terms.base import MARGINAL, PAIR_CONDITIONAL, PAIRWISE
from .._terms.pairs import Pairs
from .._typing import Array, Rows
from .blocks import Join, Observations, Sides, TermCases
from .latent_normal import LatentNormal
from .margin_set import Side

_UNITS_PER_PATTERN = 4  # with fewer, a table cannot pay
_UNITS_PER_CELL = 2
_COUNTED_AT_ONCE = 2**15  # terms x units, which stay in cache


class Table(Observations):
    """Named responses. What the terms have in common is found when first needed."""

    def cases(self) -> Iterator[TermCases]:
        """Terms with the same margins are evaluated together."""
        terms = self.terms
        side = self.margins.side
        for own in self.margins.alike(terms, terms.of_kind(MARGINAL)):
            yield TableCases(self, own, [side(terms.first[own])])
        for own in self.margins.alike(terms, terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)):
            yield TableCases(
                self, own, [side(terms.first[own]), side(terms.second[own])]
            )

    def draw(self, latent: LatentNormal, rng: np.random.Generator) -> Array:
        return latent.correlated_responses(rng.standard_normal(self.panel.y.shape))

    def correlation(self, latent: LatentNormal) -> Array:
        unit_x = latent.panel.unit_x
        if unit_x is not None:
            if not unit_x.size or (unit_x != unit_x[:, :1]).any():
                raise ValueError(
                    "The correlations differ from unit to unit. Give one unit's covariates, "
                    "as in correlation({'z': 1})."
                )
            latent = replace(latent, panel=replace(latent.panel, unit_x=unit_x[:, :1]))
        return latent.of_responses()[0]

    def row_weights(self, terms: Array) -> Array:
        """How much each row adds to a cell of these terms' tables."""
        return pick(self.panel.row_weights, self.latest_responses[terms], slice(None))

    @cached_property
    def pattern(self) -> Array:
        """Number the units by their distinct rows of covariates."""
        panel = self.panel
        offsets = () if panel.offset is None else panel.offset
        of_units = () if panel.unit_x is None else panel.unit_x
        columns = *panel.x.reshape(-1, panel.n_rows), *offsets, *of_units
        return number_patterns(columns, panel.n_rows, panel.n_rows / _UNITS_PER_PATTERN)

    @cached_property
    def examples(self) -> Array:
        """A unit that has each pattern."""
        return np.unique(self.pattern, return_index=True)[1]

    @cached_property
    def lone_shares(self) -> Array:
        """How much a unit's only response counts, by its margin, in each of its pairs."""
        terms = self.terms
        d = self.panel.n_responses
        if not terms.size_weights:
            takes_missing = all(
                own.takes_missing for own in self.margins.densities(terms)
            )
            # Weights for dropout already stand in for the units that left after one visit.
            counts = takes_missing and not self.panel.weights_vary
            return np.full(d, counts / (d - 1))
        # The term a|b says nothing of a unit that has only b.
        firsts = terms.first[terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)]
        seconds = terms.second[terms.of_kind(PAIRWISE)]
        shares = 1 / np.bincount(np.r_[firsts, seconds], minlength=d).clip(1)
        shares[terms.first[terms.of_kind(MARGINAL)]] = 0  # these count once already
        return shares


class TableCases(TermCases):
    def __init__(self, table: Table, terms: Array, sides: list[Side]) -> None:
        self.terms = terms
        self.index = np.hstack([side.index for side in sides])
        self._table = table
        self._panel = table.panel
        self._sides = sides

    @cached_property
    def outline(self) -> Pairs:
        return self._table.terms.own_pairs(self._panel, self.terms)

    @cached_property
    def has_lone_responses(self) -> bool:  # type: ignore[override]
        counts = len(self._sides) == 2 and self._table.lone_shares.any()
        return bool(counts and self._panel.has_one_response.any())

    def rows_in(self, which: Array) -> Array:
        panel = self._panel
        terms = self._table.terms.take(self.terms[which])
        counted = terms.rows_in(panel)
        if not self.has_lone_responses:
            return counted
        members = np.union1d(terms.first, terms.second)
        members = members[self._table.lone_shares[members] > 0]
        return counted | (panel.has_one_response & panel.observed[members].any(axis=0))

    def _share(self, seen: list[Array], which: Array, rows: Rows) -> Array:
        if len(seen) == 1:
            return seen[0]
        has_a, has_b = seen
        share = has_a & has_b
        if self._table.terms.size_weights:
            share = share / (self._panel.sizes[rows] - 1).clip(1)
        if not self.has_lone_responses:
            return share
        pairs = self.outline.take(which)
        of_a = has_a * self._table.lone_shares[pairs.a, None]
        of_b = has_b * self._table.lone_shares[pairs.b, None]
        return share + (of_a + of_b) * self._panel.has_one_response[rows]

    @cached_property
    def _n_codes(self) -> list[int]:
        return [side.margin.n_codes or 0 for side in self._sides]

    @cached_property
    def n_cells(self) -> int | None:
        if not all(self._n_codes):
            return None
        count = len(self._table.examples) * math.prod(self._n_codes)
        return count if _UNITS_PER_CELL * count <= self._panel.n_rows else None

    def _values(self, which: Array, rows: Rows) -> list[Array]:
        return [side.margin.values(side.responses[which], rows) for side in self._sides]

    def _cells(self, values: list[Array], rows: Rows) -> Array:
        cell = values[0].astype(np.int32)
        for code, n_codes in zip(values[1:], self._n_codes[1:]):
            cell *= n_codes
            cell += code
        return cell + self._table.pattern[rows] * math.prod(self._n_codes)

    @cached_property
    def _counts(self) -> Array:
        """Each term's table."""
        assert self.n_cells is not None
        counts = np.empty((len(self.terms), self.n_cells))
        every = slice(None)
        step = max(_COUNTED_AT_ONCE // self._panel.n_rows, 1)
        for which in np.split(np.arange(len(counts)), range(step, len(counts), step)):
            seen = [side.seen(which, every) for side in self._sides]
            share = self._share(seen, which, every)
            cells = self._cells(self._values(which, every), every)
            weights = share * self._table.row_weights(self.terms[which])
            counts[which] = count_cells(cells, weights, self.n_cells)
        return counts

    def table(self, theta: Array, which: Array, join: Join) -> Tile:
        units = self._table.examples
        shape = len(units), *self._n_codes
        pattern, *codes = np.indices(shape).reshape(len(shape), 1, -1)
        seen = [
            code != side.margin.missing_code for code, side in zip(codes, self._sides)
        ]
        rows = units[pattern[0]]
        sides = self._at(theta, which, rows, codes, seen, self._counts[which])
        return join(replace(sides, row_length=shape[-1]))

    def tile(self, theta: Array, which: Array, rows: Rows, join: Join) -> Tile:
        values = self._values(which, rows)
        seen = [side.seen(which, rows) for side in self._sides]
        share = self._share(seen, which, rows)
        if self.n_cells is None:
            return join(self._at(theta, which, rows, values, seen, share))
        table = self.table(theta, which, join)
        return GatheredTile(table, self._cells(values, rows), share)

    def _at(
        self,
        theta: Array,
        which: Array,
        rows: Rows,
        values: list[Array],
        seen: list[Array],
        share: Array,
    ) -> Sides:
        """Evaluate each side's margin at these responses."""
        n_in_a_pass = len(self.terms) * (self.n_cells or self._panel.n_rows)
        counts = share > 0
        first_slots = [0, self._sides[0].margin.index.shape[1]]
        observed = []
        for side, start, y, is_seen in zip(self._sides, first_slots, values, seen):
            margin = side.margin
            own = theta[:, start : start + margin.index.shape[1]]
            cases = Cases(side.responses[which], rows, y, is_seen & counts)
            if len(seen) == 1:
                observed.append(margin.marginal(own, cases, n_in_a_pass))
            else:
                observed.append(margin.observe(own, cases))
        pairs = replace(self.outline.take(which), rows=rows)
        return Sides(observed, first_slots, seen, share, pairs, n_in_a_pass)
