"""The log-probability of a success, as a function of the linear predictor.

Going through the mean would lose it all once the mean rounds to 0 or 1, and the
usual links overflow past 709.
"""

from collections.abc import Callable

import numpy as np
from scipy import special
from statsmodels.genmod.families import links

from .. import _normal
from .._derivatives.chain_rule import Derivatives, Firsts
from .._latent.logistic import LogProbability, log_logistic
from .._typing import Array

_LARGEST_EXPONENT = 600.0  # its exp can still be summed over the rows
_LEAST_MEAN = np.finfo(float).tiny
_LEAST_GAP = np.finfo(float).eps


def _gaussian(eta: Array) -> LogProbability:
    """Return log F for the normal distribution, the inverse of the probit link."""
    value = special.log_ndtr(eta)
    mills_ratio = np.exp(_normal.log_density(eta) - value)
    return LogProbability(value, mills_ratio, -mills_ratio * (eta + mills_ratio))


def _gumbel_maximum(eta: Array) -> LogProbability:
    """F(eta) = exp(-exp(-eta)), the inverse of the log-log link."""
    rate = np.exp(np.minimum(-eta, _LARGEST_EXPONENT))
    return LogProbability(-rate, rate, -rate)


def _gumbel_minimum(eta: Array) -> LogProbability:
    """F(eta) = 1 - exp(-exp(eta)), the inverse of the complementary log-log link."""
    inside = eta.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    rate = np.exp(inside)
    value = np.log(-np.expm1(-rate))
    first = np.exp(inside - rate - value)
    return LogProbability(
        value + first * (eta - inside), first, first * (1 - rate - first)
    )


# For each link, F and the distribution function of minus the same variable.
_DISTRIBUTIONS: dict[str, tuple[Callable[[Array], LogProbability], ...]] = {
    "logit": (log_logistic, log_logistic),
    "probit": (_gaussian, _gaussian),
    "cloglog": (_gumbel_minimum, _gumbel_maximum),
    "loglog": (_gumbel_maximum, _gumbel_minimum),
}


def _through_the_mean(link: links.Link, eta: Array) -> tuple[LogProbability, ...]:
    """Success and failure under any other link; NaN where there is no probability."""
    mean = link.inverse(eta)
    slope = link.inverse_deriv(eta)
    is_probability = (mean >= 0) & (mean <= 1)
    mean = np.where(is_probability, mean.clip(_LEAST_MEAN, 1 - _LEAST_GAP), np.nan)
    second = mean if isinstance(link, links.Log) else -link.deriv2(mean) * slope**3

    def log_of(value: Array, first: Array, second: Array) -> LogProbability:
        ratio = first / value
        return LogProbability(np.log(value), ratio, second / value - ratio**2)

    return log_of(mean, slope, second), log_of(1 - mean, -slope, -second)


def _distributions(link: links.Link) -> tuple[Callable[[Array], LogProbability], ...]:
    """Nothing for a link that is not among the `_DISTRIBUTIONS`."""
    is_standard = type(link).__module__ == links.__name__
    return _DISTRIBUTIONS.get(type(link).__name__.lower(), ()) if is_standard else ()


def success_and_failure(link: links.Link, eta: Array) -> tuple[LogProbability, ...]:
    """Return log p and log(1 - p), each with two derivatives by the linear predictor."""
    if not _distributions(link):
        return _through_the_mean(link, eta)
    distribution, reflected = _distributions(link)
    value, first, second = reflected(-eta)
    return distribution(eta), LogProbability(value, -first, second)


def log_density(
    link: links.Link, eta: Array, successes: Array, failures: Array
) -> Derivatives:
    """log(choices) + successes log F(eta) + failures log(1 - F(eta))."""
    is_symmetric = len(set(_distributions(link))) == 1
    if (
        is_symmetric
        and (successes + failures == 1).all()
        and not (successes * failures).any()
    ):
        # A binary response needs only one of the two probabilities.
        signs = successes - failures
        own = _distributions(link)[0](signs * eta)
        first: Firsts = {"eta": signs * own.first}
        return Derivatives(own.value, first, lambda: {("eta", "eta"): own.second})
    success, failure = success_and_failure(link, eta)
    kernel = successes * success.value + failures * failure.value
    return Derivatives(
        kernel + _log_choices(successes, failures),
        {"eta": successes * success.first + failures * failure.first},
        lambda: {
            ("eta", "eta"): successes * success.second + failures * failure.second
        },
    )


def _log_choices(successes: Array, failures: Array) -> Array | float:
    """The log of the binomial coefficient."""
    if not (successes * failures).any():  # as for binary responses
        return 0.0
    return (
        special.gammaln(successes + failures + 1)
        - special.gammaln(successes + 1)
        - special.gammaln(failures + 1)
    )
