"""The matrices of a factor model, R = L Phi L' + Theta, and whether they are proper."""

from dataclasses import dataclass

import numpy as np

from .._checks import listing
from .._numerics import NEGLIGIBLE_SHARE
from .._typing import Array

_NOTABLE_PART = 0.3  # of an eigenvector's largest entry
_NO_LOADING = 1e-5  # its square, a correlation, is lost in rounding


@dataclass(frozen=True, eq=False)
class FactorSolution:
    items: list[str]
    factors: list[str]
    loadings: Array  # L, (items, factors)
    factor_correlations: Array  # Phi
    residual_covariances: Array  # Theta, with zeros on its diagonal

    @property
    def residual_variances(self) -> Array:
        common = self.loadings @ self.factor_correlations * self.loadings
        return 1 - common.sum(axis=1)

    @property
    def theta(self) -> Array:
        return self.residual_covariances + np.diag(self.residual_variances)

    def faults(self) -> list[str]:
        """What makes this solution improper, if anything does."""
        found = []
        variances = self.residual_variances
        negative = np.flatnonzero(variances < -NEGLIGIBLE_SHARE)
        if negative.size:
            found.append(
                f"The residual variance of {listing(self.items[j] for j in negative)} is "
                f"negative ({variances.min():.3g}), which is a Heywood case. The model is "
                "wrong, or the sample too small for it."
            )
        elif items := _indefinite_part(self.theta, self.items):
            found.append(
                f"The residual covariances of {items} are too large for their residual "
                "variances, which is a Heywood case. The model is wrong, or the sample too "
                "small for it."
            )
        if factors := _indefinite_part(self.factor_correlations, self.factors):
            found.append(
                f"The correlations of the factors {factors} are not positive definite, "
                "which is a Heywood case. Merge factors that the data cannot tell apart."
            )
        absent = np.flatnonzero(np.abs(self.loadings).max(axis=0) < _NO_LOADING)
        if absent.size:
            found.append(
                f"The loadings of {listing(self.factors[f] for f in absent)} are all zero, "
                "and their standard errors mean nothing. A constraint that ties a reversed "
                "item needs a minus sign."
            )
        return found


def _indefinite_part(matrix: Array, names: list[str]) -> str:
    """List the names that take part in a negative eigenvalue; empty if there is none."""
    values, vectors = np.linalg.eigh(matrix)
    if values[0] >= -NEGLIGIBLE_SHARE:
        return ""
    sizes = np.abs(vectors[:, 0])
    return listing(
        names[j] for j in np.flatnonzero(sizes > _NOTABLE_PART * sizes.max())
    )
