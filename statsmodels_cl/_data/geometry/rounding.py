"""Undo the rounding of coordinates, as single precision or a text file leaves it.

It would part two rows at one site, and break the ties among a grid's neighbours.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..._typing import Array

_ROUNDING = 1e-6  # of the largest coordinate; a few units in a single's last place
_EXACT = 1e-13  # likewise, in a double's
_OFF_THE_GRID = 0.01  # of a step; no site is moved further
_BY_CHANCE = 1e-3  # about the chance that two of all the sites are merged in error
_PROBES = 200  # sites at which the spacing is measured
_NEIGHBOUR = 4  # the one whose distance is the spacing; nearer ones may be repeats


def on_exact_grid(coords: Array) -> Array:
    """Make each axis whose values are equal steps apart, but for rounding, exactly so."""
    coords = coords.copy()
    steps: list[float] = []
    for axis in coords.T:
        values, place = np.unique(axis, return_inverse=True)
        size = np.abs(values).max()
        gaps = np.diff(values)
        if len(gaps) < 2:
            continue
        counts = np.r_[0, np.round(gaps / gaps.min()).cumsum()]
        measured = (values[-1] - values[0]) / counts[-1]
        error = np.abs(values[0] + counts * measured - values).max()
        allowed = min(_ROUNDING * size, _OFF_THE_GRID * measured)
        if error <= _EXACT * size:
            steps.append(measured)
        elif error <= allowed:
            # A step that another axis has, or else a round one, keeps the most ties.
            step = next(
                step
                for step in [*steps, *_roundings(measured), measured]
                if np.abs(values[0] + counts * step - values).max() <= allowed
            )
            steps.append(step)
            axis[:] = values[0] + counts[place] * step
    return coords


def _roundings(value: float) -> Iterator[float]:
    return (float(f"{value:.{digits}g}") for digits in range(1, 8))


def first_at_each_site(points: Array) -> Array:
    """Return, for each point, a point that stands for all those at its site.

    Points are at one site if they differ by rounding, and are far too near for chance.
    """
    order = np.lexsort(points.T)
    is_new = np.r_[True, np.diff(points[order], axis=0).any(axis=1)]
    firsts = order[is_new]
    site = np.empty(len(points), int)
    site[order] = is_new.cumsum() - 1
    count, n_axes = len(firsts), points.shape[1]
    if count <= _NEIGHBOUR:
        return firsts[site]
    tree = KDTree(points[firsts], balanced_tree=False, compact_nodes=False)
    probes = tree.data[:: -(-count // _PROBES)]
    spacing = np.median(tree.query(probes, [_NEIGHBOUR + 1])[0])
    # Points in a plane, or on a sphere, have two dimensions in which to miss each other.
    too_near = spacing * (_BY_CHANCE / count) ** (1 / min(n_axes, 2)) / _NEIGHBOUR
    size = np.abs(points).max()
    reach = max(min(_ROUNDING * size, too_near), min(_EXACT * size, spacing / 100))
    a, b = tree.query_pairs(reach, output_type="ndarray").T
    graph = sparse.coo_array((np.ones(len(a)), (a, b)), shape=(count, count))
    merged = connected_components(graph, directed=False)[1]
    return firsts[np.unique(merged, return_index=True)[1]][merged[site]]
