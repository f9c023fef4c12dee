"""What the sampler's kernel works on, for each criterion.

The leading fields are fixed inputs. The rest are running sums and scratch space,
of which each chain has its own. Of the q coordinates, the first p are the target's.
"""

from typing import NamedTuple

from ...._typing import Array


class JackknifeState(NamedTuple):
    score: Array  # (M, q, groups) each term's total without one group
    sensitivity: Array  # (M, q, q, groups) likewise
    empty: Array  # the running sums without any term
    sums: Array  # their memory, to reset them at once
    score_sum: Array
    sensitivity_sum: Array
    system: Array  # (q, q + 1, groups)
    small: Array  # (p, p)


class ScalarJackknifeState(JackknifeState):
    """Marks a target of one parameter, which has a faster loop."""


class SandwichState(NamedTuple):
    """The fields up to `basis` come from `Moments`."""

    sensitivity: Array
    entries: Array
    loadings: Array
    within: Array
    diagonal: Array  # (entries, M) from `within`, where it lies scattered in memory
    community_start: Array
    basis: Array
    reference: Array  # (p,) the target's variances under all terms
    loss_scale: float
    empty: Array
    sums: Array
    loading_sum: Array  # (E, factors)
    community_sum: Array  # (E, M + width) within @ weights
    community_variability: Array  # (E,)
    sensitivity_sum: Array  # (q, q)
    system: Array  # (q, q + p)
    small: Array  # (p, p)


class ScalarSandwichState(SandwichState):
    """Marks a single coordinate, for which there is less to compile."""


class PairState(NamedTuple):
    """The first two fields are those of `PairCriterion`."""

    jacobian: Array
    correlations: Array
    reference: Array  # (q,) every parameter's variance under all terms
    largest_ratio: float  # to that; beyond it the terms leave a parameter undetermined
    loss_scale: float
    empty: Array
    sums: Array
    inverse: Array  # (q, q) inv(H)
    covariance: Array  # (q, q)
    shared: Array  # (q, M) each term's covariance with the weighted score
    volume: Array  # (1,) the target's log-determinant; infinite until it is found
    judged: (
        Array  # (2,) the term and c of the flip that the scratch holds; c is 0 for none
    )
    precision: Array  # (p, p) the inverse of the target's covariance, once it is found
    x: Array  # (q,)
    y: Array  # (q,)
    products: Array  # (2, q)


State = JackknifeState | SandwichState | PairState
