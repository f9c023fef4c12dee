"""Censor the responses at their limits, and refuse limits that the data contradict."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._typing import Array
from ..panel import Panel

_SIDES = "lower", "upper"
# An extreme value is a heap if so many rows have it, and so many times as many as any inner one.
_LEAST_HEAP = 5
_HEAP_RATIO = 3


def censored(panel: Panel, limits: Array, index: pd.Index) -> tuple[Panel, list[str]]:
    """Put each value that is past one of the (1 or d, 2, n) limits on it, and say so."""
    limits = np.ascontiguousarray(limits)
    by_response = np.broadcast_to(limits, (panel.n_responses, *limits.shape[1:]))
    counts = []
    for name, y, own in zip(panel.responses, panel.y, by_response):
        is_seen = ~np.isnan(y)
        y, own = y[is_seen], own[:, is_seen]
        if not (np.isinf(own) & (np.sign(own) == [[-1], [1]])).all():
            _check_order(name, own, index[is_seen])
            _check_heaps(name, y, own)
            counts.append(_count(name, y, own, panel.copies[is_seen]))
    if not counts:
        raise ValueError(
            "limits is blank in every row used. Correct it, or leave it out."
        )
    remark = (
        f"Censored: {'; '.join(counts)}. The coefficients, predictions and marginal means "
        "are of the latent value, as if there were no limits. For the recorded one, use "
        "predict(which='recorded')."
    )
    y = panel.y.clip(limits[:, 0], limits[:, 1])
    return replace(panel, y=y, limits=limits), [remark]


def _check_order(name: str, limits: Array, index: pd.Index) -> None:
    if (crossed := np.flatnonzero(limits[0] >= limits[1])).size:
        lower, upper = limits[:, crossed[0]]
        raise ValueError(
            f"The lower limit of {name!r} must be below the upper one, but in the row "
            f"{listing(index[crossed[:1]])} they are {lower:g} and {upper:g}."
        )


def _count(name: str, y: Array, limits: Array, copies: Array) -> str:
    are_past = np.array([y <= limits[0], y >= limits[1]])
    if are_past.any(axis=0).all():
        raise ValueError(
            f"Every value of {name!r} is censored, so nothing tells its scale. The values run "
            f"from {y.min():g} to {y.max():g}; give the limits on that scale, as np.log(limit) "
            "for a logarithm."
        )
    sides = [
        f"{count:,.0f} at the {side} limit"
        for side, count, own in zip(_SIDES, are_past @ copies, limits)
        if np.isfinite(own).any()
    ]
    return f"of {copies.sum():,.0f} values of {name!r}, {' and '.join(sides)}"


def _check_heaps(name: str, y: Array, limits: Array) -> None:
    """A limit that was rounded, or is in other units, would quietly censor nothing."""
    values, counts = np.unique(y, return_counts=True)
    for side, end, own in zip(_SIDES, (0, -1), limits):
        is_reached = y <= own if side == "lower" else y >= own
        is_heap = counts[end] >= max(
            _LEAST_HEAP, _HEAP_RATIO * counts[1:-1].max(initial=1)
        )
        given = own[np.isfinite(own)]
        if is_heap and given.size and not is_reached.any():
            raise ValueError(
                f"The data contradict the {side} limit of {name!r}: no value reaches "
                f"{given[0]:.10g}, but {counts[end]:,} pile up at {values[end]:.10g}. If "
                "those are the censored ones, make that the limit."
            )
