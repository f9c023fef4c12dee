"""The margins of statsmodels' GLM families."""

from functools import cached_property

import numpy as np
from statsmodels.genmod import families as sm

from .._data.panel import Panel, pick
from .._likelihood.derivatives import Derivatives
from .._likelihood.parameters import SCALE, Parameters
from .._likelihood.tiles import ITSELF, Channel
from .._typing import Array
from . import binomial
from .base import Cases, Margin, Observed
from .glm_density import deviance, draw, log_density, mean_range, variance_function
from .least_squares import least_squares

_WITHOUT_SCALE = (sm.Binomial, sm.Poisson, sm.NegativeBinomial)


def per_trial(panel: Panel) -> Array:
    """The responses on the scale of the mean: proportions, where there are trials."""
    return panel.y if panel.trials is None else panel.y / np.maximum(panel.trials, 1)


class GLMMargin(Margin):
    def __init__(
        self,
        panel: Panel,
        coefficients: Array,
        parameters: Parameters,
        family: sm.Family,
    ) -> None:
        self.panel = panel
        self.coefficients = coefficients
        self.index = coefficients
        self._family = family
        self._trials: Array | int = 1 if panel.trials is None else panel.trials
        self._scale: int | None = None  # its position among the parameters
        if not isinstance(family, _WITHOUT_SCALE):
            (self._scale,) = parameters.add(["scale"], SCALE, (0, np.inf))
            self.index = np.c_[coefficients, np.full(panel.n_responses, self._scale)]

    @cached_property
    def _typical(self) -> float:
        """A valid response and mean, to stand in where one is missing."""
        mean = float(np.nanmean(per_trial(self.panel)))
        return 0.5 if mean in mean_range(self._family) else mean

    def observe(self, theta: Array, cases: Cases) -> Observed:
        panel = self.panel
        family = self._family
        k = len(panel.columns)
        y = np.where(cases.seen, cases.y, self._typical)
        eta = panel.linear_predictor(theta[:, :k], cases.responses, cases.rows)
        eta = np.where(cases.seen, eta, family.link(np.array([self._typical])))
        channels = {"eta": Channel(0, panel.covariates(cases.responses, cases.rows))}
        if isinstance(family, sm.Binomial):
            trials = self._trials
            if panel.trials is not None:
                trials = pick(panel.trials, cases.responses, cases.rows)
            failures = np.where(cases.seen, trials - y, 0)
            return _Known(binomial.log_density(family.link, eta, y, failures), channels)
        if self._scale is None:
            return _Known(log_density(family, y, eta, None), channels)
        channels["scale"] = Channel(k, ITSELF)
        return _Known(log_density(family, y, eta, theta[:, k:]), channels)

    def fill_start(self, params: Array) -> None:
        """One step of iteratively reweighted least squares."""
        panel = self.panel
        family = self._family
        y = np.where(panel.observed, per_trial(panel), self._typical)
        counts = panel.observed * panel.row_weights * self._trials
        low, high = mean_range(family)
        with np.errstate(all="ignore"):
            # The constant mean is the safer start where a link has a limited domain.
            for mean in (y + self._typical) / 2, np.full_like(y, self._typical):
                weights = np.nan_to_num(counts * family.weights(mean))
                params[self.coefficients] = least_squares(
                    panel, family.link(mean), weights
                )
                fitted = self.mean(params, panel)
                if ((fitted > low) & (fitted < high))[panel.observed].all():
                    break
            if self._scale is not None:
                total = np.nansum(counts * deviance(family, y, fitted))
                params[self._scale] = total / counts.sum()

    def mean(self, params: Array, panel: Panel) -> Array:
        with np.errstate(over="ignore"):  # on the way to a probability of 0 or 1
            return self._family.link.inverse(self.linear(params, panel))

    def mean_range(self) -> tuple[Array | float, Array | float]:
        return mean_range(self._family)

    def scales(self, params: Array) -> Array:
        scale = 1.0 if self._scale is None else params[self._scale]
        return np.full(self.panel.n_responses, scale)

    def residuals(self, params: Array) -> Array:
        return self.panel.y - self._trials * self.mean(params, self.panel)

    def variance(self, params: Array) -> Array:
        per_unit_scale = variance_function(self._family, self.mean(params, self.panel))[
            0
        ]
        return self.scales(params)[:, None] * self._trials * per_unit_scale

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        mean = self.mean(params, self.panel)
        if isinstance(self._family, sm.Binomial):
            return rng.binomial(np.asarray(self._trials, int), mean)
        return draw(self._family, mean, self.scales(params)[0], rng)


class _Known(Observed):
    """Cases whose log-density is already computed."""

    def __init__(self, log_density: Derivatives, channels: dict[str, Channel]) -> None:
        self._log_density = log_density
        self.channels = channels

    def log_density(self) -> Derivatives:
        return self._log_density
