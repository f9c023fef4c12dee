"""Normal rows, each given a few others.

With r = y - x'b, a row's term is the normal log-density of its residual e = u'r, whose
variance is the scale times v. `Regressions` gives u and v. By the correlations' parameters
a and b, with t_a = R_a u, w_a = inv(R) t_a and s = inv(R) r over the neighbours,

    v_a = u't_a       v_ab = u'R_ab u - 2 t_a'w_b
    e_a = -w_a'r      e_ab = -s'R_ab u + (R_a s)'w_b + (R_b s)'w_a.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.panel import Panel
from .._derivatives.chain_rule import Derivatives, Seconds
from .._derivatives.tiles import ITSELF, Channel, ChannelTile, Tile
from .._gaussian.regressions import Neighbourhoods, Regressions, pair_places, symmetric
from .._kernels import RowPairs, Structure
from .._kernels.base import Correlations
from .._margins.normal import NormalMargin
from .._terms.pairing import nearest_earlier
from .._terms.rows import TermMembers
from .._typing import Array
from .row_blocks import RowBlock

_ENTRIES_PER_PAIR = 20  # of a matrix, that take the time and memory of one pair term
_ROWS_PROBED = 1000


@dataclass(frozen=True, eq=False)
class Conditioned:
    """Some rows' regressions on their neighbours, with derivatives by the structure."""

    members: Array  # (l, g)
    fits: Regressions
    matrix_first: Array  # R_a, (c, l, l, g)
    rho_second: Array | None  # (c, c, pairs, g)

    @classmethod
    def of(
        cls, structure: Structure, theta: Array, panel: Panel, cases: Neighbourhoods
    ) -> "Conditioned":
        """`theta` has the structure's parameters alone."""
        length = len(cases.members)
        rho = Correlations(np.empty((1, 0)), np.empty((1, len(theta), 0)))
        if length > 1:
            rho = structure._correlations(theta[None], RowPairs.of(panel, *cases.pairs))
        return cls(
            cases.members,
            Regressions(cases.by_case(rho.value[0]), length),
            symmetric(cases.by_case(rho.first[0]), length),
            None if rho.second is None else cases.by_case(rho.second[0]),
        )

    def moved(self, vector: Array) -> Array:
        """Multiply each R_a by an (l, g) vector."""
        return np.einsum("cijg,jg->cig", self.matrix_first, vector)

    @cached_property
    def t(self) -> Array:
        return self.moved(self.fits.weights)

    @cached_property
    def w(self) -> Array:
        return self.fits.solve(self.t)

    @cached_property
    def variance_first(self) -> Array:
        return np.einsum("cig,ig->cg", self.t, self.fits.weights)

    @cached_property
    def tw(self) -> Array:
        """t_a'w_b, (c, c, g)."""
        return np.einsum("aig,big->abg", self.t, self.w)

    def curved(self, vector: Array) -> Array | float:
        """Return vector' R_ab u, (c, c, g)."""
        if self.rho_second is None:
            return 0.0
        a, b = pair_places(len(vector))
        u = self.fits.weights
        return np.einsum(
            "abpg,pg->abg", self.rho_second, vector[a] * u[b] + vector[b] * u[a]
        )


class NeighbourBlock(RowBlock):
    """A class of rows, each given its nearest earlier ones."""

    _margin: NormalMargin

    def __init__(
        self,
        margin: NormalMargin,
        term: int,
        members: TermMembers,
        structure: Structure,
        neighbors: int,
    ) -> None:
        super().__init__(margin, term, members)
        self.index = np.c_[margin.index, structure._positions[None]]
        self._structure = structure
        self._neighbors = neighbors
        self._work_per_case = math.ceil((neighbors + 1) ** 2 / _ENTRIES_PER_PAIR)

    def least_variance(self, params: Array) -> float:
        """The least share of a row's variance that its neighbours leave, in the first rows."""
        rows = self.members.a[:_ROWS_PROBED]
        neighbours = nearest_earlier(self._panel.row_groups, self._neighbors)[rows]
        theta = params[self._structure._positions]
        cases = Neighbourhoods.of(rows, neighbours)
        given = Conditioned.of(self._structure, theta, self._panel, cases)
        return float(given.fits.variance.min(initial=1))

    def _of_cases(self, theta: Array, a: Array, b: Array) -> Tile:
        margin = self._margin
        panel = self._panel
        k = len(panel.columns)
        width = margin.index.shape[1]
        neighbours = nearest_earlier(panel.row_groups, self._neighbors)[a]
        given = Conditioned.of(
            self._structure, theta[0, width:], panel, Neighbourhoods.of(a, neighbours)
        )
        x = panel.x[0][:, given.members]
        r = panel.y[0, given.members] - np.tensordot(theta[0, :k], x, 1)
        if panel.offset is not None:
            r -= panel.offset[0, given.members]
        u = given.fits.weights
        of_variance = given.curved(u) - 2 * given.tw
        channels = {
            "e": _residual_channel(given, x, r, width),
            "v": Channel(width, given.variance_first[None], of_variance[None]),
        }
        variance = Derivatives.variable("v", given.fits.variance[None])
        if margin.known_variance is None:
            channels["scale"] = Channel(k, ITSELF)
            scale = Derivatives.variable("scale", theta[:, k:width])
        else:
            scale = Derivatives(np.array([[margin.known_variance]]), {}, dict)
        residual = Derivatives.variable("e", (u * r).sum(axis=0)[None])
        term = _normal_log_density(residual, variance.times(scale))
        return ChannelTile(term, self._members_of_terms.weights(a)[None], channels)


def _residual_channel(given: Conditioned, x: Array, r: Array, width: int) -> Channel:
    """The derivatives of e. The structure's parameters come after the first `width`."""
    k, _, g = x.shape
    size = width + len(given.w)
    first = np.zeros((size, g))
    first[:k] = -np.einsum("kig,ig->kg", x, given.fits.weights)
    first[width:] = -np.einsum("cig,ig->cg", given.w, r)
    second = np.zeros((size, size, g))
    second[:k, width:] = np.einsum("kig,cig->kcg", x, given.w)
    second[width:, :k] = second[:k, width:].swapaxes(0, 1)
    (s,) = given.fits.solve(r[None])
    half = np.einsum("aig,big->abg", given.moved(s), given.w)
    second[width:, width:] = half + half.swapaxes(0, 1) - given.curved(s)
    return Channel(0, first[None], second[None])


def _normal_log_density(residual: Derivatives, variance: Derivatives) -> Derivatives:
    """-(log(2 pi V) + e^2 / V) / 2."""
    e = residual.value
    v = variance.value
    squares = e**2 / v

    def second() -> Seconds:
        return {
            ("e", "e"): -1 / v,
            ("e", "V"): e / v**2,
            ("V", "V"): (0.5 - squares) / v**2,
        }

    value = -(np.log(2 * np.pi * v) + squares) / 2
    outer = Derivatives(value, {"e": -e / v, "V": (squares - 1) / (2 * v)}, second)
    return outer.chained({"e": residual, "V": variance})
