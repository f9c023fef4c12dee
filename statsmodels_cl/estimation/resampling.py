"""Covariances that refit the model: the exact jackknife and the bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._checks import warn
from .._parallel import Runner, Ticker, task_seeds
from .._typing import Array
from ..data.panel import Panel
from ..exceptions import ConvergenceWarning, EstimationError
from ..likelihood.base import Likelihood
from .covariance import Covariance, jackknife_of
from .fit import Estimate, estimate
from .influence import Groups

# Given a resample's likelihood, its fit with every term and a generator, returns
# the composition to use.
Chooser = Callable[[Likelihood, Array, np.random.Generator], Array]


@dataclass(frozen=True, eq=False)
class Resampler:
    """All that a worker needs to refit the model with other counts of its groups."""

    bind: Callable[[Panel], Likelihood]
    panel: Panel
    names: list[str]
    fit: Estimate
    groups: Groups
    choose: Chooser | None = None

    def refit(self, counts: Array, rng: np.random.Generator | None = None) -> Array:
        """Return the estimates, NaN for those that the resample does not give.

        When a level vanishes its thresholds go too, and the others are refitted
        without them.
        """
        labels, params = self.groups.labels, np.full(len(self.names), np.nan)
        by_row = counts / self.panel.freq if labels is None else counts[labels]
        try:
            likelihood = self.bind(self.panel.reweighted(by_row))
            position = pd.Index(self.names).get_indexer(likelihood.parameters.names)
            same = len(position) == len(self.names) and (position >= 0).all()
            start = self.fit.params if same else likelihood.start
            weights = self.fit.weights
            if self.choose is not None and rng is not None:
                weights = self.choose(likelihood, start, rng)
            found = estimate(likelihood, weights, start)
        except EstimationError:
            return params
        if found.converged:
            stops = likelihood.parameters
            at_stop = (found.params == stops.floor) | (found.params == stops.ceiling)
            known = (position >= 0) & (found.free | at_stop)
            params[position[known]] = found.params[known]
        return params


def _without_group(resampler: Resampler, group: int, _: Ticker) -> Array:
    counts = resampler.groups.counts.copy()
    counts[group] -= 1
    return resampler.refit(counts)


def _bootstrap_sample(
    resampler: Resampler, seed: np.random.SeedSequence, _: Ticker
) -> Array:
    size, rng = resampler.groups.size, np.random.default_rng(seed)
    counts = np.bincount(rng.integers(size, size=size), minlength=size)
    return resampler.refit(counts.astype(float), rng)


def exact_jackknife(
    resampler: Resampler, one_step: Array, runner: Runner
) -> Covariance:
    """Refit without each group; `one_step` effects stand in for what a refit lacks."""
    groups = range(len(resampler.groups.counts))
    refits = np.array(
        runner.map(_without_group, resampler, groups, "Jackknife", "processes")
    )
    _report_failures(refits, "jackknife refits", "their one-step values are used")
    effects = refits.T - resampler.fit.params[:, None]
    return jackknife_of(
        np.where(np.isnan(effects), one_step, effects), resampler.groups
    )


def bootstrap_estimates(
    resampler: Resampler, replicates: int, rng: np.random.Generator, runner: Runner
) -> Array:
    """Return (replicates, P) estimates from groups drawn with replacement."""
    seeds = task_seeds(rng, replicates)
    refits = np.array(
        runner.map(_bootstrap_sample, resampler, seeds, "Bootstrap", "processes")
    )
    failed = _report_failures(refits, "bootstrap samples", "they are left out")
    return refits[~failed]


def bootstrap_covariance(estimates: Array, n_groups: int) -> Covariance:
    known = ~np.isnan(estimates)
    counts = known.sum(axis=0)
    mean = np.nansum(estimates, axis=0) / counts.clip(1)
    deviations = np.where(known, estimates - mean, 0) / np.sqrt((counts - 1).clip(1))
    return Covariance.from_deviations(deviations.T.copy(), 1.0, n_groups)


def _report_failures(refits: Array, what: str, action: str) -> Array:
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
