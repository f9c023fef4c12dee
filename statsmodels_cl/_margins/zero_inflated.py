"""Counts with extra zeros (Lambert, 1992).

With the chance p a response is zero, and else it is a count. So any set of values has
1 - p times the count's probability, plus p if zero is among them.
"""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from .._data.panel import INTERCEPT, Panel
from .._derivatives.chain_rule import Derivatives, Firsts, Seconds
from .._derivatives.tiles import Channel
from .._parameters.base import INFLATION, UNUSED, Parameters
from .._typing import Array
from .base import Around, Cases, MarginMaker
from .cumulative import CountMargin
from .glm import Inputs

_EVERY = slice(None)
_EXTRA_AT_THE_START = 0.5  # of the zeros
_EM_STEPS = 3


class ZeroInflatedMargin(Around, CountMargin):
    """The logit of p follows the `formula`, for all responses unless they are `separate`."""

    inner: CountMargin
    is_log_concave = False

    def __init__(
        self,
        panel: Panel,
        coefficients: Array,
        parameters: Parameters,
        counts: MarginMaker,
        formula: str,
        separate: bool,
    ) -> None:
        super().__init__(counts(panel, coefficients, parameters))
        self._family = self.inner._family
        self._formula = formula
        columns = [
            "const" if own == INTERCEPT else own for own in panel.formulas[formula]
        ]
        prefixes = [f"{name}:" for name in panel.responses] if separate else [""]
        names = [f"{prefix}inflate_{own}" for prefix in prefixes for own in columns]
        positions = parameters.add(names, INFLATION).reshape(len(prefixes), -1)
        self._logits = np.broadcast_to(positions, (panel.n_responses, len(columns)))
        self._first_slot = self.index.shape[1]
        self.index = np.c_[self.index, self._logits]

    @property
    def logit_coefficients(self) -> Array:
        """Their positions for each of the panel's columns, like the count's `coefficients`."""
        own = pd.Index(self.panel.formulas[self._formula]).get_indexer(
            self.panel.columns
        )
        return np.where(own >= 0, self._logits[:, own], UNUSED)

    def channels(self, cases: Cases) -> dict[str, Channel]:
        z = self.panel.design_of(self._formula, cases.responses, cases.rows)
        return {**self.inner.channels(cases), "inflation": Channel(self._first_slot, z)}

    def inputs(self, theta: Array, cases: Cases) -> Inputs:
        z = self.panel.design_of(self._formula, cases.responses, cases.rows)
        of_counts, of_zeros = np.hsplit(theta, [self._first_slot])
        logit = (of_zeros[:, None] @ z)[:, 0]
        return replace(self.inner.inputs(of_counts, cases), inflation=logit)

    def _logit(self, params: Array, panel: Panel) -> Array:
        z = panel.design_of(self._formula, _EVERY, _EVERY)
        return (params[self._logits][:, None] @ z)[:, 0]

    def extra_share(self, params: Array, panel: Panel) -> Array:
        """Each response's chance p of an extra zero."""
        return special.expit(self._logit(params, panel))

    def at_fit(self, params: Array, y: Array) -> Inputs:
        logit = self._logit(params, self.panel)
        return replace(self.inner.at_fit(params, y), inflation=logit)

    def log_density(self, at: Inputs) -> Derivatives:
        return _inflated(self.inner.log_density(at), at, at.y == 0)

    def beyond(
        self, at: Inputs, is_upper: Array, wanted: Array
    ) -> tuple[Derivatives, Array]:
        tail, exists = self.inner.beyond(at, is_upper, wanted)
        return _inflated(tail, at, exists & ~is_upper), exists

    def log_tail(self, at: Inputs, is_upper: Array | bool) -> Array:
        tail = Derivatives(self.inner.log_tail(at, is_upper), {}, dict)
        return _inflated(tail, at, np.logical_not(is_upper)).value

    def drift(self, at: Inputs) -> tuple[Array, Firsts]:
        raise NotImplementedError("The tails have their derivatives from the count's.")

    def fill_start(self, params: Array) -> None:
        """A few steps of EM. At first every zero is as likely to be extra."""
        panel = self.panel
        is_zero = panel.y == 0
        is_extra = _EXTRA_AT_THE_START * is_zero
        weights = 1 if panel.sample_weights is None else panel.sample_weights
        counts = copy.copy(self.inner)
        for _ in range(_EM_STEPS):
            counts.panel = replace(panel, sample_weights=weights * (1 - is_extra))
            counts.fill_start(params)
            counts.refine_start(params)
            self._fill_logits(params, is_extra)
            of_zero = self.inner.log_density(
                self.inner.at_fit(params, 0 * is_extra)
            ).value
            is_extra = np.where(
                is_zero, special.expit(self._logit(params, panel) - of_zero), 0
            )

    def _fill_logits(self, params: Array, is_extra: Array) -> None:
        """One step of logistic regression, from the overall share. A resample may have no zero."""
        seen = self.panel.observed
        share = np.clip(
            is_extra[seen].mean(), _EXTRA_AT_THE_START / seen.sum(), 1 - 1 / seen.size
        )
        working = special.logit(share) + (is_extra - share) / (share * (1 - share))
        z = self.panel.design_of(self._formula, _EVERY, _EVERY).swapaxes(1, 2)
        z = np.broadcast_to(z, (*seen.shape, z.shape[2]))
        params[self._logits] = np.linalg.lstsq(z[seen], working[seen], rcond=None)[0]

    def refine_start(self, params: Array) -> None:
        """The start has had its steps."""

    def mean(self, params: Array, panel: Panel) -> Array:
        return (1 - self.extra_share(params, panel)) * self.inner.mean(params, panel)

    def variance(self, params: Array) -> Array:
        p = self.extra_share(params, self.panel)
        squares = self.inner.mean(params, self.panel) ** 2
        return (1 - p) * (self.inner.variance(params) + p * squares)

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        counts = self.inner.draw(params, rng)
        return counts * (
            rng.random(counts.shape) >= self.extra_share(params, self.panel)
        )


def _inflated(count: Derivatives, at: Inputs, has_zero: Array) -> Derivatives:
    """From the count's log-probability of a set of values, to the response's."""
    logit = at.inflation
    assert logit is not None
    with np.errstate(invalid="ignore"):  # a missing covariate gives NaN
        total = np.where(has_zero, np.logaddexp(count.value, logit), count.value)
        value = total - np.logaddexp(0, logit)
    p = special.expit(logit)
    extra = np.where(has_zero, special.expit(logit - count.value), 0)  # given the set

    def second() -> Seconds:
        doubt = extra * (1 - extra)
        return {
            ("count", "count"): doubt,
            ("count", "logit"): -doubt,
            ("logit", "logit"): doubt - p * (1 - p),
        }

    outer = Derivatives(value, {"count": 1 - extra, "logit": extra - p}, second)
    return outer.chained(
        {"count": count, "logit": Derivatives.variable("inflation", logit)}
    )
