"""The negative binomial margin, with variance mean + alpha mean^2.

With r = 1 / alpha, F(y) = I_p(r, y + 1), where p = 1 / (1 + alpha mean).
"""

import numpy as np
import pandas as pd
from scipy import special

from .._derivatives.chain_rule import Derivatives, Firsts, Seconds
from .._parameters.base import SCALE, Parameters
from .._tails import log_beta_cdf
from .._typing import Array
from .cumulative import CountMargin
from .glm import Inputs
from .glm_density import inverse_link

_LEAST_ALPHA = 1e-6  # where a fit stops, and reports no overdispersion
_LEAST_START = 0.01
_LARGE_R = (
    200.0  # beyond it, differences of gamma functions come from Stirling's series
)


class NegativeBinomialMargin(CountMargin):
    """Its alpha is the statsmodels family's, and is known."""

    def _alpha(self, at: Inputs) -> Array:
        return self._family.alpha if at.scale is None else at.scale

    def log_tail(self, at: Inputs, is_upper: Array | bool) -> Array:
        alpha = self._alpha(at)
        odds = alpha * self._family.link.inverse(at.eta)
        log_p = -np.log1p(odds)
        log_rest = -np.log1p(1 / odds)
        return log_beta_cdf(
            np.where(is_upper, at.y + 1, 1 / alpha),
            np.where(is_upper, 1 / alpha, at.y + 1),
            np.where(is_upper, log_rest, log_p),
            np.where(is_upper, log_p, log_rest),
        )

    def drift(self, at: Inputs) -> tuple[Array, Firsts]:
        alpha = self._alpha(at)
        mean, slope, curvature = inverse_link(self._family.link, at.eta)
        inflation = 1 + alpha * mean
        ratio = (1 + alpha * at.y) / inflation
        return slope * ratio, {
            "eta": ratio * (curvature - alpha * slope**2 / inflation),
            "scale": slope * (at.y - mean) / inflation**2,
        }


class EstimatedNegativeBinomialMargin(NegativeBinomialMargin):
    """With a log link, and alpha in the place of a scale."""

    def _add_scales(self, parameters: Parameters, prefixes: list[str]) -> Array:
        names = [f"{prefix}alpha" for prefix in prefixes]
        return parameters.add(names, SCALE, (0, np.inf), (_LEAST_ALPHA, np.inf))

    def shape_unit(self, at: Inputs) -> Array:
        return self._alpha(at) + 1 / (1 + at.y + np.exp(at.eta))

    def log_density(self, at: Inputs) -> Derivatives:
        """log(Gamma(y + r) / (r^y Gamma(r) y!)) + y eta - (y + r) log(1 + alpha mean)."""
        y = at.y
        alpha = self._alpha(at)
        r = 1 / alpha
        mean = np.exp(at.eta)
        inflation = 1 + alpha * mean
        log_inflation = np.log1p(alpha * mean)
        log_ratio, digammas, trigammas = _gamma_differences(y, r)
        value = (
            log_ratio - special.gammaln(y + 1) + y * at.eta - (y + r) * log_inflation
        )
        by_eta = (y - mean) / inflation
        by_r = digammas - log_inflation - alpha * by_eta

        def second() -> Seconds:
            by_r_twice = trigammas + alpha**2 * (mean + by_eta) / inflation
            return {
                ("eta", "eta"): -mean * (1 + alpha * y) / inflation**2,
                ("eta", "scale"): -mean * by_eta / inflation,
                ("scale", "scale"): r**4 * by_r_twice + 2 * r**3 * by_r,
            }

        return Derivatives(value, {"eta": by_eta, "scale": -(r**2) * by_r}, second)

    def _scale_parts(self, y: Array, mean: Array) -> Array:
        return ((y - mean) ** 2 - mean) / np.mean(mean**2)

    def _fill_scales(self, params: Array, fitted: Array) -> None:
        super()._fill_scales(params, fitted)
        params[self._scales] = params[self._scales].clip(_LEAST_START)

    def scales(self, params: Array) -> Array:
        return np.ones(self.panel.n_responses)

    def variance(self, params: Array) -> Array:
        mean = self.mean(params, self.panel)
        return mean + params[self._scales][:, None] * mean**2

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        alpha = params[self._scales][:, None]
        return rng.negative_binomial(
            1 / alpha, 1 / (1 + alpha * self.mean(params, self.panel))
        )


def _gamma_differences(y: Array, r: Array) -> tuple[Array, Array, Array]:
    """log(Gamma(y + r) / (r^y Gamma(r))), and the changes of digamma and trigamma.

    They are slow, and counts repeat, so each distinct y and r is evaluated once.
    """
    keys = y + 1j * r
    place, distinct = pd.factorize(keys.ravel(), use_na_sentinel=False)
    found = _distinct_differences(distinct.real, distinct.imag)
    value, first, second = (values[place].reshape(keys.shape) for values in found)
    return value, first, second


def _distinct_differences(y: Array, r: Array) -> tuple[Array, Array, Array]:
    s = y + r

    def fall(power: int) -> Array:
        """r^-power - s^-power, without cancelling."""
        return -np.expm1(-power * np.log1p(y / r)) / r**power

    direct = (
        special.gammaln(s) - special.gammaln(r) - y * np.log(r),
        special.digamma(s) - special.digamma(r),
        special.polygamma(1, s) - special.polygamma(1, r),
    )
    if not (r > _LARGE_R).any():
        return direct
    series = (
        (s - 0.5) * np.log1p(y / r) - y - fall(1) / 12 + fall(3) / 360,
        np.log1p(y / r) + fall(1) / 2 + fall(2) / 12 - fall(4) / 120,
        -fall(1) - fall(2) / 2 - fall(3) / 6 + fall(5) / 30,
    )
    value, first, second = np.where(r > _LARGE_R, series, direct)
    return value, first, second
