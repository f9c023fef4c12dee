"""GLM margins that enter a pair through their distribution function F.

A continuous response is the latent point of F(y), and a count is the interval from
that of F(y - 1) to that of F(y). For each family dF/deta = -f(y) c, with a simple c.
By a shape parameter F has no closed derivative, so there it is differenced. F is slow to
compute, so a count has only one of its limits from it, and the other by adding f(y).
"""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from scipy import special

from .._derivatives.chain_rule import Derivatives, Firsts
from .._latent import Elliptical, Tail
from .._typing import Array
from .base import Cases, Observed
from .glm import GLMMargin, Inputs
from .widening import Widened, widened

# Forward differences on five points, since a shape may be next to zero.
_FIRST_DIFFERENCE = np.array([-25, 48, -36, 16, -3]) / 12
_SECOND_DIFFERENCE = np.array([35, -104, 114, -56, 11]) / 12
_STEP = 2e-3  # of the shape's natural unit; balances rounding against truncation
_LARGEST_SCORE = 4.0  # an outlier should not decide where a correlation starts
_LARGEST_TAIL = 0.99  # the complement of a larger one would lose over two digits
_SCORING_STEPS = 3  # of the margins alone; each costs a tenth of a step on the pairs
_FARTHEST_DRAW = 8.0  # the normal cdf rounds to 1 soon after


class CumulativeMargin(GLMMargin):
    @abstractmethod
    def log_tail(self, at: Inputs, is_upper: Array | bool) -> Array:
        """Log of F(y) or, where `is_upper`, of 1 - F(y)."""

    @abstractmethod
    def drift(self, at: Inputs) -> tuple[Array, Firsts]:
        """c = -(dF/deta) / f(y), with its derivatives."""

    def shape_unit(self, at: Inputs) -> Array:
        """A change of the shape that F would notice."""
        assert at.scale is not None
        return at.scale

    def observe(self, theta: Array, cases: Cases) -> Observed:
        return _Cumulated(self, theta, cases)

    def latent(
        self, at: Inputs, seen: Array, copula: Elliptical
    ) -> dict[str, Derivatives]:
        value = self.log_tail(at, False)
        is_upper = value > np.log(0.5)
        value[is_upper] = self.log_tail(at.take(is_upper), True)
        tail = Tail(self._differentiated(at, is_upper, value), is_upper)
        return {"point": copula.value_at(tail)}

    def _differentiated(self, at: Inputs, is_upper: Array, value: Array) -> Derivatives:
        """Give the `value` of `log_tail` its derivatives."""
        density = self.log_density(at)
        drift, drift_by = self.drift(at)
        ratio = np.where(is_upper, 1.0, -1.0) * np.exp(density.value - value)
        first: dict[Hashable, Array] = {"eta": ratio * drift}
        second: dict[tuple[Hashable, Hashable], Array] = {}
        if at.scale is not None:
            first["scale"], second["scale", "scale"] = self._by_shape(
                at, is_upper, value
            )
        for name, slope in first.items():
            of_tail = ratio * (drift * density.first[name] + drift_by.get(name, 0))
            second["eta", name] = of_tail - first["eta"] * slope
        return Derivatives(value, first, lambda: second)

    def _by_shape(
        self, at: Inputs, is_upper: Array, value: Array
    ) -> tuple[Array, Array]:
        """Return the first two derivatives of the log tail by the shape, by differences."""
        assert at.scale is not None
        step = _STEP * self.shape_unit(at)
        changes = [
            self.log_tail(replace(at, scale=at.scale + j * step), is_upper) - value
            for j in range(1, len(_FIRST_DIFFERENCE))
        ]
        first = np.tensordot(_FIRST_DIFFERENCE[1:], changes, 1) / step
        return first, np.tensordot(_SECOND_DIFFERENCE[1:], changes, 1) / step**2

    def at_fit(self, params: Array, y: Array) -> Inputs:
        """Some responses for the panel's rows. One that is missing may have no trials."""
        scale = params[self._scales][:, None] if self._scales.size else None
        return Inputs(
            y, self.linear(params, self.panel), scale, np.maximum(self._trials, 1)
        )

    def cdf(self, params: Array, y: Array) -> Array:
        return np.exp(self.log_tail(self.at_fit(params, y), False))

    def refine_start(self, params: Array) -> None:
        for _ in range(_SCORING_STEPS):
            if not self.take_scoring_step(params):
                break

    def normal_scores(self, params: Array) -> Array:
        pearson = self.residuals(params) / np.sqrt(
            self.variance(params).clip(np.finfo(float).tiny)
        )
        return pearson.clip(-_LARGEST_SCORE, _LARGEST_SCORE)


