"""A family whose formula has random effects."""

import numpy as np
import pandas as pd

from .._data.panel import Panel
from .._data.tables.responses import Encoded
from .._kernels import Kernel
from .._likelihood.base import Likelihood
from .._likelihood.effects.correlated import CorrelatedEffects
from .._likelihood.effects.likelihood import EffectsLikelihood
from .._state.packer import Packer
from .._terms.base import JOINT, PAIR_CONDITIONAL, PAIRWISE, SEQUENTIAL, Terms
from .._typing import Array, State
from .base import Distribution
from .gaussian import GaussianDistribution


class EffectsDistribution(Distribution):
    """The `given` family describes a response once its effects are known."""

    kinds: tuple[str, ...] = (JOINT, PAIRWISE, PAIR_CONDITIONAL)
    takes_rows = True

    def __init__(self, given: Distribution) -> None:
        self._given = given
        self.kernel = given.residual_kernel
        if self.kernel is not None:
            _check_residual_kernel(given, self.kernel)
            self.kinds = (SEQUENTIAL, PAIRWISE, PAIR_CONDITIONAL)
        self._make = given.margin_given_effects()
        self.public = given.public
        self.absorbs_intercept = given.absorbs_intercept
        self.needs_variation = given.needs_variation
        self.takes_exposure = given.takes_exposure
        self.takes_trials = given.takes_trials

    def __repr__(self) -> str:
        return repr(self._given)

    @property
    def name(self) -> str:
        return self._given.name

    def summary_rows(self, likelihood: Likelihood) -> list[tuple[str, str]]:
        rows = super().summary_rows if self.kernel is None else self._given.summary_rows
        return rows(likelihood)

    def summary_remarks(self, likelihood: Likelihood) -> list[str]:
        return self._given.summary_remarks(likelihood)

    def encode(self, table: pd.DataFrame) -> Encoded:
        return self._given.encode(table)

    def must_vary(self, panel: Panel) -> Array:
        return np.ones(1, bool)

    def check_rows(self) -> None:
        self._given.check_rows()

    def check(self, panel: Panel, terms: Terms) -> None:
        self._given.check_margin(panel, terms)

    def bind(self, panel: Panel, terms: Terms) -> Likelihood:
        if self.kernel is None:
            return self.without_correlation(panel, terms)
        return CorrelatedEffects(panel, terms, self.kernel, self.public.scale)

    def without_correlation(self, panel: Panel, terms: Terms) -> EffectsLikelihood:
        return EffectsLikelihood(panel, terms, self._make)

    def normal_scores(self, panel: Panel, margins: Terms) -> Array:
        return self._given.normal_scores(panel, margins)

    def family_state(self, panel: Panel, packer: Packer) -> State:
        return self._given.family_state(panel, packer)


def _check_residual_kernel(given: Distribution, kernel: Kernel) -> None:
    if not isinstance(given, GaussianDistribution):
        raise ValueError(
            f"Beside a formula's random effects, the correlation {kernel._title} needs "
            "family=families.Gaussian(). For another margin, take the effects out of the "
            "formula and add them to the correlation, as in RandomIntercepts('id') + AR1()."
        )
    readings = [own._reading for own in kernel._leaves]
    if any(own.levels or not (own.reads_coords or own.relation) for own in readings):
        raise ValueError(
            f"The correlation {kernel._title} has a share for whole groups or levels, which "
            "the formula's random effects give already. Write every level in the formula, "
            "as in (1 | id)."
        )
