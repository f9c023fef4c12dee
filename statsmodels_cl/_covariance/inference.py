"""An estimate with the work that its covariances have in common."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.panel import Panel
from .._estimation.fit import Estimate
from .._estimation.linear import Solver, damped_solver
from .._inference.influence import Expansion, Groups, positive_solver
from .._inference.model_based import simulated_effects
from .._inference.target import shared_parameters
from .._inference.variability import variability_of
from .._likelihood.base import Likelihood
from .._likelihood.model_scores import SimulatedScores
from .._parameters.base import COEFFICIENT
from .._typing import Array
from .deletion import Deletion, leveraged_parameters
from .mixed_model import MixedModel
from .resampling import Resampler, Reselect


@dataclass(frozen=True)
class Grouping:
    """How many independent units are left out, or drawn, together."""

    size: int = 1
    is_consecutive: bool = False


@dataclass(frozen=True, eq=False)
class HeldOut:
    """What repeating a selection without each fold of the groups has shown."""

    # (P, groups + 1) each group's effect under the composition chosen without it, and
    # last the selection's bias, which the other parameters follow as they do the target.
    deviations: Array
    # Satterthwaite: a target's variance is worth fewer groups if its effects have heavy tails.
    target_df: Array

    @property
    def effects(self) -> Array:
        return self.deviations[:, :-1]

    @property
    def bias(self) -> Array:
        return self.deviations[:, -1]


@dataclass(eq=False)
class Inference:
    """A fit, with its sensitivity H and each group's effect, computed when first needed."""

    likelihood: Likelihood
    estimate: Estimate
    sensitivity: str
    candidates: Array  # the model's own weights
    bind: Callable[[Panel], Likelihood]
    grouping: Grouping
    seed: int
    given_target: Array | None = None
    given_groups: Groups | None = None
    held_out: HeldOut | None = None
    # Without replicates or blocks, data sets from the model stand in for the groups.
    simulated: SimulatedScores | None = None

    @property
    def rests_on_model(self) -> bool:
        variability = variability_of(self.likelihood.panel)
        return variability.rests_on_model(self.grouping.is_consecutive)

    @property
    def sample_size(self) -> int:
        """The groups, less one for each stratum but the first; without any, the rows."""
        panel = self.likelihood.panel
        return (
            panel.nobs if self.rests_on_model else self.groups.size - panel.n_strata + 1
        )

    def cross_fitted(self, held_out: HeldOut) -> "Inference":
        twin = copy.copy(self)  # unlike replace, this keeps what has been computed
        twin.held_out = held_out
        return twin

    @cached_property
    def expansion(self) -> Expansion:
        return Expansion.at(
            self.likelihood, self.estimate, self.sensitivity, self.candidates > 0
        )

    @cached_property
    def solver(self) -> Solver:
        if self.estimate.is_reml:
            return self.mixed_model.solver
        if self.estimate.converged:
            return positive_solver(self.expansion, self.estimate.working)
        matrix = self.expansion.information(self.estimate.working)
        return damped_solver(matrix, self.estimate.free)[0]

    @cached_property
    def mixed_model(self) -> MixedModel:
        """For a full Gaussian likelihood."""
        return MixedModel(self.expansion, self.estimate)

    @cached_property
    def target(self) -> Array:
        if self.given_target is not None:
            return self.given_target
        return shared_parameters(self.expansion)

    @cached_property
    def groups(self) -> Groups:
        if self.given_groups is not None:
            return self.given_groups
        return variability_of(self.likelihood.panel).groups(
            self.likelihood, self.grouping.size, self.grouping.is_consecutive, self.seed
        )

    @cached_property
    def deletion(self) -> Deletion:
        return Deletion(
            self.expansion,
            self.estimate.working,
            self.solver,
            leveraged_parameters(self.expansion),
            self.target,
        )

    @cached_property
    def compared(self) -> Array:
        """The shared coefficients and the target."""
        coefficients = self.likelihood.parameters.with_role(COEFFICIENT)
        return np.union1d(coefficients, self.target)

    def effects_on(self, positions: Array) -> Array:
        """Each group's jackknife effect on these parameters."""
        if self.simulated is not None:
            fit = self.estimate
            return simulated_effects(self.simulated, fit.working, fit.free)[positions]
        return self.deletion.effects_on(positions, self.groups)

    @cached_property
    def _compared_effects(self) -> Array:
        return self.effects_on(self.compared)

    def effects(self, positions: Array) -> Array:
        """Each group's effect on some of the `compared` parameters; held out, if known."""
        if self.held_out is not None:
            return self.held_out.effects[positions]
        return self._compared_effects[np.searchsorted(self.compared, positions)]

    def resampler(self, reselect: Reselect | None = None) -> Resampler:
        likelihood = self.likelihood
        names = likelihood.parameters.names
        return Resampler(
            self.bind, likelihood.panel, names, self.estimate, self.groups, reselect
        )
