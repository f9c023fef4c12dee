"""The block of one class of margins or pairs, for rows of one response.

Each row is put on the latent scale once, however many pairs it is in, and the pairs are
then joined as any others are.
"""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._data.groups import ranges
from .._derivatives.chain_rule import Derivatives
from .._derivatives.tiles import Channel, ChannelTile, SummedTile, Tile, tile_of_zeros
from .._kernels import RowPairs, Structure
from .._latent import Elliptical
from .._margins.base import Cases, Margin
from .._pairs import PairDensity, fastest
from .._terms.classes import Members
from .._terms.rows import TermMembers
from .._typing import Array, Rows
from .base import Block
from .blocks import OnLatentScale, joint_log_density

_THE_RESPONSE = np.zeros(1, int)


class Outcomes:
    """The margin at some responses, each with the covariates of one of the panel's rows."""

    def __init__(
        self, margin: Margin, theta: Array, rows: Array, y: Array, copula: Elliptical
    ) -> None:
        self.rows = rows
        cases = Cases(_THE_RESPONSE, rows, y[None], np.ones((1, len(y)), bool))
        self._observed = margin.observe(theta[:, : margin.index.shape[1]], cases)
        self._copula = copula
        self.channels = self._observed.channels

    @cached_property
    def log_density(self) -> Derivatives:
        return self._observed.log_density().remembered()

    @cached_property
    def latent(self) -> OnLatentScale:
        return OnLatentScale.of(self._observed, self._copula).remembered()


class ObservedRows:
    """Evaluates the margin at the rows' own responses, for the blocks of one likelihood."""

    def __init__(self, margin: Margin, copula: Elliptical) -> None:
        self.margin = margin
        self._copula = copula
        self._latest: tuple[bytes, Outcomes] | None = None

    def at(self, theta: Array, a: Array, b: Array) -> tuple[Outcomes, Array, Array]:
        """Return outcomes that cover the rows a and b, and the places of those among them."""
        panel = self.margin.panel
        if panel.has_replicates:
            places, rows = pd.factorize(np.r_[a, b])
            return self._of(theta, rows), places[: len(a)], places[len(a) :]
        # In one series or field every class has nearly every row, so all share one pass.
        key = theta[:, : self.margin.index.shape[1]].tobytes()
        latest = self._latest
        if latest is None or latest[0] != key:
            latest = self._latest = key, self._of(theta, np.arange(panel.n_rows))
        return latest[1], a, b

    def _of(self, theta: Array, rows: Array) -> Outcomes:
        (y,) = self.margin.values(_THE_RESPONSE, rows)
        return Outcomes(self.margin, theta, rows, y, self._copula)


class RowBlock(Block):
    """Sums the members of a class into their units."""

    _work_per_case = 1  # relative to a pair

    def __init__(self, margin: Margin, term: int, members: TermMembers) -> None:
        self.terms = np.array([term])
        self.index = margin.index
        self._margin = margin
        self._panel = margin.panel
        self._members_of_terms = members

    @property
    def members(self) -> Members:
        return self._members_of_terms.by_term[self.terms[0]]

    @cached_property
    def _edges(self) -> Array:
        """Where each unit's members begin, and where the last one's end."""
        unit = self._panel.row_groups.unit[self.members.a]
        counts = np.bincount(unit, minlength=self._panel.n_units)
        return np.r_[0, counts.cumsum()].astype(np.int32)

    @property
    def cases_by_unit(self) -> Array:
        return np.diff(self._edges) * np.int64(self._work_per_case)

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        firsts = self._edges[:-1][rows]
        counts = self._edges[1:][rows] - firsts
        if not counts.any():
            return tile_of_zeros(len(counts), self.index.shape[1])
        cases = ranges(firsts, counts)
        members = self.members
        return SummedTile(
            self._of_cases(theta, members.a[cases], members.b[cases]), counts
        )

    @abstractmethod
    def _of_cases(self, theta: Array, a: Array, b: Array) -> Tile:
        """Evaluate each of the members whose rows these are."""


class RowMarginBlock(RowBlock):
    def __init__(self, observed: ObservedRows, term: int, members: TermMembers) -> None:
        super().__init__(observed.margin, term, members)
        self._observed = observed

    def _of_cases(self, theta: Array, a: Array, b: Array) -> Tile:
        return self.of_outcomes(theta, *self._observed.at(theta, a, b))

    def of_outcomes(self, theta: Array, outcomes: Outcomes, a: Array, b: Array) -> Tile:
        """Evaluate a case for each entry of a and b, which are among the `outcomes`."""
        share = self._members_of_terms.weights(outcomes.rows[a])
        channels = {name: own.at(a) for name, own in outcomes.channels.items()}
        return ChannelTile(outcomes.log_density.at(a), share[None], channels)


@dataclass(frozen=True)
class RowDependence:
    """What ties the two rows of each pair."""

    density: PairDensity
    structure: Structure
    is_conditional: bool  # the term is a|b, the pair less the margin of b


class RowPairBlock(RowMarginBlock):
    """Both rows of a pair have the same parameters, so they share their slots."""

    def __init__(
        self,
        observed: ObservedRows,
        term: int,
        members: TermMembers,
        dependence: RowDependence,
    ) -> None:
        super().__init__(observed, term, members)
        self._dependence = dependence
        self.index = np.c_[self.index, dependence.structure._positions[None]]

    def of_outcomes(self, theta: Array, outcomes: Outcomes, a: Array, b: Array) -> Tile:
        dependence = self._dependence
        width = self._margin.index.shape[1]
        # Simulated outcomes may be far more than the pairs.
        n_cases = max(self._members_of_terms.n_pairs, len(a))
        density = fastest(dependence.density, n_cases)
        pairs = RowPairs.of(self._panel, outcomes.rows[a], outcomes.rows[b])
        rho = dependence.structure._correlations(theta[:, width:], pairs)
        latent = outcomes.latent
        term = joint_log_density(density, [latent.at(a), latent.at(b)], rho.value)
        if dependence.is_conditional:
            term = term.plus(outcomes.log_density.at(b).tagged(1), -1.0)
        channels: dict[Hashable, Channel] = {
            (tag, name): channel.at(side)
            for tag, side in enumerate([a, b])
            for name, channel in outcomes.channels.items()
        }
        channels["rho"] = Channel(width, rho.first, rho.second)
        share = self._members_of_terms.weights(pairs.a, pairs.b)
        return ChannelTile(term, share[None], channels)
