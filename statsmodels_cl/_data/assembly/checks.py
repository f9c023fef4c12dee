"""Faults of a panel that would otherwise surface as a wrong or missing number."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ..._checks import listing, warn
from ..._typing import Array
from ...exceptions import DataWarning, EstimationError
from ..panel import Panel

_COLLINEAR = 1e-6
_LEAST_SHARE = 1e-4  # of a column that is named as part of another
_CELLS_NAMED = 3
ENOUGH_TO_BE_CONSTANT = 3
# A visit that so few units have may take one value by chance, which is no fault.
_SPARSE_SHARE = 0.5
_FEW_AT_A_VISIT = 10
# A total has so many rows, is so exact, and is so many times the largest of them.
_LEAST_ADDED = 10
_ROUNDED_TOTAL = 1e-3
_BEYOND_THE_OTHERS = 2


def check_units(panel: Panel) -> None:
    if panel.n_independent < 2:
        has_clusters = panel.cluster is not None
        raise ValueError(panel.groups.on_too_few(panel.n_independent, has_clusters))
    empty = ~panel.observed.any(axis=1)
    if empty.any():
        raise ValueError(
            f"The response {listing(np.array(panel.responses)[empty])} is missing in "
            "every row used. Remove it, or check subset and the covariates."
        )


def check_variation(panel: Panel, fatal: Array, is_long: bool = False) -> None:
    """Refuse, or point out, responses that take one value."""
    constant = panel.is_constant.copy()
    if is_long and panel.n_responses > 1 and _varies_between_times(panel):
        is_sparse = panel.n_observed < _SPARSE_SHARE * panel.nobs
        is_sparse |= panel.n_observed < _FEW_AT_A_VISIT
        _refuse_sparse_thresholds(
            panel, constant & is_sparse & panel.has_own_thresholds
        )
        constant &= ~is_sparse
    enough = panel.n_observed >= ENOUGH_TO_BE_CONSTANT
    constant &= enough | fatal & panel.is_ordinal

    def message(marks: Array) -> str:
        return (
            f"The response {listing(np.array(panel.responses)[marks])} is constant "
            "in the rows used. Remove it, or check subset."
        )

    if (constant & fatal).any():
        raise ValueError(message(constant & fatal))
    if constant.any():
        warn(message(constant), DataWarning)


def _varies_between_times(panel: Panel) -> bool:
    """Ordinal codes start from zero at each time, so their labels are compared too."""
    labels = {label for own in panel.labels for label in own}
    return len(labels) > 1 or bool(np.nanmin(panel.y) < np.nanmax(panel.y))


def _refuse_sparse_thresholds(panel: Panel, marks: Array) -> None:
    if marks.any():
        raise ValueError(
            f"The time {listing(np.array(panel.responses)[marks])} has few rows, all at one "
            "level, so it cannot have thresholds of its own. Use "
            'Ordinal(thresholds="common"), or give coords= in place of time=.'
        )


def check_copies(panel: Panel) -> None:
    """Point out responses that repeat one another."""
    copies = defaultdict(list)
    # With few units, discrete responses agree by chance.
    for j in np.flatnonzero(panel.n_observed >= 20):
        levels = tuple(panel.levels[j]) if panel.levels else None
        copies[hash(panel.y[j].tobytes()), levels].append(panel.responses[j])
    sets = [names for names in copies.values() if len(names) > 1]
    if sets:
        more = f" (and {len(sets) - 1} more such sets)" if len(sets) > 1 else ""
        warn(
            f"The responses {listing(sets[0])} are identical{more}. Each copy counts "
            "again; keep one unless that is intended.",
            DataWarning,
        )


def warn_of_totals(y: Array, responses: list[str]) -> None:
    """Point out a last row that adds up the others, as a spreadsheet's often does."""
    if y.shape[1] < _LEAST_ADDED:
        return
    last, others = y[:, -1], y[:, :-1]
    is_total = np.isclose(
        last, others.sum(axis=1, where=~np.isnan(others)), rtol=_ROUNDED_TOTAL
    )
    for j in np.flatnonzero(is_total):
        if abs(last[j]) > _BEYOND_THE_OTHERS * np.nanmax(np.abs(others[j]), initial=0):
            warn(
                f"In the last row, {responses[j]!r} is the sum of all the other rows. If that "
                "is a row of totals, remove it.",
                DataWarning,
            )
            return


