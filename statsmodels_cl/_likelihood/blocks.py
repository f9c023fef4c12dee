"""The one marginal block and the one pair block, for any margins.

A pair term is two margins, a pair density and a correlation:

    log f(y_a, y_b) = log g(z_a, z_b; rho) + log |dz_a / dy_a| + log |dz_b / dy_b|,

where z is a response's latent value. A discrete response has an interval for z, and
no Jacobian. Where the responses and the covariates take few values, a term is
evaluated once for each cell of its contingency table rather than for each unit.
"""

import math
from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._data.panel import Panel, pick
from .._derivatives.chain_rule import Derivatives
from .._derivatives.tiles import Channel, ChannelTile, GatheredTile, Tile, count_cells
from .._kernels import Pairs, Structure
from .._latent import Elliptical
from .._margins.base import Cases, Margin, Observed
from .._pairs import PairDensity, fastest
from .._typing import Array, Rows
from .base import Block

_UNITS_PER_PATTERN = 4  # with fewer, a table cannot pay
_UNITS_PER_CELL = 2
_COUNTED_AT_ONCE = 2**15  # terms x units, which stay in cache


class Patterns:
    """The distinct rows of covariates, found when they are first needed."""

    def __init__(self, panel: Panel, latest_responses: Array) -> None:
        self._panel = panel
        self._latest_responses = latest_responses

    def row_weights(self, terms: Array) -> Array:
        """How much each row adds to a cell of these terms' tables."""
        return pick(self._panel.row_weights, self._latest_responses[terms], slice(None))

    @cached_property
    def of_unit(self) -> Array:
        panel = self._panel
        pattern = np.zeros(panel.n_rows, int)
        offsets = () if panel.offset is None else panel.offset
        of_units = () if panel.unit_x is None else panel.unit_x
        for values in (*panel.x.reshape(-1, panel.n_rows), *offsets, *of_units):
            codes, distinct = pd.factorize(values)
            pattern = pd.factorize(pattern * len(distinct) + codes)[0]
            if _UNITS_PER_PATTERN * pattern.max() > panel.n_rows:
                return np.arange(panel.n_rows)
        return pattern

    @cached_property
    def examples(self) -> Array:
        """A unit that has each pattern."""
        return np.unique(self.of_unit, return_index=True)[1]


@dataclass(frozen=True)
class Side:
    """One response of each term of a block."""

    margin: Margin
    responses: Array  # (m,) among the margin's own

    @property
    def index(self) -> Array:
        return self.margin.index[self.responses]

    def seen(self, which: Array, rows: Rows) -> Array:
        return pick(self.margin.panel.observed, self.responses[which], rows)


