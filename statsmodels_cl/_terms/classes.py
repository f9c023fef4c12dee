"""Sort the margins and pairs of rows into classes. Each class is one term.

A class holds the margins or pairs that deserve one weight: those in groups of about one
size, about as far apart, and with the same levels in common.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._data.distances import SLACK
from .._data.groups import RowGroups
from .._data.panel import Panel
from .._state.fields import SavedFields
from .._typing import Array
from .base import MARGINAL, PAIR_CONDITIONAL, PAIRWISE
from .pairing import Pairing


class TermClass(NamedTuple):
    """Bands double in width: 0, 1, 2 and 3 stand for 1, 2, 3 to 4, and 5 to 8."""

    is_pair: int
    size_band: int
    place: int  # of a pair, its band of lag; of a margin, 1 at either end of a series
    shared: int  # bit j is set if the pair's rows have level j in common


@dataclass(frozen=True)
class Members:
    """The rows of a class's pairs, in the order of the units. A margin has a = b."""

    a: Array
    b: Array


@dataclass(frozen=True)
class RowDesign(SavedFields):
    """Which margins and pairs of rows there are, and how they are told apart."""

    terms: str  # the user's option
    neighbors: int | None
    reach: Any  # a distance or None; with several spaces, a distance for each
    spacing: float  # bands of distance are multiples of it
    # False under weights for dropout, where a group's size depends on its responses.
    uses_sizes: bool

    @property
    def pairing(self) -> Pairing:
        return Pairing(self.neighbors, self.reach)

    def kind(self, term_class: TermClass) -> str:
        if not term_class.is_pair:
            return MARGINAL
        return PAIR_CONDITIONAL if self.terms == PAIR_CONDITIONAL else PAIRWISE

    def members(self, groups: RowGroups) -> dict[TermClass, Members]:
        """List every class that has a member."""
        return groups.remembered(self, lambda: self._list_members(groups))

    def _list_members(self, groups: RowGroups) -> dict[TermClass, Members]:
        parts = defaultdict(list)
        for term_class, a, b in self._in_parts(groups):
            parts[term_class].append(np.array([a, b], np.int32))
        members = {}
        for key in sorted(parts):
            ends = np.hstack(parts.pop(key))
            by_unit = np.argsort(groups.unit[ends[0]], kind="stable")
            members[key] = Members(*ends.take(by_unit, axis=1))
        return members

    def most_pairs(self, groups: RowGroups) -> Array:
        """Bound each group's number of pairs, without listing them."""
        return self.pairing.most_pairs(groups)

    def weights(self, panel: Panel, a: Array, b: Array, by_size: bool) -> Array:
        """How much each margin or pair counts. A pair has its later row's sampling weight."""
        weights = np.ones(len(a))
        if panel.sample_weights is not None:
            weights = panel.sample_weights[0, np.maximum(a, b)]
        return weights / self._partners(panel.row_groups, a, b) if by_size else weights

    def _partners(self, groups: RowGroups, a: Array, b: Array) -> Array:
        """What size weights divide each pair by."""
        return groups.sizes[groups.group[a]] - 1

    def pairs(
        self, groups: RowGroups, members: dict[TermClass, Members]
    ) -> Iterable[Members]:
        """Return, in parts, the pairs whose correlations the `members` need."""
        return [own for key, own in members.items() if key.is_pair]

    def _in_parts(self, groups: RowGroups) -> Iterator[tuple[TermClass, Array, Array]]:
        size_band = band(groups.sizes)[groups.group] * self.uses_sizes
        rows = self._rows_with_a_margin(groups)
        features = [size_band[rows], self._are_ends(groups)[rows], 0 * rows]
        for values, own in alike(features):
            yield TermClass(0, *values), rows[own], rows[own]
        for a, b in self._pairs(groups):
            bits = 2 ** np.arange(len(groups.levels))
            shared = bits @ groups.share_levels(a, b)
            features = [size_band[a], self._lag_bands(groups, a, b), shared]
            for values, own in alike(features):
                yield TermClass(1, *values), a[own], b[own]

    def _rows_with_a_margin(self, groups: RowGroups) -> Array:
        """Every row if margins were asked for, and else the rows that are alone."""
        if MARGINAL in self.terms.split("+"):
            return np.arange(len(groups.group))
        return groups.starts[(groups.sizes == 1) & self.uses_sizes]

    def _are_ends(self, groups: RowGroups) -> Array:
        """Mark the first and last rows of each series that has rows between them."""
        are_ends = np.zeros(len(groups.group), int)
        if groups.is_in_time and self.uses_sizes:
            long = groups.sizes > 2
            are_ends[groups.starts[long]] = 1
            are_ends[(groups.starts + groups.sizes - 1)[long]] = 1
        return are_ends

    def _pairs(self, groups: RowGroups) -> Iterator[tuple[Array, Array]]:
        """List the pairs in parts. A conditional pair comes both ways."""
        if self.terms == MARGINAL:
            return
        for ends in self.pairing.pairs_in_parts(groups):
            if self.terms == PAIR_CONDITIONAL:
                ends = np.stack([ends, ends[::-1]], axis=2).reshape(2, -1)
            yield ends[0], ends[1]

    def _lag_bands(self, groups: RowGroups, a: Array, b: Array) -> Array:
        """In time, by the number of rows from one to the other; in space, by distance."""
        if not groups.n_axes:
            return np.zeros(len(a), int)
        if groups.is_in_time:
            return band(np.abs(b - a))
        return band(groups.places.between(a, b) / self.spacing)

    def name(self, term_class: TermClass, groups: RowGroups) -> str:
        if term_class.is_pair:
            words = ["pairs", self._lag_name(term_class.place, groups)]
            words.append(levels_name(term_class.shared, groups))
        else:
            words = ["end margins" if term_class.place else "margins"]
        name = " ".join(filter(None, words))
        size = band_name(term_class.size_band)
        return f"{name}, size {size}" if self.uses_sizes else name

    def _lag_name(self, place: int, groups: RowGroups) -> str:
        if not groups.n_axes:
            return ""
        if groups.is_in_time:
            return f"{band_name(place)} apart"
        far = self.spacing * 2**place
        return f"{far / 2 if place else 0:.3g}-{far:.3g} apart"


def kind_and_size(name: str) -> tuple[str, str]:
    """Split a name such as "pairs 1 apart, size 5-8"; a class may have no size."""
    kind, _, size = name.partition(", size ")
    return kind, size and f"size {size}"


def band(values: Array) -> Array:
    return np.ceil(np.log2(np.maximum(values, 1)) - SLACK).astype(int)


def band_name(number: int) -> str:
    return f"{2 ** (number - 1) + 1}-{2**number}" if number > 1 else str(number + 1)


def levels_name(shared: int, groups: RowGroups) -> str:
    """Name the levels in common, but not those that all rows of a group have."""
    names = [
        name
        for level, name in enumerate(groups.level_names)
        if shared >> level & 1 and groups.varies_within(level)
    ]
    return f"in one {' and '.join(names)}" if names else ""


def alike(features: list[Array]) -> Iterator[tuple[list[int], Array]]:
    """Yield each combination of the features' values, with the positions that have it."""
    if not len(features[0]):
        return
    shape = [values.max() + 1 for values in features]
    keys = np.ravel_multi_index(features, shape)
    for key in np.flatnonzero(np.bincount(keys)):
        yield list(map(int, np.unravel_index(key, shape))), np.flatnonzero(keys == key)
