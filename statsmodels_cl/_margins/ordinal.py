"""The ordinal margin: P(Y <= c) = F(threshold_c - x'b).

A level is an interval of the latent variable, from its lower threshold less x'b to
its upper one less x'b (McCullagh's cumulative link model). A nominal covariate w adds
w'g_c to each threshold, with the sign that Christensen's clm gives it.
"""

from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from .. import _compiled
from .._checks import listing
from .._data.panel import INTERCEPT, Panel, pick
from .._derivatives.chain_rule import Derivatives
from .._derivatives.tiles import ITSELF, Channel
from .._latent import LOGISTIC, NORMAL, Elliptical, Symmetric
from .._latent.base import LIMIT_SIGNS
from .._parameters.base import NOMINAL, THRESHOLD, UNUSED, Parameters, gather
from .._typing import Array, Rows
from ..exceptions import EstimationError
from .base import Cases, Known, Margin, Observed
from .ordinal_start import regress_scores

LINKS: dict[str, Symmetric] = {"probit": NORMAL, "logit": LOGISTIC}
_LEAST_SHARE = 1e-12  # keeps the quantile of an empty tail finite
_LEAST_SPREAD = 1e-6
_TYPICAL = np.array(0.9)  # the quantile at which two links' scales are compared


class OrdinalMargin(Margin):
    latent_form = "interval"
    predictor_slopes: Mapping[str, float] = {"low": -1.0, "high": -1.0}

    def __init__(
        self,
        panel: Panel,
        coefficients: Array,
        parameters: Parameters,
        link: str,
        nominal: str | None = None,
        separate: bool = False,
    ) -> None:
        assert panel.levels is not None
        self.panel = panel
        self.coefficients = coefficients
        self.link = LINKS[link]
        self.link_name = link
        self._levels = panel.levels
        self.n_thresholds = np.array([len(levels) - 1 for levels in panel.levels])
        self._has_threshold = (
            np.arange(self.n_thresholds.max()) < self.n_thresholds[:, None]
        )
        self._are_common = not panel.has_own_thresholds.any()
        if self._are_common:
            names = [f"{below}/{above}" for below, above in pairwise(panel.levels[0])]
        else:
            names = [
                f"{response}:{below}/{above}"
                for response, levels in zip(panel.responses, panel.levels)
                for below, above in pairwise(levels)
            ]
        self._thresholds = self._by_threshold(parameters.add(names, THRESHOLD))
        self._nominal_columns = [
            panel.columns.index(name) for name in nominal_columns(panel, nominal)
        ]
        if panel.n_responses == 1 and not separate:
            names = [name.removeprefix(f"{panel.responses[0]}:") for name in names]
        of_columns = (
            parameters.add([f"{name}:{panel.columns[j]}" for name in names], NOMINAL)
            for j in self._nominal_columns
        )
        self._nominal = list(map(self._by_threshold, of_columns))
        has_next = self._has_threshold[:, 1:]
        parameters.require_order(
            self._thresholds[:, :-1][has_next], self._thresholds[:, 1:][has_next]
        )
        self.index = np.hstack([coefficients, self._thresholds, *self._nominal])
        self._n_levels = int(self.n_thresholds.max()) + 1
        self.missing_code = self._n_levels

    def _by_threshold(self, positions: Array) -> Array:
        """Lay parameters out as (responses, thresholds)."""
        table = np.full(self._has_threshold.shape, UNUSED)
        table[... if self._are_common else self._has_threshold] = positions
        return table

    def nominal_effects(self, response: int) -> dict[int, Array]:
        positions = (
            own[response, : self.n_thresholds[response]] for own in self._nominal
        )
        return dict(zip(self._nominal_columns, positions))

    @cached_property
    def n_codes(self) -> int:  # type: ignore[override]
        return self._n_levels + (not self.panel.observed.all())

    @cached_property
    def _codes(self) -> Array:
        codes = np.full(self.panel.y.shape, self._n_levels, np.int16)
        np.copyto(codes, self.panel.y, "unsafe", self.panel.observed)
        return codes

    def values(self, responses: Array, rows: Rows) -> Array:
        return pick(self._codes, responses, rows)

    def observe(self, theta: Array, cases: Cases) -> Observed:
        panel = self.panel
        k = len(panel.columns)
        width = self.index.shape[1]
        eta = self.predictor(theta, cases)
        n_thresholds = self.n_thresholds[cases.responses, None]
        by_coefficient = -panel.covariates(cases.responses, cases.rows)
        beyond = self.link.infinity + np.abs(eta)
        limits = {}
        are_finite = {}
        channels = {}
        slots = np.arange(self._thresholds.shape[1], dtype=np.int16)[:, None]
        end = k + len(slots)
        for name, threshold in ("low", cases.y - 1), ("high", cases.y):
            # The terms of a table share their cells, and so these derivatives.
            n_distinct = max(len(by_coefficient), len(threshold))
            by_parameter = np.empty((n_distinct, width, eta.shape[1]))
            by_parameter[:, :k] = by_coefficient
            by_parameter[:, k:end] = threshold[:, None] == slots
            slot = (k + threshold).clip(0, end - 1)
            limit = _pick_columns(theta, slot) - eta
            for number, column in enumerate(self._nominal_columns, start=1):
                w = -by_coefficient[:, column]
                first = k + number * len(slots)
                by_parameter[:, first : first + len(slots)] = (
                    by_parameter[:, k:end] * w[:, None]
                )
                limit += _pick_columns(theta, slot.clip(k) + first - k) * w
            is_finite = cases.seen & (threshold >= 0) & (threshold < n_thresholds)
            limits[name] = np.where(is_finite, limit, LIMIT_SIGNS[name] * beyond)
            are_finite[name] = is_finite
            channels[name] = Channel(0, by_parameter)
        return _Interval(self.link, limits, are_finite, channels)

    def marginal(self, theta: Array, cases: Cases, n_cases: int) -> Observed:
        if self._nominal or not _compiled.is_worthwhile(
            n_cases, _compiled.LEAST_INTERVALS
        ):
            return self.observe(theta, cases)
        from .compiled_levels import OPEN_END, log_probabilities

        panel = self.panel
        k = len(panel.columns)
        thresholds = np.where(
            self._has_threshold[cases.responses], theta[:, k:], OPEN_END
        )
        ends = np.empty((2, len(theta), self._n_levels + 1))
        ends[0], ends[1] = -OPEN_END, OPEN_END
        ends[0, :, 1:-1] = ends[1, :, :-2] = thresholds
        codes = np.where(cases.seen, cases.y, self._n_levels).astype(np.uint16, "C")
        eta = self.predictor(theta, cases)
        is_logit = self.link is LOGISTIC
        term = log_probabilities(ends, codes, np.ascontiguousarray(eta), is_logit)
        if term is None:  # NumPy's version works in logarithms
            return self.observe(theta, cases)
        channels = {"eta": Channel(0, panel.covariates(cases.responses, cases.rows))}
        for t in range(thresholds.shape[1]):
            channels[str(t)] = Channel(k + t, ITSELF)
        return Known(term, channels)

    @cached_property
    def _shares(self) -> Array:
        """Return the share of each level of each response."""
        weights = np.broadcast_to(self.panel.row_weights, self._codes.shape)
        size = self._n_levels + 1
        counts = np.array(
            [np.bincount(row, own, size) for row, own in zip(self._codes, weights)]
        )
        if self._are_common:
            counts[:] = counts.sum(axis=0)
        totals = counts[:, :-1].sum(axis=1, keepdims=True)
        return counts[:, :-1] / np.where(totals > 0, totals, 1)

    def _quantile(self, shares: Array) -> Array:
        return self.link.quantile(shares.clip(_LEAST_SHARE, 1 - _LEAST_SHARE))

    def fill_start(self, params: Array) -> None:
        thresholds = self._quantile(self._shares.cumsum(axis=1)[:, :-1])
        if self.panel.offset is not None:
            thresholds += self.panel.offset.mean(
                axis=None if self._are_common else 1, keepdims=True
            )
        params[self._thresholds[self._has_threshold]] = thresholds[self._has_threshold]

    def refine_start(self, params: Array) -> None:
        panel = self.panel
        if not panel.columns or panel.offset is not None:
            return
        slopes, latent_sd = regress_scores(
            panel.without_idle(), self._level_means(), self._are_common
        )
        in_link_units = self.link.quantile(_TYPICAL) / NORMAL.quantile(_TYPICAL)
        self.put_coefficients(params, in_link_units * slopes)
        weights = panel.observed * panel.row_weights
        axis = None if self._are_common else 1
        totals = (weights * self.linear(params, panel)).sum(axis, keepdims=True)
        shift = totals / weights.sum(axis, keepdims=True).clip(_LEAST_SHARE)
        thresholds = latent_sd * gather(params, self._thresholds) + shift
        params[self._thresholds[self._has_threshold]] = thresholds[self._has_threshold]

    def _level_means(self) -> Array:
        """The mean of a standard normal within each response's level; NaN if missing."""
        shares = self._shares
        below = np.pad(shares.cumsum(axis=1), [(0, 0), (1, 0)]).clip(0, 1)
        heights = np.exp(NORMAL.log_density(NORMAL.quantile(below)))
        means = -np.diff(heights) / shares.clip(_LEAST_SHARE)
        return _pick_columns(np.c_[means, np.full(len(means), np.nan)], self._codes)

    def normal_scores(self, params: Array) -> Array:
        """The latent error's mean given the level and the covariates, standardised."""
        panel = self.panel
        if panel.columns or panel.offset is not None:
            every = np.arange(panel.n_responses)
            cases = Cases(every, slice(None), self._codes, panel.observed)
            ends = self.observe(gather(params, self.index), cases).log_density().first
            scores = np.where(panel.observed, -ends["low"] - ends["high"], np.nan)
        else:
            scores = self._level_means()
        squares = np.nansum(scores**2, axis=1) / panel.observed.sum(axis=1).clip(1)
        return scores / np.sqrt(squares).clip(_LEAST_SPREAD)[:, None]

    def _limits(self, params: Array, panel: Panel) -> Array:
        """The latent limits of every level, (responses, levels + 1, n)."""
        thresholds = np.where(
            self._has_threshold, gather(params, self._thresholds), np.inf
        )[..., None]
        for column, own in zip(self._nominal_columns, self._nominal):
            thresholds = (
                thresholds + gather(params, own)[..., None] * panel.x[:, [column]]
            )
        if self._nominal:
            self._refuse_crossing(thresholds, panel)
        ends = [(0, 0), (1, 1), (0, 0)]
        limits = np.pad(thresholds, ends, constant_values=(-np.inf, np.inf))
        return limits - self.linear(params, panel)[:, None]

    def _refuse_crossing(self, thresholds: Array, panel: Panel) -> None:
        """New rows have no responses. Of fitted ones, those that are missing do not count."""
        is_crossed = thresholds[:, 1:] < thresholds[:, :-1]
        if panel.observed.any():
            is_crossed = is_crossed & panel.observed[:, None]
        if is_crossed.any():
            response, below, row = np.argwhere(is_crossed)[0]
            x = panel.covariates(np.array([response]))[0, :, row]
            at = ", ".join(
                f"{panel.columns[j]} = {x[j]:g}" for j in self._nominal_columns
            )
            level = listing([self._levels[response][below + 1]])
            raise EstimationError(
                f"The thresholds on either side of the level {level} cross where {at} "
                f"({is_crossed.any(axis=1).sum():,} responses in all), so its probability is "
                "negative there. Merge that level with a neighbour, or take the covariate "
                "out of nominal=."
            )

    def check_estimate(self, params: Array) -> None:
        if self._nominal:
            self._limits(params, self.panel)

    @property
    def levels(self) -> list[list[Any]]:
        return self._levels

    def normal_limits(self, params: Array, panel: Panel, response: int) -> Array:
        limits = self._limits(params, panel)[
            response, : self.n_thresholds[response] + 2
        ]
        return NORMAL.matching(self.link, limits)

    def probabilities(self, params: Array, panel: Panel) -> Array:
        limits = self._limits(params, panel)
        low = limits[:, :-1]
        high = limits[:, 1:]
        # Reflected into the lower tail, where the cdf has full relative accuracy.
        return self.link.cdf(np.minimum(high, -low)) - self.link.cdf(
            np.minimum(low, -high)
        )

    @cached_property
    def _level_values(self) -> Array:
        """What each level counts for in a mean: its label if numeric, else its rank."""
        values = np.zeros((len(self._levels), self._n_levels))
        for row, levels in zip(values, self._levels):
            numeric = all(isinstance(level, int | float) for level in levels)
            row[: len(levels)] = levels if numeric else range(len(levels))
            row[len(levels) :] = row[len(levels) - 1]
        return values

    def mean(self, params: Array, panel: Panel) -> Array:
        probabilities = self.probabilities(params, panel)
        return np.einsum("dl,dln->dn", self._level_values, probabilities)

    def mean_range(self) -> tuple[Array | float, Array | float]:
        values = self._level_values
        return values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)

    def residuals(self, params: Array) -> Array:
        codes = self._codes.clip(max=self._n_levels - 1)
        values = np.take_along_axis(self._level_values, codes, axis=1)
        return np.where(
            self.panel.observed, values - self.mean(params, self.panel), np.nan
        )

    def variance(self, params: Array) -> Array:
        mean = self.mean(params, self.panel)
        squares = (self._level_values[:, :, None] - mean[:, None]) ** 2
        return (squares * self.probabilities(params, self.panel)).sum(axis=1)

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        return self._cut(params, self.link.quantile(rng.random(self.panel.y.shape)))

    def from_normals(self, params: Array, normals: Array) -> Array:
        return self._cut(params, self.link.matching(NORMAL, normals))

    def _cut(self, params: Array, latent: Array) -> Array:
        return (latent[:, None] > self._limits(params, self.panel)[:, 1:]).sum(axis=1)


def nominal_columns(panel: Panel, formula: str | None) -> list[str]:
    """The thresholds are the formula's intercept."""
    names = [] if formula is None else panel.formulas[formula]
    return [name for name in names if name != INTERCEPT and name in panel.columns]


def _pick_columns(table: Array, columns: Array) -> Array:
    """``take_along_axis`` on the rows of a table, several times sooner."""
    return table.take(columns + table.shape[1] * np.arange(len(table))[:, None])


class _Interval(Observed):
    """The limits are linear in the parameters, so they are the channels."""

    def __init__(
        self,
        link: Symmetric,
        limits: dict[str, Array],
        are_finite: dict[str, Array],
        channels: dict[str, Channel],
    ) -> None:
        self._link = link
        self._limits = limits
        self._are_finite = are_finite
        self.channels = channels

    def log_density(self) -> Derivatives:
        return self._link.log_probability(self._limits["low"], self._limits["high"])

    def latent(self, copula: Elliptical) -> dict[str, Derivatives]:
        limits = {
            name: Derivatives.variable(name, z) for name, z in self._limits.items()
        }
        if copula is self._link:
            return limits
        return {
            name: copula.value_at(self._link.tail_at(limit), self._are_finite[name])
            for name, limit in limits.items()
        }
