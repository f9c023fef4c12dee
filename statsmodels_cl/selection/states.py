"""What the sampler's kernel works on, for each of the two criteria.

The leading fields are fixed inputs. The rest are running sums and scratch space,
of which each chain has its own.
"""

from typing import NamedTuple

from .._typing import Array


class JackknifeState(NamedTuple):
    score: Array  # (M, p, groups) each term's total without one group
    sensitivity: Array  # (M, p, p, groups) likewise
    sums: Array  # the memory of the running sums, to clear them at once
    score_sum: Array
    sensitivity_sum: Array
    system: Array  # (p, p + 1, groups)
    small: Array  # (p, p)


class ScalarJackknifeState(JackknifeState):
    """Marks a target of one parameter, which has a faster loop."""


class RegularizedState(NamedTuple):
    """Each coordinate's score covariance is loadings @ loadings.T plus blocks."""

    loadings: Array  # (p, M, factors)
    blocks: Array  # (p, M, width) each term's row within its block
    block_start: Array  # (M,)
    sensitivity: Array  # (M, p, p)
    sums: Array
    loading_sum: Array  # (p, factors)
    block_sum: Array  # (p, M + width) blocks @ weights
    block_variance: Array  # (p,)
    sensitivity_sum: Array  # (p, p)
    small: Array  # (p, p)


State = JackknifeState | RegularizedState
