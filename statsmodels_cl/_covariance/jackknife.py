"""The jackknife: (G - 1) / G times the sum of squares of the G leave-out estimates."""

from dataclasses import dataclass

import numpy as np

from .._checks import check_option
from .._inference.strata import Strata
from .._parallel import Runner, Ticker
from .._typing import Array
from .base import Estimator, GroupedEstimator
from .factor import Covariance
from .inference import Inference
from .resampling import Resampler, report_failures


@dataclass(frozen=True)
class Jackknife(GroupedEstimator):
    """Each leave-out estimate is one Newton step away or, if `exact`, a refit."""

    name = "jackknife"

    exact: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("cov_kwds['exact']", self.exact, (True, False))

    @property
    def uses_t(self) -> bool:
        return True

    @classmethod
    def like(cls, estimator: Estimator) -> "Jackknife":
        """The jackknife over the same groups."""
        if isinstance(estimator, cls):
            return estimator
        return cls(estimator.grouping.size, estimator.grouping.is_consecutive)

    def covariance(self, inference: Inference, runner: Runner) -> Covariance:
        groups = inference.groups
        effects = inference.deletion.effects(groups)
        if self.exact and groups.strata is not None:
            return _within_strata(inference.resampler(), groups.strata, effects, runner)
        if self.exact:
            refitted = _refitted_effects(
                inference.resampler(), len(groups.counts), runner
            )
            effects = np.where(np.isnan(refitted), effects, refitted)
        effects -= (effects @ groups.counts / groups.size)[:, None]
        factors = groups.counts * (groups.size - 1) / groups.size
        return Covariance.from_deviations(effects, factors, groups.size)

    def describe(self) -> str:
        kind = "exact" if self.exact else "one-step"
        units = " of consecutive units" if self.block else ""
        return (
            f"Standard errors are from the {kind} delete-{self.delete} jackknife{units}"
        )


def _within_strata(
    resampler: Resampler, strata: Strata, one_step: Array, runner: Runner
) -> Covariance:
    """The stratified jackknife, JKn, about the estimate from all clusters."""
    factors = strata.jackknife_factors
    n_groups = one_step.shape[1]
    deviations = _refitted_effects(resampler, len(factors), runner) * np.sqrt(factors)
    stand_ins = np.zeros(deviations.shape)
    stand_ins[:, :n_groups] = one_step * np.sqrt((n_groups - 1) / n_groups)
    deviations = np.where(np.isnan(deviations), stand_ins, deviations)
    return Covariance.from_deviations(deviations, 1.0, n_groups)


def _refitted_effects(resampler: Resampler, count: int, runner: Runner) -> Array:
    """The (P, count) changes from leaving each group out; NaN where a refit has none."""
    groups = range(count)
    refits = np.array(
        runner.map(_without_group, resampler, groups, "Jackknife", "processes")
    )
    report_failures(refits, "jackknife refits", "their one-step values are used")
    return refits.T - resampler.fit.params[:, None]


def _without_group(resampler: Resampler, group: int, _: Ticker) -> Array:
    """Refit with one group left out."""
    if (strata := resampler.groups.strata) is not None:
        return resampler.refit(strata.jackknife_counts(group))
    counts = resampler.groups.counts.copy()
    counts[group] -= 1
    return resampler.refit(counts)
