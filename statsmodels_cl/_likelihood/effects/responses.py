"""The responses of rows whose linear predictors have a normal random part."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from ..._data.panel import Panel
from ..._margins.base import Margin
from ..._margins.normal import NormalMargin
from ..._typing import Array

# The trapezoidal rule on a normal is good to nine digits with this step and this reach.
_STEP = 0.5
_REACH = 7.0
_HALVINGS = 60


@dataclass(frozen=True, eq=False)
class MixedResponses:
    """The random part has this `mean` and `variance`. With trials, these are proportions."""

    margin: Margin
    params: Array
    panel: Panel
    mean: Array
    variance: Array

    def _average(self, of_margin: Callable[[Margin], Array]) -> Array:
        sd = np.sqrt(self.variance)
        widest = float(np.nanmax(sd, initial=0))
        step = _STEP / max(widest, 1)
        # Under a log link, a square's weight lies two standard deviations further out.
        count = np.ceil((_REACH + 2 * widest * (self.margin.link_name == "log")) / step)
        nodes = step * np.arange(-count, count + 1)
        weights = np.exp(-(nodes**2) / 2)
        given = (
            self.margin.on_rows(self.panel, self.mean + sd * node) for node in nodes
        )
        return sum(w * of_margin(own) for w, own in zip(weights, given)) / weights.sum()

    @cached_property
    def expected(self) -> Array:
        """The (1, n) means."""
        if isinstance(self.margin, NormalMargin):
            return self.margin.mean(self.params, self.panel) + self.mean
        return self._average(lambda own: own.recorded_mean(self.params, own.panel))

    @property
    def probabilities(self) -> Array:
        """(1, levels, n)."""
        return self._average(lambda own: own.probabilities(self.params, own.panel))

    @property
    def predicted(self) -> Array:
        return self.probabilities if self.panel.is_ordinal.any() else self.expected

    @property
    def trials(self) -> Array | int:
        return 1 if self.panel.trials is None else self.panel.trials

    @cached_property
    def moments(self) -> Array:
        """The means and the variances, (2, n)."""

        def squares(own: Margin) -> Array:
            departure = own.recorded_mean(self.params, own.panel) - self.expected
            return own.variance(self.params) / self.trials**2 + departure**2

        return np.vstack([self.expected, self._average(squares)])

    @property
    def surface_variance(self) -> Array:
        """That of each row's mean, given its random part."""
        return self._average(
            lambda own: (own.mean(self.params, own.panel) - self.expected) ** 2
        )[0]

    def limits(self, critical: float, errors: Array) -> list[Array]:
        """Return the quantiles that a normal has `critical` deviations below and above.

        That is first widened as the prediction's `errors` widen the response's spread.
        """
        mean, variance = self.moments[:, None]
        widened = critical * np.sqrt(
            1 + errors**2 / variance.clip(np.finfo(float).tiny)
        )
        if isinstance(self.margin, NormalMargin):
            return [mean + sign * widened * np.sqrt(variance) for sign in (-1, 1)]
        return [self._quantile(sign * widened) / self.trials for sign in (-1, 1)]

    def _quantile(self, normals: Array) -> Array:
        """Bisect, below the bound that Markov's inequality gives."""
        margin = self.margin
        is_count = margin.latent_form == "interval"

        def cdf(own: Margin, y: Array) -> Array:
            return np.where(
                y >= largest, 1, own.cdf(self.params, np.minimum(y, largest - 1))
            )

        largest = self.trials * margin.mean_range()[1]
        below = np.full(normals.shape, -1.0 * is_count)
        above = np.ceil(self.trials * self.expected / special.ndtr(-normals))
        for _ in range(_HALVINGS):
            if is_count and not (above - below > 1).any():
                break
            middle = np.ceil((above + below) / 2) if is_count else (above + below) / 2
            reaches = self._average(partial(cdf, y=middle)) >= special.ndtr(normals)
            above, below = (
                np.where(reaches, middle, above),
                np.where(reaches, below, middle),
            )
        return above


@dataclass(frozen=True, eq=False)
class MixedOutcomes:
    """Those of several outcomes, one below the other. An ordinal one has only its mean."""

    parts: list[MixedResponses]

    @property
    def predicted(self) -> Array:
        return np.vstack([own.expected for own in self.parts])

    @property
    def moments(self) -> Array:
        return np.stack([own.moments for own in self.parts], axis=1)

    @property
    def surface_variance(self) -> Array:
        return np.array([own.surface_variance for own in self.parts])

    def limits(self, critical: float, errors: Array) -> list[Array]:
        found = [
            np.full((2, *error.shape), np.nan)
            if own.panel.is_ordinal.any()
            else own.limits(critical, error)
            for own, error in zip(self.parts, errors[:, None])
        ]
        return list(np.concatenate(found, axis=1))
