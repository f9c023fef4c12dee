"""Pairs of rows that are apart in several ways: in space, in time, or by kinship.

A class holds the pairs that lie in one band of each space, so selection can choose among
lags in space and in time, or among degrees of kinship.
"""

from dataclasses import dataclass

import numpy as np

from .._data.distances import SLACK, Euclidean
from .._data.groups import RowGroups
from .._data.spaces import Geometry, Space
from .._typing import Array, Rows
from .base import MARGINAL
from .classes import RowDesign, band, band_name
from .pairing import Pairing

_BANDS = 16  # of one space; the last is for rows that it does not relate
_LAST_DEGREE = 6  # it has all later ones too, which hardly differ in what they tell


def _geometry(groups: RowGroups) -> Geometry:
    assert groups.geometry is not None
    return groups.geometry


@dataclass(frozen=True)
class BandPairing(Pairing):
    """Each row takes `neighbors` by coordinates, and as many earlier ones by each tie.

    The `limits` are a distance for each space, and may be infinite.
    """

    limits: tuple[float, ...] | None = None

    @property
    def is_thinned(self) -> bool:
        return not (self.neighbors is None and self.limits is None)

    def _limits(self, groups: RowGroups) -> dict[Space, float]:
        found = zip(_geometry(groups).spaces, self.limits or ())
        return {space: limit * (1 + SLACK) for space, limit in found if limit < np.inf}

    def _searches(self, groups: RowGroups) -> bool:
        return self.is_thinned or not _geometry(groups).located

    def _search(self, groups: RowGroups) -> tuple[Euclidean, float | None]:
        """Without `neighbors`, each limit is made one, and the ball around them is searched."""
        if self.neighbors is not None:
            return groups.search, None
        limits = self._limits(groups)
        located = [own for own in _geometry(groups).located if own in limits]
        parts = [own.points(groups.coords) / limits[own] for own in located]
        points = np.hstack([0 * groups.coords[:, :1], *parts])
        return Euclidean(points), np.sqrt(len(parts))

    def _reach_of_ties(self, groups: RowGroups) -> float:
        limits = self._limits(groups).items()
        return min((own for space, own in limits if space.relation), default=np.inf)

    def _uses_ties(self, groups: RowGroups) -> bool:
        """A search by limits alone has found every pair that a tie could add."""
        return self.neighbors is not None or not _geometry(groups).located

    def _count_by_place(self, groups: RowGroups, rows: Rows) -> Array:
        if not _geometry(groups).located:
            return 0 * groups.group[rows]
        places, reach = self._search(groups)
        return places.count_nearest(groups.group, self.neighbors, reach, rows)

    def _count(self, groups: RowGroups, rows: Rows) -> Array:
        counts = 1.0 * self._count_by_place(groups, rows)
        for ties in groups.ties if self._uses_ties(groups) else []:
            # Each is the earlier row in half of its ties.
            earlier = ties.count(self._reach_of_ties(groups))[rows] / 2
            counts += earlier.clip(max=self.neighbors or np.inf)
        return counts

    def pairs(self, groups: RowGroups) -> tuple[Array, Array]:
        if not self._searches(groups):
            return super().pairs(groups)
        rows = np.arange(len(groups.group))
        keys = []
        if _geometry(groups).located:
            counts = self._count_by_place(groups, slice(None))
            a, b, _ = self._search(groups)[0].nearest_pairs(groups.group, counts)
            keys.append(a * len(rows) + b)
        for ties in groups.ties if self._uses_ties(groups) else []:
            most = self.neighbors or len(rows)
            b, a, _ = ties.nearest(rows, None, most, self._reach_of_ties(groups))
            keys.append(a * len(rows) + b)
        a, b = np.divmod(np.unique(np.concatenate(keys)), len(rows))
        for space, limit in self._limits(groups).items():
            is_near = space.between(groups.coords, a, b) <= limit
            a, b = a[is_near], b[is_near]
        return a, b


@dataclass(frozen=True)
class BandDesign(RowDesign):
    """A pair's `place` has its band in each space as a digit."""

    @property
    def pairing(self) -> Pairing:
        return BandPairing(self.neighbors, limits=self.reach)

    def _rows_with_a_margin(self, groups: RowGroups) -> Array:
        """A row without relatives counts by its margin, as a group of one row does."""
        if MARGINAL in self.terms.split("+") or _geometry(groups).located:
            return super()._rows_with_a_margin(groups)
        return np.flatnonzero(self._counts(groups) == 0)

    def _counts(self, groups: RowGroups) -> Array:
        """How many others each row is paired with."""

        def count() -> Array:
            parts = self.pairing.pairs_in_parts(groups)
            n_rows = len(groups.group)
            return np.sum(
                [np.bincount(own.ravel(), minlength=n_rows) for own in parts], 0
            )

        return groups.remembered(("partners", self.pairing), count)

    def _partners(self, groups: RowGroups, a: Array, b: Array) -> Array:
        """Not all rows of a family are related, so each row's own partners are counted."""
        counts = self._counts(groups)
        return (counts[a] + counts[b]) / 2

    def _lag_bands(self, groups: RowGroups, a: Array, b: Array) -> Array:
        place = np.zeros(len(a), int)
        for space in _geometry(groups).spaces:
            place = place * _BANDS + _bands(space, space.between(groups.coords, a, b))
        return place

    def _lag_name(self, place: int, groups: RowGroups) -> str:
        spaces = _geometry(groups).spaces
        digits = np.unravel_index(place, len(spaces) * (_BANDS,))
        words = (
            f"{_band_name(space, int(own))} in {' and '.join(groups.names_of(space))}"
            for space, own in zip(spaces, digits)
        )
        return ", ".join(words)


def _bands(space: Space, distances: Array) -> Array:
    """The first band has the rows at one place. The others double in width."""
    if space.relation is not None:
        degrees = np.floor(distances + 0.5 + SLACK).clip(max=_LAST_DEGREE)
        return np.where(np.isinf(distances), _BANDS - 1, degrees).astype(int)
    return np.where(distances > 0, 1 + band(distances / space.spacing), 0).clip(
        max=_BANDS - 1
    )


def _band_name(space: Space, number: int) -> str:
    if space.relation is not None:
        if number == _BANDS - 1:
            return "unrelated"
        count = f"{number}{'+' * (number == _LAST_DEGREE)}"
        return f"{count} apart" if space.relation.is_graph else f"of degree {count}"
    if not number:
        return "0 apart"
    far = space.spacing * 2 ** (number - 1)
    if (
        np.array_equal(space.gaps % 1, 0 * space.gaps)
        and space.spacing == 1
        and space.gaps.size
    ):
        return f"{band_name(number - 1)} apart"
    return f"{far / 2 if number > 1 else 0:.3g}-{far:.3g} apart"
