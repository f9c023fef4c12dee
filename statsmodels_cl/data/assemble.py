"""Choose the usable rows of a table and arrange them as a panel."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_memory, check_option, listing
from .._typing import Array
from .alignment import Extras, read_groups, read_time
from .design import Design
from .panel import Layout, Panel

Encoder = Callable[[pd.DataFrame], tuple[Array, list[list[Any]] | None]]


@dataclass(frozen=True)
class Covariates:
    """A design matrix for the rows that were kept."""

    values: Array  # (1 or d, k, rows)
    names: list[str]
    specific: list[str]
    design: Design | None = None


@dataclass(frozen=True)
class Source:
    """The user's input, read but not yet reduced to usable rows."""

    responses: pd.DataFrame
    extras: Extras
    incomplete: dict[str, Array]  # missing values of each covariate
    covariates: Callable[[Array], Covariates]  # builds the design for given rows
    rows: Array  # positions that `subset` keeps
    wide_times: Any = None


@dataclass(frozen=True)
class Dataset:
    """A panel, with what is needed to report on it and to read new data."""

    panel: Panel
    layout: Layout
    design: Design | None
    input_columns: list[str]  # the design's columns before any were dropped
    outcome: str | None  # name of the response column of long data
    n_dropped: int


def assemble(
    source: Source,
    encode: Encoder,
    missing: str,
    absorbs_intercept: bool,
    memory_limit: float,
) -> Dataset:
    check_option("missing", missing, ("available", "drop", "raise"))
    table, extras = source.responses, source.extras.take(source.rows)
    if not np.array_equal(source.rows, np.arange(len(table))):
        table = table.iloc[source.rows]
    y, levels = encode(table)
    incomplete = {name: marks[source.rows] for name, marks in source.incomplete.items()}
    keep = np.flatnonzero(_usable_rows(y, table.columns, incomplete, extras, missing))
    covariates = source.covariates(source.rows[keep])
    _refuse_non_finite(covariates)
    names = list(table.columns)
    if extras.offset is not None:
        y[np.broadcast_to(np.isnan(extras.offset.T), y.shape)] = np.nan
    if extras.time is not None:
        _refuse_empty_times(extras.time, keep, table.columns[0])
    extras = extras.take(keep)
    wanted = _wanted_columns(covariates, absorbs_intercept)
    columns = [name for name, kept in zip(covariates.names, wanted) if kept]
    offset = extras.offset
    panel = Panel(
        y=y if len(keep) == y.shape[1] else np.ascontiguousarray(y[:, keep]),
        x=np.ascontiguousarray(covariates.values[:, wanted]),
        offset=None if offset is None else np.nan_to_num(offset.T.copy()),
        freq=np.ones(len(keep)) if extras.freq_weights is None else extras.freq_weights,
        cluster=None,
        responses=names,
        columns=columns,
        specific=np.isin(columns, covariates.specific),
        times=_wide_times(source.wide_times, len(names)),
        levels=levels,
    )
    index = table.index[keep]
    if extras.time is not None:
        panel, layout = _pivot(panel, index, extras, memory_limit)
    else:
        layout = Layout(index, index)
        if extras.groups is not None:
            panel = replace(panel, cluster=read_groups(extras.groups)[0])
    return Dataset(
        panel.without_unused_levels(),
        layout,
        covariates.design,
        covariates.names,
        names[0] if layout.is_long else None,
        len(table) - len(keep),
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
    if extras.offset is not None:
        unknown = np.isnan(extras.offset)
        incomplete["offset or exposure"] = (
            np.all(unknown, axis=1)
            if missing == "available"
            else np.any(unknown, axis=1)
        )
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
    usable = ~(
        np.all(absent, axis=0) if missing == "available" else np.any(absent, axis=0)
    )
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
            f"is {listing(crowded)}. Drop those rows."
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


def _wide_times(times: Any, n_responses: int) -> Array:
    if times is None:
        return np.arange(float(n_responses))
    values = np.asarray(times)
    if (
        values.shape != (n_responses,)
        or values.dtype.kind not in "iuf"
        or not np.isfinite(values).all()
        or len(np.unique(values)) < n_responses
    ):
        raise ValueError(
            f"With {n_responses} response columns, time must be {n_responses} distinct "
            "numbers. For long data, put one response on the left side."
        )
    return values.astype(float)


def _pivot(
    rows: Panel, index: pd.Index, extras: Extras, memory_limit: float
) -> tuple[Panel, Layout]:
    """Spread one response, a row for each unit and time, over the times."""
    if extras.groups is None or extras.time is None:
        raise ValueError("Long data need groups= to name the unit, as well as time=.")
    unit, units = read_groups(extras.groups)
    response, names, times = read_time(extras.time)
    check_unique_cells(unit, response, units, names, extras)
    check_memory(
        len(names) * len(units) * (len(rows.columns) + 2),
        memory_limit,
        f"A table of {len(units):,} units by {len(names):,} distinct times",
        "Round the times to fewer values",
    )
    freq = np.zeros(len(units))
    freq[unit] = rows.freq
    if not np.array_equal(freq[unit], rows.freq):
        raise ValueError(
            "In long data freq_weights count units, so they must be the same in all "
            f"rows of a unit; they vary for {listing(units[unit[freq[unit] != rows.freq]][:1])}."
        )
    layout = Layout(index, units, unit, response)
    shape = len(names), len(units)
    panel = replace(
        rows,
        y=spread(rows.y[0], layout, shape, np.nan),
        x=_spread_covariates(rows.x[0], layout, shape),
        offset=None if rows.offset is None else spread(rows.offset[0], layout, shape),
        freq=freq,
        responses=names,
        times=times,
        levels=None if rows.levels is None else rows.levels * len(names),
    )
    return panel, layout


def check_unique_cells(
    unit: Array, response: Array, units: pd.Index, names: list[str], extras: Extras
) -> None:
    repeated = np.flatnonzero(pd.Index(unit * len(names) + response).duplicated())
    if repeated.size and extras.groups is not None and extras.time is not None:
        row = repeated[0]
        raise ValueError(
            f"{extras.groups.name!r} = {listing(units[[unit[row]]])} has more than one "
            f"row with {extras.time.name!r} = {names[response[row]]} ({repeated.size} "
            "repeated rows in all). Drop or combine the duplicates."
        )


def spread(
    values: Array, layout: Layout, shape: tuple[int, int], fill: float = 0.0
) -> Array:
    """Place values, rows last, at each row's response and unit."""
    spread_out = np.full((shape[0], *values.shape[:-1], shape[1]), fill)
    spread_out[layout.response, ..., layout.unit] = values.T
    return spread_out


def _spread_covariates(x: Array, layout: Layout, shape: tuple[int, int]) -> Array:
    by_unit = np.zeros((len(x), shape[1]))
    by_unit[:, layout.unit] = x
    if np.array_equal(by_unit[:, layout.unit], x):
        return by_unit[None]
    return spread(x, layout, shape)
