"""The normal log-density of one response given all the others.

With standardised residuals z, and v the response's column of the inverse
correlation matrix, the term is (log(k) - t^2 / k - log(2 pi variance)) / 2,
where t = v'z and k is v's own entry.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg, sparse

from .._typing import Array, Rows
from ..likelihood.base import Block
from ..likelihood.parameters import UNUSED, gather
from ..likelihood.tiles import Tile, differenced_curvature
from .gaussian_terms import Margin
from .structures import Structure

if TYPE_CHECKING:
    from .gaussian import GaussianLikelihood


class ConditionalBlock(Block):
    """Every term touches every parameter, so local slots are the parameters."""

    def __init__(
        self, likelihood: "GaussianLikelihood", structure: Structure, terms: Array
    ) -> None:
        self.likelihood, self.structure, self.terms = likelihood, structure, terms
        self._response = likelihood.terms.first[terms]
        every = np.arange(len(likelihood.parameters))
        self.index = np.broadcast_to(every, (len(terms), len(every)))

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        return _ConditionalTile(self, theta, self._response[which], rows)


class _ConditionalTile(Tile):
    def __init__(
        self, block: ConditionalBlock, theta: Array, responses: Array, rows: Rows
    ) -> None:
        self._block, self._theta, self._responses, self._rows = (
            block,
            theta,
            responses,
            rows,
        )
        field = _Field(block, theta[0], rows)
        self._terms = [
            _Term(field if np.array_equal(at, theta[0]) else _Field(block, at, rows), a)
            for at, a in zip(theta, responses)
        ]
        self.value = np.array([term.value for term in self._terms])
        self.share = np.broadcast_to(field.margin.seen.all(axis=0), self.value.shape)

    def scores(self) -> Array:
        return np.array([term.scores() for term in self._terms])

    def hessian(self, weights: Array) -> Array:
        return np.array([term.hessian(w) for term, w in zip(self._terms, weights)])

    def curvature(self, directions: Array) -> Array:
        def scores_at(theta: Array) -> Array:
            return _ConditionalTile(
                self._block, theta, self._responses, self._rows
            ).scores()

        return differenced_curvature(scores_at, self._theta, directions)


class _Field:
    """All responses at one parameter value."""

    def __init__(self, block: ConditionalBlock, params: Array, rows: Rows) -> None:
        likelihood, structure = block.likelihood, block.structure
        d = likelihood.panel.n_responses
        self.n_params, self.slots = len(params), likelihood.margins
        self.dependence = structure.positions
        self.margin = Margin(likelihood, gather(params, self.slots), np.arange(d), rows)
        self.a, self.b = np.triu_indices(d, 1)
        index = structure.index(self.a, self.b)
        self.pair_slots = index - self.dependence[0]
        rho, self._slope, self.bend = structure.evaluate(params[index], self.a, self.b)
        matrix = np.eye(d)
        matrix[self.a, self.b] = matrix[self.b, self.a] = rho
        try:
            self.precision = linalg.cho_solve(linalg.cho_factor(matrix), np.eye(d))
        except (linalg.LinAlgError, ValueError):
            self.precision = np.full((d, d), np.nan)

    @cached_property
    def _stacked_derivatives(self) -> sparse.csr_array:
        d, width = len(self.precision), self.pair_slots.shape[1]
        rows = np.r_[
            self.pair_slots * d + self.a[:, None], self.pair_slots * d + self.b[:, None]
        ]
        columns = np.repeat(np.r_[self.b, self.a], width)
        return sparse.csr_array(
            (np.r_[self._slope, self._slope].ravel(), (rows.ravel(), columns)),
            shape=(len(self.dependence) * d, d),
        )

    def turn(self, vector: Array) -> Array:
        """Multiply by each derivative of the correlation matrix, (c, d)."""
        return (self._stacked_derivatives @ vector).reshape(-1, len(vector))

    @cached_property
    def z_slopes(self) -> Array:
        """Derivatives of each z by its own coefficients and variance, (d, k + 1, n)."""
        margin = self.margin
        by_variance = margin.z / (2 * margin.variance)
        return -np.concatenate(
            [margin.x / margin.sd[:, None], by_variance[:, None]], axis=1
        )

    def spread(self, factors: Array) -> sparse.csr_array:
        """The map from margin slots to parameters, each response times its factor."""
        used = np.flatnonzero(self.slots.ravel() != UNUSED)
        values = np.repeat(factors, self.slots.shape[1])[used]
        return sparse.csr_array(
            (values, (self.slots.ravel()[used], used)), (self.n_params, self.slots.size)
        )


class _Term:
    def __init__(self, field: _Field, response: int) -> None:
        self._field, self._response = field, response
        self._v = field.precision[response]
        self._k, self._t = self._v[response], self._v @ field.margin.z
        self._variance = field.margin.variance[response, 0]
        self._scale_slot = field.slots[response, -1]
        self.value = (
            np.log(self._k / (2 * np.pi * self._variance)) - self._t**2 / self._k
        ) / 2
        self._by_t = -self._t / self._k
        self._by_k = (1 / self._k + self._by_t**2) / 2

    @cached_property
    def _v_slopes(self) -> Array:
        return -self._field.turn(self._v) @ self._field.precision

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """Derivatives of t, (P, n), and of k, (P,)."""
        field = self._field
        t = field.spread(self._v) @ field.z_slopes.reshape(field.slots.size, -1)
        t[field.dependence] = self._v_slopes @ field.margin.z
        k = np.zeros(field.n_params)
        k[field.dependence] = self._v_slopes[:, self._response]
        return t, k

    def scores(self) -> Array:
        t, k = self._slopes
        scores = t * self._by_t + np.outer(k, self._by_k)
        if self._scale_slot != UNUSED:
            scores[self._scale_slot] -= 0.5 / self._variance
        return scores

    def hessian(self, weights: Array) -> Array:
        t, k = self._slopes
        tilted = t + np.outer(k, self._by_t)
        hessian = -(tilted * weights) @ tilted.T / self._k
        hessian -= np.outer(k, k) * weights.sum() / (2 * self._k**2)
        if self._scale_slot != UNUSED:
            hessian[self._scale_slot, self._scale_slot] += weights.sum() / (
                2 * self._variance**2
            )
        return hessian + self._bend(weights * self._by_t, weights @ self._by_k)

    def _bend(self, on_t: Array, on_k: float) -> Array:
        """Second derivatives of t and k, weighted by the term's derivatives by them."""
        field, v = self._field, self._v
        half = np.zeros((field.n_params + 1, field.n_params + 1))  # last: unused slots
        moments = field.z_slopes @ on_t
        by_variance = moments * (v[:, None] / (-2 * field.margin.variance))
        by_variance[:, -1] *= 1.5
        np.add.at(half, (field.slots, field.slots[:, -1:]), by_variance)
        mixed = moments[:, :, None] * self._v_slopes.T[:, None]
        np.add.at(half, (field.slots[:, :, None], field.dependence), mixed)

        weight_of_v = field.margin.z @ on_t
        weight_of_v[self._response] += on_k
        s = field.precision @ weight_of_v
        among = -field.turn(s) @ self._v_slopes.T
        if field.bend.any():
            among -= (
                np.tensordot(
                    s[field.a] * v[field.b] + s[field.b] * v[field.a], field.bend, 1
                )
                / 2
            )
        half[np.ix_(field.dependence, field.dependence)] += among
        return (half + half.T)[:-1, :-1]
