"""A likelihood that sums those of groups of units.

Each group has the usual likelihood of standardised latent responses. Its parameters are
formulas in the group's cells, and a cell holds a constant or one of the model's parameters.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._data.panel import Panel
from ..._derivatives.composed import CurvedTile, JoinedTile, Part
from ..._derivatives.tiles import Tile
from ..._kernels import Kernel
from ..._kernels.factor import Factor
from ..._kernels.factor_solution import FactorSolution
from ..._parameters.base import UNUSED, Parameters, gather
from ..._terms.base import Terms
from ..._terms.pairs import Pairs
from ..._typing import Array, Rows
from ..base import Block, Likelihood
from ..latent import LatentLikelihood
from .formulas import Formulas

Bind = Callable[[Panel, Terms, Kernel], LatentLikelihood]


@dataclass(frozen=True, eq=False)
class GroupMap:
    """From the model's parameters to one group's."""

    formulas: Formulas
    positions: Array  # of each cell's parameter; UNUSED if it has a constant
    constants: Array

    def cells(self, params: Array) -> Array:
        return np.where(
            self.positions == UNUSED, self.constants, params[self.positions]
        )

    def __call__(self, params: Array) -> Array:
        return self.formulas.at(self.cells(params)).value[:, 0]

    def jacobian(self, params: Array) -> sparse.csr_array:
        cells = np.flatnonzero(self.positions != UNUSED)
        entries = np.ones(len(cells)), (cells, self.positions[cells])
        holds = sparse.csr_array(entries, (len(self.positions), len(params)))
        return self.formulas.jacobian(self.cells(params)) @ holds


@dataclass(frozen=True, eq=False)
class Group:
    """One group's likelihood, at given parameters of the model."""

    label: str  # such as "sex=f"; empty for the only group
    likelihood: LatentLikelihood
    params: Array
    jacobian: Callable[[], Any]  # of `params` by the model's

    @property
    def kernel(self) -> Kernel:
        assert self.likelihood.kernel is not None
        return self.likelihood.kernel

    @property
    def factor(self) -> Factor:
        assert isinstance(self.kernel, Factor)
        return self.kernel

    @property
    def solution(self) -> FactorSolution:
        return self.factor._solution(self.params)

    def unstructured(self, pairs: Pairs) -> Array:
        """The margins' parameters, and then the correlations of these pairs."""
        of_margins = self.params[: self.kernel._positions[0]]
        return np.r_[of_margins, self.kernel._at(self.params, pairs)[:, 0]]

    def unstructured_slopes(self, pairs: Pairs) -> sparse.csr_array:
        """The derivatives of those by the model's parameters."""
        of_margins = sparse.eye(self.kernel._positions[0], len(self.params))
        slopes = sparse.vstack([of_margins, self.kernel._jacobian(self.params, pairs)])
        return sparse.csr_array(slopes @ self.jacobian())

    def located(self, sentence: str) -> str:
        return f"In the group {self.label}: {sentence}" if self.label else sentence


def prefix_of(label: str) -> str:
    return f"{label}:" if label else ""


def groups_of(likelihood: Likelihood, params: Array) -> list[Group]:
    """A model without groups is its own only one."""
    if isinstance(likelihood, ByGroups):
        return likelihood.groups(params)
    assert isinstance(likelihood, LatentLikelihood)
    return [
        Group("", likelihood, params, partial(sparse.eye, len(params), format="csr"))
    ]


def labels_of(panel: Panel) -> list[str]:
    """Whole numbers keep their names where a missing value has made them floats."""
    if panel.unit_x is None:
        return [""]
    return [re.sub(r"(=-?\d+)\.0$", r"\1", label) for label in panel.unit_columns]


def rows_of(panel: Panel) -> list[Array]:
    """Those of each group. A new row whose group is missing is in none."""
    if panel.unit_x is None:
        return [np.arange(panel.n_rows)]
    return [np.flatnonzero(is_in == 1) for is_in in panel.unit_x]


