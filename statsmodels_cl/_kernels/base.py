"""What a kernel provides: the correlations of the latent normal. It knows no margins.

A new kernel derives from `PlainKernel`, which needs only its parameters and one method.
Some kernels are public classes, so the methods here have underscores.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.assembly.unit_covariates import UnitFormula
from .._data.distances import Distances
from .._data.geometry.labels import Entries
from .._data.panel import Panel
from .._data.spaces import Reading, Readings
from .._gaussian.roots import MatrixRoot, Root
from .._numerics import NEGLIGIBLE_SHARE
from .._parameters.base import UNUSED, Parameter, Parameters, gather
from .._parameters.parameter_map import ParameterMap
from .._terms.pairs import Pairs
from .._typing import Array, State
from .algebra import Correlations

LARGEST_START = 0.95  # of a correlation that starts at its sample value
LEAST_START = 0.01  # of one that all the rows of a group share
NUGGET = Parameter("nugget", (0.02, 0.15, 0.35, 0.6, 0.85), (0, 1), stops=(0, 0.9999))
SHARES = np.linspace(0.1, 0.9, 9)  # to start from
_TURNS = 3  # that each parameter takes, in a search for a start
_LEAST_VARIANCE = 1e-12
_BY_SAVED_KIND: dict[str, type["Kernel"]] = {}


class Kernel(ABC):
    """Owns its parameters: their names and bounds, derivatives, start and state."""

    _has_pair_parameters = False  # then a pair that nobody has is an error
    _is_always_proper = False  # any rows then have a joint distribution
    _has_nugget = False
    _has_share = False  # of the latent variance, as a parameter; else it has all of it
    _has_variances = False  # then they differ from row to row, and it gives covariances
    _has_own_code = False  # the user's
    _is_part = False  # of a sum or a product, once that is bound
    _has_root = False  # a simple one, so that no matrix is needed to draw rows
    # How many near rows it takes to screen off the far ones. In a plane, these give standard
    # errors within 2% of the whole matrix's. In three dimensions, twice as many come within 4%.
    _least_neighbors = 20
    _saved_kind: ClassVar[str]  # its name in a file
    _positions: Array  # among all parameters, once it is bound
    on: tuple[str, ...] | None = None  # the columns of coords that it reads, unless all

    def __init_subclass__(cls) -> None:
        if "_saved_kind" in vars(cls):
            _BY_SAVED_KIND[cls._saved_kind] = cls

    def __add__(self, other: Any) -> "Kernel":
        return _combined("sum", self, other)

    def __radd__(self, other: Any) -> "Kernel":
        return _combined("sum", other, self)

    def __mul__(self, other: Any) -> "Kernel":
        return _combined("product", self, other)

    def __rmul__(self, other: Any) -> "Kernel":
        return _combined("product", other, self)

    def _typed_on(self) -> list[str]:
        if self.on is None:
            return []
        return [f"on={list(self.on) if len(self.on) > 1 else self.on[0]!r}"]

    @property
    def _unit_formula(self) -> UnitFormula | None:
        """The covariates by which the correlations differ from unit to unit."""
        return None

    @property
    def _formulas(self) -> tuple[str, ...]:
        """The right sides, besides the model's, whose columns move the latent means."""
        return ()

    @property
    def _moves_margins(self) -> bool:
        """Whether it also gives each response its own latent mean and variance."""
        return False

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

    def _share(self, theta: Array) -> Correlations:
        """What two observations at one place have in common."""
        return Correlations.constant(np.ones((1, 1)), theta.shape[1])

    def _variances(self, theta: Array, pairs: Pairs) -> Correlations:
        """Those of observations that are each paired with itself."""
        shared = self._correlations(theta, pairs).plus(self._share(theta), -1)
        return Correlations(shared.value + 1, shared.first, shared.second)

    def _standardised(self, theta: Array, pairs: Pairs) -> Correlations:
        """As `_correlations`, but never covariances."""
        rho = self._correlations(theta, pairs)
        if not self._has_variances:
            return rho
        sides = (self._variances(theta, pairs.alone(own)) for own in (pairs.a, pairs.b))
        return rho.over_deviations(*sides)

    def _conventional(self, params: Array) -> Array:
        """Of parameters that give the same correlations, those that are reported."""
        return params

    def _dead_end(self, params: Array) -> str | None:
        """Say why there is no maximum, if a fit that has come here shows it."""
        return None

    @abstractmethod
    def _start(self, pairs: Pairs, scores: Array) -> Array:
        """Fit the parameters roughly to (d, n) normal scores, NaN where missing."""

    @property
    def _ranges_by_axis(self) -> list[Array]:
        """The places among its parameters of each set of ranges, which has one for each axis."""
        return []

    def _spare_starts(self, pairs: Pairs, first: Array) -> list[Array]:
        """To try in turn, if there is no maximum next to the `first`."""
        return []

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

    # As a part of a sum or a product.

    @property
    def _leaves(self) -> list["Kernel"]:
        return [self]

    @property
    def _summands(self) -> list["Kernel"]:
        return [self]

    def _check_combinable(self) -> None:
        if type(self)._grids is Kernel._grids:
            raise TypeError(
                f"{type(self).__name__} gives pairs correlations of their own, from which no "
                "other part could be told apart. Use it by itself."
            )

    def _grids(self, pairs: Pairs) -> list[Array]:
        """Each parameter's values to start from, in order."""
        raise NotImplementedError

    def _stretch(self, params: Array) -> Array | None:
        """The matrix that turns offsets into ranges, if those differ by direction."""
        return None

    # For rows of one response.

    @property
    def _reading(self) -> Reading:
        """What it reads of the rows. One that has parts has only `_readings`."""
        return Reading(self.on)

    @property
    def _readings(self) -> Readings:
        return [[self._reading]]

    def _check_rows(self, panel: Panel, row_labels: pd.Index) -> None:
        """Refuse rows to which this kernel can give no correlations."""
        self._check_part(panel, row_labels)

    def _check_part(self, panel: Panel, row_labels: pd.Index) -> None:
        """The same, but for rows at one place, which another part may tell apart."""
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
        rho = np.broadcast_to(self._at(params, Pairs.of_rows(panel, a, b))[0], a.shape)
        if not self._has_variances:
            return rho
        return rho / (
            self._deviations(params, panel, a) * self._deviations(params, panel, b)
        )

    def _deviations(self, params: Array, panel: Panel, rows: Array) -> Array:
        """The rows' latent standard deviations, if the kernel `_has_variances`."""
        shared = self._at(params, Pairs.of_rows(panel, rows, rows))[0]
        return np.sqrt(shared + self._nugget(params))

    @property
    def _has_shared_root(self) -> bool:
        return self._has_root

    def _shared_root(self, params: Array, panel: Panel) -> Any:
        """A matrix Z, such that Z Z' is the rows' covariance without the nugget."""
        raise NotImplementedError

    def _split(
        self, params: Array, panel: Panel
    ) -> tuple[list[Any], list["Kernel"], float]:
        """Return the Z of the parts of a sum that have one, the others, and their factor."""
        rooted = [own for own in self._summands if own._has_shared_root]
        others = [own for own in self._summands if own not in rooted]
        return [own._shared_root(params, panel) for own in rooted], others, 1.0

    def _root(self, params: Array, panel: Panel) -> Root:
        """A square root of the rows' covariance matrix, if the kernel `_has_root`."""
        shared = self._shared_root(params, panel)
        return MatrixRoot(panel.n_rows, self._nugget(params), shared)

    def _nugget(self, params: Array) -> float:
        """The share of the variance that even two rows at one place do not have in common."""
        return max(
            1 - float(self._share(params[None, self._positions]).value[0, 0]), 0.0
        )


