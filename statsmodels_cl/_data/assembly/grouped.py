"""Arrange rows of one response in their groups, and put units into clusters."""

from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from ..._checks import listing, warn
from ..._parallel import fixed_draws
from ..._typing import Array
from ...exceptions import DataWarning
from ..clock import Clock
from ..geometry.sites import GREAT_CIRCLE, check_axes
from ..groups import OneGroup, OutcomeRows, RowGroups, RowKey
from ..panel import Layout, Panel
from ..spaces import Readings
from ..tables.identifiers import find_ids, read_groups
from .alignment import Extras
from .places import new_places, read_places
from .spaces import placed_in_spaces, read_geometry


def group_rows(
    rows: Panel, index: pd.Index, extras: Extras, by_level: bool, readings: Readings
) -> tuple[Panel, Layout, RowKey]:
    """Order the rows by group and by their coordinates or, if `by_level`, their levels."""
    groups, key, clock = read_row_groups(extras, len(index), readings)
    cluster = groups.group if extras.clusters is None else clusters_of_rows(extras)
    assert cluster is not None
    if rows.n_responses > 1:
        groups = OutcomeRows(**asdict(groups))
        return replace(rows, cluster=cluster, groups=groups), Layout(index, index), key
    if not groups.has_replicates:
        cluster = 0 * cluster  # its families are independent only by the model
    order = groups.in_fitting_order(_canonical_order(rows, groups, by_level))
    panel = replace(
        rows.take(order), cluster=cluster[order], groups=groups.take(order), clock=clock
    )
    layout = Layout(index, index[order], np.argsort(order), np.zeros_like(order))
    return panel, layout, key


def read_row_groups(
    extras: Extras, n_rows: int, readings: Readings = ()
) -> tuple[RowGroups, RowKey, Clock | None]:
    """Return the rows' groups, coordinates and levels, in the order of the table."""
    group, labels = np.zeros(n_rows, int), None
    if extras.groups is not None:
        group, labels = read_groups(extras.groups)
    table = (
        pd.DataFrame(index=range(n_rows)) if extras.coords is None else extras.coords
    )
    named = {} if extras.levels is None else dict(extras.levels.items())
    levels = [read_groups(column) for column in named.values()]
    kind = OneGroup if labels is None else RowGroups
    groups = kind(
        group=group,
        coords=np.empty((n_rows, 0)),
        coord_names=[str(name) for name in table],
        is_on_sphere=extras.metric == GREAT_CIRCLE,
        levels=np.array([codes for codes, _ in levels], int).reshape(-1, n_rows),
        level_names=list(named),
    )
    clock = None
    if (placed := read_geometry(groups, extras, readings)) is None:
        check_axes(table, extras.metric)
        coords, clock = read_places(table, extras.metric, group)
        placed = replace(groups, coords=coords)
    anchors = [pd.Index(column.iloc[:1]) for _, column in table.items()]
    key = RowKey(labels, [own for _, own in levels], anchors, placed.coords[0])
    return placed, key, clock


def new_coords(panel: Panel, key: RowKey, extras: Extras, n_rows: int) -> Array:
    """Read new rows' places on the scale of the fitted ones."""
    fitted = panel.row_groups
    coords = np.empty((n_rows, fitted.n_axes))
    if fitted.geometry is not None:
        for columns, values in placed_in_spaces(fitted, key, extras):
            coords[:, columns] = values
    elif extras.coords is not None:
        found = new_places(extras.coords, key.anchors, fitted.is_on_sphere, panel.clock)
        coords = found[1:] + (key.anchor_coords - found[0])
    return coords


def placed_rows(panel: Panel, key: RowKey, extras: Extras, n_rows: int) -> RowGroups:
    """Read new rows on the scale of the fitted ones. An unseen label gets a new code."""
    fitted = panel.row_groups
    group = np.zeros(n_rows, int)
    if key.groups is not None:
        assert extras.groups is not None
        group = known_codes(extras.groups, key.groups)
    coords = new_coords(panel, key, extras, n_rows)
    named = [] if extras.levels is None else [own for _, own in extras.levels.items()]
    levels = np.array(list(map(known_codes, named, key.levels)), int).reshape(
        -1, n_rows
    )
    return replace(fitted, group=group, coords=coords, levels=levels)


def known_codes(column: pd.Series, known: pd.Index) -> Array:
    """A label that is not `known` gets a code after those that are."""
    codes, labels = read_groups(column)
    position = find_ids(labels, known)
    if (position < 0).any():
        warn(
            f"{column.name!r} = {listing(labels[position < 0], 3)} is not in the fitted "
            f"data, which have {listing(known, 3)}. Such rows are predicted as those of a "
            f"new {column.name!r}, of which nothing has been seen.",
            DataWarning,
        )
    return np.where(position < 0, len(known) + np.arange(len(labels)), position)[codes]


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
    contents += [] if rows.limits is None else list(rows.limits[0])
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
