"""The normal margin: z = (y - mean) / sd is standard normal."""

from collections.abc import Mapping

import numpy as np

from .._data.panel import Panel
from .._derivatives.chain_rule import Derivatives, Seconds
from .._derivatives.tiles import ITSELF, Channel
from .._latent import NORMAL, Elliptical
from .._parameters.base import SCALE, Parameters
from .._typing import Array
from .base import Cases, Margin, Observed
from .least_squares import least_squares

_LOG_2PI = np.log(2 * np.pi)
_EXACT_FIT = 1e-14  # a residual of this share of the responses is rounding error
_ROWS_FOR_SIZE = 1000


class NormalMargin(Margin):
    """`scale` is the variance: "common", "separate" or a known number."""

    latent_form = "point"
    link_name = "identity"
    predictor_slopes: Mapping[str, float] = {"mean": 1.0}

    def __init__(
        self,
        panel: Panel,
        coefficients: Array,
        parameters: Parameters,
        scale: str | float,
    ) -> None:
        self.panel = panel
        self.coefficients = coefficients
        self.index = coefficients
        self.known_variance = None if isinstance(scale, str) else float(scale)
        if self.known_variance is None:
            own = [f"{name}:scale" for name in panel.responses]
            names = ["scale"] if scale == "common" else own
            positions = parameters.add(names, SCALE, (0, np.inf))
            self._variances = np.broadcast_to(positions, panel.n_responses)
            self.index = np.c_[coefficients, self._variances]

    def observe(self, theta: Array, cases: Cases) -> "Standardized":
        return Standardized(self, theta, cases)

    def fill_start(self, params: Array) -> None:
        panel = self.panel
        weights = panel.observed * panel.row_weights
        self.put_coefficients(params, least_squares(panel, panel.y, weights))
        if self.known_variance is None:
            squares = np.nansum(weights * self.residuals(params) ** 2, axis=1)
            group = self._variances - self._variances[0]
            totals = np.bincount(group, weights.sum(axis=1))
            pooled = np.bincount(group, squares) / np.where(totals > 0, totals, 1)
            self._refuse_exact_fit(pooled[group])
            params[self._variances] = pooled[group]

    def _refuse_exact_fit(self, variances: Array) -> None:
        size = np.abs(np.nan_to_num(self.panel.y[:, :_ROWS_FOR_SIZE])).max(axis=1)
        exact = np.flatnonzero(np.sqrt(variances) <= _EXACT_FIT * size)
        if exact.size:
            raise ValueError(
                f"The covariates reproduce the response {self.panel.responses[exact[0]]!r} "
                "exactly, so its scale is zero. Use fewer covariates or more units."
            )

    def mean(self, params: Array, panel: Panel) -> Array:
        return self.linear(params, panel)

    def noise(self, theta: Array) -> float:
        return self.known_variance or float(theta[self.index.shape[1] - 1])

    def scales(self, params: Array) -> Array:
        if self.known_variance is None:
            return params[self._variances]
        return np.full(self.panel.n_responses, self.known_variance)

    def variance(self, params: Array) -> Array:
        return self.scales(params)[:, None]

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        return self.from_normals(params, rng.standard_normal(self.panel.y.shape))

    def normal_scores(self, params: Array) -> Array:
        return self.residuals(params) / np.sqrt(self.variance(params))

    def from_normals(self, params: Array, normals: Array) -> Array:
        return self.mean(params, self.panel) + np.sqrt(self.variance(params)) * normals

    def cdf(self, params: Array, y: Array) -> Array:
        sd = np.sqrt(self.variance(params))
        return NORMAL.cdf((y - self.mean(params, self.panel)) / sd)


class Standardized(Observed):
    """Normal responses as z, with derivatives by the mean and the variance v."""

    def __init__(self, margin: NormalMargin, theta: Array, cases: Cases) -> None:
        panel = margin.panel
        k = len(panel.columns)
        self.x = panel.covariates(cases.responses, cases.rows)
        self.channels = {"mean": Channel(0, self.x)}
        self._is_known = margin.known_variance is not None
        if self._is_known:
            self.variance = np.full((len(theta), 1), margin.known_variance)
        else:
            self.variance = theta[:, k:]
            self.channels["variance"] = Channel(k, ITSELF)
        self.sd = np.sqrt(self.variance)
        mean = margin.predictor(theta, cases)
        self.z = np.where(cases.seen, cases.y - mean, 0) / self.sd

    def log_density(self) -> Derivatives:
        """-(log(2 pi v) + z^2) / 2."""
        z = self.z
        v = self.variance
        squares = z**2
        value = -0.5 * (_LOG_2PI + np.log(v) + squares)
        by_mean = z / self.sd
        if self._is_known:
            return Derivatives(
                value, {"mean": by_mean}, lambda: {("mean", "mean"): -1 / v}
            )

        def second() -> Seconds:
            return {
                ("mean", "mean"): -1 / v,
                ("mean", "variance"): by_mean / -v,
                ("variance", "variance"): (0.5 - squares) / v**2,
            }

        first = {"mean": by_mean, "variance": (squares - 1) / (2 * v)}
        return Derivatives(value, dict(first.items()), second)

    def latent(self, copula: Elliptical) -> dict[str, Derivatives]:
        z = self._differentiated()
        return {"point": z if copula is NORMAL else copula.value_at(NORMAL.tail_at(z))}

    def _differentiated(self) -> Derivatives:
        """Return z = (y - mean) / sqrt(v), with its derivatives by the mean and by v."""
        z = self.z
        v = self.variance
        by_mean = -1 / self.sd
        if self._is_known:
            return Derivatives(z, {"mean": by_mean}, dict)

        def second() -> Seconds:
            return {
                ("mean", "variance"): 1 / (2 * v * self.sd),
                ("variance", "variance"): z * (0.75 / v**2),
            }

        by_variance = z / (-2 * v)
        return Derivatives(z, {"mean": by_mean, "variance": by_variance}, second)

    def log_jacobian(self, copula: Elliptical, z: Derivatives) -> Derivatives:
        """On the normal scale, -log(v) / 2."""
        if copula is not NORMAL:
            return super().log_jacobian(copula, z)
        v = self.variance
        if self._is_known:
            return Derivatives(-0.5 * np.log(v), {}, dict)
        return Derivatives(
            -0.5 * np.log(v),
            {"variance": -0.5 / v},
            lambda: {("variance", "variance"): 0.5 / v**2},
        )
