"""Marginal terms from statsmodels' GLM families."""

import copy
from functools import cached_property

import numpy as np
from scipy import special
from statsmodels.genmod import families as sm

from .._checks import check_option, listing
from .._typing import Array, Rows
from ..data.panel import Panel, pick
from ..likelihood.base import Block, Likelihood
from ..likelihood.parameters import SCALE, UNUSED
from ..likelihood.tiles import ONE, Channel, ChannelTile, Seconds, Tile
from ..terms import MARGINAL, TermSet
from .base import Family
from .regression import RegressionLikelihood

SUPPORTED = (
    sm.Binomial,
    sm.Poisson,
    sm.NegativeBinomial,
    sm.Gaussian,
    sm.Gamma,
    sm.InverseGaussian,
    sm.Tweedie,
)
_WITHOUT_SCALE = (sm.Binomial, sm.Poisson, sm.NegativeBinomial)


class GLM(Family):
    """Adapts a statsmodels family."""

    kinds = (MARGINAL,)
    _built_in = True

    def __init__(self, family: sm.Family) -> None:
        self.family = copy.deepcopy(family)
        if isinstance(family, sm.Binomial):
            self.family.n = 1  # a GLM fit may have left its numbers of trials here
        if isinstance(family, sm.Tweedie) and not 1 < family.var_power < 2:
            raise ValueError(
                "Tweedie needs a var_power between 1 and 2; use Poisson, Gamma or "
                "InverseGaussian for the powers 1, 2 and 3."
            )

    def __repr__(self) -> str:
        return f"{type(self.family).__name__}({type(self.family.link).__name__})"

    @property
    def has_log_link(self) -> bool:
        return isinstance(self.family.link, sm.links.Log)

    def _check(self, panel: Panel, terms: TermSet) -> None:
        low, high = _mean_range(self.family)
        outside, allowed = (
            (panel.y < low) | (panel.y > high),
            f"from {low:g} to {high:g}",
        )
        if isinstance(self.family, sm.Gamma | sm.InverseGaussian):
            outside, allowed = panel.y <= 0, "above 0"
        if outside.any():
            names = np.array(panel.responses)[outside.any(axis=1)]
            raise ValueError(
                f"The {type(self.family).__name__} family needs values {allowed}, but "
                f"the response {listing(names)} has {panel.y[outside][0]:g}. Recode it "
                "or choose another family."
            )

    def _bind(self, panel: Panel, terms: TermSet) -> Likelihood:
        return GLMLikelihood(self.family, panel, terms)


def _mean_range(family: sm.Family) -> tuple[float, float]:
    if isinstance(family, sm.Gaussian):
        return -np.inf, np.inf
    return 0.0, 1.0 if isinstance(family, sm.Binomial) else np.inf


class GLMLikelihood(RegressionLikelihood):
    def __init__(self, family: sm.Family, panel: Panel, terms: TermSet) -> None:
        super().__init__(panel, terms)
        self.family = family
        self.scale = UNUSED
        if not isinstance(family, _WITHOUT_SCALE):
            (self.scale,) = self.parameters.add(["scale"], SCALE, (0, np.inf))
        self.blocks = [_GLMBlock(self)]

    @cached_property
    def typical(self) -> float:
        """A valid response and mean, to stand in where one is missing."""
        mean = float(np.nanmean(self.panel.y))
        return 0.5 if mean in _mean_range(self.family) else mean

    def initial_values(self) -> Array:
        panel, family = self.panel, self.family
        y = np.where(panel.observed, panel.y, self.typical)
        counts = panel.observed * panel.freq
        with np.errstate(all="ignore"):
            # The constant mean is the safer start where a link has a limited domain.
            for mean in (y + self.typical) / 2, np.full_like(y, self.typical):
                weights = np.nan_to_num(counts * family.weights(mean))
                params = self.least_squares(family.link(mean), weights)
                fitted = family.link.inverse(self.linear(params, panel))
                low, high = _mean_range(family)
                if ((fitted > low) & (fitted < high))[panel.observed].all():
                    break
            if self.scale != UNUSED:
                deviances = np.nansum(counts * _deviance(family, y, fitted))
                params[self.scale] = deviances / counts.sum()
        return params

    def predict(self, params: Array, panel: Panel, which: str) -> Array:
        check_option("which", which, ("mean", "linear"))
        eta = self.linear(params, panel)
        return eta if which == "linear" else self.family.link.inverse(eta)

    def variance(self, params: Array) -> Array:
        scale = 1.0 if self.scale == UNUSED else params[self.scale]
        return (
            scale * _variance(self.family, self.predict(params, self.panel, "mean"))[0]
        )

    def prediction_range(self, which: str) -> tuple[Array | float, Array | float]:
        return (-np.inf, np.inf) if which == "linear" else _mean_range(self.family)

    def simulate(self, params: Array, rng: np.random.Generator) -> Array:
        family, scale = self.family, params[self.scale]
        mean = self.predict(params, self.panel, "mean")
        if isinstance(family, sm.Binomial):
            return rng.binomial(1, mean)
        if isinstance(family, sm.Poisson):
            return rng.poisson(mean)
        if isinstance(family, sm.NegativeBinomial):
            return rng.negative_binomial(
                1 / family.alpha, 1 / (1 + family.alpha * mean)
            )
        if isinstance(family, sm.Gamma):
            return rng.gamma(1 / scale, mean * scale)
        if isinstance(family, sm.InverseGaussian):
            return rng.wald(mean, 1 / scale)
        if isinstance(family, sm.Tweedie):
            p = family.var_power
            events = rng.poisson(mean ** (2 - p) / (scale * (2 - p)))
            return rng.gamma(
                events * (2 - p) / (p - 1), scale * (p - 1) * mean ** (p - 1)
            )
        return rng.normal(mean, np.sqrt(scale))


