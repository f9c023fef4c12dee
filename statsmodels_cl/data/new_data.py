"""Read the covariates of new rows the way that the fitted ones were read."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._typing import Array
from . import columns
from .alignment import Extras, read_groups, read_time
from .assemble import Dataset, check_unique_cells, spread
from .formula import response_table
from .panel import Layout, Panel
from .responses import numeric_responses
from .sources import read_exog


def new_frame(exog: Any) -> pd.DataFrame | None:
    """Return new data as a table, or None if they are a bare array."""
    if isinstance(exog, dict) and all(np.ndim(value) == 0 for value in exog.values()):
        return pd.DataFrame([exog])
    if isinstance(exog, pd.Series):
        is_row = all(isinstance(label, str) for label in exog.index)
        return pd.DataFrame([exog.to_dict()]) if is_row else exog.to_frame()
    if isinstance(exog, pd.DataFrame | dict) or hasattr(exog, "to_pandas"):
        return columns.as_frame(exog, "exog")
    return None


def new_covariates(dataset: Dataset, exog: Any, transform: bool) -> Array:
    """Return (1 or d, k, rows) covariates, NaN in the rows that lack one."""
    frame, design, panel = new_frame(exog), dataset.design, dataset.panel
    if design is not None and transform:
        if frame is None:
            raise TypeError(
                "A model from a formula predicts from a DataFrame of its variables. To "
                "pass the design's own columns, use transform=False."
            )
        complete = np.ones(len(frame), bool)
        for marks in design.inputs.incomplete(frame).values():
            complete &= ~marks
        x = np.full((1, len(panel.columns), len(frame)), np.nan)
        if complete.any():
            x[0][:, complete] = (
                design.matrix(frame[complete])[panel.columns].to_numpy().T
            )
        return x
    if frame is not None and any(isinstance(name, str) for name in frame.columns):
        constant = {name: 1.0 for name in panel.columns if name == "Intercept"}
        frame = frame.rename(columns=str).assign(**constant)
        columns.check_columns(frame, panel.columns, "covariate")
        return read_exog(frame[panel.columns], len(frame), panel.n_responses)[0]
    values = np.asarray(exog if frame is None else frame)
    if values.ndim < 2:
        values = values.reshape((-1, 1) if len(panel.columns) == 1 else (1, -1))
    x = read_exog(values, len(values), panel.n_responses)[0]
    if x.shape[1] == len(dataset.input_columns):
        return x[:, np.isin(dataset.input_columns, panel.columns)]
    if x.shape[1] != len(panel.columns):
        raise ValueError(
            f"exog has {x.shape[1]} columns, but the model has {listing(panel.columns, 10)}."
        )
    return x


def new_panel(
    dataset: Dataset,
    x: Array,
    frame: pd.DataFrame,
    extras: Extras,
    with_responses: bool,
) -> tuple[Panel, Layout]:
    """Arrange new rows like the fitted ones; long rows without groups stand alone."""
    fitted, index = dataset.panel, frame.index
    if np.isinf(x).any():
        raise ValueError(
            "exog has infinite values, or values that a transform makes so."
        )
    offset = None if extras.offset is None else extras.offset.T
    layout, y = Layout(index, index), np.full((fitted.n_responses, len(index)), np.nan)
    if with_responses:
        names = fitted.responses if dataset.outcome is None else [dataset.outcome]
        y = numeric_responses(response_table(list(names), frame, None))
    if dataset.outcome is not None:
        response = _responses_of(extras.time, fitted, len(index))
        layout = Layout(index, index, np.arange(len(index)), response)
        if extras.groups is not None:
            unit, units = read_groups(extras.groups)
            check_unique_cells(unit, response, units, fitted.responses, extras)
            layout, shape = (
                Layout(index, units, unit, response),
                (len(fitted.y), len(units)),
            )
            x, y = (
                spread(x[0], layout, shape, np.nan),
                spread(y[0], layout, shape, np.nan),
            )
            offset = None if offset is None else spread(offset[0], layout, shape)
    freq = np.ones(y.shape[1])
    return replace(fitted, y=y, x=x, offset=offset, freq=freq, cluster=None), layout


def _responses_of(time: pd.Series | None, fitted: Panel, n_rows: int) -> Array:
    if time is None:
        return np.zeros(n_rows, int)
    codes, names, _ = read_time(time)
    position = pd.Index(fitted.responses).get_indexer(names)
    if (position < 0).any():
        raise ValueError(
            f"Column {time.name!r} has the value {listing(np.array(names)[position < 0])}, "
            f"for which the model has no parameters. It knows {listing(fitted.responses)}."
        )
    return position[codes]
