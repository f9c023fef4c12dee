"""What a correlation structure provides. It knows nothing of margins or densities.

Some structures are public classes, so the methods here have underscores.
"""

import copy
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import listing
from .._data.assembly.unit_covariates import UnitFormula
from .._data.copies import ON_COPIES, are_copies, tied_rows
from .._data.distances import Distances
from .._data.geometry.labels import Entries
from .._data.panel import Panel
from .._gaussian.roots import MatrixRoot, Root, SequentialRoot
from .._numerics import NEGLIGIBLE_SHARE
from .._parameters.base import UNUSED, Parameters, gather
from .._parameters.parameter_map import ParameterMap
from .._terms.pairing import nearest_earlier
from .._typing import Array, State
from .factor_solution import FactorSolution
from .pairs import Pairs, RowPairs

LARGEST_START = 0.95  # of a correlation that starts at its sample value
LEAST_START = 0.01  # of one that all the rows of a group share
_ENTRIES_AT_ONCE = 2**18  # of the groups' correlation matrices
_LONG_GROUP = 100  # rows, beyond which its matrix takes longer than its thinned pairs
_FLOATS_PER_ENTRY = 12  # while a matrix is computed and factored
_LEAST_VARIANCE = 1e-12
# Of one series or field, whose whole matrix then takes about a second.
MOST_DENSE_ROWS = 2000
# In a plane they give standard errors within 2% of those from the whole matrix. In three
# dimensions, twice as many come within 4%.
_DRAWN_NEIGHBORS = 20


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
    _is_always_proper = False  # any rows then have a joint distribution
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

    def _best_of(self, candidates: Array, pairs: Pairs, scores: Array) -> Array:
        """The row of parameters with the highest normal pairwise likelihood."""
        pairs = pairs.some()
        moments = pairs.moments(scores)
        losses = []
        for theta in candidates:
            rho = self._correlations(np.tile(theta, (len(pairs), 1)), pairs).value
            variance = np.maximum(1 - rho**2, _LEAST_VARIANCE)
            distance = 2 * (moments.square - rho * moments.product) / variance
            losses.append(np.sum(moments.count * (np.log(variance) + distance)))
        return candidates[np.nanargmin(losses)]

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
        """Refuse rows to which this structure can give no correlations."""
        raise ValueError(
            f"{type(self).__name__} correlations are between named responses. For rows of "
            "one response use 'exchangeable', RandomIntercepts or, with coords=, a "
            "structure in time or space. Or name the responses, with time=."
        )

    def _remarks(self, panel: Panel) -> list[str]:
        """What the summary should say of how the rows were read."""
        return []

    def _of_rows(self, params: Array, panel: Panel, a: Array, b: Array) -> Array:
        """The correlations of any rows a and b of one group, paired in the terms or not."""
        return np.broadcast_to(self._at(params, RowPairs.of(panel, a, b))[0], a.shape)

    @property
    def _has_nugget(self) -> bool:
        return False

    def _nugget(self, params: Array) -> float:
        """The share of the variance that even two rows at one place do not have in common."""
        return 0.0

    @property
    def _least_neighbors(self) -> int:
        """How many near rows it takes to screen off the far ones."""
        return _DRAWN_NEIGHBORS

    def _root(self, params: Array, panel: Panel, neighbors: int = 0) -> Root:
        """Return a root of the correlation matrix of one series, field or crossed design.

        Among many rows it is approximate, and gives each at least so many `neighbors`.
        """
        between = partial(self._of_rows, params, panel)
        if panel.n_rows <= MOST_DENSE_ROWS:
            return MatrixRoot.dense(between, panel.n_rows)
        groups = panel.row_groups
        least = self._least_neighbors * (2 if groups.n_axes > 2 else 1)
        most = 1 if self._is_markov(panel) else max(neighbors, least)
        neighbours = nearest_earlier(groups, most)
        return SequentialRoot.of(between, self._nugget(params), neighbours)

    def _row_matrices(self, params: Array, panel: Panel, rows: Array) -> Array:
        """The (g, n, n) correlation matrices of g groups, given their (g, n) rows."""
        n_groups, size = rows.shape
        a, b = np.triu_indices(size, 1)
        rho = self._of_rows(params, panel, rows[:, a].ravel(), rows[:, b].ravel())
        matrices = np.tile(np.eye(size), (n_groups, 1, 1))
        matrices[:, a, b] = matrices[:, b, a] = rho.reshape(n_groups, -1)
        return matrices

    def _correlated_rows(
        self, params: Array, panel: Panel, rng: np.random.Generator
    ) -> Array:
        """Draw a standard normal for each row, with these correlations in each group."""
        if not panel.has_replicates:
            return self._root(params, panel).draw(rng, 1)[:, 0]
        groups = panel.row_groups
        if self._draws_in_turn(panel):
            between = partial(self._of_rows, params, panel)
            root = SequentialRoot.of(between, 0.0, nearest_earlier(groups, 1))
            return root.draw(rng, 1)[:, 0]
        normals = rng.standard_normal(panel.n_rows)
        for size in np.unique(groups.sizes):
            rows = groups.starts[groups.sizes == size, None] + np.arange(size)
            if size > _LONG_GROUP:
                for copies in _alike_groups(panel, rows):
                    matrix = self._row_matrices(params, panel, copies[:1])
                    normals[copies] = correlated(normals[copies].T, matrix).T
                continue
            step = _ENTRIES_AT_ONCE // size**2
            for part in np.split(rows, range(step, len(rows), step)):
                matrices = self._row_matrices(params, panel, part)
                normals[part] = correlated(normals[part].T, matrices).T
        return normals

    def _draws_in_turn(self, panel: Panel) -> bool:
        """Whether long groups are drawn a row at a time, each given the last."""
        return self._is_markov(panel) and panel.row_groups.sizes.max() > _LONG_GROUP

    def _floats_to_draw(self, panel: Panel) -> float:
        """The memory that `_correlated_rows` needs for the largest group."""
        if not panel.has_replicates or self._draws_in_turn(panel):
            return 2.0 * _DRAWN_NEIGHBORS * panel.n_rows
        return _FLOATS_PER_ENTRY * float(panel.row_groups.sizes.max()) ** 2


