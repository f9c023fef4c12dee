"""Sums of products of up to three parameters, as the entries of a covariance matrix are."""

from dataclasses import dataclass
from itertools import permutations
from typing import Self

import numpy as np

from .._typing import Array


@dataclass(frozen=True, eq=False)
class Polynomials:
    count: int
    index: Array  # (K,) the positions of the parameters
    polynomial: Array  # to which each product belongs
    factors: Array  # (3, products) places in `index`; K stands for a factor of one

    @classmethod
    def of(cls, count: int, products: Array) -> Self:
        """Each row has a polynomial's number, and three positions; a negative one is unused."""
        positions = products[:, 1:].T
        index = np.unique(positions[positions >= 0])
        factors = np.where(positions < 0, len(index), index.searchsorted(positions))
        return cls(count, index, products[:, 0], factors)

    def at(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the values, with their (count, K) and (count, K, K) derivatives."""
        values = np.append(theta, 1)[self.factors]
        size = len(theta) + 1
        first = np.zeros((self.count, size))
        second = np.zeros((self.count, size, size))
        for a, b, c in permutations(range(3)):
            by_a = self.polynomial, self.factors[a]
            np.add.at(first, by_a, values[b] * values[c] / 2)  # it comes twice
            np.add.at(second, (*by_a, self.factors[b]), values[c])
        total = np.bincount(self.polynomial, values.prod(axis=0), self.count)
        return total, first[:, :-1], second[:, :-1, :-1]
