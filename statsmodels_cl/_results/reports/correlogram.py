"""The empirical and the fitted correlation of one series or field, by distance."""

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.spatial import KDTree

from ..._data.distances import SLACK
from ..._data.groups import evenly_spaced
from ..._fitting.record import FitRecord
from ..._latent import NORMAL
from ..._pairs import pair_density
from ..._typing import Array

_BANDS = 20
_MOST_PAIRS = 200_000
_MOST_NEIGHBOURS = 2**14
_PROBES = 100  # rows from which to see how far the correlation reaches
_FADED = 0.1  # of the nearest neighbour's correlation
_FEWEST_PAIRS = 10  # in a band
_LARGEST = 0.999


def correlogram(record: FitRecord) -> pd.DataFrame:
    """Return a row for each band of distance, out to where the correlation has faded.

    The empirical value maximises the band's pair likelihood at the fitted margins. So it is
    on the latent scale, as the fitted one is.
    """
    likelihood = record.problem.on_data.unrestricted
    panel = likelihood.panel
    a, b, reach = _pairs(record)
    distance = panel.row_groups.places.between(a, b)
    bands = np.ceil(_BANDS * distance / reach - SLACK)
    fitted = likelihood.kernel._of_rows(record.params, panel, a, b)
    (low,), (high,) = likelihood.latent_ranges(record.params)
    rows = {}
    for band in np.unique(bands[bands <= _BANDS]):
        own = bands == band
        if own.sum() >= _FEWEST_PAIRS:
            empirical = _most_likely(low, high, a[own], b[own])
            rows[distance[own].mean()] = empirical, fitted[own].mean()
    name = "lag" if panel.row_groups.n_axes == 1 else "distance"
    table = pd.DataFrame.from_dict(rows, "index", columns=["empirical", "fitted"])
    return table.rename_axis(name)


def _pairs(record: FitRecord) -> tuple[Array, Array, float]:
    """Return pairs of rows, and the distance up to which they are typical."""
    problem = record.problem
    panel = problem.panel
    places = panel.row_groups.places
    tree = KDTree(places.points)

    probes = evenly_spaced(panel.n_rows, _PROBES)

    def neighbours(rank: int) -> Array:
        return tree.query(places.points[probes], [rank + 1])[1][:, 0]

    def correlation(rank: int) -> float:
        kernel = problem.likelihood.kernel
        rho = kernel._of_rows(record.params, panel, probes, neighbours(rank))
        return float(np.median(np.abs(rho)))

    most = min(max(panel.n_rows // 2, 1), _MOST_NEIGHBOURS)
    count = _BANDS
    while count < most and correlation(count) > _FADED * correlation(1):
        count *= 2
    count = min(2 * count, most)
    rows = evenly_spaced(panel.n_rows, _MOST_PAIRS // count)
    b = tree.query(places.points[rows], count + 1)[1].ravel()
    a = np.repeat(rows, count + 1)
    reach = float(np.median(places.between(probes, neighbours(count)))) or 1.0
    return a[a != b], b[a != b], reach


def _most_likely(low: Array, high: Array, a: Array, b: Array) -> float:
    """The correlation of the rows a and b, whose latent values lie within these limits."""
    is_point = bool((low == high).all())
    density = pair_density({"point" if is_point else "interval"}, NORMAL)
    limits = {"point": low} if is_point else {"low": low, "high": high}
    first, second = (
        {name: own[None, rows] for name, own in limits.items()} for rows in (a, b)
    )

    def loss(rho: float) -> float:
        return -float(density.log_value(first, second, np.array([[rho]])).sum())

    found = optimize.minimize_scalar(
        loss, bounds=(-_LARGEST, _LARGEST), method="bounded"
    )
    return float(found.x)
