"""Find the rows that lie at one place, and those among them that were entered twice."""

import numpy as np
import pandas as pd

from .._checks import listing, warn
from .._typing import Array
from ..exceptions import DataWarning
from .panel import Panel

ON_COPIES = (
    "If they were entered twice, drop the copies, as with data.drop_duplicates()"
)
# True readings at one place may agree up to this many times as often as two random rows.
_MOST_AGREEMENT = 100


def tied_rows(panel: Panel) -> Array:
    """Return (m, 2) rows of one group and place. Those that are alike stand together."""
    groups = panel.row_groups
    order = np.lexsort([*panel.y, *groups.coords.T[::-1], groups.group])
    places = np.c_[groups.group, groups.coords][order]
    firsts = np.flatnonzero(~np.diff(places, axis=0).any(axis=1))
    return np.column_stack([order[firsts], order[firsts + 1]])


def are_copies(panel: Panel, ties: Array) -> Array:
    """Mark the tied rows that have the same response and covariates."""
    first, second = (np.vstack([panel.y[:, own], panel.x[0][:, own]]) for own in ties.T)
    return (first == second).all(axis=0)


def check_copied_rows(panel: Panel, row_labels: pd.Index, is_unbounded: bool) -> None:
    """Under a nugget, copies say that there is none. Alone, they leave no maximum."""
    ties = tied_rows(panel)
    copies = ties[are_copies(panel, ties)]
    if not len(copies):
        return
    found = (
        f"The rows {listing(row_labels[copies[0]])} are identical in place, response and "
        f"covariates ({len(copies):,} repeated rows in all)"
    )
    if is_unbounded and len(copies) == len(ties):
        raise ValueError(
            f"{found}, and no two rows at one place differ. The likelihood then rises "
            f"without end as the nugget falls to zero. {ON_COPIES}."
        )
    counts = np.unique(np.delete(panel.y[0], copies[:, 1]), return_counts=True)[1]
    chance = counts @ (counts - 1) / counts.sum() ** 2
    if len(copies) > _MOST_AGREEMENT * chance * len(ties):
        warn(f"{found}, which makes the nugget too small. {ON_COPIES}.", DataWarning)


def refuse_tied_rows(panel: Panel, row_labels: pd.Index, remedy: str) -> None:
    """For a kernel under which two rows at one place would have correlation 1."""
    groups = panel.row_groups
    ties = tied_rows(panel)
    if not len(ties):
        return
    where = groups.within(" of one group")
    names = groups.coord_names + groups.relation_names
    remedy += ", or combine them"
    if are_copies(panel, ties).all():
        remedy = f"{ON_COPIES}. If not: {remedy[0].lower()}{remedy[1:]}"
    raise ValueError(
        f"The rows {listing(row_labels[ties[0]])}{where} are tied in "
        f"{listing(names)} ({len(ties):,} repeated rows in all), so "
        f"without a nugget their correlation would be 1. {remedy}."
    )


def check_one_time(panel: Panel, purpose: str) -> None:
    if not panel.row_groups.is_in_time:
        raise ValueError(
            f"{purpose} needs each row's time, as one column in coords=. For several "
            "coordinates, use correlations.Exponential or Matern."
        )


def check_rows_in_time(panel: Panel, row_labels: pd.Index, purpose: str) -> None:
    check_one_time(panel, purpose)
    refuse_tied_rows(panel, row_labels, "Use correlations.Exponential(nugget=True)")
