"""Sequential terms for rows of one response.

A class holds the rows with about as many earlier rows. It must not depend on the size of
the group, as that depends on later responses when units drop out.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._data.groups import RowGroups
from .._typing import Array
from .base import SEQUENTIAL
from .classes import Members, RowDesign, TermClass, band, band_name
from .pairing import has_bands, nearest_earlier

# Among all pairs of relatives or of stations by days, too few are near enough to start from.
_TELLING_NEIGHBORS = 20


@dataclass(frozen=True)
class SequentialDesign(RowDesign):
    """A class's members are rows, and its `place` is the band of their ranks."""

    def kind(self, term_class: TermClass) -> str:
        return SEQUENTIAL

    def name(self, term_class: TermClass, groups: RowGroups) -> str:
        noun = "rows" if term_class.place > 1 else "row"
        return f"{noun} {band_name(term_class.place)}|earlier"

    def _in_parts(self, groups: RowGroups) -> Iterator[tuple[TermClass, Array, Array]]:
        bands = band(groups.ranks + 1)
        for place in np.unique(bands):
            rows = np.flatnonzero(bands == place)
            yield TermClass(0, 0, int(place), 0), rows, rows

    def pairs(
        self, groups: RowGroups, members: dict[TermClass, Members]
    ) -> Iterable[Members]:
        if self.neighbors is None and not has_bands(groups):
            return (Members(a, b) for a, b in self._pairs(groups) if len(a))
        rows = np.arange(len(groups.group), dtype=np.int32)
        columns = nearest_earlier(groups, self.neighbors or _TELLING_NEIGHBORS).T
        found = (Members(own[own >= 0], rows[own >= 0]) for own in columns)
        return (own for own in found if len(own.a))

    def most_pairs(self, groups: RowGroups) -> Array:
        most = self.neighbors or len(groups.group)
        return np.bincount(groups.group, groups.ranks.clip(max=most))