class OptionalNugget(Kernel):
    """With `nugget`, its last parameter is the share of the variance that is independent."""

    nugget: bool

    @property
    def _has_share(self) -> bool:  # type: ignore[override]
        return self.nugget

    _has_nugget = _has_share  # type: ignore[assignment]

    def _share(self, theta: Array) -> Correlations:
        return sill(theta) if self.nugget else super()._share(theta)


def _combined(kind: str, *parts: Any) -> Kernel:
    from . import read_kernel  # which lists every kernel, and so imports this module

    if not all(isinstance(own, Kernel | str) for own in parts):
        return NotImplemented  # type: ignore[no-any-return]
    return _BY_SAVED_KIND[kind](*map(read_kernel, parts))


def read_on(on: Any) -> tuple[str, ...] | None:
    if on is None:
        return None
    names = tuple(on) if np.iterable(on) and not isinstance(on, str) else (on,)
    if (
        not names
        or not all(isinstance(own, str) for own in names)
        or len(set(names)) < len(names)
    ):
        raise TypeError(
            f"on= takes the names of distinct columns of coords, not {on!r:.60}."
        )
    return names


def check_on(kernel: Kernel, panel: Panel) -> None:
    if kernel.on is not None and not (panel.has_rows or kernel._names_responses):
        raise ValueError(
            f"on= names columns of the model's coords=, which named responses do not have. "
            f"Leave it out of {kernel!r}, or give coords= in place of time=."
        )


