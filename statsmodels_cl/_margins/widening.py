"""Latent intervals that are next to points.

A large count's interval is so narrow that derivatives by its two limits would cancel
to rounding error. It is widened, and the pair's probability is multiplied by f(y) over
the wider interval's probability. That averages the copula's density over a little more
than it should, with a relative error of the order of the squared width.
"""

import numpy as np

from .._derivatives.chain_rule import Derivatives
from .._latent import Elliptical
from .base import Observed

_LEAST_WIDTH = 1e-3  # of a latent interval; rounding grows as its inverse cube


def widened(low: Derivatives, high: Derivatives) -> dict[str, Derivatives]:
    """Give a narrower interval the least width, about its middle."""
    is_narrow = high.value - low.value < _LEAST_WIDTH
    if not is_narrow.any():
        return {"low": low, "high": high}
    spare = Derivatives(np.array([[_LEAST_WIDTH]]), {}, dict).plus(low).plus(high, -1.0)
    return {
        "low": low.plus(spare, -0.5 * is_narrow),
        "high": high.plus(spare, 0.5 * is_narrow),
    }


class Widened(Observed):
    """Cases whose `latent` limits have gone through `widened`."""

    def log_adjustment(
        self, copula: Elliptical, latent: dict[str, Derivatives]
    ) -> Derivatives | None:
        """Return log f(y) less the log-probability of the widened latent interval.

        That is zero for an interval that was not widened, so the mask may cover some of
        those too.
        """
        low = latent["low"].value
        high = latent["high"].value
        is_narrow = high - low < 2 * _LEAST_WIDTH
        if not is_narrow.any():
            return None
        of_interval = copula.log_probability(low, high).chained(
            {"low": latent["low"], "high": latent["high"]}
        )
        log_ratio = self.log_density().plus(of_interval, -1.0)
        return log_ratio.times(Derivatives(1.0 * is_narrow, {}, dict))
