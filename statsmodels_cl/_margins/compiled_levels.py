"""An ordinal margin's own terms by compiled code."""

from collections.abc import Hashable
from itertools import pairwise

import numpy as np

from .._compiled import levels as kernel
from .._derivatives.chain_rule import Derivatives, Seconds
from .._typing import Array

OPEN_END = 1e100  # its square is still a number
_NEAR_UNDERFLOW = 1e-250


def log_probabilities(
    ends: Array, codes: Array, eta: Array, is_logit: bool
) -> Derivatives | None:
    """Return the levels' log-probabilities, by "eta" and by each threshold's number.

    `ends` has the thresholds below and above each code, (2, m, codes), and the last code is
    for a missing response. The result is None if some probability is too small to hold.
    """
    names: list[Hashable] = [str(t) for t in range(ends.shape[2] - 2)]
    found = np.empty((5, *eta.shape))
    first = np.empty((1 + len(names), *eta.shape))
    kernel.first_derivatives(ends, codes, eta, is_logit, found, first)
    if not found[0].min() > _NEAR_UNDERFLOW:
        return None

    def second() -> Seconds:
        rows = np.empty((3, *first.shape))
        scratch = np.empty((2, eta.shape[1]))
        kernel.second_derivatives(codes, is_logit, found, scratch, rows)
        itself, with_eta, with_next = rows[:, 1:]
        seconds: dict[tuple[Hashable, Hashable], Array] = {("eta", "eta"): rows[0, 0]}
        for t, name in enumerate(names):
            seconds[name, name] = itself[t]
            seconds["eta", name] = with_eta[t]
        seconds.update(zip(pairwise(names), with_next))
        return seconds

    return Derivatives(np.log(found[0]), dict(zip(["eta", *names], first)), second)
