"""The log-determinant that every criterion takes, and where it is degenerate."""

import math

from ...._compiled.decorators import helper
from ...._typing import Array

# Relative to all terms together, whose sensitivity and variance are about one.
NO_INFORMATION = 1e-10
NO_VARIANCE = 1e-20


@helper
def least_pivot(matrix: Array) -> float:
    """Return the size at which a pivot shows a covariance matrix to be singular."""
    least = NO_VARIANCE
    for j in range(len(matrix)):
        least += NO_INFORMATION * matrix[j, j]
    return least


@helper
def log_determinant(matrix: Array) -> float:
    """Return that of a covariance matrix, which is overwritten; infinite if singular."""
    least = least_pivot(matrix)
    total = 0.0
    for j in range(len(matrix)):
        pivot = matrix[j, j]
        if not pivot > least:
            return math.inf
        total += math.log(pivot)
        for a in range(j + 1, len(matrix)):
            for b in range(j + 1, len(matrix)):
                matrix[a, b] -= matrix[a, j] * matrix[j, b] / pivot
    return total
