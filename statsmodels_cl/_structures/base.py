"""What a correlation structure provides. It knows nothing of margins or densities.

Some structures are public classes, so the methods here have underscores.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._data.distances import Distances
from .._data.labels import Entries
from .._data.panel import Panel
from .._data.unit_covariates import UnitFormula
from .._likelihood.parameters import UNUSED, Parameters, gather
from .._typing import Array, Rows, State

_PAIRS_FOR_A_START = 2000
_UNITS_FOR_A_START = 5000
_PAIRS_AT_ONCE = 256
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Pairs:
    """Pairs of responses (a, b), in some rows of a panel."""

    a: Array
    b: Array
    panel: Panel
    rows: Rows

    def __len__(self) -> int:
        return len(self.a)

    @classmethod
    def every(cls, panel: Panel) -> "Pairs":
        a, b = np.triu_indices(panel.n_responses, 1)
        return cls(a, b, panel, slice(None))

    @property
    def unit_covariates(self) -> Array:
        """The (c, n) columns of the structure's formula."""
        assert self.panel.unit_x is not None
        return self.panel.unit_x[:, self.rows]

    def take(self, which: Rows) -> "Pairs":
        return replace(self, a=self.a[which], b=self.b[which])


@dataclass(frozen=True)
class Correlations:
    """Of m pairs, by c local parameters. The last axis is 1 unless units differ."""

    value: Array  # (m, n)
    first: Array  # (m, c, n)
    second: Array | None = None  # (m, c, c, n); None where all are zero

    @classmethod
    def itself(cls, theta: Array) -> "Correlations":
        """Each pair's one parameter is its correlation."""
        return cls(theta, np.ones((len(theta), 1, 1)))


class Structure(ABC):
    """Owns its parameters: their names and bounds, derivatives, start and state."""

    _has_pair_parameters = False  # then a pair that nobody has is an error
    _positions: Array  # among all parameters, once it is bound

    @property
    def _unit_formula(self) -> UnitFormula | None:
        """The covariates by which the correlations differ from unit to unit."""
        return None

    def _bound(self, parameters: Parameters, pairs: Pairs, largest: float) -> Self:
        """Return a copy for these pairs, so that the user's object never changes."""
        bound = copy.copy(self)
        bound._positions = bound._add_parameters(parameters, pairs, largest)
        return bound

    @abstractmethod
    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        """Return their positions. No correlation may pass `largest`."""

    def _index(self, pairs: Pairs) -> Array:
        """The (m, c) parameters of each pair; UNUSED for one that has none."""
        return np.tile(self._positions, (len(pairs), 1))

    @abstractmethod
    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        """Evaluate at the (m, c) values of each pair's `_index`."""

    @abstractmethod
    def _start(self, pairs: Pairs, scores: Array) -> Array:
        """Fit the parameters roughly to (d, n) normal scores, NaN where missing."""

    def _entries(self, panel: Panel) -> Entries | None:
        """The rows of an argument that must be matched to the responses, if any."""
        return None

    def _distances(self, panel: Panel) -> Distances | None:
        """Between the responses in space, if they are sites."""
        return None

    def _state(self) -> State:
        """Plain data with a "kind". One that a string names is saved as that string."""
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: State) -> Self:
        raise NotImplementedError

    def _at(self, params: Array, pairs: Pairs) -> Array:
        """The (m, n) correlations, NaN for a pair without a parameter."""
        index = self._index(pairs)
        rho = self._correlations(gather(params, index), pairs).value
        return np.where(index[:, :1] == UNUSED, np.nan, rho)

    def _matrices(self, params: Array, panel: Panel) -> Array:
        """The (n, d, d) correlation matrices; one, unless units differ."""
        pairs = Pairs.every(panel)
        rho = self._at(params, pairs).T
        matrices = np.tile(np.eye(panel.n_responses), (len(rho), 1, 1))
        matrices[:, pairs.a, pairs.b] = matrices[:, pairs.b, pairs.a] = rho
        return matrices

    @staticmethod
    def _some_of(pairs: Pairs) -> Pairs:
        """Enough pairs to start from."""
        return pairs.take(slice(None, None, -(-len(pairs) // _PAIRS_FOR_A_START)))

    def _best_of(self, candidates: Array, pairs: Pairs, scores: Array) -> Array:
        """The row of parameters with the highest normal pairwise likelihood."""
        pairs = self._some_of(pairs)
        r, count = pair_moments(scores, pairs.a, pairs.b)
        losses = []
        for theta in candidates:
            correlations = self._correlations(np.tile(theta, (len(pairs), 1)), pairs)
            rho = correlations.value.mean(axis=1)
            variance = np.maximum(1 - rho**2, _LEAST_VARIANCE)
            losses.append(count @ (np.log(variance) + 2 * (1 - rho * r) / variance))
        return candidates[np.nanargmin(losses)]


def pair_moments(scores: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Return each pair's uncentred correlation and its number of units."""
    scores = scores[:, :: -(-scores.shape[1] // _UNITS_FOR_A_START)]
    r = np.empty(len(a))
    count = np.empty(len(a))
    for start in range(0, len(a), _PAIRS_AT_ONCE):
        part = slice(start, start + _PAIRS_AT_ONCE)
        both = ~np.isnan(scores[a[part]] + scores[b[part]])
        left = np.where(both, scores[a[part]], 0)
        right = np.where(both, scores[b[part]], 0)
        spread = (left**2 + right**2).sum(axis=1) / 2
        r[part] = (left * right).sum(axis=1) / np.where(spread > 0, spread, 1)
        count[part] = both.sum(axis=1)
    return r, count


def find_positions(keys: Array, known: Array, positions: Array) -> Array:
    """An index of one slot: the position that goes with each of the sorted `known`."""
    place = np.searchsorted(known, keys).clip(max=len(known) - 1)
    return np.where(known[place] == keys, positions[place], UNUSED)[:, None]
