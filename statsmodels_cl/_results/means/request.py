"""The way from ``results.marginal_means`` to its table."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..._checks import as_list, check_option, listing
from ..._fitting.record import FitRecord
from ..._typing import Array
from ..predictions.delta import DeltaMethod
from ..predictions.prediction import Predictor
from ..reports.summaries import warnings_of_fit, whose_df
from .combinations import Combinations, label
from .grid import Grid
from .offsets import describe_offset, grid_offset
from .tables import MarginalMeans


def marginal_means(
    record: FitRecord,
    factors: Any,
    by: Any,
    at: Any,
    weights: str,
    which: str,
    offset: Any,
    exposure: Any,
) -> MarginalMeans:
    problem = record.problem
    check_option("weights", weights, ("equal", "proportional"))
    check_option("which", which, ("mean", "linear", "prob"))
    factors = as_list("factors", factors)
    by = [] if by is None else as_list("by", by)
    if not factors or len({*factors, *by}) < len(factors) + len(by):
        raise ValueError(
            "Name one or more variables for the means, and none twice among those and by=; "
            f"not {listing([*factors, *by]) or 'none'}."
        )
    if not isinstance(at, Mapping | pd.Series | None):
        raise TypeError(
            f"at must map variables to values, as in {{'age': 50}}, not {at!r:.60}."
        )
    at = {} if at is None else dict(at)
    if unset := [name for name, value in at.items() if value is None]:
        raise ValueError(f"at gives {listing(unset)} no value.")
    problem.likelihood.unrestricted.check_changed_covariates(which)
    grid = Grid.build(problem, [*by, *factors], at)
    has_responses = grid.response_name in by + factors
    if problem.spec.family.differs_by_response and not has_responses:
        by = [grid.response_name, *by]  # their means are not in one unit
    shift = grid_offset(problem, offset, exposure)
    predictor = Predictor(
        problem, grid.panel(shift), problem.dataset.layout, which, None
    )
    predictor(record.params)  # refuses a `which` that the family lacks
    means = Combinations.of_means(
        grid, predictor, by, factors, weights == "proportional"
    )
    notes = [
        *(f"Warning: {text}" for text in warnings_of_fit(record)),
        *_on_grid(grid, [*by, *factors], weights, shift),
        *["The means are of the latent value, as if there were no limits."]
        * (problem.panel.limits is not None),
        _on_errors(record),
    ]
    return MarginalMeans(means, DeltaMethod.of(record, record.marginal_root), notes)


def _on_grid(
    grid: Grid, named: list[str], weights: str, offset: Array | None
) -> list[str]:
    others = {
        name: own.values for name, own in grid.variables.items() if name not in named
    }
    if grid.response_name in named:
        others = {name: own for name, own in others.items() if name in grid.crossed}
    averaged = [name for name, values in others.items() if len(values) > 1]
    held = [
        f"{name} = {label(own[0])}" for name, own in others.items() if len(own) == 1
    ]
    if offset is not None:
        held.append(describe_offset(grid.problem, offset))
    notes = []
    if averaged:
        notes.append(f"Averaged over {', '.join(averaged)}, with {weights} weights.")
    if held:
        notes.append(f"Held fixed: {', '.join(held)}.")
    return notes


def _on_errors(record: FitRecord) -> str:
    text = (
        f"Standard errors are from the fit's own covariance ({record.estimator.name})"
    )
    if record.use_t and (method := whose_df(record)):
        text += f", and so are the degrees of freedom{method}"
    return f"{text}."