class _MarginsBlock(Block):
    def __init__(
        self, panel: Panel, patterns: Patterns, terms: Array, sides: list[Side]
    ) -> None:
        self.terms = terms
        self._panel = panel
        self._patterns = patterns
        self._sides = sides

    @cached_property
    def _n_codes(self) -> list[int]:
        return [side.margin.n_codes or 0 for side in self._sides]

    @abstractmethod
    def _share(self, seen: list[Array], which: Array, rows: Rows) -> Array: ...

    @abstractmethod
    def _join(
        self,
        theta: Array,
        which: Array,
        rows: Rows,
        sides: list[Observed],
        seen: list[Array],
        share: Array,
    ) -> Tile: ...

    @cached_property
    def n_cells(self) -> int | None:
        if not all(self._n_codes):
            return None
        count = len(self._patterns.examples) * math.prod(self._n_codes)
        return count if _UNITS_PER_CELL * count <= self._panel.n_rows else None

    @property
    def _evaluated_in_a_pass(self) -> int:
        return len(self.terms) * (self.n_cells or self._panel.n_rows)

    def _observe(self, margin: Margin, theta: Array, cases: Cases) -> Observed:
        return margin.observe(theta, cases)

    def _values(self, which: Array, rows: Rows) -> list[Array]:
        return [side.margin.values(side.responses[which], rows) for side in self._sides]

    def _cells(self, values: list[Array], rows: Rows) -> Array:
        cell = values[0].astype(np.int32)
        for code, n_codes in zip(values[1:], self._n_codes[1:]):
            cell *= n_codes
            cell += code
        return cell + self._patterns.of_unit[rows] * math.prod(self._n_codes)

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
            weights = share * self._patterns.row_weights(self.terms[which])
            counts[which] = count_cells(cells, weights, self.n_cells)
        return counts

    def table(self, theta: Array, which: Array) -> Tile:
        units = self._patterns.examples
        shape = len(units), *self._n_codes
        pattern, *codes = np.indices(shape).reshape(len(shape), 1, -1)
        seen = [
            code != side.margin.missing_code for code, side in zip(codes, self._sides)
        ]
        return self._at(
            theta, which, units[pattern[0]], codes, seen, self._counts[which]
        )

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        values = self._values(which, rows)
        seen = [side.seen(which, rows) for side in self._sides]
        share = self._share(seen, which, rows)
        if self.n_cells is None:
            return self._at(theta, which, rows, values, seen, share)
        return GatheredTile(self.table(theta, which), self._cells(values, rows), share)

    def _at(
        self,
        theta: Array,
        which: Array,
        rows: Rows,
        values: list[Array],
        seen: list[Array],
        share: Array,
    ) -> Tile:
        """Evaluate each side's margin at these responses, and join the sides into terms."""
        counts = share > 0
        observed = []
        start = 0
        for side, y, is_seen in zip(self._sides, values, seen):
            stop = start + side.margin.index.shape[1]
            cases = Cases(side.responses[which], rows, y, is_seen & counts)
            observed.append(self._observe(side.margin, theta[:, start:stop], cases))
            start = stop
        return self._join(theta[:, start:], which, rows, observed, seen, share)


class MarginalBlock(_MarginsBlock):
    def __init__(
        self, panel: Panel, patterns: Patterns, terms: Array, side: Side
    ) -> None:
        super().__init__(panel, patterns, terms, [side])
        self.index = side.index

    def _share(self, seen: list[Array], which: Array, rows: Rows) -> Array:
        return seen[0]

    def _observe(self, margin: Margin, theta: Array, cases: Cases) -> Observed:
        return margin.marginal(theta, cases, self._evaluated_in_a_pass)

    def _join(
        self,
        theta: Array,
        which: Array,
        rows: Rows,
        sides: list[Observed],
        seen: list[Array],
        share: Array,
    ) -> Tile:
        return ChannelTile(sides[0].log_density(), share, sides[0].channels)


@dataclass(frozen=True)
class Dependence:
    """What ties the two responses of each term of a block."""

    density: PairDensity
    structure: Structure
    pairs: Pairs
    is_conditional: Array  # (m,) the term is a|b, the pair less the margin of b
    lone_shares: Array  # (d,) how much a unit's only response counts, by its margin
    size_weights: bool  # whether a pair counts 1 / (n - 1) in a unit with n responses


