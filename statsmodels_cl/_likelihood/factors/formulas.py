"""Standardised parameters as formulas in a group's own, with two derivatives.

Each is a polynomial times powers of up to two variances, which are polynomials too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Self

import numpy as np
from scipy import sparse

from ..._kernels.algebra import Correlations
from ..._parameters.base import UNUSED
from ..._typing import Array

# A sum of products. Each has a coefficient, and the numbers of up to three variables.
Polynomial = list[tuple[float, Sequence[int]]]
Formula = list[tuple[Polynomial, float]]  # the product of these powers


@dataclass(frozen=True, eq=False)
class Formulas:
    """U formulas, each in w of the variables."""

    variables: Array  # (U, w), padded with UNUSED
    powers: Array  # (U, polynomials)
    coefficients: Array  # (U, polynomials, products)
    # (3, U, polynomials, products) places among a formula's variables; w is a factor of one.
    places: Array

    @classmethod
    def of(cls, formulas: list[Formula]) -> Self:
        used = [
            sorted({v for own, _ in formula for _, product in own for v in product})
            for formula in formulas
        ]
        width = max(map(len, used))
        longest = max(len(own) for formula in formulas for own, _ in formula)
        shape = len(formulas), max(map(len, formulas)), longest
        variables = np.full((len(formulas), width), UNUSED)
        powers = np.ones(shape[:2])
        coefficients = np.zeros(shape)
        coefficients[..., 0] = 1
        places = np.full((3, *shape), width)
        for u, (formula, own) in enumerate(zip(formulas, used)):
            variables[u, : len(own)] = own
            for k, (polynomial, power) in enumerate(formula):
                powers[u, k] = power
                coefficients[u, k] = 0
                for t, (coefficient, product) in enumerate(polynomial):
                    coefficients[u, k, t] = coefficient
                    places[: len(product), u, k, t] = [own.index(v) for v in product]
        return cls(variables, powers, coefficients, places)

    @classmethod
    def identity(cls, size: int) -> Self:
        return cls.of([[([(1, [u])], 1)] for u in range(size)])

    def at(self, values: Array) -> Correlations:
        """The (U, 1) values, with derivatives by each formula's own variables."""
        n_formulas, width = self.variables.shape
        own = np.c_[values[self.variables], np.ones(n_formulas)]
        factors = own[np.arange(n_formulas)[:, None, None], self.places]
        is_variable = np.eye(width + 1)[:, :-1][self.places]
        value = (self.coefficients * factors.prod(axis=0)).sum(axis=2)
        first = np.zeros((*value.shape, width))
        second = np.zeros((*value.shape, width, width))
        for a, b, c in permutations(range(3)):
            by_a = is_variable[a] * (self.coefficients * factors[c])[..., None]
            # Each first derivative comes in two of the permutations.
            first += (by_a * factors[b][..., None]).sum(axis=2) / 2
            second += by_a.swapaxes(2, 3) @ is_variable[b]
        polynomials = [
            Correlations(
                value[:, k, None], first[:, k, :, None], second[:, k, ..., None]
            )
            for k in range(value.shape[1])
        ]
        product = polynomials[0]
        for variance, power in zip(polynomials[1:], self.powers.T[1:, :, None]):
            v = variance.value
            with np.errstate(invalid="ignore", divide="ignore"):
                raised = v**power
                slope = power * raised / v
                product = product.times(
                    variance.mapped(raised, slope, (power - 1) * slope / v)
                )
        return product

    def jacobian(self, values: Array) -> sparse.csr_array:
        """The (U, variables) first derivatives."""
        u, place = np.nonzero(self.variables != UNUSED)
        entries = self.at(values).first[u, place, 0], (u, self.variables[u, place])
        return sparse.csr_array(entries, (len(self.variables), len(values)))
