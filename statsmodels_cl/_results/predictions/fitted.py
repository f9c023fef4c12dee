"""What a fit implies for its own units: correlations, residuals and new draws."""

from typing import Any

import numpy as np
import pandas as pd

from ..._checks import check_memory, warn_if_indefinite
from ..._data.assembly.new_data import one_unit, rows_to_correlate
from ..._fitting.record import FitRecord
from ..._specification.problem import Problem
from ..._typing import Array
from .prediction import Table, label, merged_levels


def correlation(record: FitRecord, exog: Any) -> pd.DataFrame:
    """Between the named responses, or the rows of a group; zero between two groups."""
    problem = record.problem
    likelihood = problem.likelihood.unrestricted
    names: Any = problem.panel.responses
    if problem.panel.has_outcomes:
        if exog is not None:
            raise ValueError(
                "The effects' correlations depend on no row, so leave exog out."
            )
        panel, names = problem.panel, likelihood.kernel.design.names
    elif problem.panel.has_rows:
        needs_places = (
            problem.panel.effects is None or problem.spec.family.kernel is not None
        )
        panel, names = rows_to_correlate(
            problem.dataset, exog, problem.spec.columns[0], needs_places
        )
    else:
        panel = problem.panel if exog is None else one_unit(problem.dataset, exog)
    check_memory(
        8 * len(names) ** 2,
        problem.spec.memory_limit,
        "The correlation matrix",
        "Use params",
    )
    matrix = likelihood.correlation(record.params, panel)
    warn_if_indefinite(matrix)
    return pd.DataFrame(matrix, names, names)


def residuals(record: FitRecord, standardize: bool) -> Table:
    problem = record.problem
    likelihood = problem.on_data.unrestricted
    of_params = likelihood.pearson_residuals if standardize else likelihood.residuals
    values = of_params(record.params)
    return label(values, problem, problem.dataset.layout)


def simulate(record: FitRecord, rng: np.random.Generator) -> Table:
    likelihood = record.problem.on_data
    check_memory(
        likelihood.floats_to_simulate,
        record.problem.spec.memory_limit,
        "Drawing the rows of the largest group together",
        "Use smaller groups",
    )
    draws = likelihood.simulate(record.estimate.params, rng)
    return _label_draws(draws, record.problem)


def _label_draws(draws: Array, problem: Problem) -> Table:
    """Label the draws like the responses, with codes turned back into their levels."""
    panel = problem.panel
    layout = problem.dataset.layout
    all_levels = panel.labels
    if not any(all_levels):
        return label(draws, problem, layout)
    labelled = draws.astype(object)
    for row, codes, levels in zip(labelled, draws, all_levels):
        if levels:
            row[:] = np.array([*levels, None], object)[codes.astype(int)]
    table = label(labelled, problem, layout)

    def typed(column: pd.Series, levels: list[Any]) -> pd.Series:
        if all(isinstance(v, int | float) for v in levels) and levels == sorted(levels):
            return column.infer_objects()
        return column.astype(pd.CategoricalDtype(levels, ordered=True))

    if isinstance(table, pd.Series):
        are_alike = not problem.spec.family.differs_by_response
        return typed(table, merged_levels(all_levels) if are_alike else [])
    return pd.DataFrame(
        {n: typed(table[n], own).array for n, own in zip(table, all_levels)},
        table.index,
    )
