"""What the sampler's kernel works on, for each of the two criteria.

The leading fields are fixed inputs. The rest are running sums and scratch space,
of which each chain has its own. Of the q coordinates, the first p are the target's.
"""

from typing import NamedTuple

from .._typing import Array


class JackknifeState(NamedTuple):
    score: Array  # (M, q, groups) each term's total without one group
    sensitivity: Array  # (M, q, q, groups) likewise
    sums: Array  # the memory of the running sums, to clear them at once
    score_sum: Array
    sensitivity_sum: Array
    system: Array  # (q, q + 1, groups)
    small: Array  # (p, p)


class ScalarJackknifeState(JackknifeState):
    """Marks a target of one parameter, which has a faster loop."""


class RegularizedState(NamedTuple):
    """Each coordinate's score covariance is loadings @ loadings.T plus blocks."""

    loadings: Array  # (q, M, factors)
    blocks: Array  # (q, M, width) each term's row within its block
    block_start: Array  # (M,)
    sensitivity: Array  # (M, q, q)
    sums: Array
    loading_sum: Array  # (q, factors)
    block_sum: Array  # (q, M + width) blocks @ weights
    block_variance: Array  # (q,)
    sensitivity_sum: Array  # (q, q)
    small: Array  # (2 q - p, 2 q - p)


State = JackknifeState | RegularizedState
