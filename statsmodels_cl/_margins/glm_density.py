"""Log-densities of the GLM families other than the binomial, with derivatives.

With mean mu, variance function V and scale phi, the derivative by the mean is
(y - mu) / (phi V(mu)), as in McCullagh and Nelder's Generalized Linear Models.
"""

from collections.abc import Hashable

import numpy as np
from scipy import special
from statsmodels.genmod import families as sm

from .._derivatives.chain_rule import Derivatives, Seconds
from .._typing import Array

# Below it a power of the mean could underflow, and the log-density is linear.
_LEAST_LOG_MEAN = -200.0


def mean_range(family: sm.Family) -> tuple[float, float]:
    if isinstance(family, sm.Gaussian):
        return -np.inf, np.inf
    return 0.0, 1.0 if isinstance(family, sm.Binomial) else np.inf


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
    """Return p in the variance function V(mean) = mean^p."""
    if isinstance(family, sm.Tweedie):
        return float(family.var_power)
    if isinstance(family, sm.Poisson):
        return 1
    return 2 if isinstance(family, sm.Gamma) else 3


def deviance(family: sm.Family, y: Array, mean: Array) -> Array:
    """Return each response's unit deviance."""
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
        first = -0.5 / scale
        second = 0.5 / scale**2
    return value - half / scale, first + half / scale**2, second - 2 * half / scale**3


def log_density(
    family: sm.Family, y: Array, eta: Array, scale: Array | None
) -> Derivatives:
    """By the linear predictor "eta" and, if the family has one, by the "scale"."""
    link = family.link
    beyond: Array | float = 0.0
    if isinstance(link, sm.links.Log):
        beyond = np.minimum(eta - _LEAST_LOG_MEAN, 0)
        eta = np.maximum(eta, _LEAST_LOG_MEAN)
    mean = link.inverse(eta)
    slope = link.inverse_deriv(eta)
    variance, variance_slope = variance_function(family, mean)
    phi = 1.0 if scale is None else scale
    by_mean = (y - mean) / (variance * phi)
    by_eta = by_mean * slope
    first: dict[Hashable, Array] = {"eta": by_eta}
    if scale is None:
        value = family.loglike_obs(y, mean)
    else:
        value, first["scale"], by_scale_twice = _with_scale(family, y, mean, scale)

    def second() -> Seconds:
        by_mean_twice = -(1 / phi + by_mean * variance_slope) / variance
        mean_by_eta_twice = _inverse_link_second(link, eta, mean, slope)
        found: Seconds = {
            ("eta", "eta"): by_mean_twice * slope**2 + by_mean * mean_by_eta_twice
        }
        if scale is None:
            return found
        return {
            **found,
            ("eta", "scale"): -by_eta / scale,
            ("scale", "scale"): by_scale_twice,
        }

    low, high = mean_range(family)
    outside = (mean < low) | (mean > high)
    return Derivatives(
        np.where(outside, np.nan, value + by_eta * beyond), first, second
    )


def inverse_link(link: sm.links.Link, eta: Array) -> tuple[Array, Array, Array]:
    """The mean, with its two derivatives by the linear predictor."""
    mean = link.inverse(eta)
    slope = link.inverse_deriv(eta)
    return mean, slope, _inverse_link_second(link, eta, mean, slope)


def _inverse_link_second(
    link: sm.links.Link, eta: Array, mean: Array, slope: Array
) -> Array:
    """The inverse link's second derivative, exact where statsmodels' clips."""
    if isinstance(link, sm.links.Log):
        return mean
    if isinstance(link, sm.links.Probit):
        return -eta * slope
    return -link.deriv2(mean) * slope**3


def draw(
    family: sm.Family, mean: Array, scale: Array, rng: np.random.Generator
) -> Array:
    """Draw one response for each mean."""
    if isinstance(family, sm.Poisson):
        return rng.poisson(mean)
    if isinstance(family, sm.NegativeBinomial):
        return rng.negative_binomial(1 / family.alpha, 1 / (1 + family.alpha * mean))
    if isinstance(family, sm.Gamma):
        return rng.gamma(1 / scale, mean * scale)
    if isinstance(family, sm.InverseGaussian):
        return rng.wald(mean, 1 / scale)
    if isinstance(family, sm.Tweedie):  # a Poisson number of gamma amounts
        p = family.var_power
        events = rng.poisson(mean ** (2 - p) / (scale * (2 - p)))
        return rng.gamma(events * (2 - p) / (p - 1), scale * (p - 1) * mean ** (p - 1))
    return rng.normal(mean, np.sqrt(scale))
