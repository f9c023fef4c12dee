"""Turn scores under the null into normal deviates, also where an allele is rare.

The sandwich variance of a score, the sum of its squared parts, moves with the score if
those parts are skewed. When no case carries a rare allele it is far too small. So its
regression on the score is taken out, which changes nothing in a large sample. The skewness
that is left is allowed for by the tails of a Poisson count.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._numerics import NEGLIGIBLE_SHARE
from .._typing import Array

LEAST_PVALUE = 1e-300
_LEAST_SKEWNESS = 1e-3  # that of a count with a mean of a million


@dataclass(frozen=True, eq=False)
class Deviates:
    """Scores on the standard normal scale, each with the sign that makes it positive."""

    z: Array
    root: Array  # (len(z), groups) of their correlations

    @property
    def sum_of_squares(self) -> float:
        return float(self.z @ self.z)


@dataclass(frozen=True, eq=False)
class NullScores:
    """The scores of m responses for c columns, each a residual times a covariate."""

    scores: Array  # (m, c, groups)
    counts: Array  # (groups,) how many identical groups each stands for
    residuals: Array  # (m, units)
    copies: Array  # (units,)
    covariate_squares: Array  # (m, c) means over the units
    covariate_cubes: Array  # (m, c)
    information: Array  # (m,)
    inflation: Array  # (m,) of a variance, for the coefficients that were fitted

    def take(self, responses: Array) -> "NullScores":
        return replace(
            self,
            scores=self.scores[responses],
            residuals=self.residuals[responses],
            covariate_squares=self.covariate_squares[responses],
            covariate_cubes=self.covariate_cubes[responses],
            information=self.information[responses],
            inflation=self.inflation[responses],
        )

    def summed(self, weights: Array) -> "NullScores":
        """The composite score, as that of one response."""
        shares = weights[None] / weights.sum()
        scores = np.tensordot(weights[None], self.scores, 1)
        # A SNP and its mirror image cancel, and leave only rounding error.
        parts = weights**2 @ (self.scores**2).sum(axis=2)
        scores[:, (scores[0] ** 2).sum(axis=1) < NEGLIGIBLE_SHARE * parts] = 0
        return replace(
            self,
            scores=scores,
            residuals=weights[None] @ self.residuals,
            covariate_squares=shares @ self.covariate_squares,
            covariate_cubes=shares @ self.covariate_cubes,
            information=weights[None] @ self.information,
            inflation=shares @ self.inflation,
        )

    def standardized(self) -> Deviates:
        """Return a deviate for each score that varies."""
        sandwich = self.scores**2 @ self.counts
        varies = sandwich > 0
        total = (self.scores @ self.counts)[varies]
        squares, cubes = (
            (self.residuals**power @ self.copies)[:, None] for power in (2, 3)
        )
        # These are the moments that the score has if the covariate is permuted.
        permuted = (squares * self.covariate_squares)[varies]
        slope = (cubes * self.covariate_cubes)[varies] / permuted
        sandwich = sandwich[varies]
        variance = np.maximum(sandwich - slope * total, np.minimum(sandwich, permuted))
        sd = np.sqrt(variance * self.inflation[varies.nonzero()[0]])
        pvalues = _skewed_pvalue(np.abs(total) / sd, np.abs(slope) / sd)
        root = self.scores[varies] * np.sqrt(self.counts)
        root *= (np.where(total < 0, -1, 1) / np.sqrt(sandwich))[:, None]
        return Deviates(-special.ndtri(pvalues / 2), root)


def _skewed_pvalue(z: Array, skewness: Array) -> Array:
    """P(|Z| > z), for a standardised Poisson count that is made continuous."""
    mean = skewness.clip(_LEAST_SKEWNESS) ** -2
    upper = special.gammainc(mean + z * np.sqrt(mean) + 0.5, mean)
    below = mean - z * np.sqrt(mean) + 0.5
    lower = np.where(below > 0, special.gammaincc(np.abs(below), mean), 0)
    return (upper + lower).clip(LEAST_PVALUE, 1)
