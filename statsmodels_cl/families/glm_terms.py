"""Log-densities of the GLM families, with their derivatives."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
from scipy import special
from statsmodels.genmod import families as sm

from .._typing import Array, Rows
from ..data.panel import Panel, pick
from ..likelihood.base import Block
from ..likelihood.parameters import UNUSED
from ..likelihood.tiles import ONE, Channel, ChannelTile, Seconds, Tile
from . import binomial

# Below it a power of the mean could underflow, and the log-density is linear.
_LEAST_LOG_MEAN = -200.0


def mean_range(family: sm.Family) -> tuple[float, float]:
    if isinstance(family, sm.Gaussian):
        return -np.inf, np.inf
    return 0.0, 1.0 if isinstance(family, sm.Binomial) else np.inf


def per_trial(panel: Panel) -> Array:
    """The responses on the scale of the mean: proportions, where there are trials."""
    return panel.y if panel.trials is None else panel.y / np.maximum(panel.trials, 1)


def typical_mean(family: sm.Family, panel: Panel) -> float:
    """A valid response and mean, to stand in where one is missing."""
    mean = float(np.nanmean(per_trial(panel)))
    return 0.5 if mean in mean_range(family) else mean


def variance_function(family: sm.Family, mean: Array) -> tuple[Array, Array]:
    """The variance function and its slope.

    statsmodels clips means at 2e-16, and differentiates some of these numerically.
    """
    if isinstance(family, sm.Binomial):
        return mean * (1 - mean), 1 - 2 * mean
    if isinstance(family, sm.NegativeBinomial):
        return mean + family.alpha * mean**2, 1 + 2 * family.alpha * mean
    if isinstance(family, sm.Gaussian):
        return np.ones_like(mean), np.zeros_like(mean)
    power = _variance_power(family)
    return mean**power, power * mean ** (power - 1)


def _variance_power(family: sm.Family) -> float:
    if isinstance(family, sm.Tweedie):
        return float(family.var_power)
    if isinstance(family, sm.Poisson):
        return 1
    return 2 if isinstance(family, sm.Gamma) else 3


def deviance(family: sm.Family, y: Array, mean: Array) -> Array:
    if isinstance(family, sm.Gamma):
        return 2 * (y / mean - 1 - np.log(y / mean))
    if isinstance(family, sm.InverseGaussian):
        return (y - mean) ** 2 / (y * mean**2)
    if isinstance(family, sm.Tweedie):
        p = family.var_power
        return 2 * (
            y ** (2 - p) / ((1 - p) * (2 - p))
            - y * mean ** (1 - p) / (1 - p)
            + mean ** (2 - p) / (2 - p)
        )
    return (y - mean) ** 2


def _with_scale(
    family: sm.Family, y: Array, mean: Array, scale: Array
) -> tuple[Array, Array, Array]:
    """The log-density and its first two derivatives by the scale."""
    half = deviance(family, y, mean) / 2
    if isinstance(family, sm.Gamma):
        shape = 1 / scale
        value = shape * (np.log(shape) - 1) - special.gammaln(shape) - np.log(y)
        gap = np.log(shape) - special.digamma(shape)
        first = -gap * shape**2
        second = 2 * gap * shape**3 + (scale - special.polygamma(1, shape)) * shape**4
    else:
        # For Tweedie, Nelder and Pregibon's extended quasi-likelihood.
        at = y + (y == 0) / 6 if isinstance(family, sm.Tweedie) else y
        value = -0.5 * np.log(2 * np.pi * scale * variance_function(family, at)[0])
        first, second = -0.5 / scale, 0.5 / scale**2
    return value - half / scale, first + half / scale**2, second - 2 * half / scale**3


class GLMBlock(Block):
    """Marginal terms, whose last local parameter is the scale or is unused."""

    def __init__(
        self, family: sm.Family, panel: Panel, responses: Array, index: Array
    ) -> None:
        self._family, self._panel, self._responses = family, panel, responses
        self.terms, self.index = np.arange(len(responses)), index

    @cached_property
    def _typical(self) -> float:
        return typical_mean(self._family, self._panel)

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        panel, link, responses = self._panel, self._family.link, self._responses[which]
        seen = pick(panel.observed, responses, rows)
        y = np.where(seen, pick(panel.y, responses, rows), self._typical)
        eta = panel.linear_predictor(theta[:, :-1], responses, rows)
        eta = np.where(seen, eta, link(np.array([self._typical])))
        x = panel.covariates(responses, rows)
        channels: dict[Hashable, Channel] = {
            "eta": Channel(0, x),
            "scale": Channel(x.shape[1], ONE * self._has_scale),
        }
        if isinstance(self._family, sm.Binomial):
            trials = 1 if panel.trials is None else pick(panel.trials, responses, rows)
            failures = np.where(seen, trials - y, 0)
            kernel = binomial.log_kernel(link, eta, y, failures)
            return ChannelTile(
                value=kernel.value + binomial.log_choices(y, failures),
                share=seen,
                channels=channels,
                first={"eta": kernel.first, "scale": np.zeros_like(eta)},
                second=lambda: {("eta", "eta"): kernel.second},
            )
        return self._through_the_mean(y, eta, theta[:, -1:], seen, channels)

    @property
    def _has_scale(self) -> bool:
        return bool(self.index[0, -1] != UNUSED)

    def _through_the_mean(
        self,
        y: Array,
        eta: Array,
        scale: Array,
        seen: Array,
        channels: dict[Hashable, Channel],
    ) -> Tile:
        family, link = self._family, self._family.link
        beyond: Array | float = 0.0
        if isinstance(link, sm.links.Log):
            beyond = np.minimum(eta - _LEAST_LOG_MEAN, 0)
            eta = np.maximum(eta, _LEAST_LOG_MEAN)
        mean, slope = link.inverse(eta), link.inverse_deriv(eta)
        low, high = mean_range(family)
        outside = (mean < low) | (mean > high)
        variance, variance_slope = variance_function(family, mean)
        if self._has_scale:
            value, by_scale, by_scale_twice = _with_scale(family, y, mean, scale)
        else:
            scale, value = np.ones((1, 1)), family.loglike_obs(y, mean)
            by_scale = by_scale_twice = np.zeros_like(value)
        by_mean = (y - mean) / (variance * scale)

        def seconds() -> Seconds:
            by_mean_twice = -(1 / scale + by_mean * variance_slope) / variance
            return {
                ("eta", "eta"): by_mean_twice * slope**2
                + by_mean * _bend(link, eta, mean, slope),
                ("eta", "scale"): -by_mean * slope / scale,
                ("scale", "scale"): by_scale_twice,
            }

        return ChannelTile(
            value=np.where(outside, np.nan, value + by_mean * slope * beyond),
            share=seen,
            channels=channels,
            first={"eta": by_mean * slope, "scale": by_scale},
            second=seconds,
        )


def _bend(link: sm.links.Link, eta: Array, mean: Array, slope: Array) -> Array:
    """The inverse link's second derivative, exact where statsmodels' clips."""
    if isinstance(link, sm.links.Log):
        return mean
    if isinstance(link, sm.links.Probit):
        return -eta * slope
    return -link.deriv2(mean) * slope**3
