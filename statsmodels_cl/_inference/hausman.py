"""Hausman's (1978) test that two compositions estimate the same coefficients."""

import numpy as np

from .._numerics import NEGLIGIBLE_SHARE
from .._typing import Array

# Where the estimates differ by under a hundredth of a standard error, the one-step
# effects cannot measure that difference, and it does not matter.
_LEAST_VARIANCE = 1e-4
_FITS_PRECISION = 1e-7  # in standard errors; a smaller gap is rounding


def hausman_statistic(
    gap: Array, selected: Array, everything: Array, counts: Array | None, n_strata: int
) -> tuple[float, int]:
    """Return a chi-square statistic and its degrees of freedom.

    `gap` is the difference of the two estimates, and the other arguments are the
    groups' jackknife effects on each, (r, groups). The gap's covariance comes from
    the difference of the effects, so neither estimate need be efficient. The result
    is Hotelling's T squared, brought to a chi-square by Bartlett's transformation.
    A column may stand for `counts` identical groups.
    """
    counts = np.ones(everything.shape[1]) if counts is None else counts
    n_groups = counts.sum()
    differences = selected - everything
    differences -= (differences @ counts / n_groups)[:, None]
    everything = everything * np.sqrt(counts)
    errors = np.linalg.norm(everything, axis=1)
    errors[errors == 0] = np.inf
    standardized = everything / errors[:, None]
    values, vectors = np.linalg.eigh(standardized @ standardized.T)
    varies = values > NEGLIGIBLE_SHARE
    whitening = (vectors[:, varies] / np.sqrt(values[varies])).T / errors

    differences = whitening @ differences * np.sqrt(counts)
    covariance = differences @ differences.T * (n_groups - 1) / n_groups
    values, vectors = np.linalg.eigh(covariance)
    along = vectors.T @ whitening @ gap
    along[np.abs(along) < _FITS_PRECISION] = 0
    t_squared = (along**2 / values.clip(_LEAST_VARIANCE)).sum()
    df = max(int((values > _LEAST_VARIANCE).sum()), 1)
    left = n_groups - n_strata
    return float((left - df / 2) * np.log1p(t_squared / left)), df
