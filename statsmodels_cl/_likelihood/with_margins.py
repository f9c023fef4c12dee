"""What the margins alone decide in a likelihood: levels, means and variances."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import check_option
from .._data.panel import Panel
from .._latent import NORMAL, Elliptical
from .._margins.base import Margin, MarginMaker
from .._margins.censored import within_limits
from .._terms.base import Terms
from .._typing import Array, Rows
from .margin_set import MarginSet
from .regression import RegressionLikelihood


class MarginLikelihood(RegressionLikelihood):
    """`makers` gives each set of responses its margin."""

    def __init__(
        self,
        panel: Panel,
        terms: Terms,
        makers: Sequence[tuple[Rows, MarginMaker]],
        copula: Elliptical = NORMAL,
    ) -> None:
        super().__init__(panel, terms)
        self.margins = MarginSet(
            panel, self.coefficients, self.parameters, makers, copula
        )
        self.mean_is_orthogonal = panel.limits is None

    def units_in(self, kept: Array, params: Array | None = None) -> Array:
        counted = np.zeros(self.panel.n_rows, bool)
        for block in self.blocks:
            if kept[block.terms].any() and not counted.all():
                counted |= block.rows_in(np.flatnonzero(kept[block.terms]))
        return counted

    @property
    def levels(self) -> list[list[Any]]:
        found = [margin.levels for margin in self.margins]
        own = (found[number] for number in self.margins.number)
        return [
            levels[place] if levels else []
            for levels, place in zip(own, self.margins.place)
        ]

    @property
    def links(self) -> list[str]:
        return [self.margins[number].link_name for number in self.margins.number]

    def predictors(self, response: int) -> tuple[Array, Array]:
        positions, signs = super().predictors(response)
        margin = self.margins[self.margins.number[response]]
        for column, own in margin.nominal_effects(self.margins.place[response]).items():
            positions = np.broadcast_to(positions, (len(own), len(signs))).copy()
            positions[:, column], signs[column] = own, -1
        return positions, signs

    def check_estimate(self, params: Array) -> None:
        for margin in self.margins:
            margin.check_estimate(params)

    def predict(self, params: Array, panel: Panel, which: str) -> Array:
        most_levels = max(map(len, self.levels))
        options = ["mean", "linear"] + ["prob"] * bool(most_levels)
        check_option(
            "which", which, options + ["recorded"] * (panel.limits is not None)
        )
        if which == "linear":
            return self.linear(params, panel)

        def predicted(margin: Margin, own: Rows) -> Array:
            if which == "prob" and not margin.levels:
                return np.full((margin.panel.n_responses, 1, panel.n_rows), np.nan)
            rows = panel.of_responses(own)
            margin = margin.uncensored
            if which == "recorded":
                margin = within_limits(margin, rows)
            found = self._of_margin(margin, own, params, rows, which)
            if which != "prob":
                return found
            return np.pad(found, [(0, 0), (0, most_levels - found.shape[1]), (0, 0)])

        return self.margins.by_response(predicted)

    def _of_margin(
        self, margin: Margin, own: Rows, params: Array, panel: Panel, which: str
    ) -> Array:
        """The probabilities or the means of its `own` responses, which the panel has alone."""
        return (margin.probabilities if which == "prob" else margin.recorded_mean)(
            params, panel
        )

    def prediction_range(self, which: str) -> tuple[Array | float, Array | float]:
        if which not in ("mean", "recorded"):
            return (-np.inf, np.inf) if which == "linear" else (0.0, 1.0)

        def ends(margin: Margin, _: Rows) -> Array:
            column = np.zeros((margin.panel.n_responses, 1))
            return np.hstack([column + end for end in margin.mean_range()])

        low, high = np.hsplit(self.margins.by_response(ends), 2)
        return low, high

    def residuals(self, params: Array) -> Array:
        return self.margins.by_response(lambda margin, _: margin.residuals(params))

    def variance(self, params: Array) -> Array:
        return self.margins.by_response(lambda margin, _: margin.variance(params))

    def mean_scale(self, params: Array) -> float:
        scales = self.margins.by_response(lambda margin, _: margin.scales(params))
        return float(scales.mean())
