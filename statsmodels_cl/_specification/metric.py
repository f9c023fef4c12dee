"""Settle the metric in which neighbours are found, from a rough fit of the correlation.

A day is no distance, and a stretched axis is not the one in the table. So each space is
scaled by how fast the correlation falls in it. That only chooses the terms, and any choice
gives valid estimates. A poor one gives less precise estimates.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from .._data.assembly.assemble import Dataset
from .._data.groups import RowGroups
from .._data.runs import evenly_spaced
from .._data.spaces import Space
from .._families.base import Distribution
from .._kernels import Kernel
from .._parameters.base import Parameters
from .._terms.pairs import Pairs
from .._terms.rows import margins_of_rows
from .._typing import Array

_PROBES = 500  # rows, whose neighbours stand for all
_NEIGHBORS = 20  # that are looked at
_ROUNDS = 2  # of a rough fit; the first is on neighbours that may be poor
# Every direction keeps at least this share of the neighbours. Where one has far the higher
# correlations, the other's range would else rest on nothing.
_LEAST_SHARE = 0.25
_MOST_HALVINGS = 30
_CORRELATIONS = 1e-3, 1 - 1e-6  # between which one tells how fast they fall
_LARGEST = 0.999


def with_metric(
    dataset: Dataset, family: Distribution, neighbors: int | None
) -> Dataset:
    panel = dataset.panel
    geometry = panel.groups.geometry
    if geometry is None or family.kernel is None:
        return dataset
    by_axis = _columns_by_axis(panel.row_groups, family.kernel)
    has_directions = any(own.anisotropy for p in family.kernel._readings for own in p)
    if len(geometry.searched) < 2 and not has_directions:
        return dataset
    # The order so far followed the table's units, and would break ties by those.
    groups = panel.row_groups
    dataset = dataset.in_order(np.lexsort([*groups.coords.T[::-1], groups.group]))
    panel = dataset.panel
    scores = family.normal_scores(panel, margins_of_rows(panel))
    # Levels and relations take their turns, and the rest of the neighbours go by place.
    count = -(-(neighbors or _NEIGHBORS) // (1 + len(panel.row_groups.ties)))
    stretches = [
        own.stretch / _first_units(own, panel.row_groups, own in by_axis)
        for own in geometry.searched
    ]
    groups = _balanced(panel.row_groups, stretches, by_axis, count)
    for _ in range(_ROUNDS):
        pairs = Pairs.of_rows(panel, *_near_pairs(groups, _NEIGHBORS))
        if not len(pairs.a):
            return dataset  # the terms will say that there are no pairs
        kernel = family.kernel._bound(Parameters(), pairs, _LARGEST)
        params = kernel._start(pairs, scores)
        stretches = [_stretch(own, kernel, params, pairs) for own in geometry.searched]
        groups = _balanced(groups, stretches, by_axis, count)
    order = groups.in_fitting_order(np.arange(panel.n_rows))
    return replace(dataset, panel=replace(panel, groups=groups)).in_order(order)


def _columns_by_axis(groups: RowGroups, kernel: Kernel) -> list[Space]:
    """The spaces in which each column is a direction by itself."""
    readings = (own._reading for own in kernel._leaves)
    return [groups.space_of(own.on) for own in readings if own.anisotropy == "axes"]


def _first_units(space: Space, groups: RowGroups, is_by_axis: bool) -> Array | float:
    """Before any fit, a step to the next site counts alike in every space."""
    if not is_by_axis:
        return space.spacing
    spreads = groups.coords[:, space.columns].std(axis=0)
    return np.where(spreads > 0, spreads, 1) / len(groups.group) ** (1 / len(spreads))


def _near_pairs(groups: RowGroups, count: int) -> tuple[Array, Array]:
    rows = evenly_spaced(len(groups.group), _PROBES)
    found = groups.search.nearest_others(groups.group, rows, count)
    return np.repeat(rows, found.shape[1])[found.ravel() >= 0], found[found >= 0]


def _stretch(space: Space, kernel: Kernel, params: Array, pairs: Pairs) -> Array:
    """Distances in it become minus the logarithm of the correlation, on average over its parts."""
    groups = pairs.panel.row_groups
    points = space.points(groups.coords)
    offsets = points[pairs.a] - points[pairs.b]
    forms = []
    for part in _parts_in(space, kernel, groups):
        shape = part._stretch(params)
        shape = np.eye(points.shape[1]) if shape is None else shape
        distances = np.linalg.norm(offsets @ shape, axis=1)
        if distances.any():
            share = max(1 - part._nugget(params), _CORRELATIONS[0])
            rho = np.abs(part._at(params, pairs)[0]) / share
            falls = -np.log(rho.clip(*_CORRELATIONS))
            rate = np.median(falls[distances > 0] / distances[distances > 0])
            forms.append(rate**2 * shape @ shape.T)
    return (
        linalg.cholesky(np.mean(forms, axis=0), lower=True) if forms else space.stretch
    )


def _parts_in(space: Space, kernel: Kernel, groups: RowGroups) -> Iterator[Kernel]:
    for part in kernel._leaves:
        reading = part._reading
        if reading.reads_coords:
            if groups.space_of(reading.on) is space:
                yield part
        elif reading.relation is not None and reading.relation is space.relation:
            yield part


def _balanced(
    groups: RowGroups, stretches: list[Array], by_axis: list[Space], count: int
) -> RowGroups:
    """Shrink each direction in which too few neighbours differ, until enough do."""
    geometry = groups.geometry
    assert geometry is not None
    is_split = [
        any(own.columns == space.columns for own in by_axis)
        for space in geometry.searched
    ]
    stretches = [own.copy() for own in stretches]
    for _ in range(_MOST_HALVINGS):
        groups = replace(groups, geometry=geometry.stretched(stretches))
        a, b = _near_pairs(groups, count)
        lacking = []
        for space, stretch, has_axes in zip(geometry.searched, stretches, is_split):
            differs = (
                groups.coords[a][:, space.columns] != groups.coords[b][:, space.columns]
            )
            shares = differs.sum(axis=0) if has_axes else differs.any(axis=1).sum()
            is_rare = np.broadcast_to(shares < _LEAST_SHARE * len(a), len(stretch))
            stretch[is_rare] /= 2
            lacking += list(is_rare)
        if all(lacking) or not any(lacking):
            break
    return groups
