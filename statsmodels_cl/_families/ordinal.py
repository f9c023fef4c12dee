"""Ordered responses: ordinal margins, and rectangles of a latent normal."""

from functools import partial
from typing import Any

import pandas as pd

from .._data.panel import Panel
from .._data.responses import Encoded, ordinal_responses
from .._data.terms import PAIR_CONDITIONAL, PAIRWISE, TermSet
from .._likelihood.base import Likelihood
from .._margins.ordinal import OrdinalMargin
from .base import CorrelatedDistribution
from .joined import EVERY_RESPONSE, JoinedLikelihood


class OrdinalDistribution(CorrelatedDistribution):
    absorbs_intercept = True
    needs_variation = True

    def __init__(self, public: Any) -> None:
        super().__init__(public)
        self._link = public.link
        self.has_pairs = self._link == "probit"

    @property
    def name(self) -> str:
        return f"{super().name} ({self._link})"

    def encode(self, table: pd.DataFrame) -> Encoded:
        return ordinal_responses(table, self.public.levels)

    def check(self, panel: Panel, terms: TermSet) -> None:
        super().check(panel, terms)
        pairs = terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)
        if pairs.size and not self.has_pairs:
            raise ValueError(
                f"The {terms.kind[pairs[0]]} term {terms.names[pairs[0]]!r} needs "
                f"link='probit': link={self._link!r} has only marginal terms."
            )

    def bind(self, panel: Panel, terms: TermSet) -> Likelihood:
        margins = [(EVERY_RESPONSE, partial(OrdinalMargin, link=self._link))]
        return JoinedLikelihood(panel, terms, margins, self.structure)
