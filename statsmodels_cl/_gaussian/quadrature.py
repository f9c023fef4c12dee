"""Adaptive Gauss-Hermite quadrature of many small integrals over standard normals u.

Each rule is centred at its integrand's mode, and laid along the axes of its curvature.
Nodes are added on an axis until Stein's identities hold there: under exact integration the
log-posterior's slope G has mean zero, and G times the coordinate has mean -1.

The derivatives of log E f(u) are Louis's (1982): the posterior mean of the score, and that of
the Hessian plus the score's posterior covariance. With large counts those two nearly cancel,
which would magnify the rule's error. So G is a control variate: its mean is known to be zero,
and its variance to be the mean curvature.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Self

import numpy as np
from scipy import special

from .._parallel import threaded
from .._typing import Array

_NODES = np.array([3, 5, 7, 10, 14, 20, 28, 40, 56, 80, 112, 160])  # on one axis
_AT_ONCE = 2**16  # rows times nodes; these stay in cache
_WORTH_THREADS = 8 * _AT_ONCE
# Newton's decrements. A rule needs no centre more exact than its own tolerance.
_AT_THE_MODE = 1e-6
_NEAR_THE_MODE = 1e-2
_MOST_STEPS = 200
_HARDLY = 0.1  # of a normal's variance; if the rows explain less, it hardly matters
_MOST_CURVATURE = 1e14  # beside more, rounding loses the curvature of the normals


@dataclass(frozen=True)
class Integrals:
    """The logarithms of g integrals, with their derivatives by P variables."""

    value: Array  # (g,)
    first: Array  # (g, P)
    second: Array  # (g, P, P)

    @classmethod
    def empty(cls, count: int, width: int) -> Self:
        return cls(
            np.empty(count), np.empty((count, width)), np.empty((count, width, width))
        )

    def put(self, places: Array, found: "Integrals") -> None:
        self.value[places] = found.value
        self.first[places] = found.first
        self.second[places] = found.second

    def by(self, variables: Array) -> "Integrals":
        second = self.second[:, variables[:, None], variables]
        return Integrals(self.value, self.first[:, variables], second)


@dataclass(frozen=True)
class Nodes:
    """K nodes for each of g integrals: (1, u) is an integral's map of the points (1, w)."""

    maps: Array  # (g, 1 + q, 1 + q)
    points: Array  # (1 + q, K); the last axis runs fastest

    @classmethod
    def around(cls, centres: Array, axes: Array | float, points: Array) -> Self:
        maps = np.zeros((len(centres), len(points), len(points)))
        maps[:, 0, 0] = 1
        maps[:, 1:, 0] = centres
        maps[:, 1:, 1:] = axes
        return cls(maps, points)

    @cached_property
    def u(self) -> Array:
        """(g, q, K)."""
        g, size, _ = self.maps.shape
        return (self.maps[:, 1:].reshape(-1, size) @ self.points).reshape(
            g, size - 1, -1
        )

    @cached_property
    def _products(self) -> Array:
        return (self.points[:, None] * self.points).reshape(len(self.points) ** 2, -1)

    def run_length(self, factors: Array) -> int:
        """How many nodes in a row have one value, as the last axes have no `factors`."""
        n_used = 1 + np.flatnonzero(factors.any(axis=(0, 1))).max(initial=0)
        if n_used == len(self.points):
            return 1
        return int((self.points[:n_used] == self.points[:n_used, :1]).all(axis=0).sum())

    def moments(self, values: Array, weights: Array) -> Array:
        """Sum weighted values times the outer products of (1, u): (g, m, 1 + q, 1 + q).

        The weights are (g, K). The (g, m, runs) values are each that of a run of nodes.
        """
        g, m, k = values.shape
        size = len(self.points)
        products = self._products
        if k == weights.shape[1]:
            of_points = (
                (values * weights[:, None]).reshape(-1, k) @ products.T
            ).reshape(g, m, -1)
        else:
            by_run = weights.reshape(g, k, -1).swapaxes(0, 1) @ products.T.reshape(
                k, -1, size**2
            )
            of_points = values @ by_run.swapaxes(0, 1)
        both = np.einsum("gac,gbd->gcdab", self.maps, self.maps).reshape(g, size**2, -1)
        return (of_points @ both).reshape(g, m, size, size)


