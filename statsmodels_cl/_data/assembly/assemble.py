"""Choose the usable rows of a table and arrange them as a panel."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..._checks import check_option, listing
from ..._state.packer import Packer
from ..._typing import Array, State
from ..dropout import describe_weights
from ..formula.design import Design
from ..formula.variables import Variables
from ..groups import RowKey
from ..panel import Layout, Panel
from ..spaces import Readings
from ..tables import columns
from ..tables.labelled_levels import (
    scale_points,
    warn_of_non_answers,
    warn_of_text_order,
)
from ..tables.likely_codes import (
    OF_COVARIATE,
    OF_ORDINAL,
    OF_RESPONSE,
    Amounts,
    warn_of_likely_codes,
)
from ..tables.missing_codes import MissingCodes
from ..tables.responses import Encoded
from .alignment import Extras
from .checks import warn_of_totals
from .dropout import DropoutRequest, check_layout, end_at_first_gap, with_dropout
from .effects import EffectColumns
from .grouped import clusters_of_rows, group_rows
from .limits import censored
from .long import pivot
from .sample_weights import sampled_rows
from .survey import check_sample, with_survey
from .unit_covariates import UnitCovariates, by_unit


@dataclass(frozen=True)
class Covariates:
    """A design matrix for the rows that were kept."""

    values: Array  # (1 or d, k, rows)
    names: list[str]
    specific: list[str]
    design: Design | None = None
    variables: Variables | None = None
    # The columns of each formula that a margin has, and those that the model's own lacks.
    formulas: dict[str, list[str]] = field(default_factory=dict)
    idle: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Source:
    """The user's input in the rows of `subset`, not yet reduced to the usable ones."""

    responses: pd.DataFrame
    extras: Extras
    incomplete: dict[str, Array]  # missing values of each covariate
    # Builds the design for given rows, within a limit on memory.
    covariates: Callable[[Array, float], Covariates]
    amounts: dict[str, Array]  # the numeric columns behind the formula, rows last
    codes: MissingCodes
    unit_covariates: UnitCovariates | None = None
    dropout: DropoutRequest | None = None
    # The arguments, such as coords, that only seem to be columns of the table.
    computed: list[str] = field(default_factory=list)
    effects: EffectColumns | None = None


@dataclass(frozen=True)
class Dataset:
    """A panel, with what is needed to report on it and to read new data."""

    panel: Panel
    layout: Layout
    design: Design | None
    input_columns: list[str]  # the design's columns before any were dropped
    outcome: str | None  # name of the response column of long data
    n_dropped: int
    codes: MissingCodes
    unit_design: Design | None = None  # of the correlation's formula
    variables: Variables | None = None  # of the design; saved from format 6 on
    remarks: list[str] = field(default_factory=list)  # on the data, for the summary
    row_key: RowKey | None = None  # for rows of one response; saved from format 9 on
    computed: list[str] = field(default_factory=list)  # as in the `Source`
    left_out: list[str] = field(default_factory=list)  # responses that never vary
    effect_designs: list[Design] = field(default_factory=list)  # one for each bar

    def of_units(self, marked: Array) -> "Dataset":
        """Keep the units that the mask marks, and count the others' rows as dropped."""
        is_kept = marked if self.layout.unit is None else marked[self.layout.unit]
        return replace(
            self,
            panel=self.panel.take(np.flatnonzero(marked)).without_unused_levels(),
            layout=self.layout.take(marked),
            n_dropped=self.n_dropped + int(np.sum(~is_kept)),
            variables=self.variables and self.variables.take(np.flatnonzero(is_kept)),
        )

    def in_order(self, order: Array) -> "Dataset":
        """Put rows of one response in another order. The table's stays as it is."""
        layout = self.layout
        assert layout.unit is not None
        moved = replace(
            layout, units=layout.units[order], unit=np.argsort(order)[layout.unit]
        )
        return replace(self, panel=self.panel.take(order), layout=moved)

    def formula_parts(self, purpose: str) -> tuple[Design, Variables]:
        """For work that follows the data's variables through the formula."""
        if self.design is None:
            raise ValueError(
                f"{purpose} follows a variable through the formula, and this model has none. "
                "Build it with from_formula."
            )
        if self.variables is None:
            raise ValueError(
                f"{purpose} needs the columns behind the formula, which remove_data(), or "
                "the release that saved this model, did not keep. Build the model again "
                "from the data."
            )
        return self.design, self.variables

    def empty_cells(self, column: str) -> list[str]:
        """The combinations of levels that no row has, in the term of a design's column."""
        if self.design is None or self.variables is None:
            return []
        return self.design.empty_cells(column, self.variables, len(self.layout.index))

    @property
    def column_names(self) -> frozenset[str]:
        """Those of the user's table that the model uses."""
        names = {*self.panel.columns}
        names |= {self.outcome} if self.outcome else {*self.panel.responses}
        for design in filter(
            None, [self.design, self.unit_design, *self.effect_designs]
        ):
            names.update(*(expression.readings for expression in design.expressions))
        return frozenset(names)

    def state(self, packer: Packer) -> State:
        return {
            "panel": self.panel.state(),
            **self.layout.state(),
            "design": None if self.design is None else self.design.state(packer),
            "unit_design": self.unit_design and self.unit_design.state(packer),
            "variables": self.variables and self.variables.state(),
            "remarks": self.remarks,
            "row_key": self.row_key and self.row_key.state(),
            "computed": self.computed,
            "left_out": self.left_out,
            "effect_designs": [own.state(packer) for own in self.effect_designs],
            "input_columns": self.input_columns,
            "outcome": self.outcome,
            "n_dropped": self.n_dropped,
            "missing_codes": self.codes.state(),
        }

    @classmethod
    def from_state(cls, state: State) -> "Dataset":
        return cls(
            Panel.from_state(state["panel"]),
            Layout.from_state(state),
            None if state["design"] is None else Design.from_state(state["design"]),
            state["input_columns"],
            state["outcome"],
            state["n_dropped"],
            MissingCodes.from_state(state["missing_codes"]),
            state["unit_design"] and Design.from_state(state["unit_design"]),
            state["variables"] and Variables.from_state(state["variables"]),
            state["remarks"],
            state["row_key"] and RowKey.from_state(state["row_key"]),
            state["computed"],
            state.get("left_out", []),
            list(map(Design.from_state, state["effect_designs"])),
        )


