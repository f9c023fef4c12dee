"""The blocks of whole groups, by quadrature or by the normal at the effects' mode."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ..._derivatives.tiles import DenseTile, Tile
from ..._parallel import is_worth_threads, threaded
from ..._typing import Array
from .blocks import EffectBlock, Parts, chained
from .integrands import Level, Sets, set_integrals
from .laplace import Posterior

_DIFFERENCE = 1e-4  # the step for a Hessian, in standard errors

_Groups = tuple[Array, Array, Callable[[], Array]]  # values, scores and Hessians


class WholeGroups(EffectBlock):
    """All groups are evaluated together, and the latest result serves every pass."""

    def __init__(self, parts: Parts, term: int) -> None:
        super().__init__(parts, term)
        self._latest: tuple[bytes, _Groups] | None = None

    def rows_in(self, which: Array) -> Array:
        return np.ones(self.panel.n_rows, bool)

    def _of_cases(self, theta: Array, cases: Array) -> Tile:
        value, scores, hessians = self._evaluated(theta)
        share = self.parts.terms.case_weights(self.panel, self.members.a[cases])
        return DenseTile(value[cases], share, scores[cases], lambda: hessians()[cases])

    def _evaluated(self, theta: Array) -> _Groups:
        latest = self._latest
        if latest is None or latest[0] != theta.tobytes():
            kernel = self.parts.kernel
            root = kernel.root(theta[self.parts.width :])
            value, scores, hessians = self._by_entries(theta, root.value)
            entries = kernel.rows, kernel.columns
            scores, hessians = chained(
                scores, hessians, root.first[entries][None], root.second[entries][None]
            )
            latest = self._latest = theta.tobytes(), (value, scores, cache(hessians))
        return latest[1]

    @abstractmethod
    def _by_entries(self, theta: Array, lower: Array) -> _Groups:
        """With derivatives by the margin's parameters and the entries of the root."""


class QuadratureGroups(WholeGroups):
    """For nested levels with a few effects."""

    def _by_entries(self, theta: Array, lower: Array) -> _Groups:
        parts = self.parts
        kernel = parts.kernel
        design = self.panel.effect_design
        groups = self.panel.row_groups
        assert design.nesting is not None
        levels = []
        variables = [np.arange(parts.width)]
        for number in design.nesting:
            own = design.of_level(number)
            entries = np.flatnonzero(design.level[kernel.rows] == number)
            places = (
                kernel.rows[entries] - own.start,
                kernel.columns[entries] - own.start,
            )
            z = design.z[own].T
            levels.append(Level(z, z @ lower[own, own], *places, groups.levels[number]))
            variables.append(parts.width + entries)
        order = np.lexsort([*groups.levels[design.nesting[::-1]], groups.group])
        sets = Sets.of(order, groups.sizes)
        found = set_integrals(parts.given(theta), sets, levels, parts.rule(len(lower)))
        found = found.by(np.argsort(np.concatenate(variables)))
        return found.value, found.first, lambda: found.second


class LaplaceGroups(WholeGroups):
    """For any levels. A rough block starts from its latest mode, and so serves one fit."""

    _posterior: tuple[bytes, Posterior] | None = None

    def posterior(self, theta: Array, lower: Array) -> Posterior:
        key = theta.tobytes()
        latest = self._posterior
        if latest is None or latest[0] != key:
            near = latest[1].effects if latest and self.parts.is_rough else None
            self._posterior = latest = None  # frees its memory first
            found = Posterior(
                self.parts.given(theta), lower, self.parts.margin.noise(theta), near
            )
            latest = self._posterior = key, found
        return latest[1]

    def _by_entries(self, theta: Array, lower: Array) -> _Groups:
        kernel = self.parts.kernel
        try:
            posterior = self.posterior(theta, lower)
        except np.linalg.LinAlgError:
            unknown = np.full((self.panel.n_groups, len(theta), len(theta)), np.nan)
            return unknown[:, 0, 0], unknown[:, 0], lambda: unknown
        scores = posterior.scores(kernel.rows, kernel.columns)
        return (
            posterior.values,
            scores,
            partial(_hessians, self.parts, posterior, theta, scores),
        )


def _hessians(parts: Parts, posterior: Posterior, theta: Array, scores: Array) -> Array:
    """Replace the rough rows that must be exact by forward differences of the scores."""
    panel = posterior.panel
    width = parts.width
    entries = parts.kernel.rows, parts.kernel.columns
    n_coefficients = len(panel.columns)
    of_scale = np.arange(n_coefficients, width if panel.levels is None else 0)
    variance = int(of_scale[0]) if parts.is_normal and of_scale.size else None
    hessians = posterior.rough_hessians(*entries, variance)
    if parts.is_normal:
        if parts.uses_average_information:
            return hessians
        differenced = np.arange(n_coefficients, len(theta))
    else:
        differenced = of_scale if parts.is_rough else np.arange(len(theta))
    point = np.r_[theta[:width], posterior.lower[entries]]
    errors = np.abs(np.einsum("gpp->gp", hessians)).sum(axis=0) ** -0.5
    near = posterior.effects

    def change(variable: int) -> Array:
        step = _DIFFERENCE * errors[variable]
        moved = point + step * (np.arange(len(point)) == variable)
        lower = np.zeros_like(posterior.lower)
        lower[entries] = moved[width:]
        other = Posterior(parts.given(moved), lower, posterior.noise, near)
        return (other.scores(*entries) - scores) / step

    changes = np.zeros((len(scores), len(differenced), len(theta)))
    is_large = is_worth_threads(panel.n_rows * len(differenced))
    for j, own in enumerate(threaded(change, differenced.tolist(), is_large)):
        changes[:, j] = own
    hessians[:, differenced] = changes
    hessians[:, :, differenced] = changes.swapaxes(1, 2)
    return (hessians + hessians.swapaxes(1, 2)) / 2