@dataclass(frozen=True)
class AtNodes:
    """log f at the nodes. The last q variables are u itself."""

    value: Array  # (g, K)
    scores: Array  # (g, P + q, K)
    mean_hessian: Callable[[Array], Array]  # under (g, K) weights: (g, P + q, P + q)


class Integrand(ABC):
    """Of g integrals. Their variable u moves some rows' linear predictors."""

    is_log_concave: bool  # in u
    n_variables: int  # P
    n_effects: int  # q
    # For a smooth rule: which of 1, u_1, ..., u_q multiplies each variable.
    factor: Array
    sizes: Array  # (g,) the rows of each

    @abstractmethod
    def take(self, integrals: Array) -> "Integrand": ...

    @abstractmethod
    def bare(self) -> "Integrand":
        """The same, with no variable but u."""

    @abstractmethod
    def at(self, nodes: Nodes) -> AtNodes: ...

    @abstractmethod
    def reach(self, axes: Array) -> Array:
        """How far each of the (g, q, q) columns moves a row, at most, in the row's noise."""


@dataclass(frozen=True)
class Rule:
    """How finely to integrate."""

    tolerance: float  # of Stein's identities
    least_nodes: int  # on one axis
    most_nodes: int | tuple[int, ...]  # on any axis, or on each
    nodes_per_reach: float  # for a first guess, as a wider posterior is less normal
    # Then the derivatives stay smooth in the variance of a last normal that hardly matters. For
    # that the axes are triangular, and the control variate fades for that normal's loadings.
    is_smooth: bool = False


def integrate(integrand: Integrand, rule: Rule) -> Integrals:
    """Return log E f(u). It is NaN where f has no value."""
    modes, axes = posterior_modes(integrand.bare(), min(rule.tolerance, _NEAR_THE_MODE))
    if rule.is_smooth:
        axes = np.linalg.qr(axes.swapaxes(1, 2))[1].swapaxes(1, 2)
    top = np.searchsorted(_NODES, rule.most_nodes, "right") - 1
    guess = _NODES[0] + rule.nodes_per_reach * integrand.reach(axes)
    guess = np.fmax(guess.round(), rule.least_nodes)
    rungs = np.searchsorted(_NODES, guess).clip(max=top)

    def apply(own: Array) -> tuple[Integrals, Array]:
        counts = tuple(_NODES[rungs[own[0]]].tolist())
        return _apply(
            integrand.take(own), modes[own], axes[own], counts, rule.is_smooth
        )

    found = Integrals.empty(len(modes), integrand.n_variables)
    errors = np.empty(modes.shape)
    pending = np.arange(len(modes))
    while pending.size:
        work = integrand.sizes * _NODES[rungs].prod(axis=1)
        parts = _in_parts(pending, rungs, work)
        for own, outcome in zip(
            parts, threaded(apply, parts, work[pending].sum() > _WORTH_THREADS)
        ):
            found.put(own, outcome[0])
            errors[own] = outcome[1]
        needs_more = (errors > rule.tolerance) & (rungs < top)
        rungs += needs_more
        pending = np.flatnonzero(needs_more.any(axis=1))
    return found