@dataclass(frozen=True)
class AsRows:
    """Asks for the table's rows to be kept as rows of one response, in their groups."""

    by_level: bool  # whether rows with the same levels should lie together
    readings: Readings = ()  # of the kernel's parts


def assemble(
    source: Source,
    encode: Callable[[pd.DataFrame], Encoded],
    missing: str,
    absorbs_intercept: bool,
    memory_limit: float,
    as_rows: AsRows | None = None,
) -> Dataset:
    check_option("missing", missing, ("available", "drop", "raise"))
    table = source.responses
    extras = source.extras
    encoded = encode(table)
    y = encoded.y
    names = list(table.columns)
    if extras.trials is not None:
        extras = replace(extras, trials=_checked_trials(encoded, extras.trials, names))
    incomplete = dict(source.incomplete)
    usable = _usable_rows(y, table.columns, incomplete, extras, missing)
    remarks = []
    if extras.sample_weights is None and extras.sample is not None:
        extras = replace(extras, sample_weights=extras.sample.weights)
        if extras.sample_weights is not None:
            remarks.append("The sampling weights are one over the fractions from fpc.")
    if extras.sample_weights is not None:
        usable = sampled_rows(extras.sample_weights, usable, table.index)
    for unknown in _unknown_cells(extras).values():
        y[np.broadcast_to(unknown.T, y.shape)] = np.nan
    if source.dropout is not None:
        check_layout(extras, len(names), missing)
        remarks = end_at_first_gap(y, usable, extras)
    keep = np.flatnonzero(usable)
    warn_of_likely_codes(_amounts(source, encoded, keep))
    _warn_of_labels(source, encoded, keep)
    warn_of_totals(y[:, : keep[-1] + 1], names)
    covariates = source.covariates(keep, memory_limit)
    _refuse_non_finite(covariates)
    if extras.time is not None:
        _refuse_empty_times(extras.time, keep, table.columns[0])
    extras = extras.take(keep)
    if source.effects is not None:
        extras = source.effects.arranged(extras, bool(as_rows and as_rows.readings))
    if extras.sample is not None:
        check_sample(extras.sample, table.index[keep], extras.freq_weights is not None)
    wanted = _wanted_columns(covariates, absorbs_intercept)
    in_use = [name for name, kept in zip(covariates.names, wanted) if kept]
    if encoded.common_levels is not None and set(covariates.specific) - set(in_use):
        raise ValueError(
            "Common thresholds absorb the intercept, so specific= cannot give each response "
            "its own. Put C(time) in the formula, or use thresholds='separate'."
        )
    weights = extras.sample_weights
    offset = extras.offset
    trials = extras.trials
    times = extras.wide_times
    panel = Panel(
        y=y if len(keep) == y.shape[1] else np.ascontiguousarray(y[:, keep]),
        x=np.ascontiguousarray(covariates.values[:, wanted]),
        offset=None if offset is None else np.nan_to_num(offset.T.copy()),
        copies=np.ones(len(keep))
        if extras.freq_weights is None
        else extras.freq_weights,
        cluster=None,
        responses=names,
        columns=in_use,
        specific=np.isin(in_use, covariates.specific),
        times=np.arange(float(len(names))) if times is None else times,
        levels=encoded.levels,
        trials=None if trials is None else np.nan_to_num(trials.T.copy()),
        binary_labels=encoded.binary_labels,
        sample_weights=None if weights is None else weights[None],
        common_levels=encoded.common_levels,
        formulas=covariates.formulas,
    ).with_idle(np.isin(in_use, covariates.idle)[None])
    index = table.index[keep]
    if extras.limits is not None:
        panel, on_censoring = censored(panel, extras.limits.T, index)
        remarks += on_censoring
    row_key = None
    if as_rows is not None:
        panel, layout, row_key = group_rows(
            panel, index, extras, as_rows.by_level, as_rows.readings
        )
        group = panel.row_groups.group[layout.unit if layout.is_long else ...]
        of_groups = Layout(index, row_key.groups, group)
    elif extras.time is not None:
        panel, layout = pivot(panel, index, extras, memory_limit)
        of_groups = layout
    else:
        layout = of_groups = Layout(index, index)
        panel = replace(panel, cluster=clusters_of_rows(extras))
    if extras.sample is not None:
        panel = with_survey(panel, layout, extras.sample)
    effect_designs: list[Design] = []
    if source.effects is not None:
        kept = keep if layout.unit is None else keep[np.argsort(layout.unit)]
        effects, effect_designs = source.effects.design(panel, kept, memory_limit)
        panel = replace(panel, effects=effects)
    unit_design = None
    if source.unit_covariates is not None:
        values, unit_columns, unit_design = source.unit_covariates.in_rows(
            keep, memory_limit
        )
        _refuse_non_finite(Covariates(values[None], unit_columns, []))
        unit_x = by_unit(values, unit_columns, of_groups)[:, panel.groups.group]
        panel = replace(panel, unit_x=unit_x, unit_columns=unit_columns)
    if source.dropout is not None:
        panel = with_dropout(
            panel, layout, keep, source.dropout, extras.time, memory_limit
        )
        remarks = describe_weights(panel) + remarks
    return Dataset(
        panel.without_unused_levels(),
        layout,
        covariates.design,
        covariates.names,
        names[0] if layout.is_long else None,
        len(table) - len(keep),
        source.codes,
        unit_design,
        covariates.variables,
        remarks,
        row_key,
        source.computed,
        effect_designs=effect_designs,
    )


