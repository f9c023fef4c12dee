"""Sequential terms: which earlier responses each response is given."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._checks import check_memory
from .._data.distances import Distances, Euclidean, without_rounding
from .._data.geometry.lags import ordered_times
from .._data.panel import Panel
from .._typing import Array
from .base import SEQUENTIAL, TermSet

FLOATS_PER_ENTRY = 30  # of a correlation matrix, while it is differentiated


@dataclass(frozen=True)
class Histories:
    """The cases of one term. Each is some earlier responses, and then one or more new ones.

    A unit may have several cases, and they come in the order of the units.
    """

    unit: Array  # (cases,)
    n_given: Array  # (cases,)
    n_new: Array  # (cases,)
    members: Array  # all cases' responses or, for rows of one response, their rows
    weights: Array  # (cases,) the sampling weights

    @cached_property
    def lengths(self) -> Array:
        return self.n_given + self.n_new


@dataclass(frozen=True, eq=False, kw_only=True)
class SequentialTerms(TermSet):
    """A term for each named response. Its `first` and `second` are that response."""

    neighbors: int | None
    # For each term, the responses that it is given in some unit, the nearest first.
    given: list[Array]
    pairs: Array  # (2, pairs) those that meet in some case

    @property
    def is_full_likelihood(self) -> bool:
        return self.neighbors is None

    def take(self, kept: Array) -> "SequentialTerms":
        return replace(
            self,
            names=[self.names[m] for m in kept],
            kind=self.kind[kept],
            first=self.first[kept],
            second=self.second[kept],
            given=[self.given[m] for m in kept],
        )

    def histories(self, term: int, panel: Panel) -> Histories:
        response = self.first[term]
        responses = np.r_[self.given[term], response]
        units, is_member = _members(panel, responses, self.neighbors)
        weights = np.ones(panel.n_rows)
        if panel.sample_weights is not None:
            weights = panel.sample_weights[response if panel.weights_vary else 0]
        return Histories(
            unit=units,
            n_given=is_member.sum(axis=0) - 1,
            n_new=np.ones(len(units), int),
            members=responses[np.nonzero(is_member.T)[1]],
            weights=weights[units],
        )


def sequential_terms(
    panel: Panel, neighbors: int | None, sites: Distances | None, memory_limit: float
) -> SequentialTerms:
    """With `neighbors`, nearness is between the `sites` if there are any, and else in time."""
    d = panel.n_responses
    if neighbors is not None and neighbors >= panel.sizes.max() - 1:
        neighbors = None
    longest = d if neighbors is None else neighbors + 1
    check_memory(
        FLOATS_PER_ENTRY * longest**2 + d * longest * (panel.n_rows + longest),
        memory_limit,
        f"Conditioning each of {d:,} responses on up to {longest - 1:,} others",
        "Give neighbors=, such as 10" if neighbors is None else "Lower neighbors=",
    )
    if neighbors is not None and sites is None:
        sites = Euclidean(ordered_times(panel, "neighbors")[:, None])
    given = []
    are_paired = np.zeros((d, d), bool)
    for responses in _with_earlier(panel.in_order_of_time, sites):
        is_member = _members(panel, responses, neighbors)[1]
        is_used = is_member.any(axis=1)
        used = responses[is_used]
        together = is_member[is_used].astype(np.float32)
        are_paired[np.ix_(used, used)] |= together @ together.T > 0
        given.append(used[:-1])
    if not np.triu(are_paired, 1).any():
        raise ValueError(
            "No unit has two responses, so nothing estimates their dependence. Check "
            "groups=, or use terms='marginal'."
        )
    order = panel.in_order_of_time
    return SequentialTerms(
        [f"{panel.responses[j]}|earlier" for j in order],
        np.full(d, SEQUENTIAL),
        order,
        order,
        neighbors=neighbors,
        given=given,
        pairs=np.array(np.nonzero(np.triu(are_paired, 1))),
    )


def _with_earlier(order: Array, sites: Distances | None) -> Iterator[Array]:
    """Yield each response after its earlier ones: the nearest first, and then the latest."""
    for rank, response in enumerate(order):
        earlier = order[:rank][::-1]
        if sites is not None and rank:
            apart = sites.between(earlier, np.full(rank, response))
            earlier = earlier[np.argsort(without_rounding(apart), kind="stable")]
        yield np.r_[earlier, response]


def _members(
    panel: Panel, responses: Array, neighbors: int | None
) -> tuple[Array, Array]:
    """Return the units that have the last of `responses`, and mark those in their cases."""
    units = np.flatnonzero(panel.observed[responses[-1]])
    is_member = panel.observed[np.ix_(responses, units)]
    if neighbors is not None:
        is_member[:-1] &= is_member[:-1].cumsum(axis=0) <= neighbors
    return units, is_member
