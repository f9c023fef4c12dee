"""A count family with extra zeros."""

from functools import partial
from typing import Any

from .._checks import listing
from .._data.formula.design import right_side_alone
from .._data.panel import Panel
from .._likelihood.base import Likelihood
from .._margins.base import MarginMaker
from .._margins.zero_inflated import ZeroInflatedMargin
from .._terms.base import Terms
from .base import Distribution, MarginalDistribution, MarginChoice


class ZeroInflatedDistribution(MarginalDistribution):
    def __init__(self, public: Any, counts: Distribution) -> None:
        self.public = public
        self._counts = counts
        self.formulas = (
            right_side_alone(public.formula, "The formula of extra zeros", "~ z"),
        )
        self.takes_exposure = counts.takes_exposure

    @property
    def name(self) -> str:
        return f"Zero-inflated {self._counts.name.removesuffix('()')}"

    def summary_remarks(self, likelihood: Likelihood) -> list[str]:
        return [
            "The coefficients are those of the count, and the inflate parameters are log "
            "odds of an extra zero. Predicted means take in both."
        ]

    def as_margin(self, separate: bool) -> MarginChoice:
        counts = self._counts.as_margin(separate)
        (formula,) = self.formulas
        make = partial(
            ZeroInflatedMargin, counts=counts.make, formula=formula, separate=separate
        )
        return MarginChoice(make, counts.kind, (counts.options, formula))

    def margin_given_effects(self) -> MarginMaker:
        self._counts.margin_given_effects()  # checks the link
        return self.as_margin(separate=False).make

    def check_margin(self, panel: Panel, terms: Terms) -> None:
        self._counts.check_margin(panel, terms)
        if not (panel.y == 0).any():
            raise ValueError(
                f"The response {listing(panel.responses)} has no zeros in the rows used, so "
                "there are no extra ones to model. Use the count's margin by itself."
            )
