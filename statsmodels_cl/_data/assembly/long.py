"""Spread long data, a row for each unit and time, into a panel."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._checks import check_memory, listing
from ..._numerics import NEGLIGIBLE_SHARE
from ..._typing import Array
from ..clock import Clock
from ..panel import Layout, Panel
from ..tables.dates import read_dates
from ..tables.identifiers import read_groups, read_time
from .alignment import Extras
from .grouped import read_clusters

FOR_OWN_TIMES = "If units have times of their own, give coords= in place of time="


def pivot(
    rows: Panel, index: pd.Index, extras: Extras, memory_limit: float
) -> tuple[Panel, Layout]:
    """Spread one response, a row for each unit and time, over the times."""
    if extras.groups is None or extras.time is None:
        raise ValueError(
            "Long data need groups= to name the unit, as well as time=. For one series, "
            "give the times as coords= in place of time=."
        )
    unit, units = read_groups(extras.groups)
    response, names, times = read_time(extras.time)
    check_unique_cells(unit, response, units, names, extras)
    clock = None
    if (dates := read_dates(extras.time)) is not None:
        clock = Clock.of(dates, unit)
        times = clock.days(dates.take(np.unique(response, return_index=True)[1]))
    check_memory(
        len(names) * len(units) * (len(rows.columns) + 2),
        memory_limit,
        f"A table of {len(units):,} units by {len(names):,} distinct times",
        f"{FOR_OWN_TIMES}. Else round the times to fewer values",
    )
    copies = np.zeros(len(units))
    copies[unit] = rows.copies
    varying = unit[copies[unit] != rows.copies]
    if varying.size:
        raise ValueError(
            "In long data freq_weights count units, so they must be the same in all "
            f"rows of a unit; they vary for {listing(units[varying[:1]])}."
        )
    layout = Layout(index, units, unit, response)
    shape = len(names), len(units)
    panel = replace(
        rows,
        y=spread(rows.y[0], layout, shape, np.nan),
        x=_spread_covariates(rows.x[0], layout, shape),
        offset=None if rows.offset is None else spread(rows.offset[0], layout, shape),
        trials=None if rows.trials is None else spread(rows.trials[0], layout, shape),
        limits=spread_limits(rows.limits, layout, shape),
        copies=copies,
        cluster=None
        if extras.clusters is None
        else read_clusters(extras.clusters, unit, units),
        sample_weights=_spread_weights(rows.sample_weights, layout, shape),
        common_levels=None
        if rows.common_levels is None
        else np.repeat(rows.common_levels, len(names)),
        responses=names,
        times=times,
        clock=clock,
        levels=None if rows.levels is None else rows.levels * len(names),
        binary_labels=rows.binary_labels and rows.binary_labels * len(names),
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
            "repeated rows in all). If the ids restart within each centre or the like, "
            "make them unique, as with data.groupby(['center', 'id']).ngroup(). If a unit "
            "has several rows at one time, give coords= in place of time=. Only true "
            "duplicates should be dropped or combined."
        )


def spread(
    values: Array, layout: Layout, shape: tuple[int, int], fill: float = 0.0
) -> Array:
    """Place values, rows last, at each row's response and unit."""
    spread_out = np.full((shape[0], *values.shape[:-1], shape[1]), fill)
    spread_out[layout.response, ..., layout.unit] = values.T
    return spread_out


def spread_limits(
    limits: Array | None, layout: Layout, shape: tuple[int, int]
) -> Array | None:
    if limits is None:
        return None
    sides = zip(limits[0], (-np.inf, np.inf))
    return np.stack([spread(own, layout, shape, none) for own, none in sides], axis=1)


def _spread_covariates(x: Array, layout: Layout, shape: tuple[int, int]) -> Array:
    by_unit = np.zeros((len(x), shape[1]))
    by_unit[:, layout.unit] = x
    if np.array_equal(by_unit[:, layout.unit], x):
        return by_unit[None]
    return spread(x, layout, shape)


def _spread_weights(
    weights: Array | None, layout: Layout, shape: tuple[int, int]
) -> Array | None:
    if weights is None:
        return None
    by_unit = np.zeros((1, shape[1]))
    by_unit[:, layout.unit] = weights
    if same_values(by_unit[:, layout.unit], weights).all():
        return by_unit
    return spread(weights[0], layout, shape)


def same_values(a: Array, b: Array) -> Array:
    """Equal but for rounding, in units of each row's largest value."""
    size = np.abs(np.nan_to_num(b)).max(axis=1, keepdims=True, initial=0)
    return (np.abs(a - b) <= NEGLIGIBLE_SHARE * size) | (np.isnan(a) & np.isnan(b))
