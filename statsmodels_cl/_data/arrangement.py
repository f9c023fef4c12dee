"""How the rows of a panel make up units, and where its observations lie.

There are three arrangements, and one is chosen when the data are read. `NamedResponses`
is here, and `RowGroups` and `OneGroup` are in `groups.py`.

A *site* is what a kernel tells apart: a named response, or a row of one response.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np

from .._typing import Array, Rows, State
from .distances import Distances, Euclidean
from .moments import PairMoments, pair_moments
from .spaces import Geometry


class Arrangement(ABC):
    """Rows in different groups are independent, unless they share a cluster."""

    has_replicates: ClassVar[bool] = True
    group: Rows  # of each row
    level_names: Sequence[str]
    geometry: Geometry | None

    @property
    @abstractmethod
    def starts(self) -> Rows:
        """Each group's first row."""

    @property
    def unit(self) -> Rows:
        """The unit into which each row's terms are summed."""
        return self.group

    @property
    def unit_starts(self) -> Rows:
        """Each unit's first row."""
        return self.starts

    @property
    @abstractmethod
    def most_rows(self) -> int:
        """In any one group."""

    @property
    @abstractmethod
    def n_axes(self) -> int:
        """How many coordinates a row has. Its place in a relation's matrix is one."""

    @property
    def is_in_time(self) -> bool:
        """Whether one coordinate alone says which rows are near."""
        return self.n_axes == 1 and self.geometry is None

    @abstractmethod
    def take(self, rows: Rows) -> Self: ...

    @abstractmethod
    def of_units(self, units: Array) -> tuple[Array, Self]:
        """Return their rows and arrangement. A unit that is listed twice becomes two."""

    def units_to_keep(self, counts: Array) -> Array:
        """Those that a resample needs, if it counts each unit so often."""
        return np.flatnonzero(counts)

    def independent(self, cluster: Array | None) -> Array | None:
        """The codes that count toward the sample size; None if each row counts."""
        return cluster

    def require_named_responses(self, refusal: str) -> None:
        """Raise the `refusal` if the observations of a unit have no names."""
        return None

    def by_group(self, values: Array) -> Array:
        """Sum the units' values, which come last, into their groups."""
        return values

    def sets_of_rows(self, cluster: Array | None) -> Array | None:
        """The codes of the smallest sets that can hold several rows, if there are any."""
        return cluster

    def of_first_rows(self, values: Array) -> Array:
        """Give each row the value that its group's first row has; rows come last."""
        return values[..., self.starts][..., self.group]

    @abstractmethod
    def site_times(self, of_responses: Array | None) -> Array | None:
        """Each site's time, if the sites have an order."""

    @abstractmethod
    def site_distances(self, of_responses: Array | None) -> Distances | None:
        """Between the sites, given the responses' times; None if they have no places."""

    @abstractmethod
    def moments(
        self, scores: Array, a: Array, b: Array, attenuation: Array | None
    ) -> PairMoments:
        """Of the pairs of sites, from (d, n) normal scores that are NaN where missing."""

    @abstractmethod
    def on_too_few(self, count: int, has_clusters: bool) -> str:
        """Say that standard errors need more than `count` independent parts."""

    @abstractmethod
    def sample_size_in_words(self, count: int) -> str: ...

    @abstractmethod
    def state(self) -> State | None: ...


class NamedResponses(Arrangement):
    """Each row is a unit, and a group by itself."""

    group = starts = slice(None)
    level_names = ()
    geometry = None
    most_rows = 1
    n_axes = 0

    def take(self, rows: Rows) -> Self:
        return self

    def of_units(self, units: Array) -> tuple[Array, Self]:
        return units, self

    def site_times(self, of_responses: Array | None) -> Array | None:
        return of_responses

    def site_distances(self, of_responses: Array | None) -> Distances | None:
        return None if of_responses is None else Euclidean(of_responses[:, None])

    def moments(
        self, scores: Array, a: Array, b: Array, attenuation: Array | None
    ) -> PairMoments:
        r, count = pair_moments(scores, a, b)
        if attenuation is not None:
            r = r / (attenuation[a] * attenuation[b])
        return PairMoments(r[:, None].clip(-1, 1), 1.0, count[:, None])

    def on_too_few(self, count: int, has_clusters: bool) -> str:
        return too_few("clusters in groups" if has_clusters else "units", count)

    def sample_size_in_words(self, count: int) -> str:
        return f"units: {count} independent ones"

    def state(self) -> None:
        return None


def too_few(what: str, count: int) -> str:
    return (
        f"Too few {what}: standard errors need at least two independent ones, "
        f"and there is {count}."
    )
