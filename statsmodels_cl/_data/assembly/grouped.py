"""Arrange rows of one response in their groups, and put units into clusters."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._parallel import fixed_draws
from ..._typing import Array
from ..geometry.order import coarse_to_fine
from ..geometry.sites import EUCLIDEAN, GREAT_CIRCLE, Sites, checked_points
from ..groups import RowGroups, RowKey
from ..panel import Layout, Panel
from ..tables import columns
from ..tables.identifiers import read_groups, read_time
from .alignment import Extras


def group_rows(
    rows: Panel, index: pd.Index, extras: Extras, by_level: bool
) -> tuple[Panel, Layout, RowKey]:
    """Order the rows by group and by their coordinates or, if `by_level`, their levels."""
    groups, key = read_row_groups(extras, len(index))
    cluster = groups.group if extras.clusters is None else clusters_of_rows(extras)
    assert cluster is not None
    order = _canonical_order(rows, groups, by_level)
    if groups.n_axes > 1 and not groups.are_replicates:
        order = order[coarse_to_fine(groups.places.points[order])]
    panel = replace(rows.take(order), cluster=cluster[order], groups=groups.take(order))
    layout = Layout(index, index[order], np.argsort(order), np.zeros_like(order))
    return panel, layout, key


def read_row_groups(extras: Extras, n_rows: int) -> tuple[RowGroups, RowKey]:
    """Return the rows' groups, coordinates and levels, in the order of the table."""
    group, labels = np.zeros(n_rows, int), None
    if extras.groups is not None:
        group, labels = read_groups(extras.groups)
    table = (
        pd.DataFrame(index=range(n_rows)) if extras.coords is None else extras.coords
    )
    coords = _read_coords(table, extras.metric)
    named = {} if extras.levels is None else dict(extras.levels.items())
    levels = [read_groups(column) for column in named.values()]
    groups = RowGroups(
        group=group,
        coords=coords,
        coord_names=[str(name) for name in table],
        is_on_sphere=extras.metric == GREAT_CIRCLE,
        levels=np.array([codes for codes, _ in levels], int).reshape(-1, n_rows),
        level_names=list(named),
        are_replicates=extras.groups is not None,
    )
    anchors = [pd.Index(column.iloc[:1]) for _, column in table.items()]
    return groups, RowKey(labels, [own for _, own in levels], anchors, coords[0])


def placed_rows(
    fitted: RowGroups, key: RowKey, extras: Extras, n_rows: int
) -> RowGroups:
    """Read new rows on the scale of the fitted ones. An unseen label gets a new code."""

    def coded(column: pd.Series, known: pd.Index) -> Array:
        codes, labels = read_groups(column)
        position = known.get_indexer(labels)
        return np.where(position < 0, len(known) + np.arange(len(labels)), position)[
            codes
        ]

    group = np.zeros(n_rows, int)
    if key.groups is not None:
        assert extras.groups is not None
        group = coded(extras.groups, key.groups)
    coords = np.empty((n_rows, 0))
    if extras.coords is not None:
        metric = GREAT_CIRCLE if fitted.is_on_sphere else EUCLIDEAN
        pairs = zip(extras.coords.items(), key.anchors)
        table = pd.DataFrame(
            {name: _after(anchor, own) for (name, own), anchor in pairs}
        )
        coords = _read_coords(table, metric)
        coords = coords[1:] + (key.anchor_coords - coords[0])
    named = [] if extras.levels is None else [own for _, own in extras.levels.items()]
    levels = np.array(list(map(coded, named, key.levels)), int).reshape(-1, n_rows)
    return replace(fitted, group=group, coords=coords, levels=levels)


def _after(anchor: pd.Index, column: pd.Series) -> pd.Series:
    """Put a fitted value before the new ones, so that both are read on one scale."""
    _refuse_rows(column, columns.is_missing(column), "missing")
    if isinstance(anchor, pd.CategoricalIndex) and anchor.ordered:
        is_unknown = ~column.isin(anchor.categories).to_numpy()
        _refuse_rows(column, is_unknown, "not among the fitted categories")
        return pd.Series(pd.Categorical([*anchor, *column], dtype=anchor.dtype))
    return pd.concat([pd.Series(anchor), column], ignore_index=True)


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
    if not table.shape[1]:
        return np.empty(table.shape)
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
