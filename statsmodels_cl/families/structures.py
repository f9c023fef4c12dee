"""Correlation structures, as functions of their parameters for given pairs."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from .._checks import check_option, listing
from .._typing import Array
from ..correlations import Matern
from ..data.labels import Entries
from ..data.panel import Panel
from ..likelihood.parameters import DEPENDENCE, PAIR, UNUSED, Parameters, gather
from ..terms import MARGINAL, TermSet

Derivatives = tuple[Array, Array, Array]  # (m,), (m, c) and (m, c, c)
_PAIRS_FOR_A_START = 2000


class Structure(ABC):
    """Gives the correlation of responses `a` and `b` from c local parameters."""

    positions: Array

    @abstractmethod
    def index(self, a: Array, b: Array) -> Array: ...

    @abstractmethod
    def evaluate(self, theta: Array, a: Array, b: Array) -> Derivatives: ...

    @abstractmethod
    def initial_values(self, a: Array, b: Array, standardized: Array) -> Array:
        """Fit the structure roughly to (d, n) residuals, NaN where missing."""

    def matrix(self, params: Array, n_responses: int) -> Array:
        a, b = np.triu_indices(n_responses, 1)
        index = self.index(a, b)
        rho = self.evaluate(gather(params, index), a, b)[0]
        matrix = np.eye(n_responses)
        matrix[a, b] = matrix[b, a] = np.where(index[:, 0] == UNUSED, np.nan, rho)
        return matrix


class _SharedStructure(Structure):
    """A structure whose few parameters all pairs share."""

    def index(self, a: Array, b: Array) -> Array:
        return np.tile(self.positions, (len(a), 1))

    @abstractmethod
    def candidates(self, a: Array, b: Array) -> Array:
        """Rows of parameter values that cover the plausible range."""

    def initial_values(self, a: Array, b: Array, standardized: Array) -> Array:
        stride = slice(None, None, -(-len(a) // _PAIRS_FOR_A_START))
        a, b = a[stride], b[stride]
        r, count = pair_moments(standardized, a, b)
        candidates, losses = self.candidates(a, b), []
        for theta in candidates:
            rho = self.evaluate(np.tile(theta, (len(a), 1)), a, b)[0]
            spare = np.maximum(1 - rho**2, 1e-12)
            losses.append(count @ (np.log(spare) + 2 * (1 - rho * r) / spare))
        return candidates[np.nanargmin(losses)]


def pair_moments(values: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Return each pair's uncentred correlation and its number of units."""
    values = values[:, :: -(-values.shape[1] // 5000)]
    r, count = np.empty(len(a)), np.empty(len(a))
    for start in range(0, len(a), 256):
        part = slice(start, start + 256)
        left, right = values[a[part]], values[b[part]]
        both = ~np.isnan(left + right)
        left, right = np.where(both, left, 0), np.where(both, right, 0)
        spread = (left**2 + right**2).sum(axis=1) / 2
        r[part] = (left * right).sum(axis=1) / np.where(spread > 0, spread, 1)
        count[part] = both.sum(axis=1)
    return r, count


def _itself(theta: Array) -> Derivatives:
    return theta[:, 0], np.ones((len(theta), 1)), np.zeros((len(theta), 1, 1))


class _Exchangeable(_SharedStructure):
    def __init__(self, parameters: Parameters, stop: float) -> None:
        self.positions = parameters.add(["rho"], DEPENDENCE, (-1, 1), (-stop, stop))

    def evaluate(self, theta: Array, a: Array, b: Array) -> Derivatives:
        return _itself(theta)

    def candidates(self, a: Array, b: Array) -> Array:
        return np.tanh(np.linspace(-3, 3, 40))[:, None]


class _Unstructured(Structure):
    def __init__(
        self, parameters: Parameters, stop: float, names: list[str], a: Array, b: Array
    ) -> None:
        self._size = len(names)
        self._keys = np.unique(self._key(a, b))
        self._pairs = np.divmod(self._keys, self._size)
        labels = [f"rho[{names[i]},{names[j]}]" for i, j in zip(*self._pairs)]
        self.positions = parameters.add(labels, PAIR, (-1, 1), (-stop, stop))

    def _key(self, a: Array, b: Array) -> Array:
        return np.minimum(a, b) * self._size + np.maximum(a, b)

    def index(self, a: Array, b: Array) -> Array:
        keys = self._key(a, b)
        place = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[place] == keys, self.positions[place], UNUSED)[
            :, None
        ]

    def evaluate(self, theta: Array, a: Array, b: Array) -> Derivatives:
        return _itself(theta)

    def initial_values(self, a: Array, b: Array, standardized: Array) -> Array:
        return pair_moments(standardized, *self._pairs)[0].clip(-0.95, 0.95)


class _Autoregressive(_SharedStructure):
    def __init__(
        self, parameters: Parameters, stop: float, times: Array, a: Array, b: Array
    ) -> None:
        self._times = times
        gaps = self._gaps(a, b)
        nearest = np.full(len(times), np.inf)
        np.minimum.at(nearest, np.r_[a, b], np.r_[gaps, gaps])
        self._typical = float(np.median(nearest[np.isfinite(nearest)]))
        if not 0.02 <= self._typical <= 1e7:
            raise ValueError(
                f"The typical gap in time is {self._typical:g}, so rho, the correlation "
                "one unit of time apart, is too near 0 or 1 to compute. Rescale time."
            )
        # Only whole gaps allow a negative rho, and only odd ones reveal its sign.
        self._signed = bool(np.all(gaps % 1 == 0) and np.any(gaps % 2 == 1))
        top = min(stop ** (1 / self._typical), 1 - 1e-14)
        bottom = -top if self._signed else 1e-4 ** (1 / self._typical)
        self.positions = parameters.add(
            ["rho"], DEPENDENCE, (-1 if self._signed else 0, 1), (bottom, top)
        )

    def _gaps(self, a: Array, b: Array) -> Array:
        gaps = np.abs(self._times[a] - self._times[b])
        # The gap from 1.3 to 2.3 is whole, however the subtraction rounds.
        return np.where(np.isclose(gaps, gaps.round(), 1e-9, 0), gaps.round(), gaps)

    def evaluate(self, theta: Array, a: Array, b: Array) -> Derivatives:
        rho, gap = theta[:, 0], self._gaps(a, b)
        second = gap * (gap - 1) * rho ** np.where(gap == 1, 0, gap - 2)
        return rho**gap, (gap * rho ** (gap - 1))[:, None], second[:, None, None]

    def candidates(self, a: Array, b: Array) -> Array:
        rho = np.tanh(np.linspace(0.05, 3, 20)) ** (1 / self._typical)
        return (np.r_[-rho, rho] if self._signed else rho)[:, None]


class _Spatial(_SharedStructure):
    def __init__(self, parameters: Parameters, spec: Matern, panel: Panel) -> None:
        self._nu = spec.nu
        self._distances = spec._sites.distances(
            panel.responses, panel.times is not None
        )
        twins = self._distances.pairs_within(0)
        if len(twins) and not spec.nugget:
            a, b = (panel.responses[j] for j in twins[0])
            raise ValueError(
                f"The responses {a!r} and {b!r} are duplicate sites in coords, so the "
                f"pair '{a},{b}' would have correlation 1. Merge them, or use "
                "nugget=True."
            )
        self.positions = parameters.add(["range"], DEPENDENCE, (0, np.inf))
        if spec.nugget:
            nugget = parameters.add(["nugget"], DEPENDENCE, (0, 1), (0, 0.9999))
            self.positions = np.r_[self.positions, nugget]

    def _decay(self, t: Array) -> tuple[Array, Array]:
        """Return the Matérn function f and t f'(t)."""
        nu = self._nu
        if nu == 0.5:
            return np.exp(-t), -t * np.exp(-t)
        safe = np.where(t > 0, t, 1)
        front = np.exp(
            (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(safe) - safe
        )
        value, slope = front * special.kve(nu, safe), -front * special.kve(nu - 1, safe)
        return np.where(t > 0, value, 1), t * slope

    def evaluate(self, theta: Array, a: Array, b: Array) -> Derivatives:
        reach = theta[:, 0]
        t = self._distances.between(a, b) / reach
        value, slope = self._decay(t)
        first = -slope / reach
        second = (t**2 * value + (2 * self._nu + 1) * slope) / reach**2
        if theta.shape[1] == 1:
            return value, first[:, None], second[:, None, None]
        kept = 1 - theta[:, 1]
        bend = np.array([[kept * second, -first], [-first, 0 * first]])
        return kept * value, np.c_[kept * first, -value], bend.transpose(2, 0, 1)

    def candidates(self, a: Array, b: Array) -> Array:
        distance = self._distances.between(a, b)
        reaches = np.geomspace(0.02, 50, 30) * (distance.mean() or 1)
        if len(self.positions) == 1:
            return reaches[:, None]
        return np.array(
            [(r, n) for r in reaches for n in (0.02, 0.15, 0.35, 0.6, 0.85)]
        )


def check_correlation(spec: Any) -> None:
    if not isinstance(spec, Matern):
        try:
            check_option("correlation", spec, ("exchangeable", "ar1", "unstructured"))
        except ValueError as error:
            raise ValueError(
                f"{error} For sites, use correlations.Exponential or Matern."
            ) from None


def check_correlation_is_used(spec: Any, terms: TermSet) -> None:
    if spec != "exchangeable" and (terms.kind == MARGINAL).all():
        raise ValueError(
            f"Marginal terms say nothing about correlation={spec!r}. Use "
            "terms='pairwise', or leave correlation out."
        )


def site_entries(spec: Any, panel: Panel) -> Entries | None:
    if not isinstance(spec, Matern):
        return None
    sites = spec._sites.for_responses(panel.responses)
    # Increasing points on a line are times, which go with increasing responses.
    on_a_line = sites.values.shape[1] == 1 and (np.diff(sites.values[:, 0]) > 0).all()
    return None if on_a_line else sites.entries()


def ordered_times(panel: Panel, purpose: str) -> Array:
    if panel.times is None:
        raise ValueError(
            f"{purpose} needs the order of the labels {listing(panel.responses, 3)} in "
            "time. Make that column numeric, dates or an ordered categorical."
        )
    return panel.times


def bind_structure(
    spec: Any, panel: Panel, a: Array, b: Array, parameters: Parameters, stop: float
) -> Structure:
    """Add the parameters for pairs (a, b), with correlations up to `stop`."""
    if isinstance(spec, Matern):
        return _Spatial(parameters, spec, panel)
    if spec == "ar1":
        times = ordered_times(panel, "correlation='ar1'")
        return _Autoregressive(parameters, stop, times, a, b)
    if spec == "unstructured":
        return _Unstructured(parameters, stop, panel.responses, a, b)
    return _Exchangeable(parameters, stop)


def correlated_normals(
    correlation: Array | None, shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """Draw standard normals, (d, n), independent if `correlation` is None."""
    draws = rng.standard_normal(shape)
    if correlation is None:
        return draws
    if np.isnan(correlation).any():
        raise ValueError(
            "Some pairs have no estimated correlation, so the responses cannot be "
            "drawn together. Fit all pairs, or use a structured correlation."
        )
    try:
        return np.linalg.cholesky(correlation) @ draws
    except np.linalg.LinAlgError:
        raise ValueError(
            "The estimated correlation matrix is not positive definite, so no "
            "distribution has it. Use a structured correlation."
        ) from None
