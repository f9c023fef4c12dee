"""Sequential terms: which earlier responses each response is given."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._checks import check_memory
from .._data.distances import Distances, Euclidean, without_rounding
from .._data.geometry.lags import ordered_times
from .._data.panel import Panel
from .._typing import Array, State
from .base import SEQUENTIAL, Terms
from .histories import EarlierResponses
from .pairs import Pairs

FLOATS_PER_ENTRY = 30  # of a correlation matrix, while it is differentiated


@dataclass(frozen=True, eq=False, kw_only=True)
class SequentialTerms(Terms):
    """A term for each named response. Its `first` and `second` are that response."""

    neighbors: int | None
    # For each term, the responses that it is given in some unit, the nearest first.
    given: list[Array]
    meeting: Array  # (2, pairs) those that meet in some case

    @property
    def most_given(self) -> int | None:
        return self.neighbors

    def state(self) -> State:
        state = super().state()
        state["pairs"] = state.pop("meeting")
        return state

    @classmethod
    def from_state(cls, state: State) -> Self:
        return super().from_state(state | {"meeting": state["pairs"]})

    def pairs(self, panel: Panel) -> Pairs:
        return Pairs(self.meeting[0], self.meeting[1], panel)

    def pairs_in(self, panel: Panel, kept: Array) -> Pairs:
        return self.pairs(panel).take(np.full(self.meeting.shape[1], kept.all()))

    def members_of(self, term: int, panel: Panel) -> tuple[Array, Pairs]:
        responses = np.r_[self.given[term], self.first[term]]
        a, b = responses[np.array(np.triu_indices(len(responses), 1))]
        return responses, Pairs(np.minimum(a, b), np.maximum(a, b), panel)

    def on_certainty(self, term: int, panel: Panel) -> str:
        count = panel.n_observed[self.first[term]]
        return (
            "a response that is a sum of others, or one that too few units have for its "
            f"correlations (the count is {count:,.0f}). Remove or merge it, or choose a "
            "simpler correlation"
        )

    def take(self, kept: Array) -> "SequentialTerms":
        return replace(
            self,
            names=[self.names[m] for m in kept],
            kind=self.kind[kept],
            first=self.first[kept],
            second=self.second[kept],
            given=[self.given[m] for m in kept],
        )

    def histories(self, term: int, panel: Panel) -> EarlierResponses:
        response = self.first[term]
        responses = np.r_[self.given[term], response]
        units, is_member = _members(panel, responses, self.neighbors)
        weights = np.ones(panel.n_rows)
        if panel.sample_weights is not None:
            weights = panel.sample_weights[response if panel.weights_vary else 0]
        return EarlierResponses(panel, units, weights[units], responses, is_member)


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
        meeting=np.array(np.nonzero(np.triu(are_paired, 1))),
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
