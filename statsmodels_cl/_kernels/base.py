"""What a kernel provides: the correlations of the latent normal. It knows no margins.

A new kernel derives from `PlainKernel`, which needs only its parameters and one method.
Some kernels are public classes, so the methods here have underscores.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.assembly.unit_covariates import UnitFormula
from .._data.distances import Distances
from .._data.geometry.labels import Entries
from .._data.panel import Panel
from .._gaussian.roots import Root
from .._numerics import NEGLIGIBLE_SHARE
from .._parameters.base import UNUSED, Parameters, gather
from .._parameters.parameter_map import ParameterMap
from .._terms.pairs import Pairs
from .._typing import Array, State

LARGEST_START = 0.95  # of a correlation that starts at its sample value
LEAST_START = 0.01  # of one that all the rows of a group share
_LEAST_VARIANCE = 1e-12
_BY_SAVED_KIND: dict[str, type["Kernel"]] = {}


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


class Kernel(ABC):
    """Owns its parameters: their names and bounds, derivatives, start and state."""

    _has_pair_parameters = False  # then a pair that nobody has is an error
    _is_always_proper = False  # any rows then have a joint distribution
    _has_nugget = False
    _has_root = False  # a simple one, so that no matrix is needed to draw rows
    # How many near rows it takes to screen off the far ones. In a plane, these give standard
    # errors within 2% of the whole matrix's. In three dimensions, twice as many come within 4%.
    _least_neighbors = 20
    _saved_kind: ClassVar[str]  # its name in a file
    _positions: Array  # among all parameters, once it is bound

    def __init_subclass__(cls) -> None:
        if "_saved_kind" in vars(cls):
            _BY_SAVED_KIND[cls._saved_kind] = cls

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
        return np.tile(self._positions, (pairs.n_terms, 1))

    @abstractmethod
    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        """Evaluate at the (m, c) values of each pair's `_index`."""

    def _values(self, theta: Array, pairs: Pairs) -> Array:
        """The same without derivatives, which may take most of the time."""
        return self._correlations(theta, pairs).value

    @abstractmethod
    def _start(self, pairs: Pairs, scores: Array) -> Array:
        """Fit the parameters roughly to (d, n) normal scores, NaN where missing."""

    @property
    def _names_responses(self) -> bool:
        """Whether an argument lists the responses, so that none can be left out."""
        return False

    def _entries(self, panel: Panel) -> Entries | None:
        """The rows of an argument that must be matched to the responses, if any."""
        return None

    def _distances(self, panel: Panel) -> Distances | None:
        """Between the responses in space, if they are sites."""
        return None

    def _is_markov(self, panel: Panel) -> bool:
        """Whether a response, given the last one before it, is independent of the earlier."""
        return False

    def _depends_on_time(self, panel: Panel) -> bool:
        """Whether the correlations follow the gaps in time."""
        return False

    def _needs_steps(self, panel: Panel, start: Callable[[], Array]) -> bool:
        """Whether days cannot serve as the unit of the lags between regular dates.

        The panel counts them in steps, and `start` gives rough estimates of all parameters.
        """
        return False

    def _check_identified(self, pairs: Pairs, parameter_map: ParameterMap) -> None:
        """Refuse parameters that no data on these pairs could determine."""
        return None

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
        rho = self._values(gather(params, index), pairs)
        return np.where(index[:, :1] == UNUSED, np.nan, rho)

    def _jacobian(self, params: Array, pairs: Pairs) -> sparse.csr_array:
        """The derivatives of each pair's correlation by all the parameters."""
        index = self._index(pairs)
        first = self._correlations(gather(params, index), pairs).first
        shape = *index.shape, pairs.n_in_a_term
        first = np.broadcast_to(first[..., : shape[2]], shape).swapaxes(1, 2)
        index = np.repeat(index, shape[2], axis=0)
        pair, slot = np.nonzero(index != UNUSED)
        entries = first.reshape(index.shape)[pair, slot], (pair, index[pair, slot])
        return sparse.csr_array(entries, (len(index), len(params)))

    # For rows of one response.

    @property
    def _level_names(self) -> list[str]:
        """The columns whose values two rows may have in common."""
        return []

    @property
    def _row_metric(self) -> str | None:
        """How distances between the rows' coordinates are measured, if that was said."""
        return None

    def _check_rows(self, panel: Panel, row_labels: pd.Index) -> None:
        """Refuse rows to which this kernel can give no correlations."""
        raise ValueError(
            f"{type(self).__name__} correlations are between named responses. For rows of "
            "one response use 'exchangeable', RandomIntercepts or, with coords=, a "
            "structure in time or space. Or name the responses, with time=."
        )

    def _check_one_group(self) -> None:
        """Refuse one series, field or crossed design, if that cannot tell the parameters."""
        return None

    def _remarks(self, panel: Panel) -> list[str]:
        """What the summary should say of how the rows were read."""
        return []

    def _of_rows(self, params: Array, panel: Panel, a: Array, b: Array) -> Array:
        """The correlations of any rows a and b of one group, paired in the terms or not."""
        return np.broadcast_to(self._at(params, Pairs.of_rows(panel, a, b))[0], a.shape)

    def _root(self, params: Array, panel: Panel) -> Root:
        """A square root of the rows' correlation matrix, if the kernel `_has_root`."""
        raise NotImplementedError

    def _nugget(self, params: Array) -> float:
        """The share of the variance that even two rows at one place do not have in common."""
        return 0.0


def saved_kernel(state: State) -> Kernel:
    return _BY_SAVED_KIND[state["kind"]]._from_state(state)


def undetermined(kernel: Kernel, pairs: Pairs, parameter_map: ParameterMap) -> Array:
    """The parameters that can move together and leave every correlation as it is."""
    sources = np.setdiff1d(parameter_map.sources[kernel._positions], UNUSED)
    # One that a constraint ties to a margin's parameter is determined there.
    of_margins = np.delete(parameter_map.sources, kernel._positions, axis=0)
    free = np.setdiff1d(sources, of_margins)
    if not free.size:
        return free
    # The rank is the same at almost every point, so any irregular one shows it.
    moves = parameter_map.directions(free)
    jacobian = kernel._jacobian(parameter_map.generic_point(), pairs)
    values, vectors = np.linalg.eigh(moves.T @ (jacobian.T @ jacobian @ moves))
    flat = moves @ vectors[:, values <= NEGLIGIBLE_SHARE * values[-1]]
    return np.flatnonzero((flat**2).sum(axis=1) > NEGLIGIBLE_SHARE)


def best_of(kernel: Kernel, candidates: Array, pairs: Pairs, scores: Array) -> Array:
    """The row of parameters with the highest normal pairwise likelihood."""
    pairs = pairs.some()
    moments = pairs.moments(scores)
    losses = []
    for theta in candidates:
        rho = kernel._values(np.tile(theta, (pairs.n_terms, 1)), pairs)
        variance = np.maximum(1 - rho**2, _LEAST_VARIANCE)
        distance = 2 * (moments.square - rho * moments.product) / variance
        losses.append(np.sum(moments.count * (np.log(variance) + distance)))
    return candidates[np.nanargmin(losses)]


def find_positions(keys: Array, known: Array, positions: Array) -> Array:
    """An index of one slot: the position that goes with each of the sorted `known`."""
    place = np.searchsorted(known, keys).clip(max=len(known) - 1)
    return np.where(known[place] == keys, positions[place], UNUSED)[:, None]
