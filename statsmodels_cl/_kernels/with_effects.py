"""The covariance of normal rows that have random effects and correlated residuals.

It is scale R + Z G Z'. The effects' variances are no multiples of the scale, so this kernel
has the scale too, and goes with a margin whose variance is one.
"""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._data.panel import Panel
from .._gaussian.roots import side_by_side
from .._parameters.base import SCALE, Parameters
from .._parameters.parameter_map import ParameterMap
from .._terms.pairs import Pairs
from .._typing import Array
from .algebra import Correlations
from .base import Kernel
from .random_effects import RandomEffects, analysis_of_variance


class WithEffects(Kernel):
    """`scale` is a known variance, or "common"."""

    _has_variances = True
    effects: RandomEffects

    def __init__(
        self, residual: Kernel, scale: str | float, are_constrained: Array | None
    ) -> None:
        self.residual = residual
        self._known_scale = None if isinstance(scale, str) else float(scale)
        self._are_constrained = are_constrained
        self._is_always_proper = residual._is_always_proper

    @property
    def _title(self) -> str:
        return self.residual._title

    @property
    def _leaves(self) -> list[Kernel]:
        return self.residual._leaves

    def _bound(self, parameters: Parameters, pairs: Pairs, largest: float) -> Self:
        bound = copy.copy(self)
        first = len(parameters)
        bound._add_parameters(parameters, pairs, largest)
        bound._positions = np.arange(first, len(parameters))
        return bound

    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        if self._known_scale is None:
            parameters.add(["scale"], SCALE, (0, np.inf))
        self.effects = RandomEffects(pairs.panel.effect_design, parameters)
        if self._are_constrained is not None:
            self.effects = self.effects.by_entries(self._are_constrained, parameters)
        self.residual = self.residual._bound(parameters, pairs, largest)
        self._level = residual_level(pairs.panel)
        return self.residual._positions

    def scale(self, params: Array) -> float:
        return self._known_scale or float(params[self._positions[0]])

    def _among_all(self, part: Correlations, positions: Array) -> Correlations:
        before = positions[0] - self._positions[0]
        return part.widened(before, self._positions[-1] - positions[-1])

    def _of_residuals(self, theta: Array, rho: Correlations) -> Correlations:
        """Multiply the residuals' correlations by the scale."""
        scale = Correlations.constant(
            np.full((1, 1), self._known_scale), theta.shape[1]
        )
        if self._known_scale is None:
            scale = self._among_all(
                Correlations.itself(theta[:, :1]), self._positions[:1]
            )
        return self._among_all(rho, self.residual._positions).times(scale)

    def _of_effects(self, theta: Array, pairs: Pairs) -> Correlations:
        own = self.effects.positions
        root = self.effects.root(theta[0, own - self._positions[0]])
        covariance = root.times(root.transposed)
        design = pairs.panel.effect_design
        is_shared = pairs.panel.row_groups.share_levels(pairs.a, pairs.b)[design.level]
        products = (design.z[:, pairs.a] * is_shared)[:, None] * design.z[:, pairs.b]
        parts = covariance.value, covariance.first, covariance.second
        found = (np.tensordot(part, products, ([0, 1], [0, 1]))[None] for part in parts)
        return self._among_all(Correlations(*found), own)

    def _residual_theta(self, theta: Array) -> Array:
        return theta[:, -len(self.residual._positions) :]

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        rho = self.residual._correlations(self._residual_theta(theta), pairs)
        if self._level is not None:
            is_within = pairs.panel.row_groups.share_levels(pairs.a, pairs.b)[
                [self._level]
            ]
            rho = rho.times(Correlations.constant(1.0 * is_within, rho.first.shape[1]))
        return self._of_residuals(theta, rho).plus(self._of_effects(theta, pairs))

    def _variances(self, theta: Array, pairs: Pairs) -> Correlations:
        own = self.residual._variances(self._residual_theta(theta), pairs)
        return self._of_residuals(theta, own).plus(self._of_effects(theta, pairs))

    def _nugget(self, params: Array) -> float:
        return self.scale(params) * self.residual._nugget(params)

    @property
    def _has_root(self) -> bool:  # type: ignore[override]
        return self.residual._has_root

    def _shared_root(self, params: Array, panel: Panel) -> Any:
        return side_by_side(self._split(params, panel)[0])

    def _split(
        self, params: Array, panel: Panel
    ) -> tuple[list[Any], list[Kernel], float]:
        design = panel.effect_design
        loadings = self.effects.lower(params[self.effects.positions]).T @ design.z
        rows = np.arange(panel.n_rows)
        of_effects = [
            sparse.csr_array((own, (rows, panel.row_groups.level_codes(level))))
            for own, level in zip(loadings, design.level)
        ]
        exact, others, _ = self.residual._split(params, panel)
        scale = self.scale(params)
        return of_effects + [np.sqrt(scale) * own for own in exact], others, scale

    def _start(self, pairs: Pairs, scores: Array) -> Array:
        """The `scores` are residuals, from which the levels' means are swept out."""
        panel = pairs.panel
        noise, variances, residuals = analysis_of_variance(panel, scores[0])
        if self._level is not None:
            is_within = panel.row_groups.share_levels(pairs.a, pairs.b)[self._level]
            pairs = replace(pairs, a=pairs.a[is_within], b=pairs.b[is_within])
        # Sweeping leaves the residuals of a level negatively correlated, so half is put back.
        residuals = (residuals + scores[0]) / 2
        return np.r_[
            [noise] * (self._known_scale is None),
            self.effects.start(variances),
            self.residual._start(pairs, residuals[None] / residuals.std()),
        ]

    def _spare_starts(self, pairs: Pairs, first: Array) -> list[Array]:
        before, own = np.split(first, [-len(self.residual._positions)])
        return [
            np.r_[before, theta] for theta in self.residual._spare_starts(pairs, own)
        ]

    def _check_identified(self, pairs: Pairs, parameter_map: ParameterMap) -> None:
        self.residual._check_identified(pairs, parameter_map)

    def _conventional(self, params: Array) -> Array:
        return self.residual._conventional(params)

    def _dead_end(self, params: Array) -> str | None:
        return self.residual._dead_end(params)

    def _faults(self, params: Array) -> list[str]:
        return self.residual._faults(params)


def residual_level(panel: Panel) -> int | None:
    """The level within which residuals are correlated, unless that is the whole group.

    As in nlme, a correlation in time holds within the lowest of nested levels.
    """
    nesting = panel.effect_design.nesting
    is_serial = panel.groups.is_in_time and panel.has_replicates
    return nesting[-1] if nesting and is_serial else None
