"""The terms' scores in some of the groups, each with mean 0 and variance 1."""

import numpy as np

from ...._typing import Array, Rows
from .shrinkage import row_runs

_CONSTANT = 1e-24  # of the largest sum of squares; a smaller one is rounding


class Standardized:
    """The matrix Z of ``score[order][:, groups]``, whose rows are made when they are needed.

    Each fold has a Z of its own, and among many terms each would be as large as the data.
    """

    def __init__(self, score: Array, order: Array, groups: Array) -> None:
        self._score = score
        self._order = order
        self._columns = np.flatnonzero(groups)
        self.n_groups = len(self._columns)
        counted = groups * 1.0
        means = np.empty(len(score))
        squares = np.empty(len(score))
        for run in row_runs(*score.shape):
            means[run] = score[run].dot(counted) / self.n_groups
            centred = score[run] - means[run, None]
            squares[run] = np.square(centred, out=centred).dot(counted)
        squares[squares < _CONSTANT * squares.max()] = 0
        self.squares = squares[order]  # of each row, about its mean
        self._means = means[order, None]
        safe = np.where(self.squares > 0, self.squares, np.inf)
        self._scales = np.sqrt(self.n_groups / safe)[:, None]

    @classmethod
    def of(cls, score: Array) -> "Standardized":
        """Of every row and column."""
        return cls(score, np.arange(len(score)), np.ones(score.shape[1], bool))

    def rows(self, terms: Rows) -> Array:
        z = self._score[self._order[terms]].take(self._columns, axis=1)
        z -= self._means[terms]
        z *= self._scales[terms]
        return z

    def times(self, right: Array) -> Array:
        """Return Z @ right."""
        padded = np.zeros((right.shape[1], self._score.shape[1]))
        padded[:, self._columns] = right.T
        product = (padded @ self._score.T).T  # BLAS is faster this way round
        return self._scales * (product[self._order] - self._means * right.sum(axis=0))

    def transposed_times(self, right: Array) -> Array:
        """Return Z' @ right."""
        scaled = self._scales * right
        by_row = np.empty(right.shape)
        by_row[self._order] = scaled
        product = (by_row.T @ self._score).T
        return product[self._columns] - self._means.T @ scaled
