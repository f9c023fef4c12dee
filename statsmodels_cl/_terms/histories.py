"""The cases of a sequential term. Each is some earlier observations, and then new ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np

from .._data.panel import Panel
from .._data.runs import ranges
from .._typing import Array
from .batches import Batch

_WORTH_SHARING = 16  # units with the same responses, for a matrix of their own
# So many entries of a small matrix take the time and memory of one pair term.
_ENTRIES_PER_PAIR = 20
_MEMBERS_PER_PAIR = 4  # likewise, of a case that shares its matrix


class Alike(NamedTuple):
    """Cases of one shape."""

    places: Array  # (g, n) among the cases that were asked for
    batch: Batch
    n_new: int  # the last members


@dataclass(frozen=True, eq=False)
class Histories(ABC):
    """The cases come in the order of their units, and a unit may have several."""

    panel: Panel
    rows: Array  # of each case's first new observation
    weights: Array  # how much each case counts

    @property
    def counted_rows(self) -> Array:
        """Those that hold a new observation."""
        return self.rows

    @abstractmethod
    def work_before(self, cases: Array) -> Array:
        """What all the cases before each of these cost, in pair terms."""

    @abstractmethod
    def batches(self, cases: Array) -> Iterator[Alike]: ...

    def in_parts(self, most_work: int, most_cases: float = np.inf) -> list[Array]:
        """Split the cases into runs that each cost about so much."""
        count = len(self.rows)
        work = max(int(self.work_before(np.array(count))), 1)
        step = int(np.clip(count * most_work // work, 1, most_cases))
        return [np.arange(i, min(i + step, count)) for i in range(0, count, step)]


@dataclass(frozen=True, eq=False)
class EarlierResponses(Histories):
    """A response, given earlier ones. Units that have the same ones share a matrix."""

    responses: Array  # the new one last
    is_member: Array  # (responses, cases)

    @cached_property
    def _lengths(self) -> Array:
        return self.is_member.sum(axis=0)

    @cached_property
    def _shapes(self) -> Array:
        """Number the cases by their length or, below zero, by the matrix that they share."""
        if self.panel.unit_x is not None:
            return self._lengths
        patterns = np.packbits(self.is_member, axis=0).T
        _, pattern, counts = np.unique(
            patterns, axis=0, return_inverse=True, return_counts=True
        )
        pattern = pattern.ravel()
        return np.where(counts[pattern] >= _WORTH_SHARING, -1 - pattern, self._lengths)

    def work_before(self, cases: Array) -> Array:
        of_shared = self._lengths // _MEMBERS_PER_PAIR + 1
        work = np.where(self._shapes < 0, of_shared, _entries(self._lengths))
        return np.r_[0, work.cumsum()][cases]

    def batches(self, cases: Array) -> Iterator[Alike]:
        shapes = self._shapes[cases]
        for shape in np.unique(shapes):
            places = np.flatnonzero(shapes == shape)
            places = places[None] if shape < 0 else places[:, None]
            members = np.nonzero(self.is_member[:, cases[places[:, 0]]].T)[1]
            responses = self.responses[members.reshape(len(places), -1).T]
            units = self.rows[cases[places]]
            yield Alike(places, Batch.of_responses(self.panel, responses, units), 1)


@dataclass(frozen=True, eq=False)
class EarlierRows(Histories):
    """Some consecutive rows, given all the earlier ones of their group."""

    n_given: Array
    n_new: Array

    @property
    def counted_rows(self) -> Array:
        return ranges(self.rows, self.n_new)

    def work_before(self, cases: Array) -> Array:
        return np.r_[0, _entries(self.n_given + self.n_new).cumsum()][cases]

    def batches(self, cases: Array) -> Iterator[Alike]:
        n_given = self.n_given[cases]
        n_new = self.n_new[cases]
        shapes = n_given * (n_new.max() + 1) + n_new
        for shape in np.unique(shapes):
            places = np.flatnonzero(shapes == shape)
            steps = np.arange(-n_given[places[0]], n_new[places[0]])
            batch = Batch.of_rows(self.panel, steps[:, None] + self.rows[cases[places]])
            yield Alike(places[:, None], batch, int(n_new[places[0]]))


@dataclass(frozen=True, eq=False)
class NearRows(Histories):
    """A row, given a few others."""

    most_given: int
    # Returns the rows that some cases are given, padded with -1.
    given: Callable[[Array], Array]

    def work_before(self, cases: Array) -> Array:
        each = ceil((self.most_given + 1) ** 2 / _ENTRIES_PER_PAIR)
        return cases * np.int64(each)

    def batches(self, cases: Array) -> Iterator[Alike]:
        batch = Batch.of_neighbours(self.panel, self.rows[cases], self.given(cases))
        yield Alike(np.arange(len(cases))[:, None], batch, 1)


@dataclass(frozen=True, eq=False)
class PairedRows(Histories):
    """A row with another or, if only one is new, given the other."""

    others: Array
    n_new: int

    @property
    def counted_rows(self) -> Array:
        return np.r_[self.rows, self.others]

    def work_before(self, cases: Array) -> Array:
        return cases

    def batches(self, cases: Array) -> Iterator[Alike]:
        members = np.array([self.others[cases], self.rows[cases]], np.intp)
        places = np.arange(len(cases))[:, None]
        yield Alike(places, Batch.of_rows(self.panel, members), self.n_new)


def _entries(lengths: Array) -> Array:
    """Of a symmetric matrix."""
    return lengths * (lengths + 1) // 2
