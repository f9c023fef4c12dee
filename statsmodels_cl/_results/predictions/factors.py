"""The tables of a factor model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._data.assembly.new_data import new_table
from ..._data.assembly.sources import response_frame
from ..._data.panel import Panel
from ..._fitting.record import FitRecord
from ..._kernels.factor import Factor
from ..._kernels.factor_solution import FactorSolution
from ..._specification.problem import Problem
from ...exceptions import EstimationError
from .factor_scores import posterior_modes
from .prediction import new_rows


def _solution(record: FitRecord) -> FactorSolution:
    kernel = record.problem.likelihood.kernel
    if not isinstance(kernel, Factor):
        raise ValueError(
            "This model has no factors. Give the family correlation=correlations.Factor(...), "
            "with terms='pairwise'."
        )
    return kernel._solution(record.params)


def loadings(record: FitRecord) -> pd.DataFrame:
    solution = _solution(record)
    return pd.DataFrame(solution.loadings, solution.items, solution.factors)


def factor_scores(record: FitRecord, data: Any) -> pd.DataFrame:
    solution = _solution(record)
    if faults := solution.faults():
        raise EstimationError(f"There are no factor scores. {faults[0]}")
    problem = record.problem
    if data is None:
        panel = problem.on_data.panel
        units = problem.dataset.layout.units
    else:
        panel, units = _new_units(problem, data)
    scores = np.full((len(units), len(solution.factors)), np.nan)
    scored = np.flatnonzero(panel.observed.any(axis=0))
    if scored.size:
        likelihood = problem.spec.family.bind(panel.take(scored), problem.spec.terms)
        scores[scored] = posterior_modes(
            solution, *likelihood.latent_ranges(record.params)
        )
    return pd.DataFrame(scores, units.copy(), solution.factors)


def _new_units(problem: Problem, data: Any) -> tuple[Panel, pd.Index]:
    """A response whose covariates are missing counts as missing."""
    fitted = problem.panel
    if fitted.trials is not None:
        raise ValueError("New rows cannot be scored in a model with trials=.")
    table = new_table(data, problem.dataset)
    frame = response_frame(data, "data") if table is None else table.frame
    by_name = dict.fromkeys(["offset", "exposure", "time", "groups"])
    panel, layout = new_rows(
        problem, frame.rename(columns=str), True, "conditional", by_name
    )
    is_unknown = np.isnan(panel.x).any(axis=1)
    offset = panel.offset
    if offset is not None:
        is_unknown = is_unknown | np.isnan(offset)
        offset = np.nan_to_num(offset)
    y = np.where(is_unknown, np.nan, panel.y)
    panel = replace(panel, y=y, x=np.nan_to_num(panel.x), offset=offset)
    problem.spec.family.check(panel, problem.spec.terms)
    return panel, layout.units
