"""The empirical and the fitted correlation of one series or field, by distance."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.spatial import KDTree

from ..._data.distances import SLACK
from ..._data.groups import RowGroups
from ..._data.runs import evenly_spaced
from ..._data.spaces import Space
from ..._fitting.record import FitRecord
from ..._kernels import Kernel
from ..._latent import NORMAL
from ..._likelihood.latent import LatentLikelihood
from ..._likelihood.latent_normal import LatentNormal
from ..._pairs import pair_density
from ..._terms.pairs import Pairs
from ..._typing import Array

_BANDS = 20
_MOST_PAIRS = 200_000
_MOST_NEIGHBOURS = 2**14
_PROBES = 100  # rows from which to see how far the correlation reaches
_FADED = 0.1  # of the nearest neighbour's correlation
_FEWEST_PAIRS = 10  # in a band
_LARGEST = 0.999
_HELD = 30  # the other spaces are stretched so much more, so that pairs hardly differ in them
_TYPICAL_SHARE = 0.9  # of such pairs; the farthest are too few
_MOST_RELATIVES = 100  # of a row
_IN_DIRECTION = np.cos(np.pi / 8)


def correlograms(record: FitRecord) -> list[pd.DataFrame]:
    """Return a table for each space, with a row for each band of distance in it.

    The empirical value maximises the band's pair likelihood at the fitted margins. So it is
    on the latent scale, as the fitted one is. A sum adds a column for each part. Under
    anisotropy, the index has the direction too.
    """
    likelihood = record.problem.on_data.unrestricted
    assert isinstance(likelihood, LatentLikelihood)
    latent = likelihood.latent(record.params)
    low, high = np.vstack(likelihood.latent_ranges(record.params)) / latent.deviations
    views = _Views(latent, low, high)
    groups = likelihood.panel.row_groups
    if groups.geometry is not None:
        return list(map(views.of_space, groups.geometry.spaces))
    a, b, far = views.near_pairs(groups.places.points)
    reach = float(np.median(groups.places.between(views.probes, far)))
    table = views.table(a, b, groups.places.between(a, b), reach)
    return [table.rename_axis("lag" if groups.is_in_time else "distance")]


@dataclass(frozen=True, eq=False)
class _Views:
    latent: LatentNormal
    low: Array  # the limits of each row's latent value
    high: Array

    @property
    def _groups(self) -> RowGroups:
        return self.latent.panel.row_groups

    @cached_property
    def probes(self) -> Array:
        return evenly_spaced(len(self.low), _PROBES)

    def near_pairs(self, points: Array) -> tuple[Array, Array, Array]:
        """Pair rows out to where the correlation has faded, and add each probe's farthest."""
        tree = KDTree(points)

        def neighbours(rank: int) -> Array:
            return tree.query(points[self.probes], [rank + 1])[1][:, 0]

        def correlation(rank: int) -> float:
            return float(
                np.median(np.abs(self.latent.between(self.probes, neighbours(rank))))
            )

        most = min(max(len(points) // 2, 1), _MOST_NEIGHBOURS)
        count = _BANDS
        while count < most and correlation(count) > _FADED * correlation(1):
            count *= 2
        count = min(2 * count, most)
        rows = evenly_spaced(len(points), _MOST_PAIRS // count)
        b = tree.query(points[rows], count + 1)[1].ravel()
        a = np.repeat(rows, count + 1)
        return a[a != b], b[a != b], neighbours(count)

    def of_space(self, space: Space) -> pd.DataFrame:
        groups = self._groups
        a, b = self._pairs_in(space)
        distance = space.between(groups.coords, a, b)
        a, b, distance = (own[np.isfinite(distance)] for own in (a, b, distance))
        reach = (
            float(np.quantile(distance, _TYPICAL_SHARE, method="higher"))
            if len(a)
            else 1.0
        )
        noun = "lag" if space.is_time else "distance"
        if space.relation is not None:
            noun = "borders crossed" if space.relation.is_graph else "degree of kinship"
        name = f"{noun} in {' and '.join(groups.names_of(space))}"
        by_direction = {
            label: self.table(a[own], b[own], distance[own], reach)
            for label, own in self._directions(space, a, b)
        }
        if by_direction:
            return pd.concat(by_direction, names=["direction", name])
        return self.table(a, b, distance, reach).rename_axis(name)

    def _pairs_in(self, space: Space) -> tuple[Array, Array]:
        """Rows that are apart in this space and, as far as can be, in no other."""
        groups = self._groups
        geometry = groups.geometry
        assert geometry is not None
        if space in geometry.searched:
            parts = [
                own.points(groups.coords) @ own.stretch * (1 if own is space else _HELD)
                for own in geometry.searched
            ]
            a, b, _ = self.near_pairs(np.hstack(parts))
        else:
            rows = evenly_spaced(len(self.low), _MOST_PAIRS // _BANDS)
            place, b, _ = groups.ties_by(space).nearest(rows, None, _MOST_RELATIVES)
            a = rows[place]
        others = [own for own in geometry.searched if own is not space]
        apart = sum(own.between(groups.coords, a, b) for own in others) + np.zeros(
            len(a)
        )
        is_kept = (apart == 0) if (apart == 0).any() else np.ones(len(a), bool)
        return a[is_kept], b[is_kept]

    def _directions(
        self, space: Space, a: Array, b: Array
    ) -> Iterator[tuple[str, Array]]:
        """Mark the pairs that lie along each of the kernel's own axes, if it has any."""
        groups = self._groups
        for part in self.latent.kernel._leaves:
            stretch = part._stretch(self.latent.params)
            if stretch is not None and groups.space_of(part.on) is space:
                offsets = groups.in_space(space).places.offsets(a, b).T
                along = np.abs(offsets @ (stretch / np.linalg.norm(stretch, axis=0)))
                least = _IN_DIRECTION * np.linalg.norm(offsets, axis=1, keepdims=True)
                names = groups.names_of(space)
                if part._reading.anisotropy == "rotated":
                    names = ["along the angle", "across it"]
                yield from zip(names, (along > least).T)
                return

    def table(self, a: Array, b: Array, distance: Array, reach: float) -> pd.DataFrame:
        bands = np.ceil(_BANDS * distance / (reach or 1) - SLACK)
        fitted = {"fitted": self.latent.between(a, b), **self._parts(a, b)}
        rows = {}
        for band in np.unique(bands[bands <= _BANDS]):
            own = bands == band
            if own.sum() >= _FEWEST_PAIRS:
                empirical = _most_likely(self.low, self.high, a[own], b[own])
                means = (values[own].mean() for values in fitted.values())
                rows[distance[own].mean()] = empirical, *means
        return pd.DataFrame.from_dict(rows, "index", columns=["empirical", *fitted])

    def _parts(self, a: Array, b: Array) -> dict[str, Array]:
        """What each part of a sum adds."""
        latent = self.latent
        parts: list[Kernel] = latent.kernel._summands
        pairs = Pairs.of_rows(latent.panel, a, b)
        return {
            f"{number}: {part._title}": np.broadcast_to(
                part._at(latent.params, pairs)[0], a.shape
            )
            for number, part in enumerate(parts if len(parts) > 1 else [], 1)
        }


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
