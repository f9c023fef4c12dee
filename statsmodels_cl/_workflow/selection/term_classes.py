"""Classes of alike terms, which make a choice among very many pairs a small one."""

import numpy as np

from ..._data.terms import PAIR_CONDITIONAL, PAIRWISE
from ..._likelihood.base import Likelihood
from ..._likelihood.parameters import DEPENDENCE
from ..._selection import tuning
from ..._typing import Array


def alike_terms(likelihood: Likelihood, params: Array, candidates: Array) -> Array:
    """Give each candidate a class: its own or, among many, its kind and correlation.

    Under a structure, pairs at one lag or at nearly one distance are alike.
    """
    terms = likelihood.terms.take(np.flatnonzero(candidates))
    structured = (
        likelihood.has_structure
        and not likelihood.has_distinct_items
        and likelihood.parameters.with_role(DEPENDENCE).size
    )
    pairs = terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)
    if len(terms) <= tuning.MOST_SEPARATE_TERMS or not structured or not pairs.size:
        return np.arange(len(terms))
    rho = likelihood.pair_correlations(params, terms.first[pairs], terms.second[pairs])
    band = np.zeros(len(terms), int)
    band[pairs] = _bands(-np.abs(rho).round(9))  # equal distances stay tied
    kind = np.unique(terms.kind, return_inverse=True)[1]
    return np.unique(kind * (band.max() + 1) + band, return_inverse=True)[1]


def _bands(remoteness: Array) -> Array:
    """Number the bands, which are narrow among the near pairs, as those matter most."""
    shares = np.geomspace(1 / tuning.BANDS**2, 1, tuning.BANDS)
    ends = np.unique(np.quantile(remoteness, shares, method="higher"))
    return np.searchsorted(ends, remoteness)
