"""The sensitivity matrix H = sum of w_m H_m over the terms, and its Cholesky factor."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from .. import _compiled
from .._parallel import one_blas_thread, threaded
from .._typing import Array

_LARGEST_DENSE = 200
_LEAST_PIVOT = 1e-14  # with a unit diagonal, a smaller one is rounding
_NUMBERS_AT_ONCE = 2**21
_COLUMNS_IN_A_TASK = 512
_FEW_COLUMNS = 16  # for which BLAS starts no threads


def assemble(index: Array, local: Array, weights: Array, n_params: int) -> Any:
    """Sum the terms' weighted (M, q, q) matrices; the matrix is sparse if it is large."""
    kept = weights != 0
    index = index[kept] + 1
    values = local[kept] * weights[kept, None, None]
    size = n_params + 1  # position 0 collects the unused slots
    if n_params <= _LARGEST_DENSE or size**2 <= values.size:
        places = index[:, :, None] * size + index[:, None]
        total = np.bincount(places.ravel(), values.ravel(), size**2)
        return total.reshape(size, size)[1:, 1:]
    rows = np.broadcast_to(index[:, :, None], values.shape).ravel()
    columns = np.broadcast_to(index[:, None, :], values.shape).ravel()
    return sparse.csc_array((values.ravel(), (rows, columns)), (size, size))[1:, 1:]


def dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def informed(matrix: Any) -> Array:
    """Mark the parameters on which the matrix has any information."""
    return np.asarray(abs(matrix).sum(axis=0)).ravel() != 0


class Solver:
    """Factors a symmetric matrix over the `free` parameters, holding the rest.

    The matrix is scaled to a unit diagonal, so that units of measurement do not
    matter. In a sparse one the parameters with the fewest entries, those of single
    responses or pairs, are eliminated first, which keeps the factor sparse.
    `damping` is added to the scaled diagonal.
    """

    def __init__(self, matrix: Any, free: Array, damping: float = 0.0) -> None:
        self.matrix = matrix
        self.free = free
        self._sparse_factor: Any = None  # where it is L D L', with no rows exchanged
        order = np.flatnonzero(free)
        if sparse.issparse(matrix):
            order = order[np.argsort(np.diff(matrix.indptr)[order], kind="stable")]
        self._order = order
        diagonal = matrix.diagonal()[order]
        self._scale = 1 / np.sqrt(np.where(diagonal != 0, np.abs(diagonal), 1))
        ridge = np.full(len(order), float(damping))
        if damping:
            ridge[diagonal < 0] += 2  # turns a scaled -1 into 1
        part = matrix[order][:, order]
        if sparse.issparse(matrix):
            self._pivots = self._factor_sparse(part, ridge)
        else:
            self._pivots = self._factor_dense(part, ridge)

    def _factor_dense(self, part: Array, ridge: Array) -> Array:
        """Factor the scaled matrix by Cholesky's method, and return the pivots."""
        scaled = part * self._scale[:, None] * self._scale + np.diag(ridge)
        factor, failed_at = linalg.lapack.dpotrf(scaled) if len(part) else (scaled, 0)
        self._solve = lambda b: linalg.lapack.dpotrs(factor, b)[0]
        pivots = np.diag(factor) ** 2
        if failed_at:
            pivots[failed_at - 1] = -1
            pivots[failed_at:] = 1
        return pivots

    def _factor_sparse(self, part: Any, ridge: Array) -> Array:
        """Factor the scaled matrix by sparse LU without pivoting, and return the pivots."""
        scaled = sparse.csc_matrix(part)
        by_column = np.repeat(self._scale, np.diff(scaled.indptr))
        scaled.data *= self._scale[scaled.indices] * by_column
        scaled.eliminate_zeros()
        if ridge.any():
            scaled = sparse.csc_matrix(scaled + sparse.diags(ridge))
        try:
            factor = splu(scaled, "NATURAL", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            return -np.ones(len(ridge))
        self._solve = partial(_solve_sparse, factor)
        if np.array_equal(factor.perm_r, factor.perm_c):
            self._sparse_factor = factor
        return factor.U.diagonal()[factor.perm_c]

    @cached_property
    def smallest_pivot(self) -> float:
        """Near zero for a singular matrix, and negative for an indefinite one."""
        least = float(self._pivots.min(initial=1))
        return -1.0 if math.isnan(least) else least

    @property
    def is_positive_definite(self) -> bool:
        return self.smallest_pivot > _LEAST_PIVOT

    def solve(self, right: Array, overwrite: bool = False) -> Array:
        """Solve for a vector or for columns; held parameters get zeros."""
        columns = right.reshape(len(right), -1)
        columns = columns if overwrite else np.array(columns, float, order="C")
        self.solve_in_place(columns)
        return columns.reshape(right.shape)

    def solve_in_place(self, columns: Array) -> Array:
        """Replace each column b by inv(H) b, and return each b' inv(H) b."""
        columns[~self.free] = 0
        forms = np.zeros(columns.shape[1])
        is_large = _compiled.is_worthwhile(columns.size, _compiled.LEAST_NUMBERS)
        if is_large and self._sparse_factor is not None and columns.flags.c_contiguous:
            self._solve_compiled(columns, forms)
            return forms
        scale = self._scale[:, None]
        step = max(_NUMBERS_AT_ONCE // len(columns), 1)
        for start in range(0, len(forms) if len(scale) else 0, step):
            part = slice(start, start + step)
            scaled = columns[self._order, part] * scale
            solved = self._solve(scaled)
            forms[part] = np.einsum("pg,pg->g", scaled, solved)
            columns[self._order, part] = solved * scale
        return forms

    def _solve_compiled(self, columns: Array, forms: Array) -> None:
        """Solve for many columns in place, by compiled forward and back substitution."""
        from .._compiled import substitution

        eliminated = np.argsort(self._sparse_factor.perm_c)
        order = self._order[eliminated]
        scale = self._scale[eliminated]
        lower = sparse.tril(self._sparse_factor.L, -1)
        lower = sparse.csc_matrix(sparse.diags(1 / scale) @ lower @ sparse.diags(scale))
        pivots = self._pivots[eliminated] / scale**2
        factor = lower.indptr, order[lower.indices], lower.data, pivots, order

        def solve_from(first: int) -> None:
            own = forms[first : first + _COLUMNS_IN_A_TASK]
            substitution.solve(*factor, columns, first, own)

        list(threaded(solve_from, range(0, len(forms), _COLUMNS_IN_A_TASK), True))


def _solve_sparse(factor: Any, columns: Array) -> Array:
    # SciPy has a BLAS of its own, whose threads would then compete with NumPy's.
    with one_blas_thread(columns.shape[1] > _FEW_COLUMNS):
        return factor.solve(columns)


def damped_solver(matrix: Any, free: Array) -> tuple[Solver, bool]:
    """Return a positive definite solver, and whether it needed damping."""
    for damping in (0, 1e-10, 1e-6, *10.0 ** np.arange(-3, 12)):
        solver = Solver(matrix, free, damping)
        if solver.is_positive_definite:
            break
    return solver, damping > 0


def flattest_parameters(matrix: Any, free: Array) -> Array:
    """The parameters that take part in a near-singular direction, by inverse iteration."""
    solver = damped_solver(matrix, free)[0]
    size = np.sqrt(np.abs(matrix.diagonal()))
    direction = np.random.default_rng(0).standard_normal(len(free))
    for _ in range(4):
        direction = size * solver.solve(size * direction)
        direction /= np.abs(direction).max()
    return np.flatnonzero(free & ((np.abs(direction) > 0.05) | (size == 0)))
