"""The tables of a factor model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._data.assembly.new_data import new_table
from ..._data.assembly.sources import response_frame
from ..._data.panel import Panel
from ..._estimation.factor_scores import posterior_modes
from ..._families.joined import JoinedLikelihood
from ..._structures.factor import Factor
from ..._structures.factor_solution import FactorSolution
from ..._workflow.problem import Specification
from ..._workflow.record import FitRecord
from ...exceptions import EstimationError
from .prediction import new_rows


def _solution(record: FitRecord) -> FactorSolution:
    joined = record.problem.likelihood.unrestricted
    if not (
        isinstance(joined, JoinedLikelihood) and isinstance(joined.structure, Factor)
    ):
        raise ValueError(
            "This model has no factors. Give the family correlation=correlations.Factor(...), "
            "with terms='pairwise'."
        )
    return joined.structure._solution(record.params)


def loadings(record: FitRecord) -> pd.DataFrame:
    solution = _solution(record)
    return pd.DataFrame(solution.loadings, solution.items, solution.factors)


def factor_scores(record: FitRecord, data: Any) -> pd.DataFrame:
    solution = _solution(record)
    if faults := solution.faults():
        raise EstimationError(f"There are no factor scores. {faults[0]}")
    spec = record.problem.spec
    if data is None:
        panel = record.problem.on_data.panel
        units = spec.dataset.layout.units
    else:
        panel, units = _new_units(spec, data)
    scores = np.full((len(units), len(solution.factors)), np.nan)
    scored = np.flatnonzero(panel.observed.any(axis=0))
    if scored.size:
        joined = spec.family.bind(panel.take(scored), spec.terms)
        assert isinstance(joined, JoinedLikelihood)
        scores[scored] = posterior_modes(solution, *joined.latent_ranges(record.params))
    return pd.DataFrame(scores, units.copy(), solution.factors)


def _new_units(spec: Specification, data: Any) -> tuple[Panel, pd.Index]:
    """A response whose covariates are missing counts as missing."""
    fitted = spec.dataset.panel
    if fitted.trials is not None:
        raise ValueError("New rows cannot be scored in a model with trials=.")
    table = new_table(data, spec.dataset)
    frame = response_frame(data, "data") if table is None else table.frame
    by_name = dict.fromkeys(["offset", "exposure", "time", "groups"])
    panel, layout = new_rows(
        spec, frame.rename(columns=str), True, "conditional", by_name
    )
    is_unknown = np.isnan(panel.x).any(axis=1)
    offset = panel.offset
    if offset is not None:
        is_unknown = is_unknown | np.isnan(offset)
        offset = np.nan_to_num(offset)
    y = np.where(is_unknown, np.nan, panel.y)
    panel = replace(panel, y=y, x=np.nan_to_num(panel.x), offset=offset)
    spec.family.check(panel, spec.terms)
    return panel, layout.units
