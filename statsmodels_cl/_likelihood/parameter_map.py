"""The one map from the parameters that a fit moves to those that it reports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._checks import listing
from .._typing import Array
from .parameters import UNUSED, Parameters, gather


@dataclass(frozen=True)
class Restrictions:
    """Reported parameters that are equal, or known, by name."""

    ties: Sequence[tuple[str, str]] = ()
    fixed: Mapping[str, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.ties or self.fixed)


@dataclass(frozen=True, eq=False)
class ParameterMap:
    """reported = free[source] + constants."""

    reported: Parameters
    free: Parameters  # each is named after the first of those that it stands for
    source: Array  # (reported,) a position among the free ones, or UNUSED
    constants: Array  # (reported,) zero unless the parameter is fixed

    @classmethod
    def identity(cls, parameters: Parameters) -> "ParameterMap":
        size = len(parameters)
        return cls(parameters, parameters, np.arange(size), np.zeros(size))

    @classmethod
    def of(cls, reported: Parameters, restrictions: Restrictions) -> "ParameterMap":
        """A name that is absent, as a threshold may be from a resample, is passed over."""
        position = {name: j for j, name in enumerate(reported.names)}
        tie = _ties(position, restrictions.ties)
        values = np.full(len(reported), np.nan)
        for name, value in restrictions.fixed.items():
            if name in position:
                _fix(reported, values, tie == tie[position[name]], value)
        is_free = np.isnan(values)
        source = np.full(len(reported), UNUSED)
        source[is_free] = np.unique(tie[is_free], return_inverse=True)[1]
        return cls(reported, reported.merged(source), source, np.nan_to_num(values))

    def expand(self, params: Array) -> Array:
        """The reported values at given free ones."""
        if self.free is self.reported:
            return params
        return gather(params, self.source) + self.constants

    def expand_changes(self, changes: Array) -> Array:
        """Turn rows for the free parameters into rows for the reported ones."""
        return changes if self.free is self.reported else gather(changes, self.source)

    def reduce(self, reported: Array) -> Array:
        """Each free parameter's value, from the first that it stands for."""
        positions, first = np.unique(self.source, return_index=True)
        return reported[first[positions != UNUSED]]

    def free_slots(self, index: Array) -> Array:
        """Turn positions among the reported parameters into those among the free."""
        return np.append(self.source, UNUSED)[index]


def _ties(position: Mapping[str, int], ties: Sequence[tuple[str, str]]) -> Array:
    """Number the sets of equal parameters, in the order of their first members."""
    pairs = [(position[a], position[b]) for a, b in ties if {a, b} <= position.keys()]
    a, b = np.array(pairs, int).reshape(-1, 2).T
    graph = sparse.csr_matrix((np.ones(len(a)), (a, b)), (len(position),) * 2)
    return connected_components(graph, directed=False)[1]


def _fix(reported: Parameters, values: Array, members: Array, value: float) -> None:
    names = listing(reported.named(np.flatnonzero(members)))
    earlier = values[members][0]
    if not np.isnan(earlier) and earlier != value:
        raise ValueError(f"{names} cannot be both {earlier:g} and {value:g}.")
    if not reported.admits(np.full(len(reported), value))[members].all():
        raise ValueError(f"{value:g} is outside the range of {names}.")
    values[members] = value
