"""Whether one series, field or crossed design is large enough to show its own variation."""

import numpy as np

from ..._data.panel import Panel
from ..record import FitRecord

_ROWS_AVERAGED = 500


def count_patches(record: FitRecord) -> float:
    """Return the independent rows that the shared part of the variation is worth.

    That is one over its mean correlation. With levels it is the fewest values of any.
    """
    panel = record.problem.panel
    groups = panel.row_groups
    if not groups.n_axes:
        return float((1 / groups.level_sizes).sum(axis=1).min().round())
    structure = record.problem.likelihood.structure
    rows = np.unique(np.linspace(0, panel.n_rows - 1, _ROWS_AVERAGED).astype(int))
    a, b = rows[np.array(np.triu_indices(len(rows), 1))]
    rho = structure._of_rows(record.params, panel, a, b)
    shared = rho.mean() / (1 - structure._nugget(record.params))
    return float(1 / max(shared, 1 / panel.n_rows))


def on_few_patches(patches: float, panel: Panel) -> str:
    doubt = "the standard errors may be far too small"
    if not panel.row_groups.n_axes:
        return (
            f"A level has only {patches:.0f} values, which cannot tell its variance, and "
            f"{doubt}. Put it in the formula as a fixed effect."
        )
    whole = "series" if panel.row_groups.n_axes == 1 else "region"
    return (
        f"The range of the correlation is too long for this {whole} to tell: it holds only "
        f"about {patches:.1f} independent patches. The range and the variance are then "
        f"underestimated, and for them, the intercept and smooth covariates {doubt}. If "
        "there is a trend, put it in the formula."
    )
