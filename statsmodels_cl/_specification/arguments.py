"""Read values that the user gives for the parameters."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing, warn
from .._likelihood.base import Likelihood
from .._typing import Array
from ..exceptions import DataWarning


def read_params(value: Any, likelihood: Likelihood, argument: str) -> Array:
    """Return one number a reported parameter, from an array or a mapping by name."""
    names = likelihood.map.reported.names
    if isinstance(value, dict | pd.Series) and set(value.keys()) == set(names):
        value = [value[name] for name in names]
    elif isinstance(value, dict) or (
        isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex)
    ):
        odd = set(value.keys()).symmetric_difference(names)
        raise ValueError(
            f"{argument} and the model's parameters differ in {listing(odd)}."
        )
    try:
        values = np.atleast_1d(np.array(value, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ValueError(
            f"{argument} must be {len(names)} finite numbers, for {listing(names, 8)}."
        )
    return values


def read_start(value: Any, likelihood: Likelihood) -> Array:
    """Return the free parameters' values."""
    start = likelihood.map.reduce(read_params(value, likelihood, "start_params"))
    parameters = likelihood.parameters
    outside = np.flatnonzero(~parameters.admits(start))
    if outside.size:
        raise ValueError(
            f"start_params puts {listing(parameters.named(outside))} on or beyond the "
            "boundary of its range."
        )
    return start.clip(parameters.floor, parameters.ceiling)


def check_not_a_start(first: Any, likelihood: Likelihood) -> None:
    """In statsmodels the first argument of ``fit`` is ``start_params``."""
    if isinstance(first, pd.Series) and isinstance(first.index, pd.RangeIndex):
        first = first.to_numpy()
    try:
        read_start(first, likelihood)
    except ValueError:
        return
    terms = likelihood.terms.names
    if isinstance(first, dict | pd.Series):
        could_weigh = set(first.keys()) == set(terms)
    elif np.asarray(first).dtype == bool:
        return
    else:
        could_weigh = np.size(first) == len(terms)
    remedy = "Write fit(weights=...) or fit(start_params=...)."
    if not could_weigh:
        raise ValueError(
            f"The first argument of fit is weights, for the {len(terms)} terms, but "
            f"these values suit the parameters. {remedy}"
        )
    warn(
        f"There are {len(terms)} terms and as many parameters. The first argument of "
        f"fit is taken as weights, though in statsmodels it is not. {remedy}",
        DataWarning,
    )
