"""The symmetric latent distributions of the ordinal family."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .. import _normal
from .._typing import Array


@dataclass(frozen=True)
class Link:
    cdf: Callable[[Array], Array]
    quantile: Callable[[Array], Array]
    log_density: Callable[[Array], Array]
    log_density_slope: Callable[[Array], Array]
    log_interval: Callable[[Array, Array], Array]


def _logistic_log_density(z: Array) -> Array:
    size = np.abs(z)
    return -size - 2 * np.log1p(np.exp(-size))


def _logistic_slope(z: Array) -> Array:
    return -np.tanh(z / 2)


def _logistic_log_interval(lower: Array, upper: Array) -> Array:
    return (
        special.log_expit(upper)
        + special.log_expit(-lower)
        + np.log(-np.expm1(lower - upper))
    )


LINKS = {
    "probit": Link(
        special.ndtr,
        special.ndtri,
        _normal.log_density,
        np.negative,
        _normal.log_interval,
    ),
    "logit": Link(
        special.expit,
        special.logit,
        _logistic_log_density,
        _logistic_slope,
        _logistic_log_interval,
    ),
}
