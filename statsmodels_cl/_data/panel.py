"""The arrays that every later stage works on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from .._state.fields import SavedFields
from .._state.labels import decode_index, decode_labels, encode_index, encode_labels
from .._typing import Array, Rows, State
from .arrangement import Arrangement, NamedResponses
from .clock import Clock
from .effects import EffectDesign
from .groups import OutcomeRows, RowGroups, arrangement_from_state
from .leaving import Leaving
from .survey import Survey

INTERCEPT = "Intercept"
INTERCEPTS = (INTERCEPT, "const")  # in a formula, and in statsmodels' arrays
_LABELS = ("levels", "binary_labels")  # the fields that are encoded for saving


@dataclass(frozen=True, eq=False)
class Panel(SavedFields):
    """The observations: ``y[j, i]`` is the response j in the row i, with its covariates.

    The first axis of `x`, `offset` and `trials` has length one when all responses
    share the values. Ordinal responses hold positions in their entry of `levels`;
    beside them, any other response has an empty entry. The `groups` say how the rows
    make up units.
    """

    y: Array  # (d, n), NaN where missing
    x: Array  # (1 or d, k, n)
    offset: Array | None  # (1 or d, n)
    copies: Array  # (n,) how many identical units each row stands for
    cluster: Array | None  # (n,) codes
    responses: list[str]
    columns: list[str]
    specific: Array  # (k,) whether each response has its own coefficient
    times: Array | None  # (d,), None when the responses have no known order
    levels: list[list[Any]] | None
    trials: Array | None = None  # (1 or d, n), of which y counts the successes
    binary_labels: list[list[Any]] | None = None  # what 0 and 1 stand for
    sample_weights: Array | None = None  # (1 or d, n) how much one unit counts
    common_levels: Array | None = (
        None  # (d,) marks responses with one set of thresholds
    )
    # (1 or d, k) marks the columns that have no coefficient in a linear predictor: those
    # that thresholds absorb, and those that only one of the `formulas` has.
    idle: Array | None = None
    # The columns of each formula that a margin has, such as that of its extra zeros.
    formulas: dict[str, list[str]] = field(default_factory=dict)
    # (1 or d, 2, n) the limits of censoring, which are infinite where there is none.
    limits: Array | None = None
    unit_x: Array | None = None  # (c, n) the covariates of the correlation
    unit_columns: list[str] = field(default_factory=list)
    groups: Arrangement = field(default_factory=NamedResponses)
    dropout: Leaving | None = None  # the model that gave the sampling weights
    survey: Survey | None = None  # if there are strata, or population sizes
    clock: Clock | None = None  # how the times were read, if they were dates
    effects: EffectDesign | None = None  # if the formula has random effects

    @property
    def n_responses(self) -> int:
        return self.y.shape[0]

    @property
    def n_rows(self) -> int:
        return self.y.shape[1]

    @property
    def row_groups(self) -> RowGroups:
        """The `groups`, for code that serves only rows of one response."""
        assert isinstance(self.groups, RowGroups)
        return self.groups

    def on(self, names: Sequence[str] | None) -> "Panel":
        """The panel as a part of a kernel sees it, which reads these columns of coords."""
        if self.groups.geometry is None:
            return self
        space = self.row_groups.space_of(names)
        return replace(self, groups=self.row_groups.in_space(space), clock=space.clock)

    @property
    def effect_design(self) -> EffectDesign:
        """The `effects`, for code that serves only models that have them."""
        assert self.effects is not None
        return self.effects

    @property
    def has_replicates(self) -> bool:
        """False for one series, field or crossed design, which has no independent units."""
        return self.groups.has_replicates

    @property
    def has_rows(self) -> bool:
        """Whether the data are rows of one response, and not named responses."""
        return isinstance(self.groups, RowGroups) and not self.has_outcomes

    @property
    def has_outcomes(self) -> bool:
        """Whether they are named responses in rows, which random effects tie together."""
        return isinstance(self.groups, OutcomeRows)

    @property
    def n_groups(self) -> int:
        return int(self.copies[self.groups.starts].sum())

    @property
    def n_units(self) -> int:
        """The units that have a score of their own; copies of one do not count again."""
        return len(self.unit_copies)

    @cached_property
    def unit_copies(self) -> Array:
        return self.copies[self.groups.unit_starts]

    @cached_property
    def unit_cluster(self) -> Array | None:
        return None if self.cluster is None else self.cluster[self.groups.unit_starts]

    @property
    def covariates_vary(self) -> bool:
        """Whether a unit's responses, or rows, may have covariates of their own."""
        return len(self.x) > 1 or self.groups.most_rows > 1

    @property
    def nobs(self) -> int:
        return int(self.copies.sum())

    @property
    def n_independent(self) -> int:
        """The n of BIC and of degrees of freedom: the independent units, or else the rows."""
        cluster = self.groups.independent(self.cluster)
        return self.nobs if cluster is None else int(cluster.max()) + 1

    @property
    def n_strata(self) -> int:
        """Each costs the independent units a degree of freedom; without a survey, one."""
        return 1 if self.survey is None else len(np.unique(self.survey.stratum))

    @cached_property
    def observed(self) -> Array:
        return ~np.isnan(self.y)

    @cached_property
    def n_observed(self) -> Array:
        """How many units have each response."""
        return np.einsum("dn,n->d", self.observed, self.copies)

    @cached_property
    def is_constant(self) -> Array:
        """Mark the responses that take one value."""
        return np.fmin.reduce(self.y, axis=1) == np.fmax.reduce(self.y, axis=1)

    @cached_property
    def row_weights(self) -> Array:
        """How much each row counts in the likelihood, (1 or d, n).

        Copies add to K once each, while a unit's weight enters it squared.
        """
        if self.sample_weights is None:
            return self.copies[None]
        return self.copies * self.sample_weights

    @property
    def weights_vary(self) -> bool:
        """Whether a unit's responses have sampling weights of their own."""
        return self.sample_weights is not None and len(self.sample_weights) > 1

    @cached_property
    def in_order_of_time(self) -> Array:
        """The responses from first to last. Without times, those that more units have lead."""
        keys = -self.n_observed if self.times is None else self.times
        return np.argsort(keys, kind="stable")

    @property
    def lag_unit(self) -> float:
        """The gap in time that a correlation takes as a lag of one."""
        clock = self.clock
        return clock.step if clock and clock.step and clock.lags_in_steps else 1.0

    @property
    def is_ordinal(self) -> Array:
        return np.array([bool(own) for own in self.levels or [[]] * self.n_responses])

    @property
    def labels(self) -> list[list[Any]]:
        """What each response's codes stand for; nothing where it holds its own values."""
        none: list[list[Any]] = [[]] * self.n_responses
        pairs = zip(self.levels or none, self.binary_labels or none)
        return [levels or binary for levels, binary in pairs]

    @property
    def has_own_thresholds(self) -> Array:
        if self.common_levels is None:
            return self.is_ordinal
        return self.is_ordinal & ~self.common_levels

    @cached_property
    def sizes(self) -> Array:
        """How many responses each unit has."""
        return self.observed.sum(axis=0)

    @cached_property
    def has_one_response(self) -> Array:
        return self.sizes == 1

    def of_responses(self, responses: Rows) -> "Panel":
        if isinstance(responses, slice):
            return self

        def own(values: Array | None) -> Any:
            return None if values is None else pick(values, responses, slice(None))

        def listed(values: list[Any] | None) -> Any:
            return None if values is None else [values[j] for j in responses]

        return replace(
            self,
            y=self.y[responses],
            x=own(self.x),
            offset=own(self.offset),
            trials=own(self.trials),
            idle=own(self.idle),
            limits=own(self.limits),
            sample_weights=own(self.sample_weights),
            common_levels=None
            if self.common_levels is None
            else self.common_levels[responses],
            responses=listed(self.responses),
            times=None if self.times is None else self.times[responses],
            levels=listed(self.levels),
            binary_labels=listed(self.binary_labels),
        )

    @property
    def is_intercept(self) -> Array:
        """Mark the columns that are one wherever there is a response."""
        return np.all(~self.observed[:, None] | (self.x == 1), axis=(0, 2))

    def with_idle(self, marks: Array) -> "Panel":
        """Take the columns with these (1 or d, k) marks out of the linear predictors."""
        if not marks.any():
            return self
        return replace(self, idle=marks if self.idle is None else marks | self.idle)

    def without_ordinal_intercepts(self) -> "Panel":
        """Beside other responses, which keep theirs, thresholds absorb the intercept."""
        is_first = self.is_intercept & (self.is_intercept.cumsum() == 1)
        return self.with_idle(self.is_ordinal[:, None] & is_first)

    def without_idle(self) -> "Panel":
        """With zeros in the place of those columns."""
        if self.idle is None:
            return self
        return replace(self, x=self.x * ~self.idle[..., None], idle=None)

    def design_of(self, formula: str, responses: Rows, rows: Rows) -> Array:
        """The (1 or m, c, n) columns of one of the `formulas`, which has its own intercept."""
        x = self.covariates(responses, rows)
        names = self.formulas[formula]
        design = np.ones((len(x), len(names), x.shape[2]))
        for place, name in enumerate(names):
            if name != INTERCEPT:
                design[:, place] = x[:, self.columns.index(name)]
        return design

    def covariates(self, responses: Rows, rows: Rows = slice(None)) -> Array:
        return pick(self.x, responses, rows)

    def linear_predictor(
        self, coefficients: Array, responses: Rows, rows: Rows = slice(None)
    ) -> Array:
        """Return x'b plus the offset, given a row of coefficients a response."""
        x = self.covariates(responses, rows)
        if len(x) == 1:
            eta = coefficients @ x[0]
        else:
            eta = np.einsum("mk,mkn->mn", coefficients, x)
        return eta if self.offset is None else eta + pick(self.offset, responses, rows)

    def take(self, rows: Rows) -> "Panel":
        cluster = self.cluster
        if cluster is not None:
            cluster = np.unique(cluster[rows], return_inverse=True)[1]
        return replace(
            self,
            y=np.ascontiguousarray(self.y[:, rows]),
            x=np.ascontiguousarray(self.x[..., rows]),
            offset=_columns(self.offset, rows),
            trials=_columns(self.trials, rows),
            limits=_columns(self.limits, rows),
            copies=self.copies[rows],
            sample_weights=_columns(self.sample_weights, rows),
            unit_x=_columns(self.unit_x, rows),
            cluster=cluster,
            groups=self.groups.take(rows),
            dropout=self.dropout and self.dropout.take(rows),
            survey=self.survey and self.survey.take(rows),
            effects=self.effects and self.effects.take(rows),
        )

    def of_units(self, units: Array) -> "Panel":
        """A unit that is listed twice becomes two units."""
        rows, groups = self.groups.of_units(units)
        return replace(self.ungrouped().take(rows), groups=groups)

    def ungrouped(self) -> "Panel":
        """With each row as a unit."""
        return replace(self, groups=NamedResponses())

    def expanded(self) -> "Panel":
        """Repeat rows by their copies, so that units can be split apart."""
        if self.cluster is not None or self.nobs == self.n_rows:
            return self
        units = self.take(np.repeat(np.arange(self.n_rows), self.copies.astype(int)))
        return replace(units, copies=np.ones(self.nobs))

    def repeated(self, counts: Array) -> "Panel":
        """Count each unit `counts` times, and forget the levels that vanish."""
        panel = replace(self, copies=self.copies * counts[self.groups.unit])
        kept = self.groups.units_to_keep(counts)
        if len(kept) == len(counts):
            return panel
        return panel.of_units(kept).without_unused_levels()

    def without_unused_levels(self) -> "Panel":
        if self.levels is None:
            return self
        used = {}
        for j in np.flatnonzero(self.is_ordinal):
            codes = self.y[j, self.observed[j]].astype(int)
            used[j] = np.bincount(codes, minlength=len(self.levels[j])) > 0
        if self.common_levels is not None:
            common = np.flatnonzero(self.common_levels)
            used |= dict.fromkeys(common, np.any([used[j] for j in common], axis=0))
        if all(is_used.all() for is_used in used.values()):
            return self
        y = self.y.copy()
        levels = list(self.levels)
        for j, is_used in used.items():
            if not is_used.all():
                seen = self.observed[j]
                y[j, seen] = (np.cumsum(is_used) - 1)[y[j, seen].astype(int)]
                levels[j] = [label for label, kept in zip(levels[j], is_used) if kept]
        return replace(self, y=y, levels=levels)

    def state(self) -> State:
        state = super().state()
        state["freq"] = state.pop("copies")
        state["groups"] = self.groups.state()
        state["dropout"] = self.dropout and self.dropout.state()
        state["survey"] = self.survey and self.survey.state()
        state["effects"] = self.effects and self.effects.state()
        state["clock"] = self.clock and self.clock.state()
        return state | {name: _each(encode_labels, state[name]) for name in _LABELS}

    @classmethod
    def from_state(cls, state: State) -> Self:
        labels = {name: _each(decode_labels, state[name]) for name in _LABELS}
        groups = arrangement_from_state(state["groups"])
        dropout = state["dropout"] and Leaving.from_state(state["dropout"])
        clock = state["clock"] and Clock.from_state(state["clock"])
        parts = {
            "copies": state["freq"],
            "groups": groups,
            "dropout": dropout,
            "clock": clock,
            "effects": state["effects"] and EffectDesign.from_state(state["effects"]),
            "survey": state["survey"] and Survey.from_state(state["survey"]),
        }
        return super().from_state(state | labels | parts)


