"""Where each random effect, and each product of two, lies in the effects' precision.

The level with the most effects is eliminated. S is what that leaves of the others'
precision. It has a dense block for each independent group, and its entries are held flat,
block after block. A *cell* is an eliminated value with another effect that it meets.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._data.runs import ranges
from .._typing import Array

# A listed pair of cells costs as much as so many products in a dense matrix.
_DENSE_PRODUCTS_PER_PAIR = 300
_MOST_LISTED_PAIRS = 2 * 10**7


@dataclass(frozen=True)
class CellPairs:
    """Each cell, with the cells up to it that have its value and its block.

    The places are held twice, as NumPy looks up long integers sooner, and SciPy short ones.
    """

    indptr: Array
    earlier: Array
    entries: Array  # of S, in the lower triangle
    short_earlier: Array
    short_entries: Array


class EffectPlaces:
    """If `is_loose`, there are two levels, and each value of the smaller has a block of S."""

    def __init__(
        self, codes: list[Array], level: Array, group: Array, is_loose: bool
    ) -> None:
        self.is_loose = is_loose
        self._level = level
        self._codes = codes
        counts = np.array([own.max() + 1 for own in codes])
        largest = int((counts * np.bincount(level)).argmax())
        self.value = codes[largest]  # each row's, of the eliminated level
        self.n_values = int(counts[largest])
        self.eliminated = np.flatnonzero(level == largest)  # among a row's Q loadings
        self.others = np.flatnonzero(level != largest)
        self.n_eliminated = self.n_values * len(self.eliminated)
        self.size = int(counts[level].sum())
        in_order = np.r_[self.eliminated, self.others]
        firsts = np.empty(len(level), int)
        firsts[in_order] = counts[level][in_order].cumsum() - counts[level][in_order]
        index = np.array([first + codes[j] for first, j in zip(firsts, level)])
        self.group = np.empty(self.size, int)  # of each effect
        self.group[index] = group
        block = self.group[self.n_eliminated :]
        if is_loose:
            block = np.arange(len(block)) % counts[1 - largest]
        sizes = np.bincount(block)[block]
        order = np.lexsort([block, sizes])
        moved = np.r_[np.arange(self.n_eliminated), self.n_eliminated + order]
        self.group = self.group[moved]
        self.index = np.argsort(moved)[index]  # (Q, n) each row's effects
        # For each row of S, the size and the first row of its block, and its first entry.
        self.block_sizes = sizes[order]
        is_first = np.diff(block[order], prepend=-1) != 0
        self._block_starts = np.flatnonzero(is_first)[is_first.cumsum() - 1]
        self.indptr = np.r_[0, self.block_sizes.cumsum()]
        self.is_one_block = is_first.sum() == 1

    @cached_property
    def first_rows(self) -> list[Array]:
        """A row with each value of each level."""
        found = [np.empty(own.max() + 1, int) for own in self._codes]
        for rows, own in zip(found, self._codes):
            rows[own] = np.arange(len(own))
        return found

    @cached_property
    def by_group(self) -> tuple[Array, Array]:
        """The effects in the order of their groups, and how many each group has."""
        return np.argsort(self.group, kind="stable"), np.bincount(self.group)

    def by_value(self, columns: Array) -> Array:
        """The places of some of one level's effects, for each of its values: (c, values)."""
        return self.index[columns[:, None], self.first_rows[self._level[columns[0]]]]

    @cached_property
    def _by_row(self) -> tuple[Array, Array]:
        width, n = self.index.shape
        return self.index.T.astype(np.int32).ravel(), width * np.arange(
            n + 1, dtype=np.int32
        )

    def rows_by_effects(self, values: Array) -> sparse.csr_array:
        """Put (Q, n) values into the columns of each row's effects."""
        return sparse.csr_array(
            (values.T.ravel(), *self._by_row), (values.shape[1], self.size)
        )

    def entries_between(self, index: Array) -> tuple[Array, Array]:
        """Those of S's lower triangle for each two effects of some rows, and which exist."""
        own = index[self.others] - self.n_eliminated
        later, earlier = np.maximum(own[:, None], own), np.minimum(own[:, None], own)
        column = earlier - self._block_starts[later]
        return self.indptr[later] + column.clip(0), column >= 0

    @cached_property
    def own_entries(self) -> Array:
        """(others, others, n)."""
        return self.entries_between(self.index)[0]

    @cached_property
    def _columns(self) -> Array:
        return ranges(self._block_starts, self.block_sizes)

    def as_matrix(self, entries: Array) -> sparse.csr_array:
        return sparse.csr_array(
            (entries, self._columns, self.indptr), (len(self.block_sizes),) * 2
        )

    @cached_property
    def _cells(self) -> tuple[Array, Array, Array]:
        width = len(self.block_sizes)
        keys = self.value * width + self.index[self.others] - self.n_eliminated
        distinct, cell = np.unique(keys, return_inverse=True)
        return cell.reshape(keys.shape), *np.divmod(distinct, width)

    @property
    def cell(self) -> Array:
        """That of each row's other effects, (others, n)."""
        return self._cells[0]

    @cached_property
    def _cell_pattern(self) -> tuple[Array, Array]:
        _, value, column = self._cells
        q = len(self.eliminated)
        indptr = np.r_[0, np.tile(np.bincount(value), q).cumsum()]
        return np.tile(column, q).astype(np.int32), indptr.astype(np.int32)

    def cells_as_matrix(self, values: Array) -> sparse.csr_array:
        """Put (q, cells) values between the eliminated effects and the others."""
        shape = self.n_eliminated, len(self.block_sizes)
        return sparse.csr_array((values.ravel(), *self._cell_pattern), shape)

    @cached_property
    def _pair_counts(self) -> Array:
        _, value, column = self._cells
        is_first = np.diff([value, self._block_starts[column]], prepend=-1).any(axis=0)
        return (
            1 + np.arange(len(value)) - np.flatnonzero(is_first)[is_first.cumsum() - 1]
        )

    @cached_property
    def n_listed_pairs(self) -> int:
        """Zero where dense products are quicker, or the list would be too long."""
        count = int(self._pair_counts.sum()) if self.others.size else 0
        dense = self.n_eliminated * float(self.indptr[-1]) / _DENSE_PRODUCTS_PER_PAIR
        return (
            0 if self.is_one_block and count > min(dense, _MOST_LISTED_PAIRS) else count
        )

    @cached_property
    def cell_pairs(self) -> CellPairs:
        column = self._cells[2]
        counts = self._pair_counts
        earlier = ranges(np.arange(len(counts)) + 1 - counts, counts)
        offsets = self.indptr[column] - self._block_starts[column]
        entries = np.repeat(offsets, counts) + column[earlier]
        indptr = np.r_[0, counts.cumsum()].astype(np.int32)
        return CellPairs(
            indptr, earlier, entries, earlier.astype(np.int32), entries.astype(np.int32)
        )
