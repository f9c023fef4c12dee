"""Normal responses: margins, pairs, and terms given the rest or the earlier ones."""

from functools import partial
from typing import Any

import numpy as np

from .._data.panel import Panel
from .._kernels import Pairs, Structure
from .._likelihood.base import Likelihood
from .._likelihood.gaussian_conditional import ConditionalBlock
from .._likelihood.latent import EVERY_RESPONSE, JoinedLikelihood
from .._likelihood.rows import join
from .._likelihood.sequential import SequentialLikelihood, SequentialRowLikelihood
from .._margins.normal import NormalMargin
from .._parameters.base import SCALE
from .._terms.base import CONDITIONAL, TermSet
from .._typing import Array
from .base import CorrelatedDistribution, MarginChoice

_LEAST_EIGENVALUE = 1e-6  # of the correlations that a fit starts from


class GaussianDistribution(CorrelatedDistribution):
    needs_variation = True
    conditions_on_all_responses = True
    has_linear_scores = True

    def __init__(self, public: Any) -> None:
        super().__init__(public)
        self._scale = public.scale

    def summary_remarks(self, likelihood: Likelihood) -> list[str]:
        has_scale = likelihood.parameters.with_role(SCALE).size
        return ["The scale is a variance."] if has_scale else []

    def check(self, panel: Panel, terms: TermSet) -> None:
        super().check(panel, terms)
        self.check_margin(panel, terms)

    def check_margin(self, panel: Panel, terms: TermSet) -> None:
        if self._scale == "separate" and panel.groups is not None:
            raise ValueError(
                "scale='separate' gives each named response its own variance, but rows of "
                "one response have one. For a variance at each visit, give time= in place "
                "of coords=. Else use scale='common'."
            )

    def as_margin(self, separate: bool) -> MarginChoice:
        self._refuse_own_correlation()
        return normal_margin(self._scale, separate)

    def bind(self, panel: Panel, terms: TermSet) -> Likelihood:
        margins = [(EVERY_RESPONSE, partial(NormalMargin, scale=self._scale))]
        kind = _WithConditionals if CONDITIONAL in terms.kind else join
        if terms.is_sequential:
            are_rows = panel.groups is not None
            kind = SequentialRowLikelihood if are_rows else SequentialLikelihood
        return kind(panel, terms, margins, self.structure)


def normal_margin(scale: str | float, separate: bool) -> MarginChoice:
    if separate and scale == "common":
        scale = "separate"
    return MarginChoice(partial(NormalMargin, scale=scale), "normal", scale)


class _WithConditionals(JoinedLikelihood):
    """A term ``a|rest`` needs the correlation of every pair."""

    structure: Structure

    def _correlated_pairs(self) -> Pairs:
        return Pairs.every(self.panel)

    def _add_pairs(self, structure: Structure) -> None:
        if structure._unit_formula is not None:
            raise ValueError(
                "Conditional terms need one correlation matrix for all units. Use "
                "terms='pairwise' or 'pairwise-conditional'."
            )
        super()._add_pairs(structure)
        (margin,) = self.margins
        assert isinstance(margin, NormalMargin)
        terms = self.terms.of_kind(CONDITIONAL)
        responses = self.terms.first[terms]
        self.blocks.append(
            ConditionalBlock(
                margin, self.structure, terms, responses, len(self.parameters)
            )
        )

    def _is_proper(self, params: Array) -> bool:
        least = np.linalg.eigvalsh(self.correlation(params, self.panel))[0]
        return bool(least > _LEAST_EIGENVALUE)
