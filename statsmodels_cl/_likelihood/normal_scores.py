"""The scores of normal rows under the model, as linear and quadratic forms.

Every term is a sum of cases, each the density of one row given some others. A pair is two
cases: b alone, and a given b. Let z be the standardised responses, and e a case's
standardised residual, which is linear in z. Then its scores are

    by the coefficients    e x, where x is the same combination of the covariates
    by another parameter   growth (e^2 - 1) + e (shift' z).

The growth is half the derivative of the log of the residual's variance. The shift is that
of the row's conditional mean, in the residual's standard deviations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._data.panel import Panel
from .._gaussian.regressions import Neighbourhoods
from .._gaussian.roots import MatrixRoot, Root
from .._kernels import RowPairs, Structure
from .._margins.normal import NormalMargin
from .._parallel import threaded
from .._typing import Array
from .model_scores import ModelScores, SimulatedScores
from .neighbour_block import Conditioned
from .simulated_rows import in_batches

_ENTRIES_AT_ONCE = 2**19  # of the cases' correlation matrices
_MOST_CASES = 2**12  # at once, so that their simulated residuals stay in cache


@dataclass(frozen=True)
class GivenRows:
    """Cases of one term: each of the `rows`, given those in its row of `neighbours`."""

    term: int
    rows: Array
    neighbours: Array | None  # (g, m), padded with -1; None is all earlier rows
    weights: Array

    def in_parts(self) -> Iterator["GivenRows"]:
        if self.neighbours is None:
            yield self
            return
        length = self.neighbours.shape[1] + 1
        step = int(np.clip(_ENTRIES_AT_ONCE // length**2, 1, _MOST_CASES))
        for first in range(0, len(self.rows), step):
            part = slice(first, first + step)
            yield GivenRows(
                self.term, self.rows[part], self.neighbours[part], self.weights[part]
            )


@dataclass(frozen=True, eq=False)
class _Forms:
    """Of g cases. The structure has c parameters, which follow any scale."""

    term: int
    weights: Array
    residual: Any  # (g, n), which gives e
    shifts: list[Any]  # c matrices like it; none for margins
    growth: Array  # (1 + c or c, g)
    x: Array  # (k, g)
    sensitivity: Array  # (P, P)

    def scores(self, z: Array) -> Array:
        """Sum the cases' scores for (n, B) values of z, less a constant."""
        e = self.residual @ z
        of_others = (self.growth * self.weights) @ e**2
        for row, shift in zip(of_others[::-1], self.shifts[::-1]):
            row += self.weights @ (e * (shift @ z))
        return np.vstack([(self.x * self.weights) @ e, of_others])


@dataclass(frozen=True)
class Conditioning:
    """What sequential terms give each row."""

    neighbors: int = 0  # a simulated field must be right among at least so many
    is_complete: bool = False  # all the earlier rows that matter to it


