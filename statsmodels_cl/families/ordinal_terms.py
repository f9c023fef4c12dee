"""Log-probabilities of one or two ordinal responses, with their derivatives.

Where the covariates take few distinct values, a term is evaluated once for each
cell of its contingency table rather than for each unit.
"""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._typing import Array, Rows
from ..data.panel import Panel, pick
from ..likelihood.base import Block
from ..likelihood.tiles import Channel, ChannelTile, GatheredTile, Seconds, Tile
from ..terms import PAIR_CONDITIONAL
from .bivariate_normal import log_density, log_interval, log_rectangle
from .structures import Structure

if TYPE_CHECKING:
    from .ordinal import OrdinalLikelihood

_OPEN = 1e3  # this far past x'b stands for infinity, so that limit x density is zero
_SIGNS = {"low": -1.0, "high": 1.0}


class Observations:
    """The responses as integer codes, and the distinct rows of covariates."""

    def __init__(self, panel: Panel, n_levels: int) -> None:
        self._panel = panel
        self.absent = n_levels  # the code of a missing response

    @cached_property
    def codes(self) -> Array:
        return np.where(self._panel.observed, self._panel.y, self.absent).astype(
            np.int16
        )

    @cached_property
    def alone(self) -> Array:
        """Which units have a single response."""
        return self._panel.observed.sum(axis=0) == 1

    @cached_property
    def patterns(self) -> tuple[Array, Array]:
        """Each unit's pattern of covariates, and a unit that has each pattern."""
        panel = self._panel
        pattern = np.zeros(panel.n_rows, int)
        offsets = () if panel.offset is None else panel.offset
        for values in (*panel.x.reshape(-1, panel.n_rows), *offsets):
            codes, distinct = pd.factorize(values)
            pattern = pd.factorize(pattern * len(distinct) + codes)[0]
            if 4 * pattern.max() > panel.n_rows:
                return np.arange(panel.n_rows), np.arange(panel.n_rows)
        return pattern, np.unique(pattern, return_index=True)[1]


@dataclass(frozen=True)
class _Interval:
    """The latent limits of one response of each term."""

    limits: dict[str, Array]
    channels: dict[Hashable, Channel]


class _OrdinalBlock(Block):
    def __init__(
        self, likelihood: "OrdinalLikelihood", terms: Array, members: list[Array]
    ) -> None:
        self._likelihood, self.terms, self._members = likelihood, terms, members
        self._data = likelihood.observations
        self._n_codes = self._data.absent + 1

    @abstractmethod
    def _evaluate(
        self, theta: Array, which: Array, sides: list[_Interval], share: Array
    ) -> Tile: ...

    @abstractmethod
    def _share(self, codes: list[Array], rows: Rows) -> Array: ...

    @cached_property
    def n_cells(self) -> int | None:  # type: ignore[override]
        count = len(self._data.patterns[1]) * self._n_codes ** len(self._members)
        return count if 2 * count <= self._likelihood.panel.n_rows else None

    def _codes(self, which: Array, rows: Rows) -> list[Array]:
        return [pick(self._data.codes, member[which], rows) for member in self._members]

    def _cell(self, codes: list[Array], rows: Rows) -> Array:
        cell = self._data.patterns[0][rows]
        for code in codes:
            cell = cell * self._n_codes + code
        return cell

    @cached_property
    def _counts(self) -> Array:
        assert self.n_cells is not None
        counts, every = np.empty((len(self.terms), self.n_cells)), slice(None)
        for m, row in enumerate(counts):
            codes = self._codes(np.array([m]), every)
            weights = self._share(codes, every) * self._likelihood.panel.freq
            row[:] = np.bincount(self._cell(codes, every)[0], weights[0], len(row))
        return counts

    def table(self, theta: Array, which: Array) -> Tile:
        units = self._data.patterns[1]
        shape = len(units), *[self._n_codes] * len(self._members)
        pattern, *codes = np.indices(shape).reshape(len(shape), 1, -1)
        return self._at(theta, which, codes, units[pattern[0]], self._counts[which])

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        codes = self._codes(which, rows)
        share = self._share(codes, rows)
        if self.n_cells is None:
            return self._at(theta, which, codes, rows, share)
        return GatheredTile(self.table(theta, which), self._cell(codes, rows), share)

    def _at(
        self, theta: Array, which: Array, codes: list[Array], rows: Rows, share: Array
    ) -> Tile:
        sides = [
            self._interval(theta, side, member[which], code, rows, share > 0)
            for side, (member, code) in enumerate(zip(self._members, codes))
        ]
        return self._evaluate(theta, which, sides, share)

    def _interval(
        self,
        theta: Array,
        side: int,
        responses: Array,
        code: Array,
        rows: Rows,
        used: Array,
    ) -> _Interval:
        likelihood, panel = self._likelihood, self._likelihood.panel
        k, width = len(panel.columns), likelihood.margins.shape[1]
        own = theta[:, side * width : (side + 1) * width]
        eta = panel.linear_predictor(own[:, :k], responses, rows)
        present = used & (code != self._data.absent)
        limits: dict[str, Array] = {}
        channels: dict[Hashable, Channel] = {}
        for name, cut in (("low", code - 1), ("high", code)):
            closed = present & (cut >= 0) & (cut < likelihood.n_cuts[responses, None])
            slope = np.empty((len(eta), width, eta.shape[1]))
            slope[:, :k] = -panel.covariates(responses, rows)
            slope[:, k:] = cut[:, None] == np.arange(width - k)[:, None]
            value = np.einsum("mt,mtn->mn", own[:, k:], slope[:, k:]) - eta
            limits[name] = np.where(closed, value, _SIGNS[name] * (_OPEN + np.abs(eta)))
            channels[side, name] = Channel(side * width, slope)
        return _Interval(limits, channels)


