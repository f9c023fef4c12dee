"""A family whose formula has random effects."""

import numpy as np
import pandas as pd

from .._data.panel import Panel
from .._data.tables.responses import Encoded
from .._likelihood.base import Likelihood
from .._likelihood.effects.likelihood import EffectsLikelihood
from .._state.packer import Packer
from .._terms.base import JOINT, PAIR_CONDITIONAL, PAIRWISE, Terms
from .._typing import Array, State
from .base import Distribution


class EffectsDistribution(Distribution):
    """The `given` family describes a response once its effects are known."""

    kinds = (JOINT, PAIRWISE, PAIR_CONDITIONAL)
    takes_rows = True

    def __init__(self, given: Distribution) -> None:
        self._given = given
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
        return EffectsLikelihood(panel, terms, self._make)

    def family_state(self, panel: Panel, packer: Packer) -> State:
        return self._given.family_state(panel, packer)
