"""Normal responses: margins, pairs, and terms given the rest or the earlier ones."""

from functools import partial
from typing import Any

from .._data.panel import Panel
from .._likelihood.base import Likelihood
from .._likelihood.latent import EVERY_RESPONSE
from .._margins.base import MarginMaker
from .._margins.normal import NormalMargin
from .._parameters.base import SCALE
from .._terms.base import Terms
from .base import CorrelatedDistribution, MarginChoice


class GaussianDistribution(CorrelatedDistribution):
    needs_variation = True
    conditions_on_all_responses = True
    has_linear_scores = True
    takes_limits = True

    def __init__(self, public: Any) -> None:
        super().__init__(public)
        self._scale = public.scale

    def summary_remarks(self, likelihood: Likelihood) -> list[str]:
        parameters = likelihood.parameters
        names = parameters.named(parameters.with_role(SCALE))
        has_scale = any(name.endswith("scale") for name in names)
        return ["The scale is a variance."] if has_scale else []

    def check_rows(self) -> None:
        if self._scale == "separate":
            raise ValueError(
                "scale='separate' gives each named response its own variance, but rows of "
                "one response have one. For a variance at each visit, give time= in place "
                "of coords=. Else use scale='common'."
            )

    def as_margin(self, separate: bool) -> MarginChoice:
        self._refuse_own_correlation()
        return normal_margin(self._scale, separate)

    def margin_given_effects(self) -> MarginMaker:
        return normal_margin(self._scale, separate=False).make

    def bind(self, panel: Panel, terms: Terms) -> Likelihood:
        margin = normal_margin(self._scale, separate=self.kernel._moves_margins)
        return self._joined(panel, terms, [(EVERY_RESPONSE, margin.make)])


def normal_margin(scale: str | float, separate: bool) -> MarginChoice:
    if separate and scale == "common":
        scale = "separate"
    return MarginChoice(partial(NormalMargin, scale=scale), "normal", scale)
