"""Classes of alike terms, which make a choice among very many pairs a small one."""

import numpy as np

from .._likelihood.base import Likelihood
from .._parameters.base import DEPENDENCE
from .._terms.base import PAIR_CONDITIONAL, PAIRWISE
from .._typing import Array
from .sampler import tuning


def alike_terms(likelihood: Likelihood, params: Array, candidates: Array) -> Array:
    """Give each candidate a class: its own or, among many, its kind and correlation.

    Under a kernel, pairs at one lag or at nearly one distance are alike.
    """
    terms = likelihood.terms.take(np.flatnonzero(candidates))
    pairs = terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)
    is_shared = likelihood.parameters.with_role(DEPENDENCE).size
    if len(terms) <= tuning.MOST_SEPARATE_TERMS or not is_shared or not pairs.size:
        return np.arange(len(terms))
    remoteness = likelihood.remoteness(params, np.flatnonzero(candidates)[pairs])
    if remoteness is None:
        return np.arange(len(terms))
    band = np.zeros(len(terms), int)
    band[pairs] = _bands(remoteness)
    kind = np.unique(terms.kind, return_inverse=True)[1]
    return np.unique(kind * (band.max() + 1) + band, return_inverse=True)[1]


def _bands(remoteness: Array) -> Array:
    """Number the bands, which are narrow among the near pairs, as those matter most."""
    shares = np.geomspace(1 / tuning.BANDS**2, 1, tuning.BANDS)
    ends = np.unique(np.quantile(remoteness, shares, method="higher"))
    return np.searchsorted(ends, remoteness)
