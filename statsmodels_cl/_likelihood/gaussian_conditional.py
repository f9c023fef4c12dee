"""The normal log-density of one response given all the others.

With standardised residuals z, and v the response's column of the inverse of the
correlation matrix R, the term is (log(k) - t^2 / k - log(2 pi variance)) / 2, where
t = v'z and k is v's own entry. By a parameter of R, dv = -inv(R) dR v.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from .._derivatives.tiles import Tile, differenced_curvature
from .._kernels import Pairs, Structure
from .._margins.base import Cases
from .._margins.normal import NormalMargin
from .._parameters.base import UNUSED, gather
from .._typing import Array, Rows
from .base import Block


class ConditionalBlock(Block):
    """Every term touches every parameter, so local slots are the parameters."""

    def __init__(
        self,
        margin: NormalMargin,
        structure: Structure,
        terms: Array,
        responses: Array,
        n_params: int,
    ) -> None:
        self.margin = margin
        self.structure = structure
        self.terms = terms
        self._responses = responses
        self.index = np.broadcast_to(np.arange(n_params), (len(terms), n_params))

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        return _ConditionalTile(self, theta, self._responses[which], rows)


class _ConditionalTile(Tile):
    def __init__(
        self, block: ConditionalBlock, theta: Array, responses: Array, rows: Rows
    ) -> None:
        self._block = block
        self._theta = theta
        self._responses = responses
        self._rows = rows
        joint = _Joint(block, theta[0], rows)
        self._terms = [
            _Term(joint if np.array_equal(at, theta[0]) else _Joint(block, at, rows), a)
            for at, a in zip(theta, responses)
        ]
        self.value = np.array([term.value for term in self._terms])
        self.share = np.broadcast_to(joint.is_complete, self.value.shape)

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


class _Joint:
    """All responses at one parameter value."""

    def __init__(self, block: ConditionalBlock, params: Array, rows: Rows) -> None:
        margin = block.margin
        panel = margin.panel
        d = panel.n_responses
        seen = panel.observed[:, rows]
        cases = Cases(np.arange(d), rows, panel.y[:, rows], seen)
        self.is_complete = seen.all(axis=0)
        self.n_params = len(params)
        self.standardized = margin.observe(params[margin.index], cases)
        # Each response's coefficients, and then its variance.
        self.slots = margin.index
        if margin.known_variance is not None:
            self.slots = np.c_[margin.index, np.full(d, UNUSED)]
        self.dependence = block.structure._positions
        self.pairs = Pairs.every(panel)
        self.pair_index = block.structure._index(self.pairs)
        self.rho = block.structure._correlations(
            gather(params, self.pair_index), self.pairs
        )
        matrix = np.eye(d)
        matrix[self.pairs.a, self.pairs.b] = self.rho.value[:, 0]
        matrix[self.pairs.b, self.pairs.a] = self.rho.value[:, 0]
        try:
            self.precision = linalg.cho_solve(linalg.cho_factor(matrix), np.eye(d))
        except (linalg.LinAlgError, ValueError):
            self.precision = np.full((d, d), np.nan)

    @cached_property
    def _stacked_derivatives(self) -> sparse.csr_array:
        d = len(self.precision)
        pair, slot = np.nonzero(self.pair_index != UNUSED)
        a = self.pairs.a[pair]
        b = self.pairs.b[pair]
        first = self.rho.first[pair, slot, 0]
        start = (self.pair_index[pair, slot] - self.dependence[0]) * d
        return sparse.csr_array(
            (np.r_[first, first], (np.r_[start + a, start + b], np.r_[b, a])),
            shape=(len(self.dependence) * d, d),
        )

    def derivatives_times(self, vector: Array) -> Array:
        """Multiply by each derivative of the correlation matrix, (c, d)."""
        return (self._stacked_derivatives @ vector).reshape(-1, len(vector))

    @cached_property
    def z_first(self) -> Array:
        """Derivatives of each z by its own coefficients and variance, (d, k + 1, n)."""
        own = self.standardized
        by_variance = own.z / (2 * own.variance)
        return -np.concatenate([own.x / own.sd[:, None], by_variance[:, None]], axis=1)

    def slots_to_parameters(self, factors: Array) -> sparse.csr_array:
        """The map from margin slots to parameters, each response times its factor."""
        used = np.flatnonzero(self.slots.ravel() != UNUSED)
        values = np.repeat(factors, self.slots.shape[1])[used]
        return sparse.csr_array(
            (values, (self.slots.ravel()[used], used)), (self.n_params, self.slots.size)
        )


class _Term:
    def __init__(self, joint: _Joint, response: int) -> None:
        self._joint = joint
        self._response = response
        self._v = joint.precision[response]
        self._k = self._v[response]
        self._variance = joint.standardized.variance[response, 0]
        self._scale_slot = joint.slots[response, -1]
        t = self._v @ joint.standardized.z
        self.value = (
            np.log(self._k / (2 * np.pi * self._variance)) - t**2 / self._k
        ) / 2
        self._by_t = -t / self._k
        self._by_k = (1 / self._k + self._by_t**2) / 2

    @cached_property
    def _v_first(self) -> Array:
        return -self._joint.derivatives_times(self._v) @ self._joint.precision

    @cached_property
    def _first(self) -> tuple[Array, Array]:
        """Derivatives of t, (P, n), and of k, (P,)."""
        joint = self._joint
        t = joint.slots_to_parameters(self._v) @ joint.z_first.reshape(
            joint.slots.size, -1
        )
        t[joint.dependence] = self._v_first @ joint.standardized.z
        k = np.zeros(joint.n_params)
        k[joint.dependence] = self._v_first[:, self._response]
        return t, k

    def scores(self) -> Array:
        t, k = self._first
        scores = t * self._by_t + np.outer(k, self._by_k)
        if self._scale_slot != UNUSED:
            scores[self._scale_slot] -= 0.5 / self._variance
        return scores

    def hessian(self, weights: Array) -> Array:
        t, k = self._first
        of_ratio = t + np.outer(k, self._by_t)  # k times the derivative of t / k
        hessian = -(of_ratio * weights) @ of_ratio.T / self._k
        hessian -= np.outer(k, k) * weights.sum() / (2 * self._k**2)
        if self._scale_slot != UNUSED:
            slot = self._scale_slot
            hessian[slot, slot] += weights.sum() / (2 * self._variance**2)
        return hessian + self._second(weights * self._by_t, weights @ self._by_k)

    def _second(self, on_t: Array, on_k: float) -> Array:
        """Second derivatives of t and k, weighted by the term's derivatives by them."""
        joint = self._joint
        v = self._v
        half = np.zeros((joint.n_params + 1, joint.n_params + 1))  # last: unused slots
        moments = joint.z_first @ on_t
        by_variance = moments * (v[:, None] / (-2 * joint.standardized.variance))
        by_variance[:, -1] *= 1.5
        np.add.at(half, (joint.slots, joint.slots[:, -1:]), by_variance)
        mixed = moments[:, :, None] * self._v_first.T[:, None]
        np.add.at(half, (joint.slots[:, :, None], joint.dependence), mixed)

        weight_of_v = joint.standardized.z @ on_t
        weight_of_v[self._response] += on_k
        s = joint.precision @ weight_of_v
        by_dependence = -joint.derivatives_times(s) @ self._v_first.T
        half[np.ix_(joint.dependence, joint.dependence)] += by_dependence
        if joint.rho.second is not None:
            a = joint.pairs.a
            b = joint.pairs.b
            products = (s[a] * v[b] + s[b] * v[a])[:, None, None]
            slots = joint.pair_index[:, :, None], joint.pair_index[:, None]
            np.subtract.at(half, slots, products * joint.rho.second[..., 0] / 2)
        return (half + half.T)[:-1, :-1]
