"""Sums of products of up to three parameters, as the entries of a covariance matrix are."""

from dataclasses import dataclass
from itertools import permutations
from typing import Self

import numpy as np

from .._typing import Array


@dataclass(frozen=True, eq=False)
class Polynomials:
    coefficients: Array  # (polynomials, products)
    index: Array  # (K,) the positions of the parameters
    factors: Array  # (3, products) places in `index`; K stands for a factor of one

    @classmethod
    def of(cls, coefficients: Array, positions: Array) -> Self:
        """Each product has three `positions`, of which a negative one is unused."""
        index = np.unique(positions[positions >= 0])
        factors = np.where(positions < 0, len(index), index.searchsorted(positions))
        return cls(coefficients, index, factors)

    def at(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the values, with their (polynomials, K) and (polynomials, K, K) derivatives."""
        values = np.append(theta, 1)[self.factors]
        size = len(theta) + 1
        products = np.arange(values.shape[1])
        first = np.zeros((len(products), size))
        second = np.zeros((len(products), size, size))
        for a, b, c in permutations(range(3)):
            first[products, self.factors[a]] += (
                values[b] * values[c] / 2
            )  # it comes twice
            second[products, self.factors[a], self.factors[b]] += values[c]
        of_products = values.prod(axis=0), first[:, :-1], second[:, :-1, :-1]
        total, first, second = (
            np.tensordot(self.coefficients, own, 1) for own in of_products
        )
        return total, first, second