def _unknown_cells(extras: Extras) -> dict[str, Array]:
    """The (rows, 1 or d) responses that cannot be used, by what they lack."""
    unknown = {}
    if extras.offset is not None:
        unknown["offset or exposure"] = np.isnan(extras.offset)
    if extras.trials is not None:
        unknown["trials"] = np.isnan(extras.trials)
    return unknown


def _checked_trials(encoded: Encoded, given: Array, names: list[str]) -> Array:
    """Also make a response with no trial missing, as it says nothing."""
    y = encoded.y
    trials = given.T
    wrong = (y > trials) | (y % 1 > 0)
    if encoded.has_trials is not None:
        trials = np.where(encoded.has_trials[:, None], trials, 1)
        wrong &= encoded.has_trials[:, None]
    for name, own in zip(names, encoded.binary_labels or []):
        if own and (np.broadcast_to(trials, y.shape)[names.index(name)] > 1).any():
            raise ValueError(
                f"With trials=, the responses are numbers of successes, but {name!r} has "
                f"the labels {listing(own)}. For one trial a row, leave trials out."
            )
    if wrong.any():
        response, row = np.argwhere(wrong)[0]
        size = np.broadcast_to(trials, y.shape)[response, row]
        raise ValueError(
            "With trials=, the responses are whole numbers of successes, but "
            f"{names[response]!r} has {y[response, row]:g} out of {size:g}. For "
            "proportions, multiply by the trials and round."
        )
    y[(trials == 0) & (y == 0)] = np.nan
    return trials.T


