"""The groups of rows of one response, with each row's place and levels."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from .._checks import listing
from .._state.fields import SavedFields
from .._state.labels import decode_index, encode_index
from .._typing import Array, Rows, State
from .arrangement import Arrangement, NamedResponses, too_few
from .distances import Euclidean, GreatCircle
from .moments import PairMoments
from .order import coarse_to_fine
from .runs import ranges
from .spaces import Geometry, Space
from .ties import Ties

_Found = TypeVar("_Found")


@dataclass(frozen=True, eq=False)
class RowGroups(SavedFields, Arrangement):
    """Rows of one response. A group's lie together, in the order of their coordinates."""

    group: Array  # (n,) increasing codes from 0
    coords: Array  # (n, c); times if c is 1, and nothing if c is 0
    # Any further columns have places in the matrices of relations.
    coord_names: list[str]
    is_on_sphere: bool  # then the coordinates are latitude and longitude
    levels: Array  # (l, n) codes, which are compared only within a group
    level_names: list[str]
    geometry: Geometry | None = None

    @cached_property
    def _remembered(self) -> dict[Hashable, Any]:
        return {}

    def remembered(self, key: Hashable, find: Callable[[], _Found]) -> _Found:
        """Search for neighbours once, however many likelihoods have these rows."""
        if key not in self._remembered:
            self._remembered[key] = find()
        found: _Found = self._remembered[key]
        return found

    @property
    def unit(self) -> Array:
        return self.group

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.group)

    @cached_property
    def starts(self) -> Array:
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

    @cached_property
    def search(self) -> Euclidean:
        """The same in the metric that the model implies, in which neighbours are found."""
        if self.geometry is None:
            return self.places
        return Euclidean(self.geometry.points(self.coords))

    @cached_property
    def ties(self) -> list[Ties]:
        """The relations and levels that give a row further neighbours."""
        geometry = self.geometry
        if geometry is None:
            return []
        of_relations = [
            self.ties_by(own) for own in geometry.spaces if own not in geometry.searched
        ]
        of_levels = [
            Ties.of_level(self.levels[j], self.group, self.search)
            for j in geometry.levels
        ]
        return of_relations + of_levels

    def ties_by(self, space: Space) -> Ties:
        assert space.relation is not None
        codes = self.coords[:, space.columns[0]].astype(int)
        return Ties(codes, space.relation.links, self.group)

    def space_of(self, names: Sequence[str] | None) -> Space:
        """The space that has these columns of coords or, without `names`, all of them."""
        assert self.geometry is not None
        wanted = set(names or self.coord_names)
        for space in self.geometry.located:
            if {self.coord_names[column] for column in space.columns} == wanted:
                return space
        raise ValueError(f"No distance is measured in {listing(sorted(wanted))}.")

    def in_space(self, space: Space) -> Self:
        """The rows with the coordinates of one space alone."""
        return self.remembered(
            space,
            lambda: replace(
                self,
                coords=self.coords[:, space.columns],
                coord_names=self.names_of(space),
                is_on_sphere=space.is_on_sphere,
                geometry=None,
            ),
        )

    @property
    def relation_names(self) -> list[str]:
        """The columns of the data that label a relation's matrix."""
        spaces = self.geometry.spaces if self.geometry else []
        return [own.relation.name for own in spaces if own.relation]

    def names_of(self, space: Space) -> list[str]:
        if space.relation is not None:
            return [space.relation.name]
        return [self.coord_names[column] for column in space.columns]

    def in_blocks(self) -> Self:
        """Where the geometry has independent blocks of rows, make those the groups."""
        geometry = self.geometry
        if geometry is None or not geometry.has_blocks:
            return self
        labels = [
            own.relation.families[self.coords[:, own.columns[0]].astype(int)]
            for own in geometry.spaces
            if own.relation is not None
        ]
        # Each row is joined to the first that has one of its labels.
        firsts = [
            np.unique(own, return_index=True, return_inverse=True)[1:]
            for own in [*labels, *self.levels]
        ]
        n_rows = len(self.coords)
        others = np.concatenate([first[code] for first, code in firsts])
        joins = np.ones(len(others)), (np.arange(len(others)) % n_rows, others)
        graph = sparse.csr_matrix(joins, (n_rows, n_rows))
        block = csgraph.connected_components(graph, directed=False)[1]
        # A block is numbered by its least labels, and so not by the order of the rows.
        in_order = pd.unique(block[np.lexsort([*labels, *self.levels])])
        return replace(self, group=np.argsort(in_order)[block])

    def rows_of(self, groups: Rows) -> Array:
        return ranges(self.starts[groups], self.sizes[groups])

    def take(self, rows: Rows) -> Self:
        group = np.unique(self.group[rows], return_inverse=True)[1]
        return replace(
            self, group=group, coords=self.coords[rows], levels=self.levels[:, rows]
        )

    def of_units(self, units: Array) -> tuple[Array, Self]:
        rows = self.rows_of(units)
        group = np.repeat(np.arange(len(units)), self.sizes[units])
        return rows, replace(self.take(rows), group=group)

    @property
    def most_rows(self) -> int:
        return int(self.sizes.max(initial=0))

    @property
    def has_sizes(self) -> bool:
        """Whether pairs lie in sets of rows, by whose sizes they can be weighted."""
        return True

    def require_named_responses(self, refusal: str) -> None:
        raise ValueError(refusal)

    def in_fitting_order(self, order: Array) -> Array:
        """Given the rows in the order of their groups and coordinates."""
        return order

    def sets_of_rows(self, cluster: Array | None) -> Array:
        return self.group

    def site_times(self, of_responses: Array | None) -> Array:
        return self.coords[:, 0]

    def site_distances(self, of_responses: Array | None) -> Euclidean | None:
        return self.places if self.n_axes else None

    def moments(
        self, scores: Array, a: Array, b: Array, attenuation: Array | None
    ) -> PairMoments:
        """A pair of rows is seen once, so it has no correlation to correct."""
        first = scores[:, a]
        second = scores[:, b]
        return PairMoments(first * second, (first**2 + second**2) / 2, 1.0)

    def on_too_few(self, count: int, has_clusters: bool) -> str:
        remedy = "For one series or field, give coords= without groups=."
        return f"{too_few('groups or clusters', count)} {remedy}"

    def sample_size_in_words(self, count: int) -> str:
        return f"groups: {count} independent ones"

    def within(self, words: str) -> str:
        """Words such as " of a group", for a message on rows; none if all are one group."""
        return words

    def state(self) -> State:
        return super().state() | {
            "are_replicates": self.has_replicates,
            "geometry": self.geometry and self.geometry.state(),
        }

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
        return pd.factorize(self.group * (codes.max() + 1) + codes, sort=True)[0]


