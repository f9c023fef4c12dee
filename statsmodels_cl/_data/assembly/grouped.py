"""Arrange rows of one response in their groups, and put units into clusters."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._parallel import fixed_draws
from ..._typing import Array
from ..geometry.sites import EUCLIDEAN, GREAT_CIRCLE, Sites, checked_points
from ..groups import RowGroups
from ..panel import Layout, Panel
from ..tables import columns
from ..tables.identifiers import read_groups, read_time
from .alignment import Extras


def group_rows(
    rows: Panel, index: pd.Index, extras: Extras, by_level: bool
) -> tuple[Panel, Layout]:
    """Order the rows by group and by their coordinates or, if `by_level`, their levels."""
    assert extras.groups is not None
    groups = read_row_groups(read_groups(extras.groups)[0], extras)
    cluster = clusters_of_rows(extras)
    assert cluster is not None
    order = _canonical_order(rows, groups, by_level)
    panel = replace(rows.take(order), cluster=cluster[order], groups=groups.take(order))
    return panel, Layout(index, index[order], np.argsort(order), np.zeros_like(order))


def read_row_groups(group: Array, extras: Extras) -> RowGroups:
    """Return the rows' coordinates and levels, in the order of the table."""
    coords = np.empty((len(group), 0))
    names: list[str] = []
    if extras.coords is not None:
        coords = _read_coords(extras.coords, extras.metric)
        names = [str(name) for name in extras.coords]
    levels = {} if extras.levels is None else dict(extras.levels.items())
    codes = np.array([read_groups(column)[0] for column in levels.values()], int)
    return RowGroups(
        group=group,
        coords=coords,
        coord_names=names,
        is_on_sphere=extras.metric == GREAT_CIRCLE,
        levels=codes.reshape(len(levels), len(group)),
        level_names=list(levels),
    )


def clusters_of_rows(extras: Extras) -> Array | None:
    """Return each row's code in the higher of groups= and clusters=, if either is given."""
    if extras.groups is None:
        return None if extras.clusters is None else read_groups(extras.clusters)[0]
    group, labels = read_groups(extras.groups)
    if extras.clusters is None:
        return group
    return read_clusters(extras.clusters, group, labels)[group]


def read_clusters(clusters: pd.Series, unit: Array, units: pd.Index) -> Array:
    """Return each unit's cluster, given each row's cluster and unit."""
    of_row = read_groups(clusters)[0]
    of_unit = np.zeros(len(units), int)
    of_unit[unit] = of_row
    split = unit[of_unit[unit] != of_row]
    if split.size:
        raise ValueError(
            f"{units.name!r} = {listing(units[split[:1]])} has rows in more than one "
            f"{clusters.name!r}, but clusters= must hold whole groups. If the ids restart "
            "in each cluster, make them unique, as with "
            f"data.groupby([{clusters.name!r}, {units.name!r}]).ngroup()."
        )
    return of_unit


def _canonical_order(rows: Panel, groups: RowGroups, by_level: bool) -> Array:
    """Return an order that does not depend on the table's, nor follow the responses.

    Sorting by everything that a row holds removes the table's order. That would put
    alike responses side by side, so fixed random draws then shuffle each group.
    """
    optional = rows.offset, rows.trials, rows.sample_weights
    contents = [*rows.x[0], *(values[0] for values in optional if values is not None)]
    places = groups.coords.T[::-1]
    by_contents = np.lexsort(
        [*contents, *groups.levels, *places, *rows.y, groups.group]
    )
    rng = fixed_draws()
    draws = np.empty(rows.n_rows)
    draws[by_contents] = rng.random(rows.n_rows)
    # Levels with adjacent ids may be alike, so those are shuffled too, the coarsest last.
    levels = map(groups.level_codes, range(len(groups.levels) if by_level else 0))
    of_levels = [
        rng.random(codes.max() + 1)[codes]
        for codes in sorted(levels, key=np.max, reverse=True)
    ]
    return np.lexsort([draws, *of_levels, *places, groups.group])


def _read_coords(table: pd.DataFrame, metric: str | None) -> Array:
    values = np.column_stack([_read_axis(column) for _, column in table.items()])
    sites = Sites(values, [], [str(name) for name in table], metric or EUCLIDEAN)
    sites = checked_points(sites, metric)
    return sites.degrees().T if metric == GREAT_CIRCLE else values


def _read_axis(column: pd.Series) -> Array:
    """Return numbers as they are, dates in days, and an ordered categorical in steps."""
    _refuse_rows(column, columns.is_missing(column), "missing")
    if column.dtype.kind in "mM":
        return np.array((column - column.min()) / pd.Timedelta(days=1), float)
    if columns.is_numeric(column):
        values = columns.floats(column)
        _refuse_rows(column, np.isinf(values), "infinite")
        return values
    codes, names, times = read_time(column)
    if times is None:
        raise ValueError(
            f"The coordinate {column.name!r} has labels, such as {listing(names, 3)}, that "
            "are not finite numbers. Make it numeric, dates or an ordered categorical."
        )
    return times[codes]


def _refuse_rows(column: pd.Series, marks: Array, fault: str) -> None:
    if marks.any():
        raise ValueError(
            f"The coordinate {column.name!r} is {fault} in the row "
            f"{listing(column.index[marks], 3)}, which has data. Correct it, or drop the row."
        )