def _columns(values: Array | None, rows: Rows) -> Array | None:
    return None if values is None else values[..., rows]


def _each(convert: Any, by_response: list[Any] | None) -> list[Any] | None:
    return None if by_response is None else [convert(own) for own in by_response]


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the rows of the user's table sit in a panel.

    Rows of one response count as long data in which each row is a unit.
    """

    index: pd.Index  # labels of the rows that are used
    units: pd.Index  # a label for each unit
    unit: Array | None = None  # long data: each row's unit
    response: Array | None = None  # long data: each row's response

    @property
    def is_long(self) -> bool:
        return self.unit is not None

    def take(self, units: Array) -> "Layout":
        """Keep the units that the mask `units` marks."""
        if self.unit is None or self.response is None:
            return Layout(self.index[units], self.units[units])
        rows = units[self.unit]
        unit = (np.cumsum(units) - 1)[self.unit[rows]]
        return Layout(self.index[rows], self.units[units], unit, self.response[rows])

    def state(self) -> State:
        return {
            "rows": encode_index(self.index),
            "units": encode_index(self.units) if self.is_long else None,
            "row_unit": self.unit,
            "row_response": self.response,
        }

    @classmethod
    def from_state(cls, state: State) -> "Layout":
        rows = decode_index(state["rows"])
        units = rows if state["units"] is None else decode_index(state["units"])
        return cls(rows, units, state["row_unit"], state["row_response"])


def pick(values: Array, responses: Rows, rows: Rows) -> Array:
    """Index by response and unit, leaving a shared first axis as it is."""
    if len(values) == 1:
        return values[..., rows]
    if isinstance(rows, slice):
        return values[..., rows][responses]
    return values[responses][..., rows]
