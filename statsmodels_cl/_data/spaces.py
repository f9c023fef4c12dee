"""The columns of coords that a kernel's parts read, and the metric that they imply together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._state.fields import SavedFields
from .._typing import Array, State
from .clock import Clock
from .distances import EARTH_RADIUS, Euclidean, GreatCircle
from .relations import Relation


@dataclass(frozen=True)
class Reading:
    """What one part of a kernel reads of the rows."""

    # Columns of coords; none if empty, and all if None.
    on: tuple[str, ...] | None = None
    metric: str | None = None
    is_time: bool = False  # then its lags are in the steps of regular dates
    anisotropy: str | None = None
    relation: Relation | None = None
    levels: tuple[str, ...] = ()

    @property
    def reads_coords(self) -> bool:
        return self.on != ()


# A kernel as a sum of products, each of which lists what its factors read.
Readings = Sequence[Sequence[Reading]]


@dataclass(frozen=True, eq=False)
class Space(SavedFields):
    """Some columns in which a distance is measured. A relation's has places in its matrix."""

    columns: list[int]  # on the sphere, latitude and longitude
    is_on_sphere: bool
    is_time: bool
    clock: Clock | None
    relation: Relation | None
    spacing: float  # the usual distance from a site to the next
    gaps: Array  # the distinct ones from a time to the next
    # Multiplies the coordinates, so that a unit of distance means as much in every space.
    stretch: Array

    def between(self, coords: Array, a: Array, b: Array) -> Array:
        ends = coords[np.r_[a, b][:, None], self.columns]
        if self.relation is not None:
            return self.relation.between(*ends.astype(int).reshape(2, -1))
        first = np.arange(len(a))
        return self._places(ends).between(first, len(a) + first)

    def _places(self, own: Array) -> Euclidean:
        return GreatCircle(*own.T) if self.is_on_sphere else Euclidean(own)

    def points(self, coords: Array) -> Array:
        """Coordinates in the units of its distances. Relatives have none."""
        own = coords[:, self.columns]
        if self.relation is None:
            return self._places(own).points * (EARTH_RADIUS if self.is_on_sphere else 1)
        if self.relation.is_graph:
            return self.relation.points[own[:, 0].astype(int)]
        return own[:, :0]

    def state(self) -> State:
        return super().state() | {
            "clock": self.clock and self.clock.state(),
            "relation": self.relation and self.relation.state(),
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        parts = {
            "clock": state["clock"] and Clock.from_state(state["clock"]),
            "relation": state["relation"] and Relation.from_state(state["relation"]),
        }
        return super().from_state(state | parts)


@dataclass(frozen=True, eq=False)
class Geometry(SavedFields):
    """Says which rows are near, where one plain distance does not."""

    spaces: list[Space]
    levels: list[int]  # whose rows are neighbours, wherever they lie
    # Whether rows without a chain of common levels and relations are independent.
    has_blocks: bool

    @property
    def located(self) -> list[Space]:
        """The spaces of the user's coords."""
        return [space for space in self.spaces if space.relation is None]

    @property
    def searched(self) -> list[Space]:
        """Those whose points are searched together. Beside coordinates, regions have points."""
        return [
            space
            for space in self.spaces
            if space.relation is None or (space.relation.is_graph and self.located)
        ]

    @property
    def is_one_space(self) -> bool:
        return len(self.spaces) == len(self.located) == 1 and not self.levels

    def stretched(self, stretches: list[Array]) -> Self:
        """Give each of the `searched` spaces its stretch."""
        given = dict(zip(self.searched, stretches))
        spaces = [
            replace(own, stretch=given.get(own, own.stretch).copy())
            for own in self.spaces
        ]
        return replace(self, spaces=spaces)

    def points(self, coords: Array) -> Array:
        """Coordinates in which the nearest rows are those with the highest correlation."""
        parts = (space.points(coords) @ space.stretch for space in self.searched)
        return np.hstack([coords[:, :0], *parts])

    def state(self) -> State:
        return super().state() | {"spaces": [own.state() for own in self.spaces]}

    @classmethod
    def from_state(cls, state: State) -> Self:
        spaces = list(map(Space.from_state, state["spaces"]))
        return super().from_state(state | {"spaces": spaces})