def check_rank(
    panel: Panel, absorbs_intercept: bool, empty_cells: Callable[[str], list[str]]
) -> None:
    """Name the first covariate that the earlier ones reproduce, or the cause of that."""
    names = np.array(panel.columns, object)
    idle = np.zeros((1, len(names)), bool) if panel.idle is None else panel.idle
    for is_idle in np.unique(idle, axis=0) if len(names) else []:
        x = panel.x[:, ~is_idle] if is_idle.any() else panel.x
        _check_rank(panel, x, list(names[~is_idle]), absorbs_intercept, empty_cells)
    for formula, own in panel.formulas.items():
        x = panel.design_of(formula, slice(None), slice(None))
        _check_rank(panel, x, own, False, empty_cells)


def _check_rank(
    panel: Panel,
    x: Array,
    names: list[str],
    absorbs_intercept: bool,
    empty_cells: Callable[[str], list[str]],
) -> None:
    if not names:
        return
    design = x[0].T if len(x) == 1 else x.transpose(0, 2, 1)[panel.observed]
    if absorbs_intercept:
        design = np.column_stack([np.ones(len(design)), design])
        names = ["the thresholds", *names]
    if len(x) == 1:
        _check_enough_units(panel, design)
    if found := first_dependent(design, np.linalg.norm(design, axis=0)):
        j, used = found
        if cells := empty_cells(names[j]):
            named = "; or ".join(cells[:_CELLS_NAMED])
            raise ValueError(
                f"The design is collinear, as no row used has {named}. "
                f"The interaction's {names[j]!r} then cannot be estimated. Leave out the "
                "rows of one of those levels, merge levels, or drop that column with "
                "drop_cols=."
            )
        others = [names[i] for i in used]
        cause = f"a combination of {listing(others)}" if others else "all zeros"
        raise ValueError(
            f"The design is collinear: {names[j]!r} is {cause}, or too nearly so. "
            "Drop it or, if it varies little around a large value, centre it."
        )


def _check_enough_units(panel: Panel, design: Array) -> None:
    """A covariate that varies within groups, as a period does, is informed by their rows."""
    count = design.shape[1]
    size = f"rows: {panel.nobs}"
    available = panel.nobs
    if count >= panel.n_independent:
        if panel.cluster is not None and count < panel.nobs:
            firsts = np.unique(panel.cluster, return_index=True)[1]
            count = int((design == design[firsts[panel.cluster]]).all(axis=0).sum())
        available = panel.n_independent
        size = panel.groups.sample_size_in_words(available)
    if available <= count:
        raise ValueError(
            f"Too few {size} cannot support {count} coefficients. Use fewer covariates."
        )


def check_time_effects(panel: Panel) -> None:
    """Thresholds for each response absorb whatever depends on the response alone."""
    if len(panel.x) == 1 or not panel.columns or not panel.has_own_thresholds.all():
        return
    observed = panel.observed
    means = np.einsum("dkn,dn->dk", panel.x, observed) / observed.sum(axis=1)[:, None]
    design = panel.x.transpose(0, 2, 1)
    lengths = np.linalg.norm(design[observed], axis=0)
    if found := first_dependent((design - means[:, None])[observed], lengths):
        raise EstimationError(
            f"The effect of {panel.columns[found[0]]!r} is not identified: each time has its "
            "own thresholds, and they absorb any effect of time alone. Use "
            'Ordinal(thresholds="common"), or leave the main effect of time out.'
        )


def first_dependent(design: Array, lengths: Array) -> tuple[int, Array] | None:
    """The first column that earlier ones reproduce, and those."""
    triangle = np.zeros((len(lengths), len(lengths)))
    factor = np.linalg.qr(design / np.where(lengths > 0, lengths, 1), mode="r")
    triangle[: len(factor)] = factor
    for j in np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR):
        shares = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        return int(j), np.flatnonzero(np.abs(shares) > _LEAST_SHARE)
    return None
