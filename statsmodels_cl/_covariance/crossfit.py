"""A covariance that counts the cost of having selected.

It is the jackknife's sum of squares, with each unit's effect taken under the
composition that was chosen without its fold, plus the square of the selection's bias.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._checks import check_count
from .._parallel import Runner
from .base import FOLDS, Estimator, GroupedEstimator
from .factor import Covariance
from .inference import HeldOut, Inference
from .jackknife import Jackknife
from .resampling import Reselect


@dataclass(frozen=True)
class CrossFit(GroupedEstimator):
    name = "crossfit"
    holds_out = True

    folds: int = FOLDS

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("cov_kwds['folds']", self.folds, 2)

    @property
    def uses_t(self) -> bool:
        return True

    @property
    def n_folds(self) -> int:
        return self.folds

    def for_all_terms(self) -> Estimator:
        return Jackknife.like(self)

    def covariance(self, inference: Inference, runner: Runner) -> Covariance:
        """With nothing chosen on the units' scores, cross-fitting is the jackknife."""
        return Jackknife.like(self).covariance(inference, runner)

    def after_selection(
        self, inference: Inference, reselect: Reselect, runner: Runner
    ) -> Covariance:
        held_out = inference.held_out
        if held_out is None:
            return self.covariance(inference, runner)
        return _pooled(held_out)

    def ignored_selection(self, covariance: Covariance) -> bool:
        return covariance.most_df is None  # only held-out effects set it

    def describe(self) -> str:
        return "Standard errors are cross-fitted"

    def describe_after_selection(self, covariance: Covariance, keeps_all: bool) -> str:
        if not self.ignored_selection(covariance):
            return super().describe_after_selection(covariance, keeps_all)
        reason = "as the terms were not chosen on the units' own scores"
        if keeps_all:
            reason = "as in a fit with all terms"
        return f"Standard errors are from the one-step jackknife, {reason}."


def _pooled(held_out: HeldOut) -> Covariance:
    """Pool the held-out effects and the square of the bias, overwriting them."""
    n_groups = held_out.effects.shape[1]
    factors = np.r_[np.full(n_groups, 1 - 1 / n_groups), 1]
    covariance = Covariance.from_deviations(held_out.deviations, factors, n_groups)
    return replace(covariance, most_df=int(held_out.target_df.min()))
