"""Find the nearest rows by their labels, where coordinates do not say which are near."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from .._typing import Array
from .distances import Euclidean, without_rounding
from .runs import ranges

_LINKS_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Ties:
    """Rows that are tied by their labels: those of a relation, or the values of a level."""

    codes: Array
    links: sparse.csr_array  # as a `Relation` has them
    group: Array
    places: Euclidean | None = None  # which say what rows of one level are nearest

    @classmethod
    def of_level(cls, codes: Array, group: Array, places: Euclidean) -> Self:
        links = sparse.csr_array(sparse.identity(codes.max() + 1))
        return cls(codes, links, group, places if places.points.size else None)

    def count(self, reach: float) -> Array:
        """Bound the number of other rows that each is tied to."""
        links = self.links.copy()
        links.data = 1.0 * (links.data - 1 <= reach)
        sizes = np.bincount(self.codes, minlength=links.shape[0])
        return (links @ sizes)[self.codes] - 1

    def nearest(
        self, rows: Array, among: Array | None, most: int, reach: float = np.inf
    ) -> tuple[Array, Array, Array]:
        """Tie the `rows` to the nearest `among` some or, without those, to earlier ones.

        Returns each tie's place in `rows`, its other row, and its rank from 0.
        """
        n_rows = len(self.codes)
        n_labels = self.links.shape[0]
        others = np.arange(n_rows) if among is None else among
        # Sorted, these keys list the rows of each label in each group.
        keys = np.sort((self.group * n_labels + self.codes)[others] * n_rows + others)
        parts = []
        work = np.diff(self.links.indptr)[self.codes[rows]].cumsum() // _LINKS_AT_ONCE
        for own in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(work)) + 1):
            links = self.links[self.codes[rows[own]]].tocoo()
            is_near = links.data - 1 <= reach
            place = own[links.row[is_near]]
            start = (self.group[rows[place]] * n_labels + links.col[is_near]) * n_rows
            stop = np.searchsorted(
                keys, start + (rows[place] if among is None else n_rows)
            )
            counts = (stop - np.searchsorted(keys, start)).clip(max=most + 1)
            other = keys[ranges(stop - counts, counts)] % n_rows
            place, apart = np.repeat(
                [place, without_rounding(links.data[is_near])], counts, 1
            )
            parts.append(_first_few(rows, place.astype(int), other, apart, most))
        place, other, rank = np.hstack(parts)
        return place, other, rank

    def padded(self, rows: Array, among: Array | None, most: int) -> Array:
        """The rows to condition each one on, as (rows, most), padded with -1."""
        if self.places is not None:
            level = pd.factorize(self.group * self.links.shape[0] + self.codes)[0]
            if among is None:
                return self.places.nearest_earlier(level, most)[rows]
            return self.places.nearest_others(level, rows, most, among)
        place, other, rank = self.nearest(rows, among, most)
        found = np.full((len(rows), most), -1, np.int32)
        found[place, rank] = other
        return found


def _first_few(
    rows: Array, place: Array, other: Array, apart: Array, most: int
) -> Array:
    """Keep each place's nearest. Of rows that are equally near, the later is taken."""
    order = np.lexsort([-other, apart, place])
    order = order[other[order] != rows[place[order]]]
    place = place[order]
    rank = np.arange(len(place)) - np.searchsorted(place, place)
    return np.array([place, other[order], rank])[:, rank < most]
