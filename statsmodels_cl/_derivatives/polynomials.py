"""Sums of products of up to three variables, as the entries of a covariance matrix are."""

from dataclasses import dataclass
from itertools import permutations
from typing import Self

import numpy as np

from .._typing import Array


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Each has K variables, and is the sum of the products that it owns."""

    size: int
    owners: Array  # (products,)
    coefficients: Array  # (products,)
    # (3, products) places among the variables; a negative one stands for a factor of one.
    factors: Array

    @classmethod
    def of(cls, coefficients: Array, factors: Array) -> Self:
        """From the (polynomials, products) coefficients of products that they share."""
        owners, products = np.nonzero(coefficients)
        own = coefficients[owners, products]
        return cls(len(coefficients), owners, own, factors[:, products])

    def at(self, variables: Array) -> tuple[Array, Array, Array]:
        """Return the values, with their (size, K) and (size, K, K) derivatives.

        The `variables` are (K,) for all polynomials alike, or (size, K).
        """
        n_variables = variables.shape[-1]
        padded = np.ones((self.size, n_variables + 1))  # the last is a factor of one
        padded[:, :-1] = variables
        places = np.where(self.factors < 0, n_variables, self.factors)
        values = padded[self.owners, places]
        value = np.zeros(self.size)
        first = np.zeros(padded.shape)
        second = np.zeros((*padded.shape, n_variables + 1))
        np.add.at(value, self.owners, self.coefficients * values.prod(axis=0))
        for a, b, c in permutations(range(3)):
            by_two = self.coefficients * values[c]
            np.add.at(second, (self.owners, places[a], places[b]), by_two)
            if b < c:
                np.add.at(first, (self.owners, places[a]), by_two * values[b])
        return value, first[:, :-1], second[:, :-1, :-1]
