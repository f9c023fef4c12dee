"""A normal response with random effects, whose residuals are correlated too."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._data.panel import Panel
from ..._kernels import Kernel
from ..._kernels.random_effects import RandomEffects
from ..._kernels.with_effects import WithEffects
from ..._margins.normal import NormalMargin
from ..._terms.base import Terms
from ..._typing import Array
from ..base import Form
from ..latent import EVERY_RESPONSE, LatentLikelihood
from .likelihood import LAST_STEP, EffectParameters


class CorrelatedEffects(EffectParameters, LatentLikelihood):
    """Such rows are one normal vector, so they need no integral, and take the usual terms."""

    kernel: WithEffects

    def __init__(
        self,
        panel: Panel,
        terms: Terms,
        residual: Kernel,
        scale: str | float,
        are_constrained: Array | None = None,
    ) -> None:
        self._in_form = partial(CorrelatedEffects, panel, terms, residual, scale)
        margins = [(EVERY_RESPONSE, partial(NormalMargin, scale=1.0))]
        super().__init__(
            panel, terms, margins, WithEffects(residual, scale, are_constrained)
        )

    @property
    def effects(self) -> RandomEffects:
        return self.kernel.effects

    def noise(self, params: Array) -> float:
        return self.kernel.scale(params)

    mean_scale = noise

    def forms(self, are_constrained: Array) -> Iterator[Form]:
        own = self._in_form(are_constrained)
        yield Form(own, own.from_reported, own.to_reported, True, LAST_STEP, False)

    def effects_given_rows(self, params: Array, level: int) -> tuple[Array, Array]:
        """Return the (values, effects) means and variances of one level's effects."""
        groups = self.panel.row_groups
        design = self.panel.effect_design
        own = design.of_level(level)
        lower = self.lower(params)
        covariance = (lower @ lower.T)[own, own]
        with_rows = covariance @ design.z[own]
        codes = groups.levels[level]
        means = np.zeros((codes.max() + 1, len(covariance)))
        variances = means + covariance.diagonal()
        latent = self.latent(params)
        deviations = latent.deviations
        scores = self.residuals(params)[0] / deviations
        for start, size in zip(groups.starts, groups.sizes):
            rows = np.arange(start, start + size)
            values = np.unique(codes[rows])
            has_value = codes[rows] == values[:, None, None]
            crossed = has_value * (with_rows[:, rows] / deviations[rows])
            slopes = crossed @ np.linalg.inv(latent.of_rows(rows[None])[0])
            means[values] = slopes @ scores[rows]
            variances[values] -= (slopes * crossed).sum(axis=2)
        return means, variances.clip(0)
