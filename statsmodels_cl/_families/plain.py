"""A margin that is given by its parameters and its distribution.

The rest follows from those: a start, derivatives, the latent scale, means and draws.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
from scipy import special, stats

from .._checks import listing
from .._data.panel import Panel
from .._derivatives.chain_rule import Derivatives
from .._derivatives.differences import differenced
from .._derivatives.tiles import ITSELF, Channel
from .._latent import Elliptical, Tail
from .._margins.base import Cases, Margin, Observed
from .._margins.least_squares import least_squares
from .._margins.widening import Widened, widened
from .._parameters.base import SCALE, Parameter, Parameters, gather
from .._typing import Array
from .base import MarginalDistribution, MarginChoice


@dataclass(frozen=True)
class Recipe:
    """All that a plain margin is."""

    link: Any  # one of statsmodels'
    parameters: Sequence[Parameter]
    # A frozen SciPy distribution, given the inverse link of x'b and each parameter.
    distribution: Callable[..., Any]

    def at(self, eta: Array, *values: Array) -> Any:
        return self.distribution(self.link.inverse(eta), *values)

    @property
    def is_continuous(self) -> bool:
        values = (np.array(own.candidates[:1]) for own in self.parameters)
        return not isinstance(self.at(np.ones(1), *values).dist, stats.rv_discrete)


class PlainDistribution(MarginalDistribution):
    def __init__(self, public: Any) -> None:
        self.public = public
        self._recipe = Recipe(public._link, public._parameters, public._response)
        self.takes_limits = self._recipe.is_continuous

    def as_margin(self, separate: bool) -> MarginChoice:
        make = partial(PlainMargin, recipe=self._recipe, separate=separate)
        return MarginChoice(make, repr(type(self.public)), repr(vars(self.public)))


class PlainMargin(Margin):
    """Its own parameters are one for all responses, unless they are `separate`."""

    def __init__(
        self,
        panel: Panel,
        coefficients: Array,
        parameters: Parameters,
        recipe: Recipe,
        separate: bool,
    ) -> None:
        self.panel = panel
        self.coefficients = coefficients
        self.recipe = recipe
        self.link_name = type(recipe.link).__name__.lower()
        prefixes = [f"{name}:" for name in panel.responses] if separate else [""]
        own = [each.add_to(parameters, SCALE, prefixes) for each in recipe.parameters]
        self._own = [np.broadcast_to(positions, panel.n_responses) for positions in own]
        self.index = np.column_stack([coefficients, *self._own])
        self.latent_form = "point" if recipe.is_continuous else "interval"

    def observe(self, theta: Array, cases: Cases) -> Observed:
        kind = _Point if self.latent_form == "point" else _Interval
        return kind(self, theta, cases)

    def _fitted(self, params: Array, panel: Panel) -> Any:
        own = (gather(params, positions)[:, None] for positions in self._own)
        return self.recipe.at(self.linear(params, panel), *own)

    def fill_start(self, params: Array) -> None:
        """Least squares on the link's scale, and then the best of the candidates."""
        panel = self.panel
        weights = panel.observed * panel.row_weights
        # Halfway to the mean, every response is one that the link can take.
        mean = np.nanmean(panel.y, axis=1, keepdims=True)
        working = self.recipe.link((panel.y + mean) / 2)
        self.put_coefficients(params, least_squares(panel, working, weights))
        spread = np.nanstd(panel.y, axis=1)
        grids = [
            np.outer(own.candidates, spread if own.has_units else np.ones(1))
            for own in self.recipe.parameters
        ]

        def total_at(values: Sequence[Array]) -> float:
            for positions, value in zip(self._own, values):
                params[positions] = value
            log_density = _log_density(self._fitted(params, panel), panel.y)
            return float(
                np.where(weights > 0, log_density, 0).ravel() @ weights.ravel()
            )

        if not np.isfinite(total_at(max(product(*grids), key=total_at))):
            self._refuse_impossible(params)

    def _refuse_impossible(self, params: Array) -> None:
        panel = self.panel
        log_density = _log_density(self._fitted(params, panel), panel.y)
        impossible = panel.observed & ~np.isfinite(log_density)
        names = np.array(panel.responses)[impossible.any(axis=1)]
        raise ValueError(
            f"The response {listing(names)} has {panel.y[impossible][0]:g}, which its "
            "margin cannot take. Recode it or choose another family."
        )

    def mean(self, params: Array, panel: Panel) -> Array:
        return self._fitted(params, panel).mean()

    def variance(self, params: Array) -> Array:
        return self._fitted(params, self.panel).var()

    def normal_scores(self, params: Array) -> Array:
        return self.residuals(params) / np.sqrt(self.variance(params))

    def from_normals(self, params: Array, normals: Array) -> Array:
        fitted = self._fitted(params, self.panel)
        tail = special.ndtr(-np.abs(normals))
        y = np.where(normals > 0, fitted.isf(tail), fitted.ppf(tail))
        return y if self.latent_form == "point" else y.astype(int)

    def cdf(self, params: Array, y: Array) -> Array:
        return self._fitted(params, self.panel).cdf(y)

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        return self.from_normals(params, rng.standard_normal(self.panel.y.shape))


