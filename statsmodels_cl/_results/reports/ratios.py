"""Odds and rate ratios: what ``exp=True`` does to a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._checks import listing, warn
from ..._parameters.base import UNUSED
from ..._specification.problem import Problem
from ..._typing import Array
from ...exceptions import DataWarning

_RATIOS = {
    "logit": "odds ratios",
    "log": "ratios of rates or means",
    "cloglog": "hazard ratios",
}


def exponentiated(
    frame: pd.DataFrame, rows: Array | slice = slice(None)
) -> pd.DataFrame:
    """The tests stay as they are, and the errors are the delta method's."""
    frame = frame.copy()
    ends = frame.columns.get_indexer(["coef", "ci_lower", "ci_upper"])
    with np.errstate(over="ignore"):
        frame.iloc[rows, ends] = np.exp(frame.iloc[rows, ends].to_numpy())
    errors = (frame.std_err * frame.coef).to_numpy()
    frame.iloc[rows, frame.columns.get_loc("std_err")] = errors[rows]
    return frame


def check_links(links: Sequence[str]) -> None:
    """Under the identity link, the response may be a logarithm."""
    if not links:
        raise ValueError(
            "exp=True needs a linear predictor, and user-written terms have none. Take "
            "np.exp of the rows of summary_frame() that are logarithms."
        )
    if others := sorted(set(links) - {*_RATIOS, "identity"}):
        warn(
            f"Under the link {listing(others)}, exp=True gives no odds ratio or rate ratio. "
            "Use a logit or log link, or report differences of marginal_means().",
            DataWarning,
        )


def describe_ratios(links: Sequence[str]) -> str:
    names = dict.fromkeys(_RATIOS[link] for link in links if link in _RATIOS)
    if names:
        return " or ".join(names)
    if set(links) == {"identity"}:
        return "ratios of geometric means if the response is a logarithm"
    return "no odds ratios or rate ratios"


def with_ratios(problem: Problem, frame: pd.DataFrame) -> pd.DataFrame:
    """Exponentiate the coefficients; among mixed margins, those that give ratios."""
    likelihood = problem.likelihood.unrestricted
    links = np.array(likelihood.links)
    is_wanted = np.isin(links, list(_RATIOS))
    is_wanted |= not is_wanted.any()
    check_links(links[is_wanted].tolist())
    assert likelihood.coefficients is not None
    return exponentiated(
        frame, np.setdiff1d(likelihood.coefficients[is_wanted], UNUSED)
    )


def on_ratios(problem: Problem) -> str:
    links = problem.likelihood.unrestricted.links
    is_mixed = 0 < sum(link in _RATIOS for link in links) < len(links)
    whose = " of the responses with a logit or log link" * is_mixed
    return (
        f"The coefficients{whose} are exponentiated, and the other parameters are not. "
        f"Apart from intercepts, they are then {describe_ratios(links)}."
    )