class PairBlock(_MarginsBlock):
    def __init__(
        self,
        patterns: Patterns,
        terms: Array,
        sides: list[Side],
        dependence: Dependence,
    ) -> None:
        super().__init__(dependence.pairs.panel, patterns, terms, sides)
        self._dependence = dependence
        a, b = sides
        self.index = np.c_[
            a.index, b.index, dependence.structure._index(dependence.pairs)
        ]

    @cached_property
    def _density(self) -> PairDensity:
        return fastest(self._dependence.density, self._evaluated_in_a_pass)

    @cached_property
    def _has_lone_responses(self) -> bool:
        counts = self._dependence.lone_shares.any()
        return bool(counts and self._panel.has_one_response.any())

    def _share(self, seen: list[Array], which: Array, rows: Rows) -> Array:
        dependence = self._dependence
        has_a, has_b = seen
        share = has_a & has_b
        if dependence.size_weights:
            share = share / (self._panel.sizes[rows] - 1).clip(1)
        if not self._has_lone_responses:
            return share
        pairs = dependence.pairs.take(which)
        of_a = has_a * dependence.lone_shares[pairs.a, None]
        of_b = has_b * dependence.lone_shares[pairs.b, None]
        return share + (of_a + of_b) * self._panel.has_one_response[rows]

    def _join(
        self,
        theta: Array,
        which: Array,
        rows: Rows,
        sides: list[Observed],
        seen: list[Array],
        share: Array,
    ) -> Tile:
        """Return the pairs' log-densities, less the given response's for a conditional term."""
        dependence = self._dependence
        pairs = replace(dependence.pairs.take(which), rows=rows)
        rho = dependence.structure._correlations(theta, pairs)
        latents = OnLatentScale.of_pair(sides, self._density.copula)
        term = joint_log_density(self._density, latents, rho.value)
        if self._has_lone_responses and not self._density.takes_missing:
            term = _with_lone_margins(term, sides, seen)
        is_conditional = dependence.is_conditional[which, None]
        if is_conditional.any():
            is_given = is_conditional & seen[1]
            term = term.plus(sides[1].log_density().tagged(1), -1.0 * is_given)
        channels: dict[Hashable, Channel] = {}
        start = 0
        for tag, (side, observed) in enumerate(zip(self._sides, sides)):
            for name, channel in observed.channels.items():
                channels[tag, name] = channel.shifted(start)
            start += side.margin.index.shape[1]
        channels["rho"] = Channel(start, rho.first, rho.second)
        return ChannelTile(term, share, channels)


def _with_lone_margins(
    term: Derivatives, sides: list[Observed], seen: list[Array]
) -> Derivatives:
    """Where a pair has only one response, put that one's margin in its place."""
    has_a, has_b = seen
    term = term.times(Derivatives(1.0 * (has_a & has_b), {}, dict))
    for tag, is_alone in enumerate([has_a & ~has_b, has_b & ~has_a]):
        term = term.plus(sides[tag].log_density().tagged(tag), 1.0 * is_alone)
    return term


@dataclass(frozen=True)
class OnLatentScale:
    """Responses as their latent values, with the log-Jacobian that leads back to them."""

    latent: dict[str, Derivatives]
    adjustment: Derivatives | None

    @classmethod
    def of(cls, observed: Observed, copula: Elliptical) -> "OnLatentScale":
        latent = observed.latent(copula)
        return cls(latent, observed.log_adjustment(copula, latent))

    @classmethod
    def of_pair(
        cls, sides: list[Observed], copula: Elliptical
    ) -> list["OnLatentScale"]:
        latents = sides[0].latent_beside(sides[1], copula)
        return [
            cls(latent, side.log_adjustment(copula, latent))
            for side, latent in zip(sides, latents)
        ]

    def remembered(self) -> "OnLatentScale":
        latent = {name: part.remembered() for name, part in self.latent.items()}
        return OnLatentScale(latent, self.adjustment and self.adjustment.remembered())

    def at(self, cases: Array) -> "OnLatentScale":
        latent = {name: part.at(cases) for name, part in self.latent.items()}
        return OnLatentScale(latent, self.adjustment and self.adjustment.at(cases))


def joint_log_density(
    density: PairDensity, sides: list[OnLatentScale], rho: Array
) -> Derivatives:
    """Return log f(y_a, y_b), with derivatives by both margins' channels and by rho."""
    inner: dict[Hashable, Derivatives] = {"rho": Derivatives.variable("rho", rho)}
    for tag, side in enumerate(sides):
        inner |= {(tag, name): part.tagged(tag) for name, part in side.latent.items()}
    a, b = ({name: part.value for name, part in side.latent.items()} for side in sides)
    term = density.log_density(a, b, rho).chained(inner)
    for tag, side in enumerate(sides):
        if side.adjustment:
            term = term.plus(side.adjustment.tagged(tag))
    return term
