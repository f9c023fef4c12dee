"""The ordinal margin: P(Y <= c) = F(threshold_c - x'b).

A level is an interval of the latent variable, from its lower threshold less x'b to
its upper one less x'b (McCullagh's cumulative link model).
"""

from collections.abc import Hashable
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._data.panel import Panel, pick
from .._likelihood.derivatives import Derivatives, Seconds
from .._likelihood.parameters import THRESHOLD, UNUSED, Parameters, gather
from .._likelihood.tiles import Channel
from .._typing import Array, Rows
from .base import Cases, Margin, Observed
from .links import LINKS, Link

# This far past x'b stands for infinity, so that a limit times its density is zero.
_OPEN = 1e3
_SIGNS = {"low": -1.0, "high": 1.0}
_LEAST_SHARE = 1e-12  # keeps the quantile of an empty tail finite
_LEAST_SPREAD = 1e-6


class OrdinalMargin(Margin):
    latent_form = "interval"

    def __init__(
        self, panel: Panel, coefficients: Array, parameters: Parameters, link: str
    ) -> None:
        assert panel.levels is not None
        self.panel = panel
        self.coefficients = coefficients
        self.link = LINKS[link]
        self._levels = panel.levels
        self.n_thresholds = np.array([len(levels) - 1 for levels in panel.levels])
        self._has_threshold = (
            np.arange(self.n_thresholds.max()) < self.n_thresholds[:, None]
        )
        names = [
            f"{response}:{below}/{above}"
            for response, levels in zip(panel.responses, panel.levels)
            for below, above in pairwise(levels)
        ]
        self._thresholds = np.full(self._has_threshold.shape, UNUSED)
        self._thresholds[self._has_threshold] = parameters.add(names, THRESHOLD)
        self.index = np.c_[coefficients, self._thresholds]
        self._n_levels = int(self.n_thresholds.max()) + 1
        self.n_codes = self._n_levels + 1  # the last is for a missing response

    @cached_property
    def _codes(self) -> Array:
        panel = self.panel
        return np.where(panel.observed, panel.y, self._n_levels).astype(np.int16)

    def values(self, responses: Array, rows: Rows) -> Array:
        return pick(self._codes, responses, rows)

    def observe(self, theta: Array, cases: Cases) -> Observed:
        panel = self.panel
        k = len(panel.columns)
        width = self.index.shape[1]
        eta = panel.linear_predictor(theta[:, :k], cases.responses, cases.rows)
        n_thresholds = self.n_thresholds[cases.responses, None]
        by_coefficient = -panel.covariates(cases.responses, cases.rows)
        beyond = _OPEN + np.abs(eta)
        limits = {}
        channels = {}
        for name, threshold in ("low", cases.y - 1), ("high", cases.y):
            by_parameter = np.empty((len(eta), width, eta.shape[1]))
            by_parameter[:, :k] = by_coefficient
            by_parameter[:, k:] = threshold[:, None] == np.arange(width - k)[:, None]
            limit = (
                np.take_along_axis(theta, (k + threshold).clip(0, width - 1), 1) - eta
            )
            is_finite = cases.seen & (threshold >= 0) & (threshold < n_thresholds)
            limits[name] = np.where(is_finite, limit, _SIGNS[name] * beyond)
            channels[name] = Channel(0, by_parameter)
        return _Interval(self.link, limits, channels)

    @cached_property
    def _shares(self) -> Array:
        """Of each response's levels."""
        weights = self.panel.row_weights
        counts = np.array(
            [np.bincount(row, weights, self._n_levels + 1) for row in self._codes]
        )
        totals = counts[:, :-1].sum(axis=1, keepdims=True)
        return counts[:, :-1] / np.where(totals > 0, totals, 1)

    def _quantile(self, shares: Array) -> Array:
        return self.link.quantile(shares.clip(_LEAST_SHARE, 1 - _LEAST_SHARE))

    def fill_start(self, params: Array) -> None:
        thresholds = self._quantile(self._shares.cumsum(axis=1)[:, :-1])
        if self.panel.offset is not None:
            thresholds += self.panel.offset.mean(axis=1, keepdims=True)
        params[self._thresholds[self._has_threshold]] = thresholds[self._has_threshold]

    def normal_scores(self, params: Array) -> Array:
        """The quantile at the middle of each level, standardised."""
        shares = self._shares
        scores = self._quantile(shares.cumsum(axis=1) - shares / 2)
        scores -= (shares * scores).sum(axis=1, keepdims=True)
        spread = np.sqrt((shares * scores**2).sum(axis=1, keepdims=True))
        scores /= spread.clip(_LEAST_SPREAD)
        scores = np.c_[scores, np.full(len(scores), np.nan)]
        return np.take_along_axis(scores, self._codes, axis=1)

    def _limits(self, params: Array, panel: Panel) -> Array:
        """The latent limits of every level, (responses, levels + 1, n)."""
        thresholds = np.where(
            self._has_threshold, gather(params, self._thresholds), np.inf
        )
        limits = np.pad(thresholds, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
        return limits[:, :, None] - self.linear(params, panel)[:, None]

    def latent_limits(self, params: Array, panel: Panel, response: int) -> Array:
        return self._limits(params, panel)[response, : self.n_thresholds[response] + 2]

    def probabilities(self, params: Array, panel: Panel) -> Array:
        limits = self._limits(params, panel)
        low = limits[:, :-1]
        high = limits[:, 1:]
        # Reflected into the lower tail, where the cdf has full relative accuracy.
        return self.link.cdf(np.minimum(high, -low)) - self.link.cdf(
            np.minimum(low, -high)
        )

    @cached_property
    def _level_values(self) -> Array:
        """What each level counts for in a mean: its label if numeric, else its rank."""
        values = np.zeros((len(self._levels), self._n_levels))
        for row, levels in zip(values, self._levels):
            numeric = all(isinstance(level, int | float) for level in levels)
            row[: len(levels)] = levels if numeric else range(len(levels))
            row[len(levels) :] = row[len(levels) - 1]
        return values

    def mean(self, params: Array, panel: Panel) -> Array:
        probabilities = self.probabilities(params, panel)
        return np.einsum("dl,dln->dn", self._level_values, probabilities)

    def mean_range(self) -> tuple[Array | float, Array | float]:
        values = self._level_values
        return values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)

    def residuals(self, params: Array) -> Array:
        codes = self._codes.clip(max=self._n_levels - 1)
        values = np.take_along_axis(self._level_values, codes, axis=1)
        return np.where(
            self.panel.observed, values - self.mean(params, self.panel), np.nan
        )

    def variance(self, params: Array) -> Array:
        mean = self.mean(params, self.panel)
        squares = (self._level_values[:, :, None] - mean[:, None]) ** 2
        return (squares * self.probabilities(params, self.panel)).sum(axis=1)

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        return self._cut(params, self.link.quantile(rng.random(self.panel.y.shape)))

    def from_normals(self, params: Array, normals: Array) -> Array:
        return self._cut(params, normals)

    def _cut(self, params: Array, latent: Array) -> Array:
        return (latent[:, None] > self._limits(params, self.panel)[:, 1:]).sum(axis=1)


class _Interval(Observed):
    """The limits are linear in the parameters, so they are the channels."""

    def __init__(
        self, link: Link, limits: dict[str, Array], channels: dict[str, Channel]
    ) -> None:
        self._link = link
        self._limits = limits
        self.channels = channels

    def log_density(self) -> Derivatives:
        """log(F(high) - F(low))."""
        link = self._link
        value = link.log_interval(self._limits["low"], self._limits["high"])
        first: dict[Hashable, Array] = {
            name: _SIGNS[name] * np.exp(link.log_density(limit) - value)
            for name, limit in self._limits.items()
        }

        def second() -> Seconds:
            own: Seconds = {
                (name, name): first[name]
                * (link.log_density_slope(limit) - first[name])
                for name, limit in self._limits.items()
            }
            return {**own, ("low", "high"): -first["low"] * first["high"]}

        return Derivatives(value, first, second)

    def latent(self) -> dict[str, Derivatives]:
        limits = self._limits.items()
        return {name: Derivatives.variable(name, limit) for name, limit in limits}
