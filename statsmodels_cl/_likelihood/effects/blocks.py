"""What the blocks of a model with random effects have in common."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._data.runs import number_patterns
from ..._derivatives.tiles import Tile
from ..._gaussian.quadrature import Rule
from ..._kernels.random_effects import RandomEffects
from ..._margins.base import Margin
from ..._margins.normal import NormalMargin
from ..._terms.classes import Members
from ..._terms.rows import TermClasses
from ..._typing import Array, Rows
from ..base import Block
from ..listed_cases import CasesByUnit
from .integrands import GivenEffects

# Up to so many effects are integrated at once, with at most so many nodes for each.
MOST_NODES = {1: 160, 2: 80, 3: 28, 4: 14}
_TOLERANCES = {False: 3e-6, True: 1e-2}  # of the rule, by whether it `is_rough`
_NODES_PER_REACH = {False: 10.0, True: 3.0}
_MANY_LEVELS = 1000  # values of each crossed level


@dataclass(frozen=True, eq=False)
class Parts:
    """What the blocks of one likelihood share."""

    margin: Margin
    kernel: RandomEffects
    terms: TermClasses
    is_rough: bool  # then it only serves to come near the maximum

    @property
    def width(self) -> int:
        """The margin's slots, which come before the kernel's."""
        return self.margin.index.shape[1]

    @property
    def is_normal(self) -> bool:
        return isinstance(self.margin, NormalMargin)

    @property
    def uses_average_information(self) -> bool:
        """For a normal response with many levels, that is within a percent of the observed."""
        panel = self.margin.panel
        has_many = min(panel.effect_design.level_counts) >= _MANY_LEVELS
        return self.is_rough or (
            self.is_normal and has_many and not panel.has_replicates
        )

    @cached_property
    def row_kinds(self) -> Array:
        """One number for all rows that differ only in their responses and levels."""
        panel = self.margin.panel
        optional = [own[0] for own in (panel.offset, panel.trials) if own is not None]
        optional += [] if panel.limits is None else list(panel.limits[0])
        columns = *panel.x[0], *panel.effect_design.z, *optional
        return number_patterns(columns, panel.n_rows)

    def given(
        self, theta: Array, rows: Array | None = None, y: Array | None = None
    ) -> GivenEffects:
        return GivenEffects(self.margin, theta[None, : self.width], rows, y)

    def rule(self, n_effects: int) -> Rule:
        return quadrature_rule(n_effects, self.is_rough, self.is_normal)


def quadrature_rule(n_effects: int, is_rough: bool, is_normal: bool = False) -> Rule:
    """Three nodes are exact for a normal response. Any skewness needs five."""
    least, per_reach = (3, 0) if is_normal else (5, _NODES_PER_REACH[is_rough])
    return Rule(_TOLERANCES[is_rough], least, MOST_NODES[n_effects], per_reach)


def chained(
    scores: Array, hessians: Callable[[], Array], first: Array, second: Array
) -> tuple[Array, Callable[[], Array]]:
    """Turn the last variables from entries of a root into the kernel's parameters.

    The entries have (cases or 1, entries, K) and (cases or 1, entries, K, K) derivatives.
    """
    count, n_entries, size = first.shape
    width = scores.shape[1] - n_entries
    jacobian = np.zeros((count, width + n_entries, width + size))
    jacobian[:, :width, :width] = np.eye(width)
    jacobian[:, width:, width:] = first

    def chained_hessians() -> Array:
        found = jacobian.swapaxes(1, 2) @ hessians() @ jacobian
        bends = scores[:, None, width:] @ second.reshape(count, n_entries, -1)
        found[:, width:, width:] += bends.reshape(-1, size, size)
        return found

    return (scores[:, None] @ jacobian)[:, 0], chained_hessians


class EffectBlock(Block):
    """One class of terms, whose cases are summed into the units."""

    def __init__(self, parts: Parts, term: int) -> None:
        self.parts = parts
        self.panel = parts.margin.panel
        self.terms = np.array([term])
        self.index = np.c_[parts.margin.index, parts.kernel.positions[None]]

    @cached_property
    def members(self) -> Members:
        return self.parts.terms.members(self.terms[0], self.panel)

    @cached_property
    def _by_unit(self) -> CasesByUnit:
        return CasesByUnit(self.panel, self.members.a)

    @property
    def cases_by_unit(self) -> Array:
        return np.diff(self._by_unit.edges).astype(int)

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        return self._by_unit.tile(
            rows, theta.shape[1], partial(self._of_cases, theta[0])
        )

    @abstractmethod
    def _of_cases(self, theta: Array, cases: Array) -> Tile: ...
