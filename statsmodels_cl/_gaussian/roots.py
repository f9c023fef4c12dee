"""Square roots of the correlation matrix R of one series, field or crossed design.

R = own I + Z Z'. The first part is the rows' own noise, such as a nugget. Z is dense for
a few rows, sparse for levels, and for many rows the inverse of a sparse triangle.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from .. import _compiled
from .._data.panel import Panel
from .._parallel import threaded
from .._terms.batches import Batch
from .._typing import Array
from ..exceptions import EstimationError
from . import near_sets
from .solvers import SideBySide

# Added to the variances, so that rounding cannot spoil a smooth field's root.
_JITTER = 1e-11
_ROWS_AT_ONCE = 1000
_DENSE_SHARE = 0.05  # a fuller matrix is multiplied sooner as a dense one
_ENTRIES_AT_ONCE = 2**18

# Gives the correlations of the rows a and b.
Between = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Root(ABC):
    n_rows: int
    own: float

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return (n, count) standard normals, with these correlations in each column."""
        if not self.own:
            return self._draw_shared(rng, count)
        normals = rng.standard_normal((self.n_rows, count))
        normals *= np.sqrt(self.own)
        normals += self._draw_shared(rng, count)
        return normals

    def covariance(self, columns: Array) -> Array:
        """Return V'R V, the covariance of the sums that the (n, k) columns weight."""
        shared = self._transposed(columns)
        return self.own * columns.T @ columns + shared.T @ shared

    def scaled(self, deviations: Array) -> "Root":
        """Multiply each row by a number of its own."""
        return SumRoot(self.n_rows, 0.0, [self], deviations)

    @abstractmethod
    def _draw_shared(self, rng: np.random.Generator, count: int) -> Array: ...

    @abstractmethod
    def _transposed(self, columns: Array) -> Array:
        """Return Z'V."""


@dataclass(frozen=True, eq=False)
class MatrixRoot(Root):
    shared: Any  # Z, as a dense or a sparse array

    @classmethod
    def dense(cls, between: Between, n_rows: int) -> "MatrixRoot":
        matrix = correlation_matrix(between, np.arange(n_rows))
        try:
            root = np.linalg.cholesky(matrix + _JITTER * np.eye(n_rows))
        except np.linalg.LinAlgError:
            raise _indefinite() from None
        if np.isnan(root).any():
            raise _indefinite()
        return cls(n_rows, 0.0, root)

    def _draw_shared(self, rng: np.random.Generator, count: int) -> Array:
        return self.shared @ rng.standard_normal((self.shared.shape[1], count))

    def _transposed(self, columns: Array) -> Array:
        return self.shared.T @ columns

    def scaled(self, deviations: Array) -> "MatrixRoot":
        parts = [sparse.diags(deviations) @ self.shared]
        if self.own:
            parts.append(sparse.diags(deviations * np.sqrt(self.own)))
        return MatrixRoot(self.n_rows, 0.0, side_by_side(parts))

    def covariance_of_forms(self, forms: Sequence[Any]) -> Array:
        """Return that of the quadratic forms z'A z, for sparse and symmetric matrices A.

        It is 2 tr(A R B R) = 2 own^2 <A, B> + 4 own <A Z, B Z> + 2 <Z'A Z, Z'B Z>.
        """
        if not sparse.issparse(self.shared):
            least = _DENSE_SHARE * self.n_rows**2
            forms = [form.toarray() if form.nnz > least else form for form in forms]
        halves = [form @ self.shared for form in forms]
        covariance = 2 * _inner_products([self.shared.T @ half for half in halves])
        if self.own:
            covariance += 4 * self.own * _inner_products(halves)
            covariance += 2 * self.own**2 * _inner_products(forms)
        return covariance


@dataclass(frozen=True, eq=False)
class ExchangeableRoot(Root):
    """Scales a group's mean, and the deviations from it, by their eigenvalues' roots."""

    group: Array
    of_deviation: Array  # (n,) that is 1 - rho
    of_mean: Array

    def _draw_shared(self, rng: np.random.Generator, count: int) -> Array:
        return self._transposed(rng.standard_normal((self.n_rows, count)))

    def _transposed(self, columns: Array) -> Array:
        totals = np.column_stack([np.bincount(self.group, own) for own in columns.T])
        means = (totals / np.bincount(self.group)[:, None])[self.group]
        of_deviations = np.sqrt(self.of_deviation)[:, None] * (columns - means)
        return of_deviations + np.sqrt(self.of_mean)[:, None] * means


@dataclass(frozen=True, eq=False)
class SumRoot(Root):
    """Of the sum of independent `parts`, whose rows are multiplied by the `deviations`."""

    parts: list[Root]
    deviations: Array

    def _draw_shared(self, rng: np.random.Generator, count: int) -> Array:
        return self.deviations[:, None] * sum(
            own.draw(rng, count) for own in self.parts
        )

    def _transposed(self, columns: Array) -> Array:
        columns = self.deviations[:, None] * columns
        of_noise = [np.sqrt(own.own) * columns for own in self.parts]
        return np.vstack([*of_noise, *(own._transposed(columns) for own in self.parts)])


