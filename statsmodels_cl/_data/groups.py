"""The groups of rows of one response, with each row's place and levels."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._state.fields import SavedFields
from .._typing import Array, Rows


@dataclass(frozen=True, eq=False)
class RowGroups(SavedFields):
    """A group's rows lie together, in the order of their coordinates."""

    group: Array  # (n,) increasing codes from 0
    coords: Array  # (n, c); times if c is 1, and nothing if c is 0
    coord_names: list[str]
    is_on_sphere: bool  # then the coordinates are latitude and longitude
    levels: Array  # (l, n) codes, which are compared only within a group
    level_names: list[str]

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

    def level_codes(self, level: int) -> Array:
        """Number a level's values from 0, so that no two groups have one in common."""
        codes = self.levels[level]
        return np.unique(self.group * (codes.max() + 1) + codes, return_inverse=True)[1]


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
    # Kish's number of equal, independent groups that are worth as much.
    effective: float