def _amounts(source: Source, encoded: Encoded, keep: Array) -> Iterator[Amounts]:
    """The numbers in which a code for missing could hide, in the rows used."""
    names = list(source.responses.columns)
    offset = source.extras.offset
    is_open = [not source.codes.is_settled(name) for name in names]
    if encoded.levels is None:
        y = encoded.y if len(keep) == encoded.y.shape[1] else encoded.y[:, keep]
        open_names = list(np.array(names, object)[is_open])
        yield Amounts(open_names, y if all(is_open) else y[is_open], OF_RESPONSE)
    for j, levels in enumerate(encoded.levels or []):
        if is_open[j] and not levels:
            yield Amounts([names[j]], encoded.y[j, keep][None], OF_RESPONSE)
        elif is_open[j] and names[j] not in encoded.declared:
            points = scale_points(levels)
            if points.min() < 0 or np.ptp(points) >= len(points):
                codes = encoded.y[j, keep]
                values = points[codes[codes >= 0].astype(int)]
                yield Amounts([names[j]], values[None], OF_ORDINAL)
    others = (
        source.amounts if offset is None else {**source.amounts, "offset": offset.T}
    )
    coords = source.extras.coords
    # One coordinate is a time, and a gap in time is no sign of a code.
    if coords is not None and coords.shape[1] > 1:
        axes = (own for own in coords.items() if columns.is_numeric(own[1]))
        others = others | {name: columns.floats(axis) for name, axis in axes}
    for name, values in others.items():
        if not source.codes.is_settled(name):
            yield Amounts([name], values[..., keep].reshape(1, -1), OF_COVARIATE)


def _warn_of_labels(source: Source, encoded: Encoded, keep: Array) -> None:
    """Look through the ordered labels that are in use."""
    in_use = {}
    for name, codes, levels in zip(source.responses, encoded.y, encoded.levels or []):
        if any(isinstance(level, str) for level in levels):
            used = np.unique(codes[keep])
            in_use[name] = [levels[int(code)] for code in used[used >= 0]]
    warn_of_text_order(in_use)
    warn_of_non_answers(
        {
            name: levels
            for name, levels in in_use.items()
            if name not in encoded.declared and not source.codes.is_settled(name)
        }
    )


def _usable_rows(
    y: Array,
    names: pd.Index,
    incomplete: dict[str, Array],
    extras: Extras,
    missing: str,
) -> Array:
    absent = np.isnan(y)
    if not absent.shape[1]:
        raise ValueError("There are no rows to fit; check the data and subset.")
    if absent.all(axis=1).any():
        raise ValueError(
            f"The response {listing(names[absent.all(axis=1)])} is missing in every "
            "row used. Remove it, or check subset."
        )
    lacks = np.all if missing == "available" else np.any
    for argument, unknown in _unknown_cells(extras).items():
        incomplete[argument] = lacks(unknown, axis=1)
    if extras.freq_weights is not None:
        incomplete["freq_weights"] = np.isnan(extras.freq_weights)
    if missing == "raise":
        culprits = list(names[absent.any(axis=1)])
        culprits += [name for name, marks in incomplete.items() if marks.any()]
        if culprits:
            raise ValueError(
                f"{listing(culprits)} has missing values and missing='raise'. Use "
                "missing='available' or 'drop', or fill them in."
            )
    usable = ~lacks(absent, axis=0)
    for marks in incomplete.values():
        usable &= ~marks
    if extras.freq_weights is not None:
        usable &= extras.freq_weights > 0
    if not usable.any():
        empty = [name for name, marks in incomplete.items() if marks.all()]
        cause = (
            f"{listing(empty)} is wholly missing"
            if empty
            else ("each has a missing value or freq_weights of zero")
        )
        raise ValueError(f"No usable row is left: {cause}.")
    return usable


def _refuse_empty_times(time: pd.Series, keep: Array, outcome: str) -> None:
    lost = set(time.dropna()) - set(time.iloc[keep])
    crowded = [t for t in lost if str(t).strip() and (time == t).sum() > 1]
    if crowded:
        raise ValueError(
            f"{outcome!r} or a covariate is missing in every row where {time.name!r} "
            f"is {listing(crowded)}. Drop those rows or, if units have times of their own, "
            "give coords= in place of time=."
        )


def _refuse_non_finite(covariates: Covariates) -> None:
    broken = ~np.isfinite(covariates.values).all(axis=(0, 2))
    if broken.any():
        raise ValueError(
            f"The covariate {listing(np.array(covariates.names)[broken])} has infinite "
            "or undefined values. Correct them, or set them to NaN in the data to "
            "drop those rows."
        )


def _wanted_columns(covariates: Covariates, absorbs_intercept: bool) -> Array:
    wanted = np.ones(len(covariates.names), bool)
    if absorbs_intercept:
        ones = (covariates.values == 1).all(axis=(0, 2))
        wanted[np.flatnonzero(ones)[:1]] = False
    return wanted