def _alike_groups(panel: Panel, rows: Array) -> list[Array]:
    """Split the (g, n) rows of groups into those with one matrix, as a selection's copies have."""
    alike = defaultdict(list)
    for own in rows:
        covariates = b"" if panel.unit_x is None else panel.unit_x[:, own[0]].tobytes()
        alike[panel.row_groups.coords[own].tobytes(), covariates].append(own)
    return [np.array(copies) for copies in alike.values()]


def refuse_tied_rows(panel: Panel, row_labels: pd.Index, remedy: str) -> None:
    """For a structure under which two rows at one place would have correlation 1."""
    groups = panel.row_groups
    ties = tied_rows(panel)
    if not len(ties):
        return
    where = " of one group" if groups.are_replicates else ""
    remedy += ", or combine them"
    if are_copies(panel, ties).all():
        remedy = f"{ON_COPIES}. If not: {remedy[0].lower()}{remedy[1:]}"
    raise ValueError(
        f"The rows {listing(row_labels[ties[0]])}{where} are tied in "
        f"{listing(groups.coord_names)} ({len(ties):,} repeated rows in all), so "
        f"without a nugget their correlation would be 1. {remedy}."
    )


def check_rows_in_time(panel: Panel, row_labels: pd.Index, purpose: str) -> None:
    if panel.row_groups.n_axes != 1:
        raise ValueError(
            f"{purpose} needs each row's time, as one column in coords=. For several "
            "coordinates, use correlations.Exponential or Matern."
        )
    refuse_tied_rows(panel, row_labels, "Use correlations.Exponential(nugget=True)")


def correlated(independent: Array, matrices: Array) -> Array:
    """Give (d, n) standard normals one correlation matrix, or one for each unit."""
    if np.isnan(matrices).any():
        raise ValueError(
            "Some pairs have no estimated correlation, so the responses cannot be "
            "drawn together. Fit all pairs, or use a structured correlation."
        )
    try:
        roots = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise ValueError(
            "The estimated correlation matrix is not positive definite, so no "
            "distribution has it. Use a structured correlation."
        ) from None
    if len(roots) == 1:
        return roots[0] @ independent
    return np.einsum("nab,bn->an", roots, independent)


def find_positions(keys: Array, known: Array, positions: Array) -> Array:
    """An index of one slot: the position that goes with each of the sorted `known`."""
    place = np.searchsorted(known, keys).clip(max=len(known) - 1)
    return np.where(known[place] == keys, positions[place], UNUSED)[:, None]