def _log_density(distribution: Any, y: Array) -> Array:
    is_discrete = isinstance(distribution.dist, stats.rv_discrete)
    return distribution.logpmf(y) if is_discrete else distribution.logpdf(y)


class _Point(Observed):
    def __init__(self, margin: PlainMargin, theta: Array, cases: Cases) -> None:
        panel = margin.panel
        recipe = self._recipe = margin.recipe
        k = len(panel.columns)
        self.channels = {
            "eta": Channel(0, panel.covariates(cases.responses, cases.rows))
        }
        for slot, own in enumerate(recipe.parameters, start=k):
            self.channels[own.name] = Channel(slot, ITSELF)
        eta = panel.linear_predictor(theta[:, :k], cases.responses, cases.rows)
        self._point = [eta, *theta[:, k:].T[..., None]]
        self._fitted = recipe.at(*self._point)
        self._seen = cases.seen
        self._y = cases.y
        if not cases.seen.all():
            self._y = np.where(cases.seen, cases.y, self._fitted.median())

    def _differenced(self, function: Callable[[Any], Array]) -> Derivatives:
        """Differentiate a function of the distribution, where it is finite."""
        eta, *values = self._point
        link = self._recipe.link
        slope = np.abs(link.inverse_deriv(eta))
        with np.errstate(all="ignore"):
            # The change that moves the response by its spread, or that bends the link.
            bend = slope / np.abs(link.inverse_deriv2(eta))
            units = [np.minimum(self._fitted.std() / slope, bend)]
            units += [
                own.unit_at(at) for own, at in zip(self._recipe.parameters, values)
            ]
            value, first, second = differenced(
                lambda *at: function(self._recipe.at(*at)), self._point, units
            )
        first, second = (
            np.where(np.isfinite(value), own, 0) for own in (first, second)
        )
        names: list[Hashable] = list(self.channels)
        places = combinations_with_replacement(range(len(names)), 2)
        seconds = {(names[j], names[k]): second[j, k] for j, k in places}
        return Derivatives(value, dict(zip(names, first)), lambda: seconds)

    def log_density(self) -> Derivatives:
        return self._differenced(lambda own: _log_density(own, self._y))

    def _tail(self, y: Array) -> Tail:
        """The smaller of P(Y <= y) and P(Y > y)."""
        is_upper = self._fitted.cdf(y) > 0.5
        found = self._differenced(
            lambda own: np.where(is_upper, own.logsf(y), own.logcdf(y))
        )
        return Tail(found, is_upper)

    def latent(self, copula: Elliptical) -> dict[str, Derivatives]:
        return {"point": copula.value_at(self._tail(self._y))}


class _Interval(Widened, _Point):
    def latent(self, copula: Elliptical) -> dict[str, Derivatives]:
        """A missing response may lie anywhere."""
        low, high = (
            self._tail(np.where(self._seen, y, end))
            for y, end in [(self._y - 1, -np.inf), (self._y, np.inf)]
        )
        return widened(
            *(
                copula.value_at(own, own.log_probability.value > -np.inf)
                for own in (low, high)
            )
        )
