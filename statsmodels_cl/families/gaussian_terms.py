"""Univariate and bivariate normal log-densities, with their derivatives."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from .._typing import Array, Rows
from ..data.panel import pick
from ..likelihood.base import Block
from ..likelihood.tiles import ONE, Channel, ChannelTile, Seconds, Tile
from ..terms import PAIR_CONDITIONAL
from .structures import Structure

if TYPE_CHECKING:
    from .gaussian import GaussianLikelihood

_LOG_2PI = np.log(2 * np.pi)


class Margin:
    """One response of each term, standardised by its coefficients and variance."""

    def __init__(
        self,
        likelihood: "GaussianLikelihood",
        theta: Array,
        responses: Array,
        rows: Rows,
    ) -> None:
        panel = likelihood.panel
        self.x = panel.covariates(responses, rows)
        self.variance = likelihood.variances(theta[:, -1:])
        self.sd = np.sqrt(self.variance)
        self.seen = pick(panel.observed, responses, rows)
        mean = panel.linear_predictor(theta[:, :-1], responses, rows)
        self.z = np.where(self.seen, pick(panel.y, responses, rows) - mean, 0) / self.sd
        self._free = likelihood.fixed_scale is None

    def channels(self, name: str, start: int) -> dict[Hashable, Channel]:
        return {
            f"mean {name}": Channel(start, self.x),
            f"variance {name}": Channel(start + self.x.shape[1], ONE * self._free),
        }

    def first(
        self, name: str, pull: Array, count: Array | float
    ) -> dict[Hashable, Array]:
        """Derivatives of f(z) - count * log(sd), where f'(z) is -pull."""
        return {
            f"mean {name}": pull / self.sd,
            f"variance {name}": (pull * self.z - count) / (2 * self.variance),
        }

    def second(
        self, name: str, pull: Array, count: Array | float, stiffness: Array | float
    ) -> dict[tuple[Hashable, Hashable], Array]:
        """As `first`, where f''(z) is -stiffness."""
        mean, variance, z = f"mean {name}", f"variance {name}", self.z
        return {
            (mean, mean): -stiffness / self.variance,
            (mean, variance): (stiffness * z + pull) / (-2 * self.variance * self.sd),
            (variance, variance): (2 * count - (stiffness * z + 3 * pull) * z)
            / (4 * self.variance**2),
        }


class MarginalBlock(Block):
    def __init__(self, likelihood: "GaussianLikelihood", terms: Array) -> None:
        self._likelihood, self.terms = likelihood, terms
        self._response = likelihood.terms.first[terms]
        self.index = likelihood.margins[self._response]

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        a = Margin(self._likelihood, theta, self._response[which], rows)
        return ChannelTile(
            value=-0.5 * (_LOG_2PI + np.log(a.variance) + a.z**2),
            share=a.seen,
            channels=a.channels("a", 0),
            first=a.first("a", a.z, 1.0),
            second=lambda: a.second("a", a.z, 1.0, 1.0),
        )


class PairBlock(Block):
    """The pairs ``a,b``, and ``a|b`` as the pair less the margin of b."""

    def __init__(
        self, likelihood: "GaussianLikelihood", structure: Structure, terms: Array
    ) -> None:
        self._likelihood, self._structure, self.terms = likelihood, structure, terms
        self._a, self._b = likelihood.terms.first[terms], likelihood.terms.second[terms]
        self._given_b = (likelihood.terms.kind[terms] == PAIR_CONDITIONAL)[
            :, None
        ] * 1.0
        margins = likelihood.margins
        self.index = np.c_[
            margins[self._a], margins[self._b], structure.index(self._a, self._b)
        ]

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        width = self._likelihood.margins.shape[1]
        first, second, given = self._a[which], self._b[which], self._given_b[which]
        a = Margin(self._likelihood, theta[:, :width], first, rows)
        b = Margin(self._likelihood, theta[:, width : 2 * width], second, rows)
        rho, slope, bend = self._structure.evaluate(
            theta[:, 2 * width :], first, second
        )
        rho = rho[:, None]
        c = 1 / ((1 - rho) * (1 + rho))
        ea, eb = c * (a.z - rho * b.z), c * (b.z - rho * a.z)
        pull_b, count_b = eb - given * b.z, 1 - given

        def seconds() -> Seconds:
            ea_rho, eb_rho = c * (rho * ea - eb), c * (rho * eb - ea)
            # Minus the derivatives of each z by its mean and its variance.
            by_a = {"mean a": 1 / a.sd, "variance a": a.z / (2 * a.variance)}
            by_b = {"mean b": 1 / b.sd, "variance b": b.z / (2 * b.variance)}
            return {
                **a.second("a", ea, 1.0, c),
                **b.second("b", pull_b, count_b, c - given),
                **{(i, j): rho * c * by_a[i] * by_b[j] for i in by_a for j in by_b},
                **{(i, "rho"): ea_rho * by_a[i] for i in by_a},
                **{(j, "rho"): eb_rho * by_b[j] for j in by_b},
                ("rho", "rho"): c + 2 * (rho * c) ** 2 + ea_rho * eb + ea * eb_rho,
            }

        a_given_b = _LOG_2PI + np.log(a.variance / c) + ea**2 / c
        return ChannelTile(
            value=-0.5
            * (a_given_b + count_b * (_LOG_2PI + np.log(b.variance) + b.z**2)),
            share=a.seen & b.seen,
            channels={
                **a.channels("a", 0),
                **b.channels("b", width),
                "rho": Channel(2 * width, slope[:, :, None], bend),
            },
            first={
                **a.first("a", ea, 1.0),
                **b.first("b", pull_b, count_b),
                "rho": rho * c + ea * eb,
            },
            second=seconds,
        )
