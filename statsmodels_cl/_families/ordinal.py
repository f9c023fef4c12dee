"""Ordered responses: ordinal margins, and rectangles of a latent normal or t."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.formula.design import right_side_alone
from .._data.panel import Panel
from .._data.tables.responses import Encoded, ordinal_responses, with_common_levels
from .._latent import StudentT
from .._likelihood.base import Likelihood
from .._likelihood.latent import EVERY_RESPONSE
from .._margins.base import MarginMaker
from .._margins.ordinal import OrdinalMargin, nominal_columns
from .._terms.base import Terms
from .._typing import Array
from .base import CorrelatedDistribution, MarginChoice

_LOGIT_DF = 8  # a t with about so many is nearly logistic; it is mvord's choice too


class OrdinalDistribution(CorrelatedDistribution):
    absorbs_intercept = True

    def __init__(self, public: Any) -> None:
        super().__init__(public)
        self._link = public.link
        self._are_common = public.thresholds == "common"
        self._nominal = public.nominal and right_side_alone(
            public.nominal, "nominal", "~ x"
        )
        self.formulas = (self._nominal,) if self._nominal else ()
        self._make = partial(OrdinalMargin, link=self._link, nominal=self._nominal)
        if self._link == "logit":
            self.copula = StudentT(_LOGIT_DF)

    @property
    def name(self) -> str:
        return f"{super().name} ({self._link})"

    def summary_remarks(self, likelihood: Likelihood) -> list[str]:
        on_signs = (
            "A nominal effect is added to its threshold, so a positive one favours the lower "
            "levels. A positive coefficient favours the higher."
        )
        return [on_signs] if self._nominal else []

    def absorbed_columns(self, panel: Panel) -> list[str]:
        return nominal_columns(panel, self._nominal)

    def encode(self, table: pd.DataFrame) -> Encoded:
        encoded = ordinal_responses(table, self.public.levels)
        if not self._are_common:
            return encoded
        return with_common_levels(encoded, list(table), np.ones(table.shape[1], bool))

    def must_vary(self, panel: Panel) -> Array:
        has_one_level = np.array([len(own) < 2 for own in panel.levels or []])
        return panel.has_own_thresholds | has_one_level

    def as_margin(self, separate: bool) -> MarginChoice:
        self._refuse_own_correlation()
        return MarginChoice(
            partial(self._make, separate=separate),
            ("ordinal", self._link),
            (self._are_common, self._nominal),
        )

    def margin_given_effects(self) -> MarginMaker:
        return self.as_margin(separate=False).make

    def bind(self, panel: Panel, terms: Terms) -> Likelihood:
        return self._joined(panel, terms, [(EVERY_RESPONSE, self._make)])
