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

from .._gaussian.conditional import MatrixMoves
from .._gaussian.roots import MatrixRoot, Root
from .._gaussian.solvers import in_order
from .._margins.normal import NormalMargin
from .._parallel import threaded
from .._terms.base import Terms
from .._terms.batches import Batch
from .._terms.histories import Histories
from .._typing import Array
from .latent_normal import LatentNormal
from .model_scores import ModelScores, SimulatedScores
from .near_rows import COMPILED_GAIN, are_many, regressed
from .normal_sets import CorrelatedSets, Slots
from .simulated_rows import in_batches

_WORK_AT_ONCE = 2**14  # in pair terms
_MOST_CASES = 2**12  # at once, so that their simulated residuals stay in cache

# The residual, shifts and growth of `_Forms`, and the shifts' (c, c, g) covariance.
_Moves = tuple[Any, list[Any], Array, Array]


@dataclass(frozen=True, eq=False)
class _Forms:
    """Of g cases. The kernel has c parameters, which follow any scale."""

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


class NormalScores(ModelScores):
    """The first of the `sets` is the model's own terms. Any others follow them."""

    def __init__(
        self, margin: NormalMargin, latent: LatentNormal, sets: Sequence[Terms]
    ) -> None:
        self._margin = margin
        self._panel = panel = margin.panel
        self._latent = latent
        self._kernel = kernel = latent.kernel
        self._params = params = latent.params
        self._slots = Slots(kernel._positions, kernel)
        terms = sets[0]
        # A simulated field must be right among the rows that a term is given.
        self._least_neighbors = (terms.most_given or 0) if terms.is_sequential else 0
        # Whether each row is given all the earlier ones that matter to it.
        self._is_complete = terms.is_full_likelihood or (
            terms.is_sequential and kernel._is_markov(panel)
        )
        firsts = np.cumsum([0, *map(len, sets)])
        parts = [
            (first + term, histories, cases)
            for first, own in zip(firsts, sets)
            for term, histories in own.as_conditionals(panel)
            for cases in histories.in_parts(
                _WORK_AT_ONCE * COMPILED_GAIN ** are_many(histories, margin, kernel),
                _MOST_CASES,
            )
        ]
        is_large = len(parts) > len({histories for _, histories, _ in parts})
        found = threaded(lambda own: self._forms_of(*own), parts, is_large)
        self._forms = [forms for of_part in found for forms in of_part]
        self._sensitivity = np.zeros((firsts[-1], len(params), len(params)))
        for forms in self._forms:
            self._sensitivity[forms.term] += forms.sensitivity

    @cached_property
    def _root(self) -> Root:
        return self._latent.root(self._least_neighbors)

    def _forms_of(self, term: int, histories: Histories, cases: Array) -> list[_Forms]:
        if are_many(histories, self._margin, self._kernel):
            parts = [(cases, self._of_near_rows(histories, cases))]
        else:
            parts = [
                (np.tile(cases[places[:, 0]], n_new), self._of_batch(batch, n_new))
                for places, batch, n_new in histories.batches(cases)
            ]
        return [
            self._forms_from(term, histories.weights[own], *moves)
            for own, moves in parts
        ]

    def _by_row(self, members: Array, values: Array) -> Any:
        """Turn the (cases, l) values of the members into a column for each of the panel's rows."""
        starts = np.arange(len(members) + 1, dtype=np.int32) * members.shape[1]
        entries = values.ravel(), members.astype(np.int32).ravel(), starts
        return sparse.csr_array(entries, (len(members), self._panel.n_rows))

    def _of_near_rows(self, histories: Histories, cases: Array) -> _Moves:
        theta = self._params[self._slots.index]
        members, found = regressed(histories, cases, self._kernel, theta, None)
        left = found.moments[:, :1]
        shifts = (found.shifts / np.sqrt(left[..., None])).swapaxes(0, 1)
        return (
            self._by_row(members, found.w / np.sqrt(left)),
            [self._by_row(members, own) for own in shifts],
            (found.growth[:, 0] / (2 * left)).T,
            found.bends[:, 2].T / left[:, 0],
        )

    def _of_batch(self, batch: Batch, n_new: int) -> _Moves:
        theta = self._params[self._slots.index]
        correlated = CorrelatedSets(self._kernel, self._slots, theta, batch)
        solver = in_order(correlated.rho.value, batch.length, n_new)
        moves = MatrixMoves(solver, correlated.by_slots)

        def by_row(values: Array) -> Any:
            """Turn (t, l, g, 1) values into a row for each new member."""
            if n_new > 1 and len(self._panel.row_groups.sizes) == 1:  # all rows so far
                missing = self._panel.n_rows - batch.length
                return np.pad(values[..., 0, 0], [(0, 0), (0, missing)])
            members = np.tile(batch.rows[..., 0].T, (n_new, 1))
            return self._by_row(members, values[..., 0].swapaxes(1, 2))

        return (
            by_row(solver.innovations),
            list(map(by_row, moves.shifts)) if batch.length > 1 else [],
            moves.growth.reshape(len(theta), -1),
            moves.shift_covariance.reshape(len(theta), len(theta), -1),
        )

    def _forms_from(
        self,
        term: int,
        weights: Array,
        residual: Any,
        shifts: list[Any],
        growth: Array,
        of_shifts: Array,
    ) -> _Forms:
        (scale,) = self._margin.scales(self._params)
        if self._margin.known_variance is None:
            growth = np.vstack([np.full(len(weights), 1 / (2 * scale)), growth])
        x = (residual @ self._covariates).T / np.sqrt(scale)
        of_others = 2 * (growth * weights) @ growth.T
        of_others[-len(of_shifts) :, -len(of_shifts) :] += of_shifts @ weights
        sensitivity = linalg.block_diag((x * weights) @ x.T, of_others)
        return _Forms(term, weights, residual, shifts, growth, x, sensitivity)

    @cached_property
    def _covariates(self) -> Array:
        return np.ascontiguousarray(self._panel.x[0].T)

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
        if self._is_complete:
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
        n_scales = len(growth) - len(self._kernel._positions)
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
