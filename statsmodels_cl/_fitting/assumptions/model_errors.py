"""Checks of what errors from the model rest on."""

import numpy as np

from ..._data.panel import Panel
from ..._data.runs import evenly_spaced
from ..._numerics import NEGLIGIBLE_SHARE
from ..._typing import Array
from ..record import FitRecord

_ROWS_AVERAGED = 500
_NOTABLE_DISPERSION = 1.25  # the standard errors are then a tenth too small
_CLEAR = 3.0  # standard errors of the dispersion's logarithm


def _some_correlations(record: FitRecord) -> Array:
    """The fitted correlations among rows that are spread over all the data."""
    panel = record.problem.panel
    rows = evenly_spaced(panel.n_rows, _ROWS_AVERAGED)
    a, b = rows[np.array(np.triu_indices(len(rows), 1))]
    return record.problem.likelihood.kernel._of_rows(record.params, panel, a, b)


def count_patches(record: FitRecord) -> float:
    """Return the independent rows that the shared part of the variation is worth.

    That is one over its mean correlation. With levels it is the fewest values of any.
    """
    panel = record.problem.panel
    groups = panel.row_groups
    if not groups.n_axes:
        return float((1 / groups.level_sizes).sum(axis=1).min().round())
    kernel = record.problem.likelihood.kernel
    own = 0.0 if panel.effects else kernel._nugget(record.params)
    shared = _some_correlations(record).mean() / max(1 - own, NEGLIGIBLE_SHARE)
    return float(1 / max(shared, 1 / panel.n_rows))


def on_few_patches(patches: float, panel: Panel) -> str:
    doubt = "the standard errors may be far too small"
    if not panel.row_groups.n_axes:
        return (
            f"A level has only {patches:.0f} values, which cannot tell its variance, and "
            f"{doubt}. Put it in the formula as a fixed effect."
        )
    if not panel.row_groups.coord_names:
        return (
            f"The rows are so closely related that they are worth only about {patches:.1f} "
            f"independent ones. For the intercept, the variance and its shares, {doubt}."
        )
    whole = "series" if panel.row_groups.is_in_time else "region"
    return (
        f"The range of the correlation is too long for this {whole} to tell: it holds only "
        f"about {patches:.1f} independent patches. The range and the variance are then "
        f"uncertain, and for them, the intercept and smooth covariates {doubt}. If there "
        "is a trend, put it in the formula."
    )


def clear_overdispersion(record: FitRecord, pearson: Array) -> float:
    """Return the mean square of the (d, n) Pearson residuals if it is clearly above 1; else 1."""
    panel = record.problem.panel
    counts = panel.observed * panel.copies
    squares = np.where(panel.observed, pearson, 0) ** 2
    dispersion = float((squares * counts).sum() / counts.sum())
    if dispersion <= _NOTABLE_DISPERSION:
        return 1.0
    excess = (panel.observed * (squares / dispersion - 1)).sum(axis=0) / counts.sum()
    by_unit = np.bincount(np.arange(panel.n_units)[panel.groups.unit], excess)
    variance = by_unit**2 @ panel.unit_copies
    # Two squared normals have the covariance 2 rho^2. Residuals given effects have none.
    if not panel.has_replicates and panel.effects is None:
        variance += 2 * np.mean(_some_correlations(record) ** 2)
    return dispersion if np.log(dispersion) > _CLEAR * np.sqrt(variance) else 1.0


def on_overdispersion(dispersion: float, inflation: float) -> str:
    remedy = "For counts, use families.NegativeBinomial() as the margin."
    if inflation:
        remedy = (
            f"Extra zeros are a cause, in about {inflation:.0%} of the rows. Use "
            "families.ZeroInflated(families.NegativeBinomial()) as the margin."
        )
    return (
        f"The responses vary {dispersion:.1f} times as much as their margin allows, so "
        f"errors that rest on the model are too small. {remedy}"
    )