def sill(theta: Array) -> Correlations:
    """One less the nugget, which is the last parameter."""
    first = np.zeros((1, theta.shape[1], 1))
    first[:, -1] = -1
    return Correlations(1 - theta[:, -1:], first)


def saved_class(state: State) -> type[Kernel]:
    return _BY_SAVED_KIND[state["kind"]]


def undetermined(
    kernel: Kernel,
    pairs: Pairs,
    parameter_map: ParameterMap,
    point: Array | None = None,
) -> Array:
    """The parameters that can move together and leave every correlation as it is.

    A kernel whose parameters have units must give a `point` that suits the pairs.
    """
    sources = np.setdiff1d(parameter_map.sources[kernel._positions], UNUSED)
    # One that a constraint ties to a margin's parameter is determined there.
    of_margins = np.delete(parameter_map.sources, kernel._positions, axis=0)
    free = np.setdiff1d(sources, of_margins)
    if not free.size:
        return free
    # The rank is the same at almost every point, so any irregular one shows it.
    moves = parameter_map.directions(free)
    at = parameter_map.generic_point() if point is None else point
    jacobian = kernel._jacobian(at, pairs)
    if point is not None:
        units = np.where(parameter_map.reported.lower == 0, point, 1)
        jacobian = jacobian @ sparse.diags(units)
    return flat_parameters(jacobian, moves)


def flat_parameters(jacobian: Any, moves: Array) -> Array:
    """Those that take part in a combination of the `moves` along which the slope is zero."""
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


def best_in_turns(
    kernel: Kernel, pairs: Pairs, scores: Array, first: Array | None = None
) -> Array:
    """Move one parameter after another to the best value on its grid."""
    grids = kernel._grids(pairs)
    theta = np.array([own[len(own) // 2] for own in grids]) if first is None else first
    # Moved alone, one axis's range would shrink to nothing to make up for the others.
    for ranges in kernel._ranges_by_axis:
        candidates = np.tile(theta, (len(grids[ranges[0]]), 1))
        candidates[:, ranges] = np.transpose([grids[j] for j in ranges])
        theta = best_of(kernel, candidates, pairs, scores)
    for j, grid in _TURNS * list(enumerate(grids)):
        candidates = np.tile(theta, (len(grid) + 1, 1))
        candidates[1:, j] = grid
        theta = best_of(kernel, candidates, pairs, scores)
    return theta


def find_positions(keys: Array, known: Array, positions: Array) -> Array:
    """An index of one slot: the position that goes with each of the sorted `known`."""
    place = np.searchsorted(known, keys).clip(max=len(known) - 1)
    return np.where(known[place] == keys, positions[place], UNUSED)[:, None]