class CountMargin(CumulativeMargin):
    latent_form = "interval"

    def observe(self, theta: Array, cases: Cases) -> Observed:
        return _Counted(self, theta, cases)

    def is_largest(self, at: Inputs) -> Array:
        return np.zeros((1, 1), bool)

    def latent(
        self, at: Inputs, seen: Array, copula: Elliptical
    ) -> dict[str, Derivatives]:
        # Away from the mean the tail is small, and adding f(y) to it loses no digits.
        is_upper = at.y > at.trials * self._family.link.inverse(at.eta)
        outer, has_outer = self.beyond(at, is_upper, seen)
        inner = outer.log_sum(self.log_density(at))
        is_turned = ~seen | (inner.value > np.log(_LARGEST_TAIL))
        has_inner = ~is_turned
        if is_turned.any():
            opposite, has_opposite = self.beyond(at, ~is_upper, seen & is_turned)
            inner = opposite.where(is_turned, inner)
            has_inner |= has_opposite
        far = copula.value_at(Tail(outer, is_upper), has_outer)
        near = copula.value_at(Tail(inner, is_upper ^ is_turned), has_inner)
        return widened(near.where(is_upper, far), far.where(is_upper, near))

    def beyond(
        self, at: Inputs, is_upper: Array, wanted: Array
    ) -> tuple[Derivatives, Array]:
        """Return log P(Y < y) or, where `is_upper`, log P(Y > y), and where that is finite.

        A tail that is not `wanted` counts as empty.
        """
        exists = wanted & np.where(is_upper, ~self.is_largest(at), at.y > 0)
        own = replace(at, y=at.y - ~is_upper).take(exists)
        side = is_upper[exists]
        tail = self._differentiated(own, side, self.log_tail(own, side))
        return tail.placed(exists, -np.inf), exists

    def from_normals(self, params: Array, normals: Array) -> Array:
        """The least count whose F reaches the normal's, by bisection."""
        normals = normals.clip(-_FARTHEST_DRAW, _FARTHEST_DRAW)
        log_p = special.log_ndtr(normals)
        at = self.at_fit(params, normals)
        # Cantelli's inequality brackets any quantile.
        mean = at.trials * self.mean(params, self.panel)
        sd = np.sqrt(self.variance(params))
        root_odds = np.exp((log_p - special.log_ndtr(-normals)) / 2)
        below = np.ceil(mean - sd / root_odds).clip(0) - 1
        above = self._capped(np.ceil(mean + sd * root_odds))
        while (is_open := above - below > 1).any():
            middle = (above + below) // 2
            reaches = np.zeros_like(is_open)
            reaches[is_open] = (
                self.log_tail(replace(at, y=middle).take(is_open), False)
                >= log_p[is_open]
            )
            above = np.where(reaches, middle, above)
            below = np.where(is_open & ~reaches, middle, below)
        return above.astype(int)

    def _capped(self, counts: Array) -> Array:
        return np.minimum(counts, 2.0**52)  # beyond it, bisection has no middle


class _Cumulated(Observed):
    def __init__(self, margin: CumulativeMargin, theta: Array, cases: Cases) -> None:
        self._margin = margin
        self._theta = theta
        self._cases = cases
        self.channels = margin.channels(cases)

    def log_density(self) -> Derivatives:
        return self._margin.log_density(self._margin.inputs(self._theta, self._cases))

    def latent(self, copula: Elliptical) -> dict[str, Derivatives]:
        if self._cases.shift is None:
            return self._latent_of([self], copula)[0]
        inputs = self._margin.inputs(self._theta, self._cases)
        return self._margin.latent(inputs, self._cases.seen, copula)

    def latent_beside(
        self, other: Observed, copula: Elliptical
    ) -> list[dict[str, Derivatives]]:
        if isinstance(other, _Cumulated) and other._margin is self._margin:
            return self._latent_of([self, other], copula)
        return super().latent_beside(other, copula)

    def _latent_of(
        self, sides: list["_Cumulated"], copula: Elliptical
    ) -> list[dict[str, Derivatives]]:
        """Return the latent values, computing F once for a response that is in many pairs."""
        responses = np.concatenate([side._cases.responses for side in sides])
        theta = np.concatenate([side._theta for side in sides])
        _, first, place = np.unique(
            np.c_[responses, theta], axis=0, return_index=True, return_inverse=True
        )
        y = np.concatenate([side._cases.y for side in sides])[first]
        distinct = Cases(responses[first], self._cases.rows, y, ~np.isnan(y))
        inputs = self._margin.inputs(theta[first], distinct)
        found = self._margin.latent(inputs, distinct.seen, copula)
        shared = {name: z.remembered() for name, z in found.items()}
        return [
            {name: z.take(own) for name, z in shared.items()}
            for own in place.reshape(len(sides), -1)
        ]


class _Counted(Widened, _Cumulated):
    """Counts, whose intervals may be narrow."""
