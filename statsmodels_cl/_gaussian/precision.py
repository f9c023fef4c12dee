"""The posterior precision I + A' W A of standard normal effects, where A loads rows on them.

The eliminated level has a small block D for each of its values. With B = inv(chol D) times
its ties to the other effects, whose own precision is P, that leaves S = P - B' B.
"""

from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from .._parallel import one_blas_thread
from .._typing import Array
from .effect_places import EffectPlaces

_NUMBERS_AT_ONCE = 2**20
_WORTH_THREADS = 1000  # rows of S
_SOLVED = 1e-10  # the relative residual at which conjugate gradients stop


def _factor_blocks(blocks: Array) -> tuple[Array, Array]:
    """Return the diagonals of the lower factors of (count, q, q) blocks, and their inverses."""
    if blocks.shape[1] == 1:
        if (blocks <= 0).any():
            raise np.linalg.LinAlgError("A precision is not positive.")
        roots = np.sqrt(blocks)
        return roots[:, 0], 1 / roots
    lower = np.linalg.cholesky(blocks)
    return np.einsum("laa->la", lower), np.linalg.inv(lower)


class Precision:
    """Of (Q, n) `loadings`. Negative weights may leave none, and raise LinAlgError."""

    def __init__(self, places: EffectPlaces, loadings: Array, weights: Array) -> None:
        self.places = places
        self.loadings = loadings
        self.weights = weights
        own = loadings[places.eliminated]
        blocks = self._by_value(own * weights, own).transpose(2, 0, 1) + np.eye(
            len(own)
        )
        pivots, whitener = _factor_blocks(blocks)
        self._whitener = np.ascontiguousarray(whitener.transpose(1, 2, 0))
        self._pivots = pivots.T.ravel()
        self._whitened = _times(self._whitener, places.value, own)
        if places.others.size:
            weighted = loadings[places.others] * weights
            cell = places.cell.ravel()
            self._cells = np.array(
                [np.bincount(cell, (a * weighted).ravel()) for a in self._whitened]
            )
            self._ties = places.cells_as_matrix(self._cells)
            self._turned_ties = self._ties.T
            self._pivots = np.r_[self._pivots, self._factor(weighted)]

    @property
    def log_determinants(self) -> Array:
        """For each group. Under `is_loose`, S counts by its diagonal blocks."""
        return 2 * np.bincount(self.places.group, np.log(self._pivots))

    def _by_value(self, left: Array, right: Array) -> Array:
        """Sum the rows' outer products for each eliminated value, (q, q, values)."""
        return np.array(
            [[np.bincount(self.places.value, a * b) for b in right] for a in left]
        )

    def _dense_ties(self) -> Iterator[tuple[int, Array]]:
        """B, a few rows at a time, each part with its first row."""
        n_rows, width = self._ties.shape
        step = max(_NUMBERS_AT_ONCE // width, width)
        return (
            (first, self._ties[first : first + step].toarray())
            for first in range(0, n_rows, step)
        )

    def _own_entries(self, weighted: Array) -> tuple[Array, Array]:
        """The rows' parts of P - I in the lower triangle, with their places."""
        places = self.places
        later, earlier = np.tril_indices(len(weighted))
        products = weighted[later] * self.loadings[places.others[earlier]]
        return places.own_entries[later, earlier].ravel(), products.ravel()

    def _squared_ties(self) -> Array:
        """The entries of B' B, at least in the lower triangle."""
        places = self.places
        if not places.n_listed_pairs:
            return reduce(
                np.add, (part.T @ part for _, part in self._dense_ties())
            ).ravel()
        pairs = places.cell_pairs
        shape = places.indptr[-1], self._cells.shape[1]
        return reduce(
            np.add,
            (
                sparse.csc_array(
                    (own[pairs.earlier], pairs.short_entries, pairs.indptr), shape
                )
                @ own
                for own in self._cells
            ),
        )

    def _threads(self) -> Any:
        """SciPy has a BLAS of its own, whose threads compete with NumPy's."""
        return one_blas_thread(len(self.places.block_sizes) < _WORTH_THREADS)

    def _factor(self, weighted: Array) -> Array:
        """Factor the blocks of S, and return the diagonal."""
        places = self.places
        size = len(places.block_sizes)
        entries = self._squared_ties()
        entries *= -1
        own_parts = self._own_entries(weighted)
        np.add.at(entries, *own_parts)
        if places.is_loose:
            lower = places.as_matrix(np.bincount(*own_parts, len(entries)))
            self._own = lower + sparse.tril(lower, -1).T
        if places.is_one_block:
            entries[:: size + 1] += 1
            # LAPACK reads by columns, so its upper triangle is this lower one.
            with self._threads():
                self._upper = linalg.cho_factor(
                    entries.reshape(size, size).T, overwrite_a=True, check_finite=False
                )
            return self._upper[0].diagonal()
        pivots = []
        for length, first, count in zip(
            *np.unique(places.block_sizes, True, False, True)
        ):
            own = slice(places.indptr[first], places.indptr[first + count])
            diagonal, whitener = _factor_blocks(
                entries[own].reshape(-1, length, length) + np.eye(length)
            )
            pivots.append(diagonal.ravel())
            entries[own] = (whitener.swapaxes(1, 2) @ whitener).ravel()
        self._inverse_entries = entries
        return np.concatenate(pivots)

    @cached_property
    def _inverse_entries(self) -> Array:
        """Of inv(S), at least in the lower triangle. For several blocks, `_factor` set them."""
        with self._threads():
            return linalg.lapack.dpotri(self._upper[0])[0].T.ravel()

    @cached_property
    def _inverse(self) -> Any:
        if not self.places.is_one_block:
            return self.places.as_matrix(self._inverse_entries)
        lower = np.tril(self._inverse_entries.reshape(self._upper[0].shape))
        return lower + np.tril(lower, -1).T

    def _solve_rest(self, right: Array, tolerance: float) -> Array:
        if self.places.is_one_block:
            with self._threads():
                return linalg.cho_solve(self._upper, right, check_finite=False)
        if not self.places.is_loose:
            return self._inverse @ right

        def times(vector: Array) -> Array:
            return (
                vector + self._own @ vector - self._turned_ties @ (self._ties @ vector)
            )

        matrix = LinearOperator(self._inverse.shape, times, dtype=float)
        found = [cg(matrix, own, rtol=tolerance, M=self._inverse)[0] for own in right.T]
        return np.reshape(found, right.T.shape).T

    def solve(self, right: Array, tolerance: float = _SOLVED) -> Array:
        """Solve for (effects, c) columns; under `is_loose`, only to the `tolerance`."""
        places = self.places
        shape = len(places.eliminated), places.n_values, right.shape[1]
        top, rest = right[: places.n_eliminated], right[places.n_eliminated :]
        top = np.einsum("abl,blc->alc", self._whitener, top.reshape(shape)).reshape(
            top.shape
        )
        if places.others.size:
            rest = self._solve_rest(rest - self._turned_ties @ top, tolerance)
            top -= self._ties @ rest
        top = np.einsum("bal,blc->alc", self._whitener, top.reshape(shape)).reshape(
            top.shape
        )
        return np.vstack([top, rest])

    def _followers(self, index: Array) -> Array:
        """B inv(S), between some rows' eliminated effects and their others: (q, others, n)."""
        places = self.places
        rows, columns = np.broadcast_arrays(
            index[places.eliminated, None], index[places.others] - places.n_eliminated
        )
        if not places.is_one_block:
            product = self._ties @ self._inverse
            return np.reshape(product[rows.flatten(), columns.flatten()], rows.shape)
        found = np.empty(rows.shape)
        for first, part in self._dense_ties():
            own = (rows >= first) & (rows < first + len(part))
            found[own] = (part @ self._inverse)[rows[own] - first, columns[own]]
        return found

    @cached_property
    def _own_followers(self) -> Array:
        places = self.places
        if not places.n_listed_pairs:
            return self._followers(places.index)
        pairs = places.cell_pairs
        values = self._inverse_entries[pairs.entries]
        values[pairs.indptr[1:] - 1] /= 2  # the diagonal is in both triangles
        lower = sparse.csr_array(
            (values, pairs.short_earlier, pairs.indptr), (self._cells.shape[1],) * 2
        )
        return np.array(
            [(lower @ own + lower.T @ own)[places.cell] for own in self._cells]
        )

    @cached_property
    def _inflation(self) -> Array:
        """The blocks of B inv(S) B', one for each eliminated value."""
        rest = self.loadings[self.places.others]
        followed = np.einsum("arn,rn->an", self._own_followers, rest)
        return self._by_value(followed * self.weights, self._whitened)

    def covariances(self, loadings: Array, index: Array) -> Array:
        """Between each row's sum of loadings times effects, and each of its effects: (Q, n)."""
        places = self.places
        value = index[places.eliminated[0]]
        found = np.empty(loadings.shape)
        top = _times(self._whitener, value, loadings[places.eliminated])
        if places.others.size:
            if index is places.index:
                followers = self._own_followers
                within = self._inverse_entries[places.own_entries]
            else:
                followers = self._followers(index)
                entries, exist = places.entries_between(index)
                within = self._inverse_entries[entries] * exist
            rest = loadings[places.others]
            of_rest = np.einsum("rsn,sn->rn", within, rest)
            found[places.others] = of_rest - np.einsum("arn,an->rn", followers, top)
            top += _times(self._inflation, value, top) - np.einsum(
                "arn,rn->an", followers, rest
            )
        found[places.eliminated] = _times(self._whitener.swapaxes(0, 1), value, top)
        return found


def _times(matrices: Array, value: Array, vectors: Array) -> Array:
    """Multiply each row's (q, n) vector by its value's matrix, from (q, q, values)."""
    return np.einsum("abn,bn->an", matrices.take(value, axis=2), vectors)
