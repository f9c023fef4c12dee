"""Odds and rate ratios: what ``exp=True`` does to a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._checks import listing, warn
from ..._parameters.base import INFLATION, NOMINAL, UNUSED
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
    positions = [
        likelihood.predictors(own)[0].ravel()
        for own in np.flatnonzero(is_wanted).tolist()
    ]
    positions.append(likelihood.parameters.with_role(INFLATION))
    return exponentiated(frame, np.setdiff1d(np.concatenate(positions), UNUSED))


def on_ratios(problem: Problem) -> str:
    links = problem.likelihood.unrestricted.links
    is_mixed = 0 < sum(link in _RATIOS for link in links) < len(links)
    whose = " of the responses with a logit or log link" * is_mixed
    roles = problem.parameters.roles
    others = {
        NOMINAL: " Nominal effects are exponentiated too, and are ratios for the lower levels.",
        INFLATION: " The inflate parameters are exponentiated too, to odds of an extra zero.",
    }
    return (
        f"The coefficients{whose} are exponentiated, and the other parameters are not. "
        f"Apart from intercepts, they are then {describe_ratios(links)}."
    ) + "".join(text for role, text in others.items() if role in roles)
