"""Read ``dropout=``: make the dropout monotone, and build the design of leaving."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listing, warn
from ..._typing import Array
from ...exceptions import DataWarning
from ..dropout import at_risk_and_left, with_dropout_weights
from ..formula.design import right_side_alone
from ..formula.learning import Scope
from ..leaving import Leaving
from ..panel import Layout, Panel
from ..tables.frames import UserTable
from ..tables.identifiers import read_groups, read_time
from ..tables.labelled_levels import scale_points
from ..tables.likely_codes import OF_COVARIATE, Amounts, warn_of_likely_codes
from ..tables.missing_codes import MissingCodes
from .alignment import Extras
from .checks import first_dependent
from .unit_covariates import UnitCovariates, UnitFormula

PREVIOUS = "previous"
_MOST_LEFT_OUT = 0.25  # of the responses; with more, the gaps are not dropout


@dataclass(frozen=True)
class DropoutRequest:
    """The formula, with what it can see."""

    formula: str
    # The columns that it may use, at some rows of the source and one response in each.
    columns_at: Callable[[Array, Array], pd.DataFrame]
    namespace: Mapping[str, Any]
    unchecked: list[str]  # columns that have yet to be searched for missing codes


def read_formula(formula: Any) -> str:
    return right_side_alone(formula, "dropout", "~ previous * arm")


def check_layout(extras: Extras, n_columns: int, missing: str) -> None:
    if extras.sample_weights is not None:
        raise ValueError(
            "dropout= makes the sampling weights, so it cannot go with sample_weights=, or "
            "with those that fpc= implies. For both, multiply your own weights for dropout "
            "into sample_weights."
        )
    if n_columns == 1 and (extras.time is None or extras.groups is None):
        raise ValueError(
            "dropout= needs scheduled visits: long data with groups= and time=, or a "
            "column for each visit. If units have times of their own, round them to the "
            "schedule or, for Gaussian responses, use terms='sequential'."
        )
    if n_columns > 1 and missing == "drop":
        raise ValueError(
            "missing='drop' removes the units that left, which dropout= needs. Leave "
            "missing= out."
        )


def end_at_first_gap(y: Array, usable: Array, extras: Extras) -> list[str]:
    """Blank, in `y` and `usable`, what units gave after a missed visit; and remark on it.

    A unit that returns then counts as having left at its first gap, which the model of
    leaving can explain from the past alone.
    """
    rows = np.flatnonzero(usable)
    if extras.time is None:
        times = extras.wide_times
        rank = np.arange(len(y)) if times is None else times.argsort().argsort()
        response, unit = np.nonzero(~np.isnan(y[:, rows]))
        cells = response, rows[unit]
        visit = rank[response]
    else:
        assert extras.groups is not None
        unit = read_groups(extras.groups.iloc[rows])[0]
        visit, names, times = read_time(extras.time.iloc[rows])
        if times is None:
            raise ValueError(
                f"dropout= needs the order of the visits {listing(names, 3)}. Make time "
                "numeric, dates or an ordered categorical."
            )
        cells = np.zeros_like(rows), rows
    by_unit = pd.Series(visit).groupby(unit)
    n_earlier = by_unit.rank(method="dense").to_numpy() - 1
    is_after_gap = visit - by_unit.transform("min").to_numpy() > n_earlier
    if not is_after_gap.any():
        return []
    found = (
        f"{len(np.unique(unit[is_after_gap])):,} unit(s) missed a visit and returned, with "
        f"{is_after_gap.sum():,} of the {len(visit):,} responses"
    )
    if (
        is_after_gap.mean() > _MOST_LEFT_OUT
        or not np.isin(visit, visit[~is_after_gap]).all()
    ):
        raise ValueError(
            f"dropout= is for monotone dropout, but {found}. Keep only the visits that were "
            "scheduled for all or, for Gaussian responses, use terms='sequential'."
        )
    y[cells[0][is_after_gap], cells[1][is_after_gap]] = np.nan
    usable &= ~np.isnan(y).all(axis=0)
    remark = (
        f"{found}. dropout= needs monotone dropout, so they count as having left at their "
        "first gap, and those responses are left out."
    )
    warn(remark, DataWarning)
    return [remark]


def with_dropout(
    panel: Panel,
    layout: Layout,
    keep: Array,
    request: DropoutRequest,
    time: pd.Series | None,
    memory_limit: float,
) -> Panel:
    """Add the model of leaving and its weights. `keep` has the source's rows in use."""
    at_risk, left = at_risk_and_left(panel)
    if not left.any():
        raise ValueError(
            "There is no dropout: every unit stays to the last visit, so there is no model "
            "of leaving to fit. Leave dropout= out."
        )
    unit, visit = np.nonzero(at_risk.T)
    if time is None:
        assert panel.times is not None
        rows = unit
        name, times = "time", pd.Series(panel.times[visit])
    else:
        row_of = np.zeros(at_risk.shape, int)
        row_of[layout.response, layout.unit] = np.arange(len(keep))
        rows = row_of[visit, unit]
        name, times = time.name, time.iloc[rows]
    frame = request.columns_at(keep[rows], visit)
    if PREVIOUS in frame:
        warn(
            f"In dropout=, {PREVIOUS!r} is the last response seen, and not the column of "
            "that name. To use the column, rename it.",
            DataWarning,
        )
    frame[PREVIOUS] = _as_numbers(panel)[visit, unit]
    if name not in frame:
        frame[name] = times.array
    matrix, columns = _design(request, frame, memory_limit)
    x = np.zeros((panel.n_responses, len(columns), panel.n_rows))
    x[visit, :, unit] = matrix
    leaving = Leaving(request.formula, columns, x, np.zeros(len(columns)))
    return with_dropout_weights(replace(panel, dropout=leaving))


def _as_numbers(panel: Panel) -> Array:
    """An ordinal response has its labels if they are numbers, and else its codes."""
    y = panel.y.copy()
    for j in np.flatnonzero(panel.is_ordinal):
        seen = panel.observed[j]
        y[j, seen] = scale_points(panel.labels[j])[y[j, seen].astype(int)]
    return y


def _design(
    request: DropoutRequest, frame: pd.DataFrame, memory_limit: float
) -> tuple[Array, list[str]]:
    """Apply the formula to the visits at risk, all of which it must describe."""
    every = np.arange(len(frame))
    scope = Scope(UserTable(frame, MissingCodes()), every, request.namespace)
    covariates = UnitCovariates(UnitFormula(read_formula(request.formula)), scope)
    for code, factor in covariates.factors.items():
        _refuse_rows(code, frame.index[~factor.value.known])
        warn_of_likely_codes(
            Amounts([name], values[None], OF_COVARIATE)
            for name, values in factor.amounts.items()
            if name in request.unchecked
        )
    values, names, _ = covariates.in_rows(every, memory_limit)
    for name, column in zip(names, values):
        _refuse_rows(name, frame.index[~np.isfinite(column)])
    if found := first_dependent(values.T, np.linalg.norm(values, axis=1)):
        raise ValueError(
            f"In dropout=, {names[found[0]]!r} is collinear with the columns before it, in "
            "the visits after which a unit could leave. Remove it or, if it varies little "
            "around a large value, centre it."
        )
    return values.T, names


def _refuse_rows(name: Any, rows: pd.Index) -> None:
    if len(rows):
        raise ValueError(
            f"In dropout=, {name!r} is missing or infinite in the row {listing(rows, 3)}, "
            "after which the unit could leave. Fill it in, or take it out of the formula."
        )
