"""The binomial margin: F(y) = I_(1 - p)(n - y, y + 1), the incomplete beta function."""

from typing import Any

import numpy as np

from .._data.panel import Panel
from .._derivatives.chain_rule import Firsts
from .._latent import NORMAL
from .._tails import log_beta_cdf
from .._typing import Array
from .binomial_density import success_and_failure
from .cumulative import CountMargin
from .glm import Inputs


class BinomialMargin(CountMargin):
    def log_tail(self, at: Inputs, is_upper: Array | bool) -> Array:
        success, failure = success_and_failure(self._family.link, at.eta)
        failures = at.trials - at.y
        return log_beta_cdf(
            np.where(is_upper, at.y + 1, failures),
            np.where(is_upper, failures, at.y + 1),
            np.where(is_upper, success.value, failure.value),
            np.where(is_upper, failure.value, success.value),
        )

    def drift(self, at: Inputs) -> tuple[Array, Firsts]:
        _, failure = success_and_failure(self._family.link, at.eta)
        failures = at.trials - at.y
        return -failures * failure.first, {"eta": -failures * failure.second}

    def is_largest(self, at: Inputs) -> Array:
        return at.y >= at.trials

    def _capped(self, counts: Array) -> Array:
        return np.minimum(counts, self._trials)

    @property
    def levels(self) -> list[list[Any]] | None:
        if self.panel.trials is not None:
            return None
        return [own or [0, 1] for own in self.panel.labels]

    def probabilities(self, params: Array, panel: Panel) -> Array:
        success, failure = success_and_failure(
            self._family.link, self.linear(params, panel)
        )
        return np.exp(np.stack([failure.value, success.value], axis=1))

    def normal_limits(self, params: Array, panel: Panel, response: int) -> Array:
        failure, success = self.probabilities(params, panel)[response]
        cut = np.where(
            failure < success, NORMAL.quantile(failure), -NORMAL.quantile(success)
        )
        return np.pad(cut[None], [(1, 1), (0, 0)], constant_values=(-np.inf, np.inf))
