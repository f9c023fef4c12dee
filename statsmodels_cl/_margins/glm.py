"""The margins of statsmodels' GLM families."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from statsmodels.genmod import families as sm

from .._data.panel import Panel, pick
from .._derivatives.chain_rule import Derivatives
from .._derivatives.tiles import ITSELF, Channel
from .._parameters.base import SCALE, Parameters
from .._typing import Array
from . import binomial_density
from .base import Cases, Known, Margin, Observed
from .glm_density import deviance, draw, log_density, mean_range, variance_function
from .least_squares import least_squares

_WITHOUT_SCALE = (sm.Binomial, sm.Poisson, sm.NegativeBinomial)


def per_trial(panel: Panel) -> Array:
    """The responses on the scale of the mean: proportions, where there are trials."""
    return panel.y if panel.trials is None else panel.y / np.maximum(panel.trials, 1)


@dataclass(frozen=True)
class Inputs:
    """Responses, with all that fixes their distribution. Arrays broadcast to (m, n)."""

    y: Array
    eta: Array
    scale: Array | None  # or whichever other parameter the family has
    trials: Array | int
    inflation: Array | None = None  # the logit of an extra zero

    def take(self, mask: Array) -> "Inputs":
        places = np.flatnonzero(mask)

        def taken(values: Array | int) -> Array:
            return np.broadcast_to(values, mask.shape).take(places)

        scale, inflation = (
            None if own is None else taken(own) for own in (self.scale, self.inflation)
        )
        return Inputs(
            taken(self.y), taken(self.eta), scale, taken(self.trials), inflation
        )


class GLMMargin(Margin):
    """The scale is one for all responses, unless it is `separate`."""

    def __init__(
        self,
        panel: Panel,
        coefficients: Array,
        parameters: Parameters,
        family: sm.Family,
        separate: bool = False,
    ) -> None:
        self.panel = panel
        self.coefficients = coefficients
        self.index = coefficients
        self._family = family
        self.link_name = type(family.link).__name__.lower()
        prefixes = [f"{name}:" for name in panel.responses] if separate else [""]
        self._scales = self._add_scales(parameters, prefixes)  # their positions
        if self._scales.size:
            self.index = np.c_[
                coefficients, np.broadcast_to(self._scales, panel.n_responses)
            ]

    @property
    def _trials(self) -> Array | int:
        return 1 if self.panel.trials is None else self.panel.trials

    def _add_scales(self, parameters: Parameters, prefixes: list[str]) -> Array:
        if isinstance(self._family, _WITHOUT_SCALE):
            return np.empty(0, int)
        return parameters.add(
            [f"{prefix}scale" for prefix in prefixes], SCALE, (0, np.inf)
        )

    @cached_property
    def _typical(self) -> float:
        """A valid response and mean, to stand in where one is missing."""
        mean = float(np.nanmean(per_trial(self.panel)))
        return 0.5 if mean in mean_range(self._family) else mean

    def observe(self, theta: Array, cases: Cases) -> Observed:
        return Known(self.log_density(self.inputs(theta, cases)), self.channels(cases))

    def channels(self, cases: Cases) -> dict[str, Channel]:
        x = self.panel.covariates(cases.responses, cases.rows)
        channels = {"eta": Channel(0, x)}
        if self._scales.size:
            channels["scale"] = Channel(x.shape[1], ITSELF)
        return channels

    def inputs(self, theta: Array, cases: Cases) -> Inputs:
        panel = self.panel
        k = len(panel.columns)
        y = np.where(cases.seen, cases.y, self._typical)
        eta = self.predictor(theta, cases)
        if not cases.seen.all():
            eta = np.where(
                cases.seen, eta, self._family.link(np.array([self._typical]))
            )
        trials = self._trials
        if panel.trials is not None:
            trials = np.where(
                cases.seen, pick(panel.trials, cases.responses, cases.rows), 1
            )
        return Inputs(y, eta, theta[:, k:] if self._scales.size else None, trials)

    def log_density(self, at: Inputs) -> Derivatives:
        if isinstance(self._family, sm.Binomial):
            return binomial_density.log_density(
                self._family.link, at.eta, at.y, at.trials - at.y
            )
        return log_density(self._family, at.y, at.eta, at.scale)

    def _weighted_responses(self) -> tuple[Array, Array]:
        """Return the responses per trial, and what each counts for: nothing if missing."""
        panel = self.panel
        y = np.where(panel.observed, per_trial(panel), self._typical)
        return y, panel.observed * panel.row_weights * self._trials

    def fill_start(self, params: Array) -> None:
        """One step of iteratively reweighted least squares."""
        panel = self.panel
        family = self._family
        y, counts = self._weighted_responses()
        low, high = mean_range(family)
        with np.errstate(all="ignore"):
            # The constant mean is the safer start where a link has a limited domain.
            for mean in (y + self._typical) / 2, np.full_like(y, self._typical):
                weights = np.nan_to_num(counts * family.weights(mean))
                self.put_coefficients(
                    params, least_squares(panel, family.link(mean), weights)
                )
                fitted = self.mean(params, panel)
                if ((fitted > low) & (fitted < high))[panel.observed].all():
                    break
            self._fill_scales(params, fitted)

    def _fill_scales(self, params: Array, fitted: Array) -> None:
        if not self._scales.size:
            return
        y, counts = self._weighted_responses()
        parts = np.nansum(counts * self._scale_parts(y, fitted), axis=1)
        group = np.broadcast_to(self._scales - self._scales[0], len(y))
        totals = np.bincount(group, counts.sum(axis=1))
        params[self._scales] = np.bincount(group, parts) / totals

    def take_scoring_step(self, params: Array) -> bool:
        """Move `params` by a step of Fisher scoring, if that brings the means nearer."""
        panel = self.panel
        family = self._family
        y, counts = self._weighted_responses()
        low, high = mean_range(family)
        with np.errstate(all="ignore"):
            eta = self.linear(params, panel)
            before = family.link.inverse(eta)
            slope = family.link.inverse_deriv(eta)
            precision = np.where(
                counts > 0, counts / variance_function(family, before)[0], 0
            )
            working = eta + (y - before) / slope
            weights = np.where(counts > 0, precision * slope**2, 0)
            if not np.isfinite(weights).all():
                return False
            moved = params.copy()
            self.put_coefficients(moved, least_squares(panel, working, weights))
            after = np.where(counts > 0, self.mean(moved, panel), self._typical)
            gain = np.nansum(precision * ((y - before) ** 2 - (y - after) ** 2))
            if not (gain > 0 and ((after > low) & (after < high)).all()):
                return False
            params[:] = moved
            self._fill_scales(params, after)
        return True

    def _scale_parts(self, y: Array, mean: Array) -> Array:
        """Values whose mean estimates the scale."""
        return deviance(self._family, y, mean)

    def mean(self, params: Array, panel: Panel) -> Array:
        with np.errstate(over="ignore"):  # on the way to a probability of 0 or 1
            return self._family.link.inverse(self.linear(params, panel))

    def mean_range(self) -> tuple[Array | float, Array | float]:
        return mean_range(self._family)

    def scales(self, params: Array) -> Array:
        scale = params[self._scales] if self._scales.size else 1.0
        return np.full(self.panel.n_responses, scale)

    def residuals(self, params: Array) -> Array:
        return self.panel.y - self._trials * self.mean(params, self.panel)

    def variance(self, params: Array) -> Array:
        per_unit_scale, _ = variance_function(
            self._family, self.mean(params, self.panel)
        )
        return self.scales(params)[:, None] * self._trials * per_unit_scale

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        mean = self.mean(params, self.panel)
        if isinstance(self._family, sm.Binomial):
            return rng.binomial(np.asarray(self._trials, int), mean)
        return draw(self._family, mean, self.scales(params)[:, None], rng)
