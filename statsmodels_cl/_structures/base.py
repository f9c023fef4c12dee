"""What a correlation structure provides. It knows nothing of margins or densities.

Some structures are public classes, so the methods here have underscores.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from .._data.assembly.unit_covariates import UnitFormula
from .._data.geometry.distances import Distances
from .._data.geometry.labels import Entries
from .._data.panel import Panel
from .._likelihood.parameter_map import ParameterMap
from .._likelihood.parameters import UNUSED, Parameters, gather
from .._numerics import NEGLIGIBLE_SHARE
from .._typing import Array, Rows, State
from .factor_solution import FactorSolution

LARGEST_START = 0.95  # of a correlation that starts at its sample value
_PAIRS_FOR_A_START = 2000
_UNITS_FOR_A_START = 5000
_PAIRS_AT_ONCE = 256
_MATRIX_GAIN = 10  # one matrix product is at least so much faster for each pair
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

    @property
    def _title(self) -> str:
        """For the summary."""
        return str(self)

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

    def _check_identified(self, pairs: Pairs, parameter_map: ParameterMap) -> None:
        """Refuse parameters that no data on these pairs could determine."""
        return None

    @property
    def _symmetries(self) -> list[Array]:
        """Sets of parameters whose signs can change together, to no effect."""
        return []

    @property
    def _factor_positions(self) -> Array:
        """The loadings, factor correlations and residual covariances, if there are any."""
        return np.empty(0, int)

    def _solution(self, params: Array) -> FactorSolution | None:
        """The loadings and correlations as matrices, if this is a factor model."""
        return None

    def _merged(
        self, params: Array, smaller: "Structure", known: Array
    ) -> Array | None:
        """Change `params` to give a simpler structure's correlations, if names cannot."""
        return None

    def _remoteness(self, params: Array, pairs: Pairs) -> Array | None:
        """Rank the pairs from near to far, by the size of their correlation."""
        rho = self._at(params, pairs).mean(axis=1)
        return -np.abs(rho).round(9)  # equal distances stay tied

    def _faults(self, params: Array) -> list[str]:
        """What makes these parameters improper, though every pair has a distribution."""
        return []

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

    def _jacobian(self, params: Array, pairs: Pairs) -> sparse.csr_array:
        """The derivatives of the pairs' correlations by all the parameters."""
        index = self._index(pairs)
        first = self._correlations(gather(params, index), pairs).first[:, :, 0]
        pair, slot = np.nonzero(index != UNUSED)
        entries = first[pair, slot], (pair, index[pair, slot])
        return sparse.csr_array(entries, (len(pairs), len(params)))

    def _undetermined(self, pairs: Pairs, parameter_map: ParameterMap) -> Array:
        """The parameters that can move together and leave every correlation as it is."""
        sources = np.setdiff1d(parameter_map.sources[self._positions], UNUSED)
        # One that a constraint ties to a margin's parameter is determined there.
        of_margins = np.delete(parameter_map.sources, self._positions, axis=0)
        free = np.setdiff1d(sources, of_margins)
        if not free.size:
            return free
        # The rank is the same at almost every point, so any irregular one shows it.
        moves = parameter_map.directions(free)
        jacobian = self._jacobian(parameter_map.generic_point(), pairs)
        values, vectors = np.linalg.eigh(moves.T @ (jacobian.T @ jacobian @ moves))
        flat = moves @ vectors[:, values <= NEGLIGIBLE_SHARE * values[-1]]
        return np.flatnonzero((flat**2).sum(axis=1) > NEGLIGIBLE_SHARE)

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
    seen = 1.0 * ~np.isnan(scores)
    values = np.nan_to_num(scores)
    squares = values**2
    spread = (_products(squares, seen, a, b) + _products(squares, seen, b, a)) / 2
    r = _products(values, values, a, b) / np.where(spread > 0, spread, 1)
    return r, _products(seen, seen, a, b)


def _products(left: Array, right: Array, a: Array, b: Array) -> Array:
    """The inner product of each ``left[a]`` with its ``right[b]``."""
    if len(left) ** 2 <= _MATRIX_GAIN * len(a):
        return (left @ right.T)[a, b]
    parts = (slice(i, i + _PAIRS_AT_ONCE) for i in range(0, len(a), _PAIRS_AT_ONCE))
    return np.concatenate(
        [np.einsum("mn,mn->m", left[a[p]], right[b[p]]) for p in parts]
    )


def find_positions(keys: Array, known: Array, positions: Array) -> Array:
    """An index of one slot: the position that goes with each of the sorted `known`."""
    place = np.searchsorted(known, keys).clip(max=len(known) - 1)
    return np.where(known[place] == keys, positions[place], UNUSED)[:, None]