def _variance(family: sm.Family, mean: Array) -> tuple[Array, Array]:
    """The variance function and its slope.

    statsmodels clips means at 2e-16, and differentiates some of these numerically.
    """
    if isinstance(family, sm.Binomial):
        return mean * (1 - mean), 1 - 2 * mean
    if isinstance(family, sm.NegativeBinomial):
        return mean + family.alpha * mean**2, 1 + 2 * family.alpha * mean
    if isinstance(family, sm.Gaussian):
        return np.ones_like(mean), np.zeros_like(mean)
    power = 1 if isinstance(family, sm.Poisson) else family.variance.power
    return mean**power, power * mean ** (power - 1)


def _deviance(family: sm.Family, y: Array, mean: Array) -> Array:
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
    half = _deviance(family, y, mean) / 2
    if isinstance(family, sm.Gamma):
        shape = 1 / scale
        value = shape * (np.log(shape) - 1) - special.gammaln(shape) - np.log(y)
        gap = np.log(shape) - special.digamma(shape)
        first = -gap * shape**2
        second = 2 * gap * shape**3 + (scale - special.polygamma(1, shape)) * shape**4
    else:
        # For Tweedie, Nelder and Pregibon's extended quasi-likelihood.
        at = y + (y == 0) / 6 if isinstance(family, sm.Tweedie) else y
        value = -0.5 * np.log(2 * np.pi * scale * _variance(family, at)[0])
        first, second = -0.5 / scale, 0.5 / scale**2
    return value - half / scale, first + half / scale**2, second - 2 * half / scale**3


class _GLMBlock(Block):
    def __init__(self, likelihood: GLMLikelihood) -> None:
        self._likelihood = likelihood
        self.terms = np.arange(len(likelihood.terms))
        own = likelihood.coefficients[likelihood.terms.first]
        self.index = np.c_[own, np.full(len(own), likelihood.scale)]

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        likelihood, panel = self._likelihood, self._likelihood.panel
        family, link = likelihood.family, likelihood.family.link
        responses = likelihood.terms.first[which]
        seen = pick(panel.observed, responses, rows)
        y = np.where(seen, pick(panel.y, responses, rows), likelihood.typical)
        eta = panel.linear_predictor(theta[:, :-1], responses, rows)
        eta = np.where(seen, eta, link(np.array([likelihood.typical])))
        mean, slope = link.inverse(eta), link.inverse_deriv(eta)
        low, high = _mean_range(family)
        outside = (mean < low) | (mean > high)
        if isinstance(family, sm.Binomial):
            mean = mean.clip(1e-300, 1 - 2e-16)
        variance, variance_slope = _variance(family, mean)
        free = likelihood.scale != UNUSED
        if free:
            scale = theta[:, -1:]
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

        x = panel.covariates(responses, rows)
        return ChannelTile(
            value=np.where(outside, np.nan, value),
            share=seen,
            channels={"eta": Channel(0, x), "scale": Channel(x.shape[1], ONE * free)},
            first={"eta": by_mean * slope, "scale": by_scale},
            second=seconds,
        )


def _bend(link: sm.links.Link, eta: Array, mean: Array, slope: Array) -> Array:
    """The inverse link's second derivative, exact where statsmodels' clips."""
    if isinstance(link, sm.links.Log):
        return mean
    if type(link).__name__.lower() == "logit":
        return slope * (1 - 2 * mean)
    if isinstance(link, sm.links.Probit):
        return -eta * slope
    return -link.deriv2(mean) * slope**3