class OneGroup(RowGroups):
    """One series, field or crossed design. A field's rows run from coarse to fine.

    Its units are the rows, so that passes go a tile at a time and blocks can be
    resampled. They are not independent. Where the model parts the rows into independent
    families, `group` has those, which saves work. The errors still rest on the model.
    """

    has_replicates = False
    unit_starts = slice(None)

    def within(self, words: str) -> str:
        return ""

    @cached_property
    def unit(self) -> Array:
        return np.arange(len(self.group))

    def of_units(self, units: Array) -> tuple[Array, Self]:
        return units, self.take(units)

    def units_to_keep(self, counts: Array) -> Array:
        """A row that counts for nothing is still a neighbour."""
        return self.unit

    def independent(self, cluster: Array | None) -> None:
        return None

    def in_fitting_order(self, order: Array) -> Array:
        if not self.n_axes or self.search.points.shape[1] < 2:
            return order
        order = order[coarse_to_fine(self.search.points[order])]
        return order[np.argsort(self.group[order], kind="stable")]

    @property
    def has_sizes(self) -> bool:
        """A crossed design has those of its levels, and families have their own."""
        return not self.coord_names and (not self.n_axes or len(self.sizes) > 1)

    def by_group(self, values: Array) -> Array:
        return values.sum(axis=-1, keepdims=True)

    def on_too_few(self, count: int, has_clusters: bool) -> str:
        return "Too few rows: there is only one."

    def sample_size_in_words(self, count: int) -> str:
        return f"rows: {count}"


class OutcomeRows(RowGroups):
    """Groups of rows that have several outcomes. The rows keep the order of the table."""

    @cached_property
    def _by_group(self) -> Array:
        return np.argsort(self.group, kind="stable")

    @cached_property
    def starts(self) -> Array:
        return self._by_group[self.sizes.cumsum() - self.sizes]

    def rows_of(self, groups: Rows) -> Array:
        firsts = self.sizes.cumsum() - self.sizes
        return self._by_group[ranges(firsts[groups], self.sizes[groups])]

    def state(self) -> State:
        return super().state() | {"has_outcomes": True}


def arrangement_from_state(state: State | None) -> Arrangement:
    if state is None:
        return NamedResponses()
    geometry = state["geometry"] and Geometry.from_state(state["geometry"])
    kind = RowGroups if state["are_replicates"] else OneGroup
    if state.get("has_outcomes"):
        kind = OutcomeRows
    return kind.from_state(state | {"geometry": geometry})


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


@dataclass(frozen=True)
class GroupSizes(SavedFields):
    """What the summary says of the groups."""

    count: int
    least: int
    mean: float
    most: int
    has_clusters: bool
