"""Standardised parameters as formulas in a group's own, with two derivatives.

Each is a polynomial times powers of up to two variances, which are polynomials too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ..._derivatives.polynomials import Polynomials
from ..._kernels.algebra import Correlations
from ..._parameters.base import UNUSED
from ..._typing import Array

# A sum of products. Each has a coefficient, and the numbers of up to three variables.
Polynomial = list[tuple[float, Sequence[int]]]
Formula = list[tuple[Polynomial, float]]  # the product of these powers
_ONE: Polynomial = [(1, [])]


@dataclass(frozen=True, eq=False)
class Formulas:
    """U formulas, each in w of the variables."""

    variables: Array  # (U, w), padded with UNUSED
    powers: Array  # (U, polynomials)
    polynomials: Polynomials  # formula by formula

    @classmethod
    def of(cls, formulas: list[Formula]) -> Self:
        used = [
            sorted({v for own, _ in formula for _, product in own for v in product})
            for formula in formulas
        ]
        variables = np.full((len(formulas), max(map(len, used))), UNUSED)
        powers = np.ones((len(formulas), max(map(len, formulas))))
        products = []
        for u, (formula, own) in enumerate(zip(formulas, used)):
            variables[u, : len(own)] = own
            padded = formula + [(_ONE, 1)] * (powers.shape[1] - len(formula))
            for k, (polynomial, power) in enumerate(padded):
                powers[u, k] = power
                for coefficient, product in polynomial:
                    places = [*map(own.index, product), UNUSED, UNUSED, UNUSED][:3]
                    products.append((u * len(padded) + k, coefficient, places))
        owners, coefficients, factors = map(np.array, zip(*products))
        polynomials = Polynomials(powers.size, owners, coefficients, factors.T)
        return cls(variables, powers, polynomials)

    @classmethod
    def identity(cls, size: int) -> Self:
        return cls.of([[([(1, [u])], 1)] for u in range(size)])

    def at(self, values: Array) -> Correlations:
        """The (U, 1) values, with derivatives by each formula's own variables."""
        count = self.powers.shape[1]
        found = self.polynomials.at(values[self.variables].repeat(count, axis=0))
        polynomials = [
            Correlations(*(own[k::count, ..., None] for own in found))
            for k in range(count)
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
