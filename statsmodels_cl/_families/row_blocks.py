"""The block of one class of margins or pairs, for rows of one response.

Its units are the groups. Each row is put on the latent scale once, however many pairs
it is in, and the pairs are then joined as any others are.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.groups import ranges
from .._data.rows.classes import Members, member_weights
from .._data.rows.terms import TermMembers
from .._likelihood.base import Block
from .._likelihood.tiles import Channel, ChannelTile, SummedTile, Tile, tile_of_zeros
from .._margins.base import Cases, Margin, Observed
from .._pairs import PairDensity, fastest
from .._structures import RowPairs, Structure
from .._typing import Array, Rows
from .blocks import OnLatentScale, joint_log_density

_THE_RESPONSE = np.zeros(1, int)


@dataclass(frozen=True)
class _Run:
    """The members of a class in some groups, with the margin evaluated on their rows."""

    rows: Array  # of the panel
    observed: Observed
    a: Array  # among `rows`
    b: Array


class RowMarginBlock(Block):
    def __init__(self, margin: Margin, term: int, members: TermMembers) -> None:
        self.terms = np.array([term])
        self.index = margin.index
        self._margin = margin
        self._panel = margin.panel
        self._members_of_terms = members

    @property
    def _members(self) -> Members:
        return self._members_of_terms.by_term[self.terms[0]]

    @cached_property
    def cases_by_unit(self) -> Array:
        groups = self._panel.row_groups
        return np.bincount(groups.group[self._members.a], minlength=len(groups.sizes))

    @cached_property
    def _first_cases(self) -> Array:
        return self.cases_by_unit.cumsum() - self.cases_by_unit

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        counts = self.cases_by_unit[rows]
        if not counts.any():
            return tile_of_zeros(len(counts), self.index.shape[1])
        width = self._margin.index.shape[1]
        units = np.arange(len(self.cases_by_unit))[rows][counts > 0]
        run = self._run(theta[:, :width], units)
        return SummedTile(self._of_members(theta[:, width:], run), counts)

    def _run(self, theta: Array, units: Array) -> _Run:
        groups = self._panel.row_groups
        rows = groups.rows_of(units)
        y = self._margin.values(_THE_RESPONSE, rows)
        observed = self._margin.observe(
            theta, Cases(_THE_RESPONSE, rows, y, np.ones(y.shape, bool))
        )
        counts = self.cases_by_unit[units]
        cases = ranges(self._first_cases[units], counts)
        sizes = groups.sizes[units]
        shift = np.repeat(sizes.cumsum() - sizes - groups.starts[units], counts)
        members = self._members
        return _Run(rows, observed, members.a[cases] + shift, members.b[cases] + shift)

    def _of_members(self, theta: Array, run: _Run) -> Tile:
        """Evaluate each member by itself, at the structure's parameters `theta`."""
        rows = run.rows[run.a]
        share = member_weights(self._panel, rows, rows, by_size=False)
        channels = {name: c.at(run.a) for name, c in run.observed.channels.items()}
        return ChannelTile(run.observed.log_density().at(run.a), share[None], channels)


@dataclass(frozen=True)
class RowDependence:
    """What ties the two rows of each pair."""

    density: PairDensity
    structure: Structure
    is_conditional: bool  # the term is a|b, the pair less the margin of b
    size_weights: bool


class RowPairBlock(RowMarginBlock):
    """Both rows of a pair have the same parameters, so they share their slots."""

    def __init__(
        self,
        margin: Margin,
        term: int,
        members: TermMembers,
        dependence: RowDependence,
    ) -> None:
        super().__init__(margin, term, members)
        self._dependence = dependence
        self.index = np.c_[margin.index, dependence.structure._positions[None]]

    def _of_members(self, theta: Array, run: _Run) -> Tile:
        dependence = self._dependence
        density = fastest(dependence.density, self._members_of_terms.n_pairs)
        pairs = RowPairs.of(self._panel, run.rows[run.a], run.rows[run.b])
        rho = dependence.structure._correlations(theta, pairs)
        latent = OnLatentScale.of(run.observed, density.copula)
        term = joint_log_density(
            density, [latent.at(run.a), latent.at(run.b)], rho.value
        )
        if dependence.is_conditional:
            term = term.plus(run.observed.log_density().at(run.b).tagged(1), -1.0)
        channels: dict[Hashable, Channel] = {
            (tag, name): channel.at(side)
            for tag, side in enumerate([run.a, run.b])
            for name, channel in run.observed.channels.items()
        }
        channels["rho"] = Channel(self._margin.index.shape[1], rho.first, rho.second)
        share = member_weights(self._panel, pairs.a, pairs.b, dependence.size_weights)
        return ChannelTile(term, share[None], channels)
