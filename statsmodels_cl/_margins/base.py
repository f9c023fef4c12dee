"""What a margin provides. It knows nothing of pairs or correlations."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._data.panel import Panel, pick
from .._derivatives.chain_rule import Derivatives
from .._derivatives.tiles import Channel
from .._latent import NORMAL, Elliptical
from .._latent.base import LIMIT_SIGNS
from .._parameters.base import UNUSED, Parameters, gather
from .._typing import Array, Rows

# For rarer levels the correction would be mostly noise, and too large.
_LEAST_ATTENUATION = 0.7


@dataclass(frozen=True)
class Cases:
    """One response of each of m terms, in n units or cells of a table."""

    responses: Array  # (m,) among the margin's own
    rows: Rows  # whose covariates to use
    y: Array  # (m, n) as `Margin.values` gives them
    seen: Array  # (m, n) false where `y` is missing, or is not to count
    # Random effects, to add to the linear predictor of one term: (draws, n).
    shift: Array | None = None


class Observed(ABC):
    """Some cases at given parameters. Derivatives are by the names in `channels`."""

    channels: dict[str, Channel]

    @abstractmethod
    def log_density(self) -> Derivatives:
        """The marginal term."""

    def latent(self, copula: Elliptical) -> dict[str, Derivatives]:
        """The response on the latent scale: its ``point``, or ``low`` and ``high``."""
        raise NotImplementedError

    def latent_beside(
        self, other: "Observed", copula: Elliptical
    ) -> list[dict[str, Derivatives]]:
        """The `latent` values of both sides of some pairs, which may share their work."""
        return [self.latent(copula), other.latent(copula)]

    def log_jacobian(self, copula: Elliptical, z: Derivatives) -> Derivatives:
        """For a latent point z, log(dz / dy) = log f(y) - log g(z)."""
        return self.log_density().plus(copula.log_density_at(z), -1.0)

    def log_adjustment(
        self, copula: Elliptical, latent: dict[str, Derivatives]
    ) -> Derivatives | None:
        """What takes the log-density of the `latent` value to that of the response."""
        if "point" in latent:
            return self.log_jacobian(copula, latent["point"])
        return None


class Known(Observed):
    """Cases whose log-density is already computed."""

    def __init__(self, log_density: Derivatives, channels: dict[str, Channel]) -> None:
        self._log_density = log_density
        self.channels = channels

    def log_density(self) -> Derivatives:
        return self._log_density


class Margin(ABC):
    """A distribution, for all the responses that have it.

    It numbers those responses from zero. A constructor takes their panel, the
    positions of their coefficients, and the parameters, to which it adds its own.
    """

    # If it has pairs: "point", "interval" or, if that differs from case to case, "either".
    latent_form: str | None = None
    is_log_concave = True  # in the linear predictor
    n_codes: int | None = None  # how many whole `values` there are, if they are few
    missing_code: int | None = None  # the value of a missing response

    # How each of the channels that the linear predictor enters moves with it.
    predictor_slopes: Mapping[str, float] = {"eta": 1.0}

    link_name: str  # in lower case, such as "logit"
    panel: Panel
    coefficients: Array  # (responses, k) positions among the parameters
    index: Array  # (responses, q) the coefficients, then the margin's own parameters

    def values(self, responses: Array, rows: Rows) -> Array:
        return pick(self.panel.y, responses, rows)

    def predictor(self, theta: Array, cases: Cases) -> Array:
        """The linear predictor of some cases, at each term's parameters."""
        coefficients = theta[:, : len(self.panel.columns)]
        eta = self.panel.linear_predictor(coefficients, cases.responses, cases.rows)
        return eta if cases.shift is None else eta + cases.shift

    def on_rows(self, panel: Panel, shift: Array) -> Self:
        """This margin for a panel's rows, with random effects in their linear predictor."""
        moved = copy.copy(self)
        offset = shift[None] if panel.offset is None else panel.offset + shift
        moved.panel = replace(panel, offset=offset)
        return moved

    @abstractmethod
    def observe(self, theta: Array, cases: Cases) -> Observed:
        """Evaluate at the (m, q) parameters of each term's response."""

    def marginal(self, theta: Array, cases: Cases, n_cases: int) -> Observed:
        """As `observe`, but only for marginal terms, of which a pass has `n_cases`."""
        return self.observe(theta, cases)

    @abstractmethod
    def fill_start(self, params: Array) -> None:
        """Write cheap estimates into this margin's positions of `params`."""

    def put_coefficients(self, params: Array, values: Array) -> None:
        is_used = self.coefficients != UNUSED
        params[self.coefficients[is_used]] = values[is_used]

    def check_estimate(self, params: Array) -> None:
        """Refuse a maximum that is no distribution."""
        return None

    def nominal_effects(self, response: int) -> dict[int, Array]:
        """For each column that has them, the positions of its effects on the thresholds."""
        return {}

    def noise(self, theta: Array) -> float:
        """About the variance that a row has by itself, on the scale of its predictor."""
        return 1.0

    @property
    def uncensored(self) -> "Margin":
        return self

    def linear(self, params: Array, panel: Panel) -> Array:
        return panel.linear_predictor(gather(params, self.coefficients), slice(None))

    @abstractmethod
    def mean(self, params: Array, panel: Panel) -> Array: ...

    def recorded_mean(self, params: Array, panel: Panel) -> Array:
        """That of the responses as the data have them, within any limits."""
        return self.mean(params, panel)

    def mean_range(self) -> tuple[Array | float, Array | float]:
        return -np.inf, np.inf

    @abstractmethod
    def variance(self, params: Array) -> Array:
        """Of each of the `residuals`."""

    def residuals(self, params: Array) -> Array:
        return self.panel.y - self.recorded_mean(params, self.panel)

    def scales(self, params: Array) -> Array:
        """Each response's scale in the sense of GLM."""
        return np.ones(self.panel.n_responses)

    @abstractmethod
    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        """Draw the responses independently."""

    # For a margin with levels.

    @property
    def levels(self) -> list[list[Any]] | None:
        """Of each response, if they are few."""
        return None

    def probabilities(self, params: Array, panel: Panel) -> Array:
        """Return (responses, levels, n)."""
        raise NotImplementedError

    def normal_limits(self, params: Array, panel: Panel, response: int) -> Array:
        """The limits of one response's levels on the normal scale, (levels + 1, n)."""
        raise NotImplementedError

    # For a margin with a `latent_form`.

    def refine_start(self, params: Array) -> None:
        """Spend a pass over the responses to save passes over their pairs."""
        return None

    def normal_scores(self, params: Array) -> Array:
        """Roughly the latent values, NaN where missing, to start a correlation from."""
        raise NotImplementedError

    def attenuation(self) -> Array:
        """Roughly, how each response's `normal_scores` correlate with its latent values.

        For a discrete one that is the standard deviation of its levels' latent means.
        """
        found = np.ones(self.panel.n_responses)
        for j, y in enumerate(self.panel.y if self.latent_form == "interval" else []):
            counts = np.unique(y[self.panel.observed[j]], return_counts=True)[1]
            shares = counts / max(counts.sum(), 1)
            heights = np.exp(NORMAL.log_density(NORMAL.quantile(shares.cumsum()[:-1])))
            variance = (np.diff(heights, prepend=0, append=0) ** 2 / shares).sum()
            found[j] = max(np.sqrt(variance), _LEAST_ATTENUATION)
        return found

    def latent_range(self, params: Array) -> Array:
        """Each response's lower and upper limits on the normal scale, (responses, 2, n)."""
        every = np.arange(self.panel.n_responses)
        seen = self.panel.observed
        cases = Cases(every, slice(None), self.values(every, slice(None)), seen)
        latent = self.observe(gather(params, self.index), cases).latent(NORMAL)
        limits = [
            np.where(
                seen,
                (latent.get("point") or latent[name]).value,
                sign * NORMAL.infinity,
            )
            for name, sign in LIMIT_SIGNS.items()
        ]
        return np.stack(limits, axis=1)

    def from_normals(self, params: Array, normals: Array) -> Array:
        """The responses that have these standard normal latent values."""
        raise NotImplementedError

    def cdf(self, params: Array, y: Array) -> Array:
        raise NotImplementedError


class Around(Margin):
    """A margin that changes another, whose linear predictor it keeps."""

    def __init__(self, inner: Margin) -> None:
        self.inner = inner
        self.panel = inner.panel
        self.coefficients = inner.coefficients
        self.index = inner.index
        self.link_name = inner.link_name
        self.predictor_slopes = inner.predictor_slopes

    def on_rows(self, panel: Panel, shift: Array) -> Self:
        moved = super().on_rows(panel, shift)
        moved.inner = self.inner.on_rows(panel, shift)
        return moved

    def mean_range(self) -> tuple[Array | float, Array | float]:
        return self.inner.mean_range()

    def scales(self, params: Array) -> Array:
        return self.inner.scales(params)


MarginMaker = Callable[[Panel, Array, Parameters], Margin]
