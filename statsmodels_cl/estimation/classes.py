"""Classes of alike terms, which make a choice among very many pairs a small one."""

import numpy as np

from .._typing import Array
from ..likelihood.base import Likelihood
from ..likelihood.parameters import DEPENDENCE, gather
from ..selection import tuning
from ..terms import PAIR_CONDITIONAL, PAIRWISE


def alike_terms(likelihood: Likelihood, params: Array, candidates: Array) -> Array:
    """Give each candidate a class: its own or, among many, its kind and correlation.

    Under a structure, pairs at one lag or at nearly one distance are alike.
    """
    terms = likelihood.terms.take(np.flatnonzero(candidates))
    structure = getattr(likelihood, "structure", None)
    structured = structure and likelihood.parameters.with_role(DEPENDENCE).size
    pairs = terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)
    if len(terms) <= tuning.MOST_SEPARATE_TERMS or not structured or not pairs.size:
        return np.arange(len(terms))
    assert structure is not None
    a, b = terms.first[pairs], terms.second[pairs]
    rho = structure.evaluate(gather(params, structure.index(a, b)), a, b)[0]
    band = np.zeros(len(terms), int)
    band[pairs] = _bands(-np.abs(rho).round(9))  # equal distances stay tied
    kind = np.unique(terms.kind, return_inverse=True)[1]
    return np.unique(kind * (band.max() + 1) + band, return_inverse=True)[1]


def _bands(remoteness: Array) -> Array:
    """Number the bands, which are narrow among the near pairs, as those matter most."""
    shares = np.geomspace(1 / tuning.BANDS**2, 1, tuning.BANDS)
    ends = np.unique(np.quantile(remoteness, shares, method="higher"))
    return np.searchsorted(ends, remoteness)
