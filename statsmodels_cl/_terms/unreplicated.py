"""The classes of terms in one series, field or crossed design."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._data.groups import RowGroups
from .._typing import Array
from .base import MARGINAL, PAIR_CONDITIONAL
from .classes import RowDesign, TermClass, alike, band, band_name, levels_name

_SEPARATE_RANKS = 12  # a year of months; the bands beyond them double in width

_Parts = Iterator[tuple[TermClass, Array, Array]]


@dataclass(frozen=True)
class _Unreplicated(RowDesign):
    def _in_classes(self, a: Array, b: Array, features: list[Array]) -> _Parts:
        """A conditional pair comes both ways."""
        for values, own in alike(features):
            yield TermClass(1, *values), a[own], b[own]
            if self.terms == PAIR_CONDITIONAL:
                yield TermClass(1, *values), b[own], a[own]

    def _margins(self, groups: RowGroups, are_alone: Array | bool = False) -> _Parts:
        """Every row if margins were asked for, and else the rows that are alone."""
        wanted = np.full(len(groups.group), MARGINAL in self.terms.split("+"))
        rows = np.flatnonzero(wanted | are_alone)
        if rows.size:
            yield TermClass(0, 0, 0, 0), rows, rows


@dataclass(frozen=True)
class FieldDesign(_Unreplicated):
    """A pair's class is its lag in rows or, in space, its rank among the neighbours.

    So the first m classes hold just the pairs of ``neighbors=m``.
    """

    def _in_parts(self, groups: RowGroups) -> _Parts:
        yield from self._margins(groups)
        a, b, ranks = self.pairing.ranked_pairs(groups)
        places = ranks.clip(max=_SEPARATE_RANKS) + band(ranks / _SEPARATE_RANKS)
        yield from self._in_classes(a, b, [0 * a, places, 0 * a])

    def name(self, term_class: TermClass, groups: RowGroups) -> str:
        if not term_class.is_pair:
            return "margins"
        ranks = str(term_class.place)
        if term_class.place > _SEPARATE_RANKS:
            before = _SEPARATE_RANKS * 2 ** (term_class.place - _SEPARATE_RANKS - 1)
            last = min(2 * before, self.neighbors or 2 * before)
            ranks = f"{before + 1}-{last}" if last > before + 1 else str(last)
        return f"pairs {ranks} apart" if groups.is_in_time else f"neighbour {ranks}"


@dataclass(frozen=True)
class CrossedDesign(_Unreplicated):
    """Pairs the rows that have a level in common; the others are independent.

    The rows with one value of a level are paired as a group's are. A pair with several
    levels in common belongs to the one whose value the fewest rows have.
    """

    def most_pairs(self, groups: RowGroups) -> Array:
        counts = [self.pairing.most_pairs(own).sum() for _, own in _by_level(groups)]
        return np.array([sum(counts)])

    def _in_parts(self, groups: RowGroups) -> _Parts:
        yield from self._margins(groups, (groups.level_sizes == 1).all(axis=0))
        bits = 2 ** np.arange(len(groups.levels))
        for level, (rows, of_level) in enumerate(_by_level(groups)):
            for ends in self.pairing.pairs_in_parts(of_level):
                a, b = rows[ends]
                is_own = _shared_sizes(groups, a, b).argmin(axis=0) == level
                a, b = a[is_own], b[is_own]
                size_bands = band(groups.level_sizes[level, a])
                shared = bits @ groups.share_levels(a, b)
                yield from self._in_classes(a, b, [size_bands, 0 * a, shared])

    def _partners(self, groups: RowGroups, a: Array, b: Array) -> Array:
        """A row's partners in that level, so that it counts about once in each level."""
        most = np.inf if self.neighbors is None else 2 * self.neighbors
        return (_shared_sizes(groups, a, b).min(axis=0) - 1).clip(max=most)

    def name(self, term_class: TermClass, groups: RowGroups) -> str:
        if not term_class.is_pair:
            return "margins"
        levels = levels_name(term_class.shared, groups)
        return f"pairs {levels}, size {band_name(term_class.size_band)}"


def _by_level(groups: RowGroups) -> Iterator[tuple[Array, RowGroups]]:
    """Yield the rows in the order of each level, with its values as their groups."""
    for level in range(len(groups.levels)):
        codes = groups.level_codes(level)
        rows = np.argsort(codes, kind="stable")
        yield rows, replace(groups.take(rows), group=codes[rows])


def _shared_sizes(groups: RowGroups, a: Array, b: Array) -> Array:
    """How many rows have the value that a pair has in common, (l, pairs); else infinity."""
    return np.where(groups.share_levels(a, b), groups.level_sizes[:, a], np.inf)
