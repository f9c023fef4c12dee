"""Read the rows' places for a kernel whose parts each measure their own distance."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listing, warn
from ..._typing import Array
from ...exceptions import DataWarning
from ..distances import Euclidean
from ..geometry.lags import distinct_lags
from ..geometry.sites import GREAT_CIRCLE, check_axes, in_order_of_degrees
from ..groups import RowGroups, RowKey
from ..relations import Relation
from ..spaces import Geometry, Reading, Readings, Space
from .alignment import Extras
from .places import new_places, read_places

_MOST_GAPS = 100  # that are kept, to tell whether times are evenly spaced


def _parts(readings: Readings) -> list[Reading]:
    return [own for product in readings for own in product]


def columns_read(readings: Readings) -> dict[str, Any]:
    """The arguments of `read_extras` that a kernel decides."""
    parts = _parts(readings)
    return {
        "levels": list(dict.fromkeys(name for own in parts for name in own.levels)),
        "ids": list(dict.fromkeys(own.relation.name for own in parts if own.relation)),
        "metric": next((own.metric for own in parts if own.metric), None),
    }


def _by_columns(names: list[str], readings: Readings) -> list[list[Reading]]:
    """Sort the parts by the columns that they read, with `on` filled in."""
    by_columns: dict[frozenset[str], list[Reading]] = {}
    for own in _parts(readings):
        if not own.reads_coords:
            continue
        on = own.on or tuple(names)
        if not on or (absent := [name for name in on if name not in names]):
            raise ValueError(
                f"on= names {listing(absent)}, but coords= has only {listing(names)}."
                if names
                else "Part of the correlation needs the rows' times or places. Give the "
                "model coords=."
            )
        by_columns.setdefault(frozenset(on), []).append(replace(own, on=on))
    if unread := [name for name in names if not any(name in on for on in by_columns)]:
        raise ValueError(
            f"No part of the correlation reads the coordinate {listing(unread)}. Name it in "
            "a part's on=, or leave it out of coords=."
        )
    for read, parts in by_columns.items():
        if len({own.metric == GREAT_CIRCLE for own in parts}) > 1:
            raise ValueError(
                f"Only some of the parts that read {listing(sorted(read))} have "
                "metric='great-circle'. Give it to all of them."
            )
    return list(by_columns.values())


def read_geometry(
    rows: RowGroups, extras: Extras, readings: Readings
) -> RowGroups | None:
    """Give rows that have only groups and levels their places; None if one distance will do."""
    parts = _parts(readings)
    relations = list(dict.fromkeys(own.relation for own in parts if own.relation))
    # A formula's random effects have levels too, which a correlation in time lies within.
    is_serial = rows.has_replicates and len(rows.coord_names) == 1 and not relations
    levels = [
        level
        for level, name in enumerate(rows.level_names)
        if rows.varies_within(level)
        and (not is_serial or any(name in own.levels for own in parts))
    ]
    if not (relations or any(own.reads_coords for own in parts)) and len(parts) < 2:
        return None
    is_plain = len(parts) < 2 and not any(own.on or own.anisotropy for own in parts)
    if is_plain and not (relations or levels):
        return None
    by_columns = _by_columns(rows.coord_names, readings)
    is_one_distance = len(by_columns) == 1 and not any(own.anisotropy for own in parts)
    if not relations and (not by_columns or (is_one_distance and not levels)):
        return None
    n_named = len(rows.coord_names)
    coords = np.empty((len(rows.group), n_named + len(relations)))
    spaces = [_located(coords, rows, extras.coords, own) for own in by_columns]
    for column, relation in enumerate(relations, n_named):
        assert extras.ids is not None
        coords[:, column] = relation.positions(extras.ids[relation.name])
        space = Space(
            [column], False, False, None, relation, 1.0, np.empty(0), np.eye(0)
        )
        spaces.append(replace(space, stretch=np.eye(space.points(coords[:1]).shape[1])))
        if rows.has_replicates:
            _check_whole_families(relation, coords[:, column].astype(int), rows.group)
    are_all_tied = all(any(own.relation or own.levels for own in p) for p in readings)
    geometry = Geometry(spaces, levels, are_all_tied and not rows.has_replicates)
    return replace(
        rows, coords=coords, is_on_sphere=False, geometry=geometry
    ).in_blocks()


def _located(
    coords: Array, rows: RowGroups, table: pd.DataFrame, parts: list[Reading]
) -> Space:
    """Fill in the columns that these parts read."""
    first = next((own for own in parts if own.anisotropy), parts[0])
    metric = next((own.metric for own in parts if own.metric), None)
    assert first.on is not None
    names = list(first.on)
    check_axes(table[names], metric)
    values, clock = read_places(table[names], metric, rows.group)
    is_on_sphere = metric == GREAT_CIRCLE
    in_order = in_order_of_degrees(names) if is_on_sphere else names
    columns = [rows.coord_names.index(name) for name in in_order]
    coords[:, columns] = values
    is_time = any(own.is_time for own in parts)
    if is_time and clock is not None and clock.step not in (None, 1):
        clock = replace(clock, lags_in_steps=True)
    sites = np.unique(np.c_[rows.group, values], axis=0)
    gaps = np.diff(sites[:, 1])[np.diff(sites[:, 0]) == 0][
        : None if len(names) == 1 else 0
    ]
    space = Space(
        columns,
        is_on_sphere,
        is_time=len(names) == 1 and (is_time or clock is not None),
        clock=clock,
        relation=None,
        spacing=1.0,
        gaps=distinct_lags(gaps)[:_MOST_GAPS],
        stretch=np.eye(3 if is_on_sphere else len(names)),
    )
    return replace(space, spacing=_spacing(space, sites))


def _spacing(space: Space, sites: Array) -> float:
    """The median distance to the next site; 1 if no group has two. Column 0 has the group."""
    own = replace(space, columns=list(range(1, sites.shape[1])))
    places = Euclidean(own.points(sites))
    counts = places.count_nearest(sites[:, 0], 1, None).clip(max=1)
    a, b, _ = places.nearest_pairs(sites[:, 0], counts)
    return float(np.median(own.between(sites, a, b))) if len(a) else 1.0


def _check_whole_families(relation: Relation, codes: Array, group: Array) -> None:
    """Point out related labels that no group has together."""
    present = pd.DataFrame({"label": codes, "group": group}).drop_duplicates()
    entries = relation.matrix.tocoo()
    is_seen = np.isin(entries.row, codes) & np.isin(entries.col, codes)
    is_wanted = is_seen & (entries.row < entries.col)
    a, b = entries.row[is_wanted], entries.col[is_wanted]
    homes = present.groupby("label")["group"].min()
    if present["label"].is_unique and (apart := homes[a].to_numpy() != homes[b]).any():
        pair = relation.labels[[a[apart][0], b[apart][0]]]
        warn(
            f"{relation.name!r} = {listing(pair)} are "
            f"{'neighbours' if relation.is_graph else 'related'} but lie in different "
            f"groups, as do {apart.sum():,} pairs in all. Groups are taken to be independent, "
            "so these ties are not used. To use them, leave groups= out.",
            DataWarning,
        )


def placed_in_spaces(
    fitted: RowGroups, key: RowKey, extras: Extras
) -> Iterator[tuple[list[int], Array]]:
    """Yield each space's columns with the new rows' values, on the scale of the fitted rows."""
    assert fitted.geometry is not None
    for space in fitted.geometry.spaces:
        if space.relation is not None:
            assert extras.ids is not None
            relation = replace(space.relation, is_bare=False)
            yield space.columns, relation.positions(extras.ids[relation.name])[:, None]
            continue
        assert extras.coords is not None
        found = new_places(
            extras.coords.iloc[:, space.columns],
            [key.anchors[column] for column in space.columns],
            space.is_on_sphere,
            space.clock,
        )
        yield space.columns, found[1:] + (key.anchor_coords[space.columns] - found[0])
