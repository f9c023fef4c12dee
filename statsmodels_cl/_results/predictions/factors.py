"""The tables of a factor model."""

from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import check_option
from ..._data.assembly.new_data import new_table
from ..._data.assembly.sources import response_frame
from ..._data.panel import Panel
from ..._fitting.record import FitRecord
from ..._likelihood.base import Likelihood
from ..._likelihood.factors.by_groups import Group, groups_of, rows_of
from ..._likelihood.factors.likelihood import FactorLikelihood
from ..._parameters.base import DEPENDENCE
from ..._specification.problem import Problem
from ..._typing import Array
from ...exceptions import EstimationError
from ..hypotheses.intervals import critical_value, two_sided_pvalues
from .delta import DeltaMethod
from .factor_scores import posterior_modes
from .prediction import new_rows
from .reliability import omegas
from .standardised_solution import completely_standardised


def _groups(record: FitRecord) -> list[Group]:
    whole = record.problem.likelihood.unrestricted
    if not whole.factor_parameters.size:
        raise ValueError(
            "This model has no factors. Give the family correlation=correlations.Factor(...), "
            "with terms='pairwise'."
        )
    return groups_of(whole, record.params)


def _stacked(groups: list[Group], tables: list[Any]) -> Any:
    """With several groups, they are the first level of the index."""
    if len(groups) == 1:
        return tables[0]
    return pd.concat(tables, keys=[group.label for group in groups])


def loadings(record: FitRecord) -> pd.DataFrame:
    groups = _groups(record)
    solutions = (group.solution for group in groups)
    tables = [pd.DataFrame(own.loadings, own.items, own.factors) for own in solutions]
    return _stacked(groups, tables)


def _proper_groups(record: FitRecord, lacking: str) -> list[Group]:
    groups = _groups(record)
    if faults := record.problem.likelihood.unrestricted.faults(record.params):
        raise EstimationError(f"{lacking} {faults[0]}")
    return groups


def omega(record: FitRecord, latent: bool) -> pd.Series:
    check_option("latent", latent, (True, False))
    groups = _proper_groups(record, "There is no omega.")
    if not latent:
        record.problem.check_has_data()
    factors = groups[0].solution.factors
    return _stacked(
        groups, [pd.Series(omegas(g, latent), factors, name="omega") for g in groups]
    )


def factor_scores(record: FitRecord, data: Any) -> pd.DataFrame:
    factors = _proper_groups(record, "There are no factor scores.")[0].solution.factors
    problem = record.problem
    if data is None:
        panel = problem.on_data.panel
        units = problem.dataset.layout.units
    else:
        panel, units = _new_units(problem, data)
    scores = np.full((len(units), len(factors)), np.nan)
    scored = np.flatnonzero(panel.observed.any(axis=0))
    if scored.size:
        likelihood = problem.spec.family.bind(panel.take(scored), problem.spec.terms)
        scores[scored] = _modes(likelihood, record.params)
    return pd.DataFrame(scores, units.copy(), factors)


def _modes(likelihood: Likelihood, params: Array) -> Array:
    """They are on the first group's scale, and include the effects of the factors' covariates."""
    groups = groups_of(likelihood, params)
    modes = np.empty((likelihood.panel.n_rows, len(groups[0].solution.factors)))
    for group, rows in zip(groups, rows_of(likelihood.panel)):
        if rows.size:
            ranges = group.likelihood.latent_ranges(group.params)
            modes[rows] = posterior_modes(group.solution, *ranges)
    if not isinstance(likelihood, FactorLikelihood):
        return modes
    means, deviations = likelihood.factor_moments(params)
    return means + deviations * modes


def standardized(record: FitRecord, alpha: float) -> pd.DataFrame:
    problem = record.problem
    _groups(record)
    whole = problem.likelihood.unrestricted
    if isinstance(whole, FactorLikelihood):
        if whole.panel.formulas and not problem.has_data:
            raise ValueError(
                "The covariates' variances need the data, which remove_data() has removed."
            )
        names, function = completely_standardised(whole)
    else:
        own = problem.parameters.with_role(DEPENDENCE)
        names, function = problem.parameters.named(own), itemgetter(own)
    delta = DeltaMethod.of(record, record.root)
    values = function(record.params)
    errors = np.sqrt(sum(change**2 for change in delta.changes(function)))
    errors[errors == 0] = np.nan
    df = delta.df(function, errors)
    reach = critical_value(alpha, df) * errors
    columns = {
        "coef": values,
        "std_err": errors,
        "statistic": values / errors,
        "pvalue": two_sided_pvalues(values / errors, df),
        "ci_lower": values - reach,
        "ci_upper": values + reach,
    }
    return pd.DataFrame(columns, names)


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
    if panel.unit_x is not None:
        is_unknown = is_unknown | np.isnan(panel.unit_x).any(axis=0)
    offset = panel.offset
    if offset is not None:
        is_unknown = is_unknown | np.isnan(offset)
        offset = np.nan_to_num(offset)
    y = np.where(is_unknown, np.nan, panel.y)
    panel = replace(panel, y=y, x=np.nan_to_num(panel.x), offset=offset)
    problem.spec.family.check(panel, problem.spec.terms)
    return panel, layout.units
