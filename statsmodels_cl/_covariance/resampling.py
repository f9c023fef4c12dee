"""Refit a model with other counts of its units, for the jackknife and the bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._checks import warn
from .._data.dropout import with_dropout_weights
from .._data.panel import Panel
from .._estimation.fit import Estimate, estimate
from .._inference.influence import Groups
from .._likelihood.base import Likelihood
from .._parameters.base import DEPENDENCE, PAIR
from .._typing import Array
from ..exceptions import ConvergenceWarning, EstimationError

# Given a resample's likelihood, starting values and a generator, it repeats the
# selection and returns the fit of the terms that it keeps.
Reselect = Callable[[Likelihood, Array, np.random.Generator], Estimate]


@dataclass(frozen=True, eq=False)
class Resampler:
    """All that a worker needs to refit the model with other counts of its groups."""

    bind: Callable[[Panel], Likelihood]
    panel: Panel
    names: list[str]
    fit: Estimate
    groups: Groups
    reselect: Reselect | None = None

    def refit(self, counts: Array, rng: np.random.Generator | None = None) -> Array:
        """Return the estimates, NaN for those that the resample does not give.

        When a level vanishes its thresholds go too, and the others are refitted
        without them. Any model of leaving is fitted again.
        """
        labels = self.groups.labels
        params = np.full(len(self.names), np.nan)
        by_unit = counts / self.panel.unit_copies if labels is None else counts[labels]
        try:
            likelihood = self.bind(with_dropout_weights(self.panel.repeated(by_unit)))
            position = pd.Index(self.names).get_indexer(likelihood.parameters.names)
            same = len(position) == len(self.names) and (position >= 0).all()
            start = self.fit.params
            if not same:
                # Loadings that started afresh could come out with the other sign.
                is_kept = np.isin(likelihood.parameters.roles, [DEPENDENCE, PAIR])
                start = np.where(is_kept, start[position], likelihood.start)
            if self.reselect is not None and rng is not None:
                found = self.reselect(likelihood, start, rng)
            else:
                found = estimate(
                    likelihood, self.fit.weights, start, reml=self.fit.is_reml
                )
        except EstimationError:
            return params
        if found.converged:
            at_limit = likelihood.parameters.are_at_limit(found.params)
            known = (position >= 0) & (found.free | at_limit)
            params[position[known]] = found.params[known]
        return params


def report_failures(refits: Array, what: str, action: str) -> Array:
    failed = np.all(np.isnan(refits), axis=1)
    message = (
        f"{failed.sum()} of {len(refits)} {what} had no finite, converged estimate"
    )
    if failed.mean() > 0.5 or (~failed).sum() < 2:
        raise EstimationError(
            f"{message}. There are too few units for this model; simplify it or use "
            "cov_type='sandwich'."
        )
    if failed.any():
        warn(
            f"{message}; {action}, so the errors may be too small.", ConvergenceWarning
        )
    return failed
