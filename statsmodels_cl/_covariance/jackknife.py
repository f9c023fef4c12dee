"""The jackknife: (G - 1) / G times the sum of squares of the G leave-out estimates."""

from dataclasses import dataclass

import numpy as np

from .._checks import check_option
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
    uses_t = True

    exact: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("cov_kwds['exact']", self.exact, (True, False))

    @classmethod
    def like(cls, estimator: Estimator) -> "Jackknife":
        """The jackknife over the same groups."""
        if isinstance(estimator, cls):
            return estimator
        return cls(estimator.grouping.size, estimator.grouping.is_consecutive)

    def covariance(self, inference: Inference, runner: Runner) -> Covariance:
        groups = inference.groups
        effects = inference.deletion.effects(groups)
        if self.exact:
            refitted = _refitted_effects(inference.resampler(), runner)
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


def _refitted_effects(resampler: Resampler, runner: Runner) -> Array:
    """The (P, groups) changes from leaving each group out; NaN where a refit has none."""
    groups = range(len(resampler.groups.counts))
    refits = np.array(
        runner.map(_without_group, resampler, groups, "Jackknife", "processes")
    )
    report_failures(refits, "jackknife refits", "their one-step values are used")
    return refits.T - resampler.fit.params[:, None]


def _without_group(resampler: Resampler, group: int, _: Ticker) -> Array:
    """Refit with one group left out."""
    counts = resampler.groups.counts.copy()
    counts[group] -= 1
    return resampler.refit(counts)