def _in_parts(integrals: Array, rungs: Array, work: Array) -> list[Array]:
    """Split some integrals into parts that have one rule, and fit in the cache."""
    kinds = rungs[integrals] @ len(_NODES) ** np.arange(rungs.shape[1])
    parts = []
    for kind in np.unique(kinds):
        alike = integrals[kinds == kind]
        parts += np.split(
            alike, np.flatnonzero(np.diff(work[alike].cumsum() // _AT_ONCE)) + 1
        )
    return parts


def posterior_modes(
    integrand: Integrand, enough: float = _AT_THE_MODE
) -> tuple[Array, Array]:
    """Return the posterior modes, and the principal axes in posterior standard deviations."""
    count, q = len(integrand.sizes), integrand.n_effects
    modes, steps = np.zeros((2, count, q))
    curvature = np.tile(np.eye(q), (count, 1, 1))
    highest = np.full(count, -np.inf)
    moving = np.arange(count)
    for _ in range(_MOST_STEPS):
        trial = modes[moving] + steps[moving]
        found = integrand.take(moving).at(Nodes.around(trial, 0, np.eye(1 + q, 1)))
        value = found.value[:, 0] - (trial**2).sum(axis=1) / 2
        bend = np.eye(q) - found.mean_hessian(np.ones((len(moving), 1)))
        rose = (value > highest[moving]) & (bend < _MOST_CURVATURE).all(axis=(1, 2))
        if not integrand.is_log_concave:  # then Newton's step could lead downhill
            least = np.linalg.eigvalsh(bend[rose])[:, 0]
            bend[rose] += (1 - least).clip(0)[:, None, None] * np.eye(q)
        steps[moving[~rose]] /= 2
        own = moving[rose]
        highest[own], modes[own], curvature[own] = value[rose], trial[rose], bend[rose]
        slope = (found.scores[..., 0] - trial)[rose]
        steps[own] = np.linalg.solve(bend[rose], slope[..., None])[..., 0]
        left = steps[moving]
        decrement = np.einsum("ga,gab,gb->g", left, curvature[moving], left)
        moving = moving[decrement > enough]
        if not moving.size:
            break
    values, vectors = np.linalg.eigh(curvature)
    return modes + steps, vectors / np.sqrt(values.clip(1))[:, None]


@cache
def _product_rule(counts: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the (1 + q, K) points, and the logarithms of their weights over the normal's."""
    nodes, weights = zip(*map(special.roots_hermitenorm, counts))
    points = np.reshape(np.meshgrid(*nodes, indexing="ij"), (len(counts), -1))
    logs = reduce(np.add.outer, [np.log(own / own.sum()) for own in weights]).ravel()
    return np.vstack([np.ones(len(logs)), points]), logs + (points**2).sum(axis=0) / 2


def _apply(
    integrand: Integrand,
    modes: Array,
    axes: Array,
    counts: tuple[int, ...],
    is_smooth: bool,
) -> tuple[Integrals, Array]:
    """Return the integrals, and how far Stein's identities are off on each axis."""
    points, log_weights = _product_rule(counts)
    nodes = Nodes.around(modes, axes, points)
    found = integrand.at(nodes)
    logs = found.value + log_weights - np.einsum("gqk,gqk->gk", nodes.u, nodes.u) / 2
    highest = logs.max(axis=1)
    weights = np.exp(logs - highest[:, None])
    total = weights.sum(axis=1)
    weights /= total[:, None]
    value = highest + np.log(total * np.abs(np.linalg.det(axes)))
    p = integrand.n_variables
    # The slope G is taken along the axes, where its variance is about one.
    slopes = axes.swapaxes(1, 2) @ (found.scores[:, p:] - nodes.u)
    scores = np.concatenate([found.scores[:, :p], slopes], axis=1)
    means = scores @ weights[..., None]
    scores -= means
    covariance = (scores * weights[:, None]) @ scores.swapaxes(1, 2)
    hessian = found.mean_hessian(weights)
    curvature = axes.swapaxes(1, 2) @ (np.eye(len(counts)) - hessian[:, p:, p:]) @ axes
    on_slopes = covariance[:, :p, p:]
    correction = on_slopes @ means[:, p:]
    if is_smooth:
        explained = np.c_[np.ones(len(axes)), 1 - (axes**2).sum(axis=2)]
        correction *= (explained / _HARDLY).clip(max=1)[:, integrand.factor[:p], None]
    first = means[:, :p] - correction
    second = hessian[:, :p, :p] + covariance[:, :p, :p]
    second += on_slopes @ (curvature - covariance[:, p:, p:]) @ on_slopes.swapaxes(1, 2)
    by_coordinate = np.einsum("gak,ak->ga", slopes * weights[:, None], points[1:])
    errors = np.abs(means[:, p:, 0]) + np.abs(by_coordinate + 1)
    return Integrals(value, first[..., 0], second), errors
