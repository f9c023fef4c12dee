"""The bootstrap: the covariance of refits to groups drawn with replacement."""

from dataclasses import dataclass

import numpy as np

from .._checks import check_count, check_option
from .._parallel import Runner, Ticker, task_seeds
from .._typing import Array
from .base import GroupedEstimator
from .factor import Covariance
from .inference import Inference
from .resampling import Resampler, Reselect, report_failures


@dataclass(frozen=True)
class Bootstrap(GroupedEstimator):
    name = "bootstrap"
    is_random = True
    runs_small = True

    replicates: int = 200
    reselect: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("cov_kwds['replicates']", self.replicates, 2)
        check_option("cov_kwds['reselect']", self.reselect, (True, False))

    @classmethod
    def allowed_keywords(cls, selecting: bool) -> list[str]:
        every = super().allowed_keywords(selecting)
        return [name for name in every if selecting or name != "reselect"]

    @property
    def splits_rows(self) -> bool:
        return True

    @property
    def repeats_selection(self) -> bool:
        return self.reselect

    def covariance(self, inference: Inference, runner: Runner) -> Covariance:
        return self._of_refits(inference, runner, None)

    def after_selection(
        self, inference: Inference, reselect: Reselect, runner: Runner
    ) -> Covariance:
        return self._of_refits(inference, runner, reselect if self.reselect else None)

    def _of_refits(
        self, inference: Inference, runner: Runner, reselect: Reselect | None
    ) -> Covariance:
        seeds = task_seeds(np.random.default_rng([inference.seed, 1]), self.replicates)
        resampler = inference.resampler(reselect)
        refits = np.array(
            runner.map(_bootstrap_sample, resampler, seeds, "Bootstrap", "processes")
        )
        failed = report_failures(refits, "bootstrap samples", "they are left out")
        return _covariance_of(refits[~failed], inference.groups.size)

    def describe(self) -> str:
        text = f"Standard errors are from {self.replicates} bootstrap samples"
        if self.delete == 1:
            return text
        units = "consecutive units" if self.block else "units"
        return f"{text} of blocks of {self.delete} {units}"


def _bootstrap_sample(
    resampler: Resampler, seed: np.random.SeedSequence, _: Ticker
) -> Array:
    """Refit to groups drawn with replacement."""
    size = resampler.groups.size
    rng = np.random.default_rng(seed)
    if (strata := resampler.groups.strata) is not None:
        return resampler.refit(strata.bootstrap_counts(rng), rng)
    counts = np.bincount(rng.integers(size, size=size), minlength=size)
    return resampler.refit(counts.astype(float), rng)


def _covariance_of(estimates: Array, n_groups: int) -> Covariance:
    """Return the refits' sample covariance; each parameter uses the refits that have it."""
    known = ~np.isnan(estimates)
    counts = known.sum(axis=0)
    mean = np.nansum(estimates, axis=0) / counts.clip(1)
    deviations = np.where(known, estimates - mean, 0) / np.sqrt((counts - 1).clip(1))
    return Covariance.from_deviations(deviations.T.copy(), 1.0, n_groups)