class _BlockOfGroup:
    """One group's block, in the model's parameters."""

    def __init__(self, block: Block, group_map: GroupMap) -> None:
        self.block = block
        self._map = group_map
        by_formula = np.append(group_map.positions, UNUSED)[
            group_map.formulas.variables
        ]
        sources = np.where(
            block.index[..., None] == UNUSED, UNUSED, by_formula[block.index]
        )
        distinct = [np.unique(own[own != UNUSED]) for own in sources]
        self.width = max(1, *map(len, distinct))
        self.index = np.full((len(sources), self.width), UNUSED)
        self._places = np.full(sources.shape, self.width)
        for term, own in enumerate(distinct):
            self.index[term, : len(own)] = own
            is_used = sources[term] != UNUSED
            self._places[term, is_used] = own.searchsorted(sources[term, is_used])

    def tile(self, theta: Array, which: Array, rows: Array | None) -> Tile:
        """On the given rows of the group or, without them, on its table."""
        value, first, second = self._slots(theta, which)
        if rows is None:
            tile = self.block.table(value, which)
        else:
            tile = self.block.tile(value, which, rows)
        places = self._places[which]
        return tile.wrapped(
            lambda own: CurvedTile(own, places, first, second, self.width)
        )

    def _slots(self, theta: Array, which: Array) -> list[Array]:
        """The values of the group's own slots, with their two derivatives."""
        index = self.index[which]
        params = np.ones(self._map.positions.max() + 2)
        params[index] = theta
        if len(which) > 1 and (params[index] != theta)[index != UNUSED].any():
            # Each term is being fitted on its own.
            alone = map(self._slots, theta[:, None], which[:, None])
            return list(map(np.concatenate, zip(*alone)))
        found = self._map.formulas.at(self._map.cells(params))
        assert found.second is not None
        parts = found.value, found.first, found.second
        return [gather(own[..., 0], self.block.index[which]) for own in parts]


class _GroupedBlock(Block):
    """Each group has a run of the slots, so a parameter that they share fills several."""

    def __init__(self, parts: list[_BlockOfGroup], rows: list[Array]) -> None:
        self._parts = parts
        self._rows = rows
        self.terms = parts[0].block.terms
        self.index = np.hstack([part.index for part in parts])
        ends = np.cumsum([0, *(part.width for part in parts)])
        self._slots = list(map(slice, ends, ends[1:]))
        self._group = self._by_unit([np.array(g) for g in range(len(rows))])
        self._place = self._by_unit([np.arange(len(own)) for own in rows])

    def _by_unit(self, by_group: list[Array]) -> Array:
        values = np.empty(sum(map(len, self._rows)), by_group[0].dtype)
        for rows, own in zip(self._rows, by_group):
            values[rows] = own
        return values

    @cached_property
    def n_cells(self) -> int | None:
        counts = [part.block.n_cells for part in self._parts]
        return None if None in counts else sum(filter(None, counts))

    @cached_property
    def cases_by_unit(self) -> Array | None:
        counts: list[Any] = [part.block.cases_by_unit for part in self._parts]
        return None if counts[0] is None else self._by_unit(counts)

    def rows_in(self, which: Array) -> Array:
        return self._by_unit([part.block.rows_in(which) for part in self._parts])

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        group, place = self._group[rows], self._place[rows]
        parts = []
        for g in np.unique(group):
            units = np.flatnonzero(group == g)
            slots = self._slots[g]
            tile = self._parts[g].tile(theta[:, slots], which, place[units])
            parts.append(Part(tile, units, slots))
        return JoinedTile(parts, *theta.shape)

    def table(self, theta: Array, which: Array) -> Tile:
        parts = []
        start = 0
        for part, slots in zip(self._parts, self._slots):
            tile = part.tile(theta[:, slots], which, None)
            cells = start + np.arange(tile.value.shape[1])
            parts.append(Part(tile, cells, slots))
            start += len(cells)
        return JoinedTile(parts, *theta.shape)


