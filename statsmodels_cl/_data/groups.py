"""The groups of rows of one response, with each row's place and levels."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._state.fields import SavedFields
from .._state.labels import decode_index, encode_index
from .._typing import Array, Rows, State
from .distances import Euclidean, GreatCircle

_Found = TypeVar("_Found")


@dataclass(frozen=True, eq=False)
class RowGroups(SavedFields):
    """A group's rows lie together, in the order of their coordinates.

    Without replicates, all rows are one series, field or crossed design. They then make
    one group, and a field's rows run from coarse to fine.
    """

    group: Array  # (n,) increasing codes from 0
    coords: Array  # (n, c); times if c is 1, and nothing if c is 0
    coord_names: list[str]
    is_on_sphere: bool  # then the coordinates are latitude and longitude
    levels: Array  # (l, n) codes, which are compared only within a group
    level_names: list[str]
    are_replicates: bool = True

    @cached_property
    def _remembered(self) -> dict[Hashable, Any]:
        return {}

    def remembered(self, key: Hashable, find: Callable[[], _Found]) -> _Found:
        """Search for neighbours once, however many likelihoods have these rows."""
        if key not in self._remembered:
            self._remembered[key] = find()
        found: _Found = self._remembered[key]
        return found

    @cached_property
    def unit(self) -> Array:
        """The unit into which a row's terms are summed: its group or, if there is only
        the one, the row itself. Such units are not independent."""
        return self.group if self.are_replicates else np.arange(len(self.group))

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.group)

    @cached_property
    def starts(self) -> Array:
        """Each group's first row."""
        return self.sizes.cumsum() - self.sizes

    @property
    def ranks(self) -> Array:
        """How many rows of its group come before each row."""
        return np.arange(len(self.group)) - self.starts[self.group]

    @property
    def n_axes(self) -> int:
        return self.coords.shape[1]

    @cached_property
    def places(self) -> Euclidean:
        """The distances between the rows."""
        if self.is_on_sphere:
            return GreatCircle(*self.coords.T)
        return Euclidean(self.coords)

    def rows_of(self, groups: Rows) -> Array:
        return ranges(self.starts[groups], self.sizes[groups])

    def take(self, rows: Rows) -> "RowGroups":
        group = np.unique(self.group[rows], return_inverse=True)[1]
        return replace(
            self, group=group, coords=self.coords[rows], levels=self.levels[:, rows]
        )

    def of_groups(self, groups: Array) -> "RowGroups":
        """A group that is listed twice becomes two groups."""
        group = np.repeat(np.arange(len(groups)), self.sizes[groups])
        return replace(self.take(self.rows_of(groups)), group=group)

    def of_first_rows(self, values: Array) -> Array:
        """Give each row the value that its group's first row has; rows come last."""
        return values[..., self.starts[self.group]]

    def varies_within(self, level: int) -> bool:
        """Whether some group has several values of a level."""
        codes = self.levels[level]
        return bool((codes != self.of_first_rows(codes)).any())

    def share_levels(self, a: Array, b: Array) -> Array:
        """Whether the rows a and b of one group have each level in common, (l, pairs)."""
        return self.levels[:, a] == self.levels[:, b]

    @cached_property
    def level_sizes(self) -> Array:
        """How many rows have each row's value of each level, (l, n)."""
        codes = map(self.level_codes, range(len(self.levels)))
        return np.array([np.bincount(own)[own] for own in codes])

    def level_codes(self, level: int) -> Array:
        """Number a level's values from 0, so that no two groups have one in common."""
        codes = self.levels[level]
        return np.unique(self.group * (codes.max() + 1) + codes, return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class RowKey:
    """What the codes and coordinates of `RowGroups` stand for, to place new rows."""

    groups: pd.Index | None  # the label of each code
    levels: list[pd.Index]
    # One row's coordinates, as the table had them and as numbers. Dates count from them.
    anchors: list[pd.Index]
    anchor_coords: Array

    def state(self) -> State:
        return {
            "groups": None if self.groups is None else encode_index(self.groups),
            "levels": list(map(encode_index, self.levels)),
            "anchors": list(map(encode_index, self.anchors)),
            "anchor_coords": self.anchor_coords,
        }

    @classmethod
    def from_state(cls, state: State) -> "RowKey":
        return cls(
            state["groups"] and decode_index(state["groups"]),
            list(map(decode_index, state["levels"])),
            list(map(decode_index, state["anchors"])),
            state["anchor_coords"],
        )


def evenly_spaced(size: int, count: int) -> Array:
    """Return at most `count` of the positions below `size`, from the first to the last."""
    return np.unique(np.linspace(0, size - 1, count).astype(int))


def ranges(starts: Array | int, counts: Array) -> Array:
    """Join the runs of `counts` consecutive numbers that begin at `starts`."""
    before = counts.cumsum() - counts
    return np.repeat(starts - before, counts) + np.arange(counts.sum())


@dataclass(frozen=True)
class GroupSizes(SavedFields):
    """What the summary says of the groups."""

    count: int
    least: int
    mean: float
    most: int
    has_clusters: bool
