"""What every estimator of the covariance provides."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, fields
from typing import Any, ClassVar

import numpy as np

from .._checks import check_count, check_option
from .._likelihood.base import Likelihood
from .._parallel import Runner
from .._typing import Array, State
from .factor import Covariance
from .freedom import Freedom
from .inference import Grouping, Inference
from .mixed_model import MixedFreedom
from .resampling import Reselect

FOLDS = 10


@dataclass(frozen=True)
class Estimator(ABC):
    """A ``cov_type``. Its fields are its ``cov_kwds``, and are checked when it is made."""

    name: ClassVar[str]
    is_from_model: ClassVar[bool] = False
    runs_small: ClassVar[bool] = False  # where the degrees of freedom are few
    is_random: ClassVar[bool] = False  # then no rng means a fresh seed
    holds_out: ClassVar[bool] = False  # it needs the choice repeated without each fold

    @property
    def uses_t(self) -> bool:
        return False

    def check(
        self, likelihood: Likelihood, weights: Array, memory_limit: float
    ) -> None:
        """Refuse a model that this estimator does not suit, before it is fitted."""
        if likelihood.panel.survey is not None and self.grouping.size > 1:
            raise ValueError(
                "With strata= or fpc=, the survey's own clusters are left out or drawn one "
                "at a time, so leave 'delete' out of cov_kwds."
            )

    @abstractmethod
    def covariance(self, inference: Inference, runner: Runner) -> Covariance:
        """Estimate the covariance, with the terms' weights taken as given."""

    def after_selection(
        self, inference: Inference, reselect: Reselect, runner: Runner
    ) -> Covariance:
        """Estimate the covariance, with the cost of selecting if this estimator counts it."""
        return self.covariance(inference, runner)

    def with_effective_params(
        self, inference: Inference, runner: Runner
    ) -> tuple[Covariance, float | None]:
        """Add tr(inv(H) K), where it comes at no cost."""
        return self.covariance(inference, runner), None

    def lone_parameters(self, likelihood: Likelihood) -> Array:
        """The coefficients whose noise K cannot see. The model needs no residual to see it."""
        sees_all = self.is_from_model or not likelihood.panel.has_replicates
        return np.empty(0, int) if sees_all else likelihood.lone_parameters

    def freedom(
        self, inference: Inference, covariance: Covariance, df_resid: int
    ) -> Freedom | MixedFreedom:
        """What decides the degrees of freedom of each contrast."""
        return Freedom.of(inference, covariance)

    @property
    def grouping(self) -> Grouping:
        return Grouping()

    @property
    def splits_rows(self) -> bool:
        """Whether the units that one row stands for must be told apart."""
        return self.grouping.size > 1

    @property
    def n_folds(self) -> int:
        """The folds of the held-out check, which the default makes under any covariance."""
        return FOLDS

    @property
    def repeats_selection(self) -> bool:
        return False

    def for_all_terms(self) -> "Estimator":
        """Return the estimator that stands in for this one where nothing is selected."""
        return self

    def ignored_selection(self, covariance: Covariance) -> bool:
        """Whether `after_selection` gave just what `covariance` would have."""
        return not self.repeats_selection

    @abstractmethod
    def describe(self) -> str:
        """A sentence for the summary, without its full stop."""

    def describe_after_selection(self, covariance: Covariance, keeps_all: bool) -> str:
        if self.repeats_selection or self.holds_out:
            return f"{self.describe()}, and count the cost of having selected."
        return (
            f"{self.describe()}. They hold the composition fixed, so they ignore the "
            "selection and may be too small; cov_type='crossfit' counts it."
        )

    @classmethod
    def allowed_keywords(cls, selecting: bool) -> list[str]:
        return [field.name for field in fields(cls)]

    @property
    def keywords(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.allowed_keywords(False)}

    def state(self) -> State:
        """The keys are the public ``cov_kwds``."""
        return {"cov_type": self.name, **asdict(self)}


@dataclass(frozen=True)
class GroupedEstimator(Estimator):
    """An estimator that treats `delete` units as one; consecutive units if `block`."""

    delete: int = 1
    block: bool = False

    def __post_init__(self) -> None:
        check_count("cov_kwds['delete']", self.delete)
        check_option("cov_kwds['block']", self.block, (True, False))
        if self.block and self.delete == 1:
            raise ValueError("cov_kwds['block'] needs 'delete', the units in a block.")

    @property
    def grouping(self) -> Grouping:
        return Grouping(self.delete, self.block)