class NormalScores(ModelScores):
    def __init__(
        self,
        margin: NormalMargin,
        structure: Structure,
        params: Array,
        cases: Sequence[GivenRows],
        conditioning: Conditioning,
    ) -> None:
        self._margin = margin
        self._panel: Panel = margin.panel
        self._structure = structure
        self._params = params
        self._conditioning = conditioning
        parts = [part for own in cases for part in own.in_parts()]
        self._forms = list(threaded(self._forms_of, parts, len(parts) > len(cases)))
        n_terms = max(own.term for own in cases) + 1
        self._sensitivity = np.zeros((n_terms, len(params), len(params)))
        for forms in self._forms:
            self._sensitivity[forms.term] += forms.sensitivity

    @cached_property
    def _root(self) -> Root:
        return self._structure._root(
            self._params, self._panel, self._conditioning.neighbors
        )

    def _forms_of(self, cases: GivenRows) -> _Forms:
        build = self._given_all if cases.neighbours is None else self._given_neighbours
        residual, shifts, growth, of_shifts = build(cases)
        weights = cases.weights
        (scale,) = self._margin.scales(self._params)
        if self._margin.known_variance is None:
            growth = np.vstack([np.full(len(weights), 1 / (2 * scale)), growth])
        x = (residual @ self._covariates).T / np.sqrt(scale)
        of_others = 2 * (growth * weights) @ growth.T
        of_others[-len(of_shifts) :, -len(of_shifts) :] += of_shifts @ weights
        sensitivity = linalg.block_diag((x * weights) @ x.T, of_others)
        return _Forms(cases.term, weights, residual, shifts, growth, x, sensitivity)

    @cached_property
    def _covariates(self) -> Array:
        return np.ascontiguousarray(self._panel.x[0].T)

    def _given_neighbours(
        self, cases: GivenRows
    ) -> tuple[Any, list[Any], Array, Array]:
        """Return the residual, the shifts, the growth, and the shifts' (c, c, g) covariances."""
        assert cases.neighbours is not None
        theta = self._params[self._structure._positions]
        neighbourhoods = Neighbourhoods.of(cases.rows, cases.neighbours)
        given = Conditioned.of(self._structure, theta, self._panel, neighbourhoods)
        variance = given.fits.variance
        length, g = given.members.shape
        columns = given.members.T.astype(np.int32).ravel()
        starts = np.arange(g + 1, dtype=np.int32) * length

        def by_row(values: Array) -> Any:
            entries = (values / np.sqrt(variance)).T.ravel()
            return sparse.csr_array((entries, columns, starts), (g, self._panel.n_rows))

        shifts = list(map(by_row, given.w)) if length > 1 else []
        growth = given.variance_first / (2 * variance)
        return by_row(given.fits.weights), shifts, growth, given.tw / variance

    def _given_all(self, cases: GivenRows) -> tuple[Any, list[Any], Array, Array]:
        """As `_given_neighbours`. With W = inv(L), they are parts of T_a = W R_a W'."""
        structure = self._structure
        n = self._panel.n_rows
        size = cases.rows.max() + 1
        theta = self._params[structure._positions]
        later, earlier = np.tril_indices(size, -1)
        matrices = np.zeros((1 + len(theta), size, size))
        if size > 1:
            pairs = RowPairs.of(self._panel, earlier, later)
            rho = structure._correlations(theta[None], pairs)
            matrices[0, later, earlier] = rho.value[0]
            matrices[1:, later, earlier] = rho.first[0]
        matrices += matrices.swapaxes(1, 2)
        root = np.linalg.cholesky(matrices[0] + np.eye(size))
        whitening = linalg.solve_triangular(root, np.eye(size), lower=True)
        t = whitening[cases.rows] @ matrices[1:] @ whitening.T
        growth = t[:, np.arange(len(cases.rows)), cases.rows] / 2
        t *= np.arange(size) < cases.rows[:, None]
        whitening = np.pad(whitening, [(0, 0), (0, n - size)])
        of_shifts = np.einsum("agj,bgj->abg", t, t)
        return whitening[cases.rows], list(t @ whitening), growth, of_shifts

    def simulate(self, rng: np.random.Generator, count: int) -> SimulatedScores:
        def scores_in(z: Array) -> Array:
            scores = np.zeros((*self._sensitivity.shape[:2], z.shape[1]))
            for forms in self._forms:
                scores[forms.term] += forms.scores(z)
            return scores

        batches = list(in_batches(self._root, rng, count, scores_in))
        return SimulatedScores(np.concatenate(batches, axis=2), self._sensitivity)

    def exact(self, weights: Array) -> tuple[Array, Array] | None:
        sensitivity = np.tensordot(weights, self._sensitivity, 1)
        if self._conditioning.is_complete:
            # The cases' scores are then uncorrelated, and each has K = H.
            return sensitivity, np.tensordot(weights**2, self._sensitivity, 1)
        if not isinstance(self._root, MatrixRoot):
            return None
        of_others = self._root.covariance_of_forms(list(self._quadratic_forms(weights)))
        return sensitivity, linalg.block_diag(self._of_coefficients(weights), of_others)

    def refined(self, variability: Array, weights: Array) -> Array:
        """Linear and quadratic forms of normals are uncorrelated."""
        k = len(self._panel.columns)
        return linalg.block_diag(self._of_coefficients(weights), variability[k:, k:])

    def _of_coefficients(self, weights: Array) -> Array:
        columns = np.zeros(self._covariates.shape)
        for forms in self._forms:
            entries = forms.residual.tocoo()
            by_case = forms.x * (weights[forms.term] * forms.weights)
            for column, values in zip(columns.T, by_case):
                np.add.at(column, entries.col, entries.data * values[entries.row])
        return self._root.covariance(columns)

    def _quadratic_forms(self, weights: Array) -> Iterator[Any]:
        """Yield the symmetric matrix of the score by each parameter but the coefficients."""
        residual = sparse.vstack([own.residual for own in self._forms], "csr")
        by_case = np.hstack([weights[own.term] * own.weights for own in self._forms])
        weighted = sparse.csr_array(residual.T @ sparse.diags(by_case))
        growth = np.hstack([own.growth for own in self._forms])
        n_scales = len(growth) - len(self._structure._positions)
        for j, own_growth in enumerate(growth, start=-n_scales):
            factor = sparse.diags(own_growth) @ residual
            if j >= 0:
                shifts = [
                    own.shifts[j]
                    if own.shifts
                    else sparse.csr_array(own.residual.shape)
                    for own in self._forms
                ]
                factor = factor + sparse.vstack(shifts, "csr")
            form = weighted @ factor
            yield sparse.csr_array(form + form.T) / 2