def _one_response(
    likelihood: "OrdinalLikelihood", interval: _Interval, side: int
) -> tuple[Array, dict[Hashable, Array], Seconds]:
    link, limits = likelihood.link, interval.limits
    value = link.log_interval(limits["low"], limits["high"])
    first: dict[Hashable, Array] = {}
    second: dict[tuple[Hashable, Hashable], Array] = {}
    for name, limit in limits.items():
        key = side, name
        first[key] = _SIGNS[name] * np.exp(link.log_density(limit) - value)
        second[key, key] = first[key] * (link.log_density_slope(limit) - first[key])
    second[(side, "low"), (side, "high")] = -first[side, "low"] * first[side, "high"]
    return value, first, second


class MarginalBlock(_OrdinalBlock):
    def __init__(self, likelihood: "OrdinalLikelihood", terms: Array) -> None:
        super().__init__(likelihood, terms, [likelihood.terms.first[terms]])
        self.index = likelihood.margins[self._members[0]]

    def _share(self, codes: list[Array], rows: Rows) -> Array:
        return codes[0] != self._data.absent

    def _evaluate(
        self, theta: Array, which: Array, sides: list[_Interval], share: Array
    ) -> Tile:
        value, first, second = _one_response(self._likelihood, sides[0], 0)
        return ChannelTile(value, share, sides[0].channels, first, lambda: second)


class PairBlock(_OrdinalBlock):
    """The pairs ``a,b``, and ``a|b`` as the pair less the margin of b."""

    def __init__(
        self, likelihood: "OrdinalLikelihood", structure: Structure, terms: Array
    ) -> None:
        a, b = likelihood.terms.first[terms], likelihood.terms.second[terms]
        super().__init__(likelihood, terms, [a, b])
        self._structure = structure
        self._given_b = (likelihood.terms.kind[terms] == PAIR_CONDITIONAL)[:, None]
        margins = likelihood.margins
        self.index = np.c_[margins[a], margins[b], structure.index(a, b)]

    def _share(self, codes: list[Array], rows: Rows) -> Array:
        # A missing response has open limits, which turns the pair into a margin.
        # A lone response is split over its d - 1 pairs, and so counts once.
        has_a, has_b = (code != self._data.absent for code in codes)
        lone = self._data.alone[rows] / (self._likelihood.panel.n_responses - 1)
        return (has_a & has_b) + (has_a | has_b) * lone

    def _evaluate(
        self, theta: Array, which: Array, sides: list[_Interval], share: Array
    ) -> Tile:
        start = 2 * self._likelihood.margins.shape[1]
        pairs = (member[which] for member in self._members)
        rho, slope, bend = self._structure.evaluate(theta[:, start:], *pairs)
        value, first, second = _two_responses(
            sides[0].limits, sides[1].limits, rho[:, None]
        )
        given = self._given_b[which]
        if given.any():
            margin, margin_first, margin_second = _one_response(
                self._likelihood, sides[1], 1
            )
            value = value - given * margin
            for key, values in margin_first.items():
                first[key] = first[key] - given * values
            for keys, values in margin_second.items():
                second[keys] = second[keys] - given * values
        rho_channel = Channel(start, slope[:, :, None], bend)
        channels = {**sides[0].channels, **sides[1].channels, "rho": rho_channel}
        return ChannelTile(value, share, channels, first, lambda: second)


def _two_responses(
    a: dict[str, Array], b: dict[str, Array], rho: Array
) -> tuple[Array, dict[Hashable, Array], dict[tuple[Hashable, Hashable], Array]]:
    """Differentiate the log of a rectangle's probability P by its limits and rho."""
    value = log_rectangle(a["low"], a["high"], b["low"], b["high"], rho)
    spare = (1 - rho) * (1 + rho)
    root = np.sqrt(spare)
    # Until the last step, these are derivatives of P, divided by P.
    first: dict[Hashable, Array] = {}
    second: dict[tuple[Hashable, Hashable], Array] = {}
    for side, (own, other) in enumerate([(a, b), (b, a)]):
        for name, limit in own.items():
            key = side, name
            across = log_interval(
                *((edge - rho * limit) / root for edge in other.values())
            )
            first[key] = _SIGNS[name] * np.exp(log_density(limit) + across - value)
            second[key, key], second[key, "rho"] = (
                -limit * first[key],
                np.zeros_like(value),
            )
    first["rho"], second["rho", "rho"] = np.zeros_like(value), np.zeros_like(value)
    for i, h in a.items():
        for j, k in b.items():
            pull_h, pull_k = (h - rho * k) / spare, (k - rho * h) / spare
            corner = log_density(k) + log_density(pull_h * root) - value
            corner = _SIGNS[i] * _SIGNS[j] / root * np.exp(corner)
            second[(0, i), (1, j)] = corner
            for key, pull in (((0, i), pull_h), ((1, j), pull_k)):
                second[key, key] -= rho * corner
                second[key, "rho"] -= pull * corner
            first["rho"] += corner
            second["rho", "rho"] += corner * (rho / spare + pull_h * pull_k)
    for side in (0, 1):
        second[(side, "low"), (side, "high")] = np.zeros_like(value)
    for (left, right), values in second.items():
        second[left, right] = values - first[left] * first[right]
    return value, first, second
