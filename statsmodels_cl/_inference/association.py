"""Test whether an event, such as leaving a study, is related to a fit's residuals."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats

from .._numerics import NEGLIGIBLE_SHARE
from .._typing import Array


@dataclass(frozen=True)
class Occasions:
    """The occasions of the event, such as the visits after which a unit could leave."""

    outcome: Array  # (n,)
    covariates: Array  # (n, k) on which the outcome may depend without harm
    stratum: Array  # (n,) codes; each has its own mean outcome
    group: Array  # (n,) codes of the independent groups
    copies: Array  # (n,) how many identical occasions each stands for
    copies_are_independent: bool

    def centred(self, values: Array) -> Array:
        """Take each stratum's mean from (n, any) values."""
        sizes = _totals(self.stratum, self.copies[:, None])
        means = _totals(self.stratum, values * self.copies[:, None])
        return values - (means / np.where(sizes > 0, sizes, 1))[self.stratum]


def association_pvalue(occasions: Occasions, residuals: Array) -> float:
    """Test the outcome against the (n, r) residuals, of which the first matter most.

    Their products with the covariates are tested too, since patients may leave when they
    do well in one arm and badly in the other. By Bonferroni's inequality, half of the
    level goes to the first residuals, and the other tests share the rest.
    """
    covariates = occasions.centred(occasions.covariates)
    covariates = covariates[:, _has_left(covariates, occasions.covariates)]
    covariates /= np.linalg.norm(covariates, axis=0)
    given = np.c_[occasions.outcome, residuals, residuals[:, :1] * covariates]
    net = occasions.centred(given)
    roots = np.sqrt(occasions.copies)[:, None]
    slopes = np.linalg.lstsq(covariates * roots, net * roots, NEGLIGIBLE_SHARE)[0]
    net -= covariates @ slopes
    net *= _has_left(net, given)
    pvalues = 2 * stats.norm.sf(np.abs(_scores(occasions, net[:, :1], net[:, 1:])))
    pvalues[1:] *= len(pvalues) - 1
    return float(min(2 * pvalues.min(), 1))


def _has_left(net: Array, values: Array) -> Array:
    """Mark the columns of which more than rounding error is left."""
    sizes = np.linalg.norm(values, axis=0)
    return np.linalg.norm(net, axis=0) > NEGLIGIBLE_SHARE * sizes


def _scores(occasions: Occasions, outcome: Array, candidates: Array) -> Array:
    """Standardise the sum of each candidate's products with the outcome.

    The variance is the larger of two. The sandwich's allows for dependence within groups,
    but is too small if a rare response happens not to meet a rare event. That for an
    outcome that is independent of the candidate is right in just this case.
    """
    copies = occasions.copies[:, None]
    products = outcome * candidates
    repeats = np.sqrt(copies) if occasions.copies_are_independent else copies
    sandwich = (_totals(occasions.group, products * repeats) ** 2).sum(axis=0)
    spread = outcome**2 - occasions.centred(outcome**2)
    independent = (copies * spread * candidates**2).sum(axis=0)
    variance = np.maximum(sandwich, independent)
    return (copies * products).sum(axis=0) / np.sqrt(np.where(variance, variance, 1))


def _totals(codes: Array, values: Array) -> Array:
    places = codes, np.arange(len(codes))
    return sparse.csr_array((np.ones(len(codes)), places)) @ values
