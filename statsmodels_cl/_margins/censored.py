"""A continuous margin that is censored at limits, as in Tobin's (1958) model.

A value at a limit is the interval beyond it. On the latent scale every value has a low and a
high end, and they are equal unless it is censored.
"""

import numpy as np
from scipy import special

from .._data.panel import Panel, pick
from .._derivatives.chain_rule import Derivatives
from .._latent import NORMAL, Elliptical
from .._typing import Array
from .base import Around, Cases, Margin, Observed

# This Gauss-Legendre rule integrates a normal over any part of its reach to nine digits.
_NODES = 40
_REACH = 7.5


class CensoredMargin(Around):
    """Its `mean` is that of the latent value. Residuals and draws are of the recorded one."""

    latent_form = "either"

    @property
    def uncensored(self) -> Margin:
        return self.inner

    @property
    def _limits(self) -> Array:
        """The lower and the upper ones, (2, 1 or d, n)."""
        assert self.panel.limits is not None
        return self.panel.limits.swapaxes(0, 1)

    def observe(self, theta: Array, cases: Cases) -> Observed:
        lower, upper = (pick(own, cases.responses, cases.rows) for own in self._limits)
        is_below = cases.seen & (cases.y <= lower)
        is_above = cases.seen & (cases.y >= upper)
        return _Censored(self.inner.observe(theta, cases), is_below, is_above)

    def noise(self, theta: Array) -> float:
        return self.inner.noise(theta)

    def fill_start(self, params: Array) -> None:
        self.inner.fill_start(params)

    def refine_start(self, params: Array) -> None:
        self.inner.refine_start(params)

    def normal_scores(self, params: Array) -> Array:
        return self.inner.normal_scores(params)

    def mean(self, params: Array, panel: Panel) -> Array:
        return self.inner.mean(params, panel)

    def recorded_mean(self, params: Array, panel: Panel) -> Array:
        return self.on_rows(panel, np.zeros(panel.n_rows)).moments(params)[0]

    def variance(self, params: Array) -> Array:
        return self.moments(params)[1]

    def moments(
        self, params: Array, mean: Array | float = 0.0, sd: Array | float = 1.0
    ) -> Array:
        """The recorded values' means and variances, given those of the latent normals."""
        limits = self._limits
        low, high = ((self._on_normal_scale(params, own) - mean) / sd for own in limits)
        low, high = low.clip(-_REACH, _REACH), high.clip(-_REACH, _REACH)
        centre = self.from_normals(params, mean + 0 * low)
        sums = np.zeros((2, *centre.shape))

        def add(values: Array, chances: Array) -> None:
            gaps = np.where(np.isinf(values), 0, values - centre)
            sums[:] += chances * gaps, chances * gaps**2

        add(limits[0], (low > -_REACH) * NORMAL.cdf(low))
        add(limits[1], (high < _REACH) * NORMAL.cdf(-high))
        for node, weight in zip(*special.roots_legendre(_NODES)):
            z = low + (high - low) * (1 + node) / 2
            chances = weight * (high - low) / 2 * np.exp(NORMAL.log_density(z))
            add(self.from_normals(params, mean + sd * z), chances)
        return np.array([centre + sums[0], sums[1] - sums[0] ** 2])

    def _on_normal_scale(self, params: Array, limits: Array) -> Array:
        """A limit outside the margin's range is none."""
        least, most = self.inner.mean_range()
        is_inside = (limits > least) & (limits < most)
        below = self.inner.cdf(params, np.where(is_inside, limits, 1))
        return NORMAL.quantile(np.where(is_inside, below, limits >= most))

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        return self.inner.draw(params, rng).clip(*self._limits)

    def from_normals(self, params: Array, normals: Array) -> Array:
        return self.inner.from_normals(params, normals).clip(*self._limits)


def within_limits(margin: Margin, panel: Panel) -> Margin:
    """Censor a margin, if the panel of its responses has a limit."""
    has_limits = panel.limits is not None and not np.isinf(panel.limits).all()
    return CensoredMargin(margin) if has_limits else margin


class _Censored(Observed):
    def __init__(self, at_value: Observed, is_below: Array, is_above: Array) -> None:
        self.channels = at_value.channels
        self._at_value = at_value
        self._is_below = is_below
        self._is_above = is_above
        self._is_censored = is_below | is_above

    def log_density(self) -> Derivatives:
        density = self._at_value.log_density()
        if not self._is_censored.any():
            return density
        z = self._at_value.latent(NORMAL)["point"]
        return NORMAL.log_tail_at(z, self._is_above).where(self._is_censored, density)

    def latent(self, copula: Elliptical) -> dict[str, Derivatives]:
        z = self._at_value.latent(copula)["point"].remembered()
        low, high = (
            Derivatives(np.array([[end]]), {}, dict).where(is_open, z)
            for end, is_open in [
                (-copula.infinity, self._is_below),
                (copula.infinity, self._is_above),
            ]
        )
        return {"low": low, "high": high}

    def log_adjustment(
        self, copula: Elliptical, latent: dict[str, Derivatives]
    ) -> Derivatives | None:
        """Only a point has a Jacobian."""
        jacobian = self._at_value.log_jacobian(copula, latent["low"])
        return Derivatives(np.zeros((1, 1)), {}, dict).where(
            self._is_censored, jacobian
        )
