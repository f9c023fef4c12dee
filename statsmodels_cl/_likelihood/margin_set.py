"""The margins of a model's responses, with the copula that joins any two of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._data.panel import Panel, pick
from .._latent import Elliptical
from .._margins.base import Margin, MarginMaker
from .._margins.censored import within_limits
from .._pairs import PairDensity, pair_density
from .._parameters.base import Parameters
from .._terms.base import MARGINAL, Terms
from .._typing import Array, Rows


@dataclass(frozen=True)
class Side:
    """One response of each term of a block."""

    margin: Margin
    responses: Array  # (m,) among the margin's own

    @property
    def index(self) -> Array:
        return self.margin.index[self.responses]

    def seen(self, which: Array, rows: Rows) -> Array:
        return pick(self.margin.panel.observed, self.responses[which], rows)


class MarginSet(list[Margin]):
    """`makers` gives each set of responses its margin, which adds its own parameters."""

    def __init__(
        self,
        panel: Panel,
        coefficients: Array,
        parameters: Parameters,
        makers: Sequence[tuple[Rows, MarginMaker]],
        copula: Elliptical,
    ) -> None:
        self.panel = panel
        self.copula = copula
        self.responses = [responses for responses, _ in makers]
        self.number = np.empty(panel.n_responses, int)  # of each response's margin
        self.place = np.empty(panel.n_responses, int)  # among that margin's responses
        for number, (responses, make) in enumerate(makers):
            own = panel.of_responses(responses)
            margin = make(own, coefficients[responses], parameters)
            self.append(within_limits(margin, own))
            self.number[responses] = number
            self.place[responses] = np.arange(own.n_responses)

    def side(self, responses: Array) -> Side:
        """For responses that have one margin."""
        return Side(self[self.number[responses[0]]], self.place[responses])

    def alike(self, terms: Terms, which: Array) -> list[Array]:
        """Split some terms into those that have the same margins."""
        kinds = (
            self.number[terms.first[which]] * len(self)
            + self.number[terms.second[which]]
        )
        return [which[kinds == kind] for kind in np.unique(kinds)]

    def density(self, a: int, b: int) -> PairDensity:
        """That of the responses a and b."""
        return pair_density(
            {self[self.number[j]].latent_form for j in (a, b)}, self.copula
        )

    def densities(self, terms: Terms) -> list[PairDensity]:
        """One for each pair of margins that some term ties together."""
        tied = self.alike(terms, np.flatnonzero(terms.kind != MARGINAL))
        return [self.density(terms.first[own[0]], terms.second[own[0]]) for own in tied]

    def by_response(self, of_margin: Callable[[Margin, Rows], Array]) -> Array:
        """Put the margins' rows together, in the order of the responses."""
        parts = [of_margin(*pair) for pair in zip(self, self.responses)]
        if len(parts) == 1:
            return parts[0]
        shape = np.broadcast_shapes(*(part.shape[1:] for part in parts))
        values = np.empty((self.panel.n_responses, *shape))
        for responses, part in zip(self.responses, parts):
            values[responses] = part
        return values
