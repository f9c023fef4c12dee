"""Predict each row from the others, and score the predictions."""

from collections.abc import Sized
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._checks import listing
from ..._data.assembly.alignment import read_extras
from ..._data.tables.frames import UserTable
from ..._data.tables.identifiers import read_groups
from ..._parallel import fixed_draws
from ..._specification.problem import Problem
from ..._typing import Array
from .given_rows import GivenRows
from .kriging import correlated_rows, new_responses

_LEVEL = 0.95


def cross_validate(problem: Problem, params: Array, folds: Any) -> pd.DataFrame:
    likelihood = correlated_rows(problem, "cross_validate")
    panel = likelihood.panel
    rows = np.arange(panel.n_rows)
    parts: list[tuple[Array, Array | None]] = [(rows, None)]
    if folds is not None:
        fold = _read_folds(problem, folds)
        parts = [(rows[fold != own], rows[fold == own]) for own in np.unique(fold)]
    latent = np.empty((2, len(rows)))
    for observed, new in parts:
        given = GivenRows(likelihood, panel, observed, new, problem.spec.memory_limit)
        latent[:, rows if new is None else new] = given.at(params)
    responses = new_responses(problem, panel, params, *latent)
    mean, variance = responses.moments
    y = panel.y[0] if panel.trials is None else panel.y[0] / panel.trials[0]
    lower, upper = responses.limits(special.ndtri((1 + _LEVEL) / 2), np.zeros((1, 1)))
    columns = {"mean": mean, "se_obs": np.sqrt(variance), "residual": y - mean}
    layout = problem.dataset.layout
    table = pd.DataFrame(columns).iloc[layout.unit].set_axis(layout.index)
    table.attrs = {
        "rmse": float(np.sqrt(np.mean((y - mean) ** 2))),
        "crps": float(responses.ranked_probability_scores(y).mean()),
        "coverage": float(np.mean((lower <= y) & (y <= upper))),
    }
    return table


def _read_folds(problem: Problem, folds: Any) -> Array:
    """Return each row's fold, in the panel's order."""
    layout = problem.dataset.layout
    n_rows = problem.panel.n_rows
    if isinstance(folds, Integral) and not isinstance(folds, bool):
        if not 2 <= int(folds) <= n_rows:
            raise ValueError(
                f"The number of folds must be from 2 to {n_rows:,}, not {folds}."
            )
        return fixed_draws().permutation(n_rows) % int(folds)
    if isinstance(folds, str) or not isinstance(folds, Sized):
        raise TypeError(
            f"folds is a number of folds or a label for each row, as in data['station'], not "
            f"{folds!r:.60}."
        )
    if not isinstance(folds, pd.Series) and len(folds) != n_rows:
        raise ValueError(
            f"folds has {len(folds):,} labels, but {n_rows:,} rows were fitted. If some were "
            "dropped, give a Series with the data's index."
        )
    table = UserTable(pd.DataFrame(index=layout.index), problem.dataset.codes)
    column = read_extras(table, [], groups=folds).groups
    assert column is not None and layout.unit is not None
    codes, labels = read_groups(column.rename("folds"))
    if len(labels) < 2:
        raise ValueError(
            f"folds has only the label {listing(labels)}, so nothing is left to predict from."
        )
    return codes[np.argsort(layout.unit)]