def side_by_side(parts: Sequence[Any]) -> Any:
    """Join the Z of independent parts. They stay sparse if all are."""
    if all(map(sparse.issparse, parts)):
        return sparse.csr_array(sparse.hstack(parts))
    return np.hstack([own.toarray() if sparse.issparse(own) else own for own in parts])


def correlation_matrix(between: Between, rows: Array) -> Array:
    """Return these rows' correlation matrix, computed a few rows at a time."""
    matrix = np.eye(len(rows))
    step = max(_ENTRIES_AT_ONCE // len(rows), 1)
    for first in range(0, len(rows), step):
        later, earlier = np.tril_indices(
            min(step, len(rows) - first), first - 1, len(rows)
        )
        matrix[first + later, earlier] = between(rows[earlier], rows[first + later])
    return matrix + np.tril(matrix, -1).T


def _inner_products(matrices: Sequence[Any]) -> Array:
    products = np.zeros((len(matrices), len(matrices)))
    for j, k in combinations_with_replacement(range(len(matrices)), 2):
        products[j, k] = products[k, j] = (matrices[j] * matrices[k]).sum()
    return products


def _indefinite() -> EstimationError:
    return EstimationError(
        "No distribution has the fitted correlations among all these rows. Use 'ar1', "
        "Exponential or Matern, or give the structure a nugget."
    )


def regressions(
    panel: Panel, between: Between, rows: Array, neighbours: Array, variance: float
) -> tuple[Array, Array]:
    """Regress each row on its (n, m) neighbours. Return the slopes, and the sd that is left."""
    slopes = np.zeros(neighbours.shape)
    sd = np.empty(len(rows))

    def regress(first: int) -> None:
        part = slice(first, first + _ROWS_AT_ONCE)
        if near_sets.is_worthwhile(*neighbours.shape):
            sets = near_sets.NearSets(rows[part], neighbours[part], panel.n_rows)
            found = sets.regress(between(sets.a, sets.b), variance=variance + _JITTER)
            slopes[part] = -found.w[:, 1:]
            with np.errstate(invalid="ignore"):
                sd[part] = np.sqrt(found.moments[:, 0])
            return
        batch = Batch.of_neighbours(panel, rows[part], neighbours[part])
        rho = batch.of_pairs(between(batch.pairs.a, batch.pairs.b)[None])
        solver = SideBySide(rho, batch.length, variance + _JITTER)
        slopes[part, : batch.length - 1] = solver.slopes[:-1].T
        sd[part] = solver.sd

    list(threaded(regress, range(0, len(rows), _ROWS_AT_ONCE), True))
    return slopes, sd


@dataclass(frozen=True, eq=False)
class SequentialRoot(Root):
    """Each row is a regression on its nearest earlier rows, plus noise (Vecchia, 1988).

    The nugget is left out of the regressions. Near rows then screen off the far ones, and
    the approximation is far closer than that of sequential terms with as many neighbours.
    """

    neighbours: Array  # (n, m), padded with -1
    slopes: Array  # (n, m)
    sd: Array  # (n,) of the noise

    @classmethod
    def of(
        cls,
        panel: Panel,
        between: Between,
        own: float,
        neighbours: Array,
        shared: float,
    ) -> "SequentialRoot":
        """A row's variance is its `own` and the `shared` one."""
        n_rows = len(neighbours)
        slopes, sd = regressions(panel, between, np.arange(n_rows), neighbours, shared)
        if np.isnan(sd).any():
            raise _indefinite()
        return cls(n_rows, own, neighbours, slopes, sd)

    def _draw_shared(self, rng: np.random.Generator, count: int) -> Array:
        noise = rng.standard_normal((self.n_rows, count))
        noise *= self.sd[:, None]
        return self._solved(noise, is_transposed=False)

    def _transposed(self, columns: Array) -> Array:
        copied = np.array(columns, order="C")
        return self.sd[:, None] * self._solved(copied, is_transposed=True)

    def _solved(self, right: Array, is_transposed: bool) -> Array:
        """Solve (I - B) x = right, or its transpose, where B has the slopes."""
        if _compiled.is_worthwhile(self.n_rows, _compiled.LEAST_ROWS):
            from .._compiled import substitution

            kernel = substitution.pass_back if is_transposed else substitution.pass_on
            kernel(self.neighbours, self.slopes, right)
            return right
        row, place = np.nonzero(self.neighbours >= 0)
        entries = self.slopes[row, place], (row, self.neighbours[row, place])
        matrix = sparse.identity(self.n_rows) - sparse.csr_matrix(
            entries, 2 * (self.n_rows,)
        )
        matrix = sparse.csr_matrix(matrix.T if is_transposed else matrix)
        return spsolve_triangular(matrix, right, lower=not is_transposed)
