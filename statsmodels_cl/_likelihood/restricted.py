"""A likelihood as a function of its free parameters."""

from functools import cached_property

import numpy as np

from .._typing import Array, Rows
from .base import Block, Likelihood
from .parameter_map import ParameterMap, Restrictions
from .parameters import UNUSED, gather
from .tiles import Tile


def restrict(likelihood: Likelihood, restrictions: Restrictions) -> Likelihood:
    if not restrictions:
        return likelihood
    return _Restricted(likelihood, ParameterMap.of(likelihood.parameters, restrictions))


class _RestrictedBlock(Block):
    """Tied parameters fill each other's slots, and a fixed one leaves its own unused."""

    def __init__(self, block: Block, parameter_map: ParameterMap) -> None:
        self._block = block
        self._constants = gather(parameter_map.constants, block.index)
        self.terms = block.terms
        self.index = parameter_map.free_slots(block.index)
        self.is_user_code = block.is_user_code

    @property
    def n_cells(self) -> int | None:
        return self._block.n_cells

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        return self._block.tile(theta + self._constants[which], which, rows)

    def table(self, theta: Array, which: Array) -> Tile:
        return self._block.table(theta + self._constants[which], which)


class _Restricted(Likelihood):
    def __init__(self, likelihood: Likelihood, parameter_map: ParameterMap) -> None:
        self._likelihood = likelihood
        self.map = parameter_map
        self.panel = likelihood.panel
        self.terms = likelihood.terms
        self.parameters = parameter_map.free
        self.blocks = [_RestrictedBlock(b, parameter_map) for b in likelihood.blocks]
        self.unbounded_at_boundary = likelihood.unbounded_at_boundary
        self.mean_is_orthogonal = likelihood.mean_is_orthogonal
        self.has_structure = likelihood.has_structure

    @property
    def unrestricted(self) -> Likelihood:
        return self._likelihood

    @property
    def is_joint(self) -> bool:
        return self._likelihood.is_joint

    @cached_property
    def lone_parameters(self) -> Array:
        """A free parameter rests on one unit if all that it stands for do."""
        source = self.map.source
        others = np.delete(source, self._likelihood.lone_parameters)
        return np.setdiff1d(source, np.append(others, UNUSED))

    def initial_values(self) -> Array:
        return self.map.reduce(self._likelihood.start)

    def units_in(self, kept: Array, params: Array | None = None) -> Array:
        reported = None if params is None else self.map.expand(params)
        return self._likelihood.units_in(kept, reported)

    def explain(self, params: Array) -> None:
        self._likelihood.explain(self.map.expand(params))

    def simulate(self, params: Array, rng: np.random.Generator) -> Array:
        return self._likelihood.simulate(self.map.expand(params), rng)

    def pair_correlations(self, params: Array, a: Array, b: Array) -> Array:
        return self._likelihood.pair_correlations(self.map.expand(params), a, b)
