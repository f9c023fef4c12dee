"""A family whose formula has random effects."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._data.panel import Panel
from .._data.tables.responses import Encoded
from .._kernels import Kernel
from .._likelihood.base import Likelihood
from .._likelihood.effects.correlated import CorrelatedEffects
from .._likelihood.effects.likelihood import EffectsLikelihood
from .._likelihood.effects.outcomes import OutcomesLikelihood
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
        self._adopt(given)
        self.kernel = given.residual_kernel
        if self.kernel is not None:
            _check_residual_kernel(given, self.kernel)
            self.kinds = (SEQUENTIAL, PAIRWISE, PAIR_CONDITIONAL)
        self._make = given.margin_given_effects()

    def _adopt(self, given: Distribution) -> None:
        self._given = given
        self.public = given.public
        self.absorbs_intercept = given.absorbs_intercept
        self.needs_variation = given.needs_variation
        self.takes_exposure = given.takes_exposure
        self.takes_trials = given.takes_trials

    def __repr__(self) -> str:
        return repr(self._given)

    def margins_of(self, responses: list[str]) -> list[Distribution]:
        return self._given.margins_of(responses)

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


class OutcomesDistribution(EffectsDistribution):
    """For several outcomes. The `given` family is one for all, or a Copula's margins."""

    kinds = (JOINT, PAIRWISE)
    takes_rows = False
    differs_by_response = True

    def __init__(self, given: Distribution) -> None:
        self._adopt(given)
        if given.residual_kernel is not None or getattr(given.public, "df", None):
            raise ValueError(
                "The random effects tie these outcomes together, so the family's "
                "correlation= or df= would not be used. Leave them out."
            )

    def _margins(self, responses: list[str]) -> list[Distribution]:
        found = self.margins_of(responses)
        return found * (len(responses) // len(found))

    def summary_rows(self, likelihood: Likelihood) -> list[tuple[str, str]]:
        names = (own.name for own in self.margins_of(likelihood.panel.responses))
        return [("Family:", ", ".join(dict.fromkeys(names)))]

    def summary_remarks(self, likelihood: Likelihood) -> list[str]:
        margins = self.margins_of(likelihood.panel.responses)
        return list(
            dict.fromkeys(
                text for own in margins for text in own.summary_remarks(likelihood)
            )
        )

    def arrange(self, panel: Panel, is_long: bool) -> Panel:
        if panel.common_levels is not None:
            raise ValueError(
                "Each of these outcomes has its own parameters, so leave "
                "thresholds='common' out. To share some, give constraints=."
            )
        if panel.specific.any() and not panel.specific.all():
            raise ValueError(
                "Each of these outcomes has all its own coefficients, so leave specific= "
                "out. To share some, give constraints=, such as 'a:t = b:t'."
            )
        panel = replace(panel, specific=np.ones_like(panel.specific))
        return panel if self.absorbs_intercept else panel.without_ordinal_intercepts()

    def must_vary(self, panel: Panel) -> Array:
        return np.ones(panel.n_responses, bool)

    def check(self, panel: Panel, terms: Terms) -> None:
        for j, margin in enumerate(self._margins(panel.responses)):
            margin.margin_given_effects()  # checks the link
            margin.check_margin(panel.of_responses(np.array([j])), terms)

    def bind(self, panel: Panel, terms: Terms) -> OutcomesLikelihood:
        margins = self._margins(panel.responses)
        makers = [own.as_margin(separate=True).make for own in margins]
        return OutcomesLikelihood(panel, terms, makers)


def with_effects(given: Distribution, n_responses: int) -> EffectsDistribution:
    return (OutcomesDistribution if n_responses > 1 else EffectsDistribution)(given)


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
