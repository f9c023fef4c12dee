"""Sets of more than two observations, in batches of one shape.

A batch has g sets of l sites, and each set is seen in n cases. Every array ends with the
axes (g, n), either of which has length one where the values do not differ.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from .._data.panel import Panel
from .._typing import Array
from .pairs import Pairs


@cache
def pair_places(length: int) -> tuple[Array, Array]:
    """The two members of each pair in a set."""
    a, b = np.triu_indices(length, 1)
    return a, b


@dataclass(frozen=True, eq=False)
class Batch:
    responses: Array  # (l or 1, g, 1)
    rows: Array  # (l or 1, g, n)
    pairs: Pairs  # those that the sets have, for the kernel
    # Which of the terms in `pairs` each set's pairs are, if they do not simply follow
    # one another; (pairs, g).
    terms: Array | None = None
    is_real: Array | None = None  # (pairs, g), false for padding

    @classmethod
    def of_responses(cls, panel: Panel, responses: Array, units: Array) -> Self:
        """For (l, g) responses in (g, n) units. A pair is evaluated once, for all sets."""
        a, b = (responses[own] for own in pair_places(len(responses)))
        keys = np.minimum(a, b) * panel.n_responses + np.maximum(a, b)
        distinct, terms = np.unique(keys, return_inverse=True)
        a, b = np.divmod(distinct, panel.n_responses)
        pairs = Pairs(a, b, panel, units[:, 0])
        return cls(responses[..., None], units[None], pairs, terms.reshape(keys.shape))

    @classmethod
    def of_all_responses(cls, panel: Panel, units: Array) -> Self:
        """One set, for (1, n) units that share their correlations."""
        pairs = Pairs.every(panel)
        responses = np.arange(panel.n_responses)[:, None, None]
        return cls(responses, units[None], pairs, np.arange(pairs.n_terms)[:, None])

    @classmethod
    def of_rows(cls, panel: Panel, rows: Array) -> Self:
        """For (l, g) rows. A copy of the last row is padding, and is tied to nothing."""
        a, b = pair_places(len(rows))
        pairs = Pairs.of_rows(panel, rows[a].ravel(), rows[b].ravel())
        is_member = rows != rows[-1]
        is_member[-1] = True
        is_real = None if is_member.all() else is_member[a] & is_member[b]
        return cls(np.zeros((1, 1, 1), int), rows[..., None], pairs, is_real=is_real)

    @classmethod
    def of_neighbours(cls, panel: Panel, rows: Array, neighbours: Array) -> Self:
        """Each row comes after its (g, m) neighbours, which are padded with -1."""
        given = neighbours.T[(neighbours >= 0).any(axis=0)]
        members = np.vstack([np.where(given < 0, rows, given), rows])
        return cls.of_rows(panel, members.astype(np.intp))

    @property
    def length(self) -> int:
        return max(len(self.responses), len(self.rows))

    @property
    def n_sets(self) -> int:
        return self.rows.shape[1]

    def of_members(self, values: Array) -> Array:
        """Turn a panel's (d or 1, ..., rows) values into (..., l or 1, g, n)."""
        if len(values) == 1:
            return values[0].take(self.rows, axis=-1)
        return np.moveaxis(values, 0, -2)[..., self.responses, self.rows]

    def of_pairs(self, values: Array) -> Array:
        """Turn a kernel's (terms, ..., cases) values into (..., pairs, g, 1)."""
        if self.terms is not None:
            case = np.arange(self.n_sets) if values.shape[-1] > 1 else 0
            by_term = np.broadcast_to(values, (self.pairs.n_terms, *values.shape[1:]))
            return np.moveaxis(by_term, 0, -2)[..., self.terms, case, None]
        first_axes = values.shape[1:-1]
        found = np.broadcast_to(values[0], (*first_axes, len(self.pairs.a)))
        n_pairs = len(self.pairs.a) // self.n_sets
        found = found.reshape(*first_axes, n_pairs, self.n_sets)
        if self.is_real is not None:
            found = np.where(self.is_real, found, 0)
        return found[..., None]

    def slots_of_pairs(self, slots: Array) -> Array:
        """As `of_pairs` for (terms, c) slots, but without repeating those that all share."""
        if self.terms is None or (slots == slots[0]).all():
            return slots[0, :, None, None, None]
        return slots.T[:, self.terms, None]