class ByGroups(Likelihood):
    """Each group has one of the `parts`, on its own rows, and one of the `maps`."""

    mean_is_orthogonal = False

    def __init__(
        self,
        panel: Panel,
        parts: list[LatentLikelihood],
        parameters: Parameters,
        maps: list[GroupMap],
    ) -> None:
        self.panel = panel
        self.terms = parts[0].terms
        self.parts = parts
        self.parameters = parameters
        self.maps = maps
        rows = rows_of(panel)
        self.blocks = [
            _GroupedBlock(list(map(_BlockOfGroup, alike, maps)), rows)
            for alike in zip(*(part.blocks for part in parts))
        ]

    @staticmethod
    def apart(panel: Panel, parts: list[LatentLikelihood]) -> "ByGroups":
        """With no parameter in common."""
        own = parts[0].parameters
        parameters = own.take(np.tile(np.arange(len(own)), len(parts)))
        parameters.names = [
            prefix_of(label) + name for label in labels_of(panel) for name in own.names
        ]
        formulas = Formulas.identity(len(own))
        positions = np.arange(len(parameters)).reshape(len(parts), -1)
        maps = [GroupMap(formulas, row, np.zeros(len(own))) for row in positions]
        return ByGroups(panel, parts, parameters, maps)

    @property
    def by_group(self) -> list[LatentLikelihood]:
        return self.parts

    def groups(self, params: Array) -> list[Group]:
        return [
            Group(label, part, own(params), partial(own.jacobian, params))
            for label, part, own in zip(labels_of(self.panel), self.parts, self.maps)
        ]

    def initial_values(self) -> Array:
        return np.concatenate([part.start for part in self.parts])

    def _by_unit(
        self, params: Array, panel: Panel, of_group: Callable[[Group, Array], Array]
    ) -> Array:
        """Put the groups' values together, with the panel's rows last."""
        rows = rows_of(panel)
        found = list(map(of_group, self.groups(params), rows))
        values = np.full((*found[0].shape[:-1], panel.n_rows), np.nan)
        for own, part in zip(rows, found):
            values[..., own] = part
        return values

    def units_in(self, kept: Array, params: Array | None = None) -> Array:
        counted = np.zeros(self.panel.n_rows, bool)
        for rows, part in zip(rows_of(self.panel), self.parts):
            counted[rows] = part.units_in(kept)
        return counted

    def faults(self, params: Array) -> list[str]:
        return [
            group.located(fault)
            for group in self.groups(params)
            for fault in group.likelihood.faults(group.params)
        ]

    def has_correlations(self, params: Array, kept: Array) -> bool:
        return all(
            np.isfinite(group.params).all()
            and group.likelihood.has_correlations(group.params, kept)
            for group in self.groups(params)
        )

    def dead_end(self, params: Array, kept: Array, is_slow: bool) -> str | None:
        for group in self.groups(params):
            if cause := group.likelihood.dead_end(group.params, kept, is_slow):
                return group.located(cause)
        return None

    @property
    def levels(self) -> list[list[Any]]:
        return self.parts[0].levels

    @property
    def links(self) -> list[str]:
        return self.parts[0].links

    def prediction_range(self, which: str) -> tuple[Array | float, Array | float]:
        return self.parts[0].prediction_range(which)

    def predict(self, params: Array, panel: Panel, which: str) -> Array:
        return self._by_unit(
            params,
            panel,
            lambda own, rows: own.likelihood.predict(
                own.params, panel.take(rows), which
            ),
        )

    def joint(self, params: Array, panel: Panel, a: int, b: int) -> Array:
        return self._by_unit(
            params,
            panel,
            lambda own, rows: own.likelihood.joint(own.params, panel.take(rows), a, b),
        )

    def residuals(self, params: Array) -> Array:
        return self._by_unit(
            params, self.panel, lambda own, _: own.likelihood.residuals(own.params)
        )

    def variance(self, params: Array) -> Array:
        return self._by_unit(
            params, self.panel, lambda own, _: own.likelihood.variance(own.params)
        )

    def mean_scale(self, params: Array) -> float:
        scales = [own.likelihood.mean_scale(own.params) for own in self.groups(params)]
        return float(np.mean(scales))

    def simulate(self, params: Array, rng: np.random.Generator) -> Array:
        return self._by_unit(
            params, self.panel, lambda own, _: own.likelihood.simulate(own.params, rng)
        )

    def correlation(self, params: Array, panel: Panel) -> Array:
        present = np.flatnonzero(list(map(len, rows_of(panel))))
        if len(self.parts) > 1 and len(present) != 1:
            name = labels_of(panel)[0].partition("=")[0]
            raise ValueError(
                "The correlations differ between the groups. Name one, as in "
                f"correlation({{{name!r}: ...}})."
            )
        group = self.groups(params)[present.max(initial=0)]
        return group.likelihood.correlation(group.params, group.likelihood.panel)
