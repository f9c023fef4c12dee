"""The block of one term of a joint model: all that a group has of one, two or more outcomes.

The normal outcomes are integrated exactly. They leave the effects of the other outcomes a
normal distribution in each group, over which those are integrated by quadrature.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ..._data.runs import ranges
from ..._derivatives.polynomials import Polynomials
from ..._derivatives.tiles import DenseTile, Tile
from ..._gaussian.cholesky import MatrixDerivatives, cholesky
from ..._gaussian.given_normals import GivenNormals
from ..._gaussian.quadrature import Integrals, Rule
from ..._margins.base import Margin
from ..._margins.normal import NormalMargin
from ..._numerics import NEGLIGIBLE_SHARE
from ..._typing import Array, Rows
from ..base import Block
from .blocks import chained, quadrature_rule
from .integrands import GivenEffects, Level, Outcome, Sets, outcome_integrals
from .small_sets import JITTER

# A term with more variables counts as several cases, so that its tiles stay small.
_FEW_VARIABLES = 16
# The nodes of three or four effects are counted in thousands. So their rules are coarser, and
# give the most to the first effects, which matter most.
FEW_EFFECTS = 2
_TOLERANCES = {False: 1e-2, True: np.inf}  # by whether the rule `is_rough`
_NODES_PER_REACH = {False: 5.0, True: 1.5}
_MOST_NODES = 40, 28, 14, 10
_LEAST_NODES = 3
_TIE_BREAK = 1.1  # so that rounding does not order equal variances


@dataclass(frozen=True, eq=False)
class SeenRows:
    """One outcome's margin, with the rows in which it was seen."""

    margin: Margin
    effects: Array  # its own, among all
    z: Array  # the effects' columns, made orthonormal

    @property
    def is_normal(self) -> bool:
        return isinstance(self.margin, NormalMargin)

    @cached_property
    def _rows(self) -> Array:
        panel = self.margin.panel
        rows = panel.row_groups.rows_of(slice(None))
        return rows[panel.observed[0, rows]]

    @cached_property
    def sizes(self) -> Array:
        panel = self.margin.panel
        return np.bincount(panel.row_groups.group[self._rows], minlength=panel.n_units)

    def in_groups(self, groups: Array) -> tuple[Array, Array]:
        """Return the rows, group after group, and the place of each one's group."""
        sizes = self.sizes[groups]
        rows = self._rows[ranges((self.sizes.cumsum() - self.sizes)[groups], sizes)]
        return rows, np.repeat(np.arange(len(groups)), sizes)

    def shifted(
        self, theta: Array, groups: Array, own: Array, means: Array | None, roots: Array
    ) -> Outcome:
        """Its effects are the `own` ones of a normal with each group's mean and root."""
        rows, group = self.in_groups(groups)
        if not len(rows):  # then any row serves as padding
            rows, group = self._rows[:1], np.zeros(1, int)
        z = np.zeros((len(rows), roots.shape[1]))
        z[:, own] = self.z[:, rows].T
        entry_rows, entry_columns = np.tril_indices(roots.shape[1])
        loadings = np.einsum("ra,rab->rb", z[:, own], roots[:, own][group])
        sets = Sets.of(np.arange(len(rows)), self.sizes[groups])
        if means is not None:
            sets = Sets(sets.members, sets.sizes, (z * means[group]).sum(axis=1), z)
        given = GivenEffects(self.margin, theta[None], rows)
        return given, sets, Level(z, loadings, entry_rows, entry_columns)


class _NormalProducts:
    """A = [Z, -r]' [Z, -r] / variance for one normal outcome, by the entries of its triangle."""

    def __init__(self, outcome: SeenRows, theta: Array, groups: Array) -> None:
        margin = outcome.margin
        panel = margin.panel
        rows, group = outcome.in_groups(groups)
        k = len(panel.columns)
        self._variance = margin.noise(theta)
        self._counts = outcome.sizes[groups]
        self._width = len(theta)
        excess = (
            panel.linear_predictor(theta[None, :k], slice(None), rows)
            - panel.y[:, rows]
        )
        columns = np.vstack([outcome.z[:, rows], excess, panel.x[0][:, rows]]).T
        entries = np.full(len(rows), 1 / self._variance), (group, np.arange(len(rows)))
        by_group = sparse.csr_array(entries, (len(groups), len(rows)))
        size = columns.shape[1]
        products = (columns[:, :, None] * columns[:, None]).reshape(len(rows), size**2)
        sums = (by_group @ products).reshape(-1, size, size)
        q = len(outcome.effects)
        self.rows, self.columns = np.tril_indices(q + 1)
        self.values = sums[:, self.rows, self.columns]
        self._gram = sums[:, q + 1 :, q + 1 :]
        self.first = np.zeros((*self.values.shape, len(theta)))
        self.first[:, self.rows == q, :k] = sums[:, : q + 1, q + 1 :]
        self.first[:, -1, :k] *= 2
        self.first[..., k:] = -self.values[..., None] / self._variance

    def complete(self, found: Integrals, slots: slice) -> None:
        """Add what the chain rule leaves: the bends of A, and -n log(2 pi variance) / 2."""
        v = self._variance
        k = self._gram.shape[1]
        first, second = found.first[:, slots], found.second[:, slots, slots]
        found.value[:] -= self._counts * np.log(2 * np.pi * v) / 2
        second[:, :k, :k] -= self._gram
        if self._width > k:
            second[:, k] -= first / v
            second[:, :, k] -= first / v
            first[:, k] -= self._counts / (2 * v)
            second[:, k, k] += self._counts / (2 * v**2)


class OutcomeBlock(Block):
    """Its variables are the margins' parameters, and then the entries of the covariance."""

    def __init__(
        self,
        term: int,
        outcomes: list[SeenRows],
        covariance_among: Callable[[Array], tuple[Polynomials, Array]],
        is_rough: bool,
    ) -> None:
        self.terms = np.array([term])
        self._outcomes = outcomes
        self._panel = outcomes[0].margin.panel
        self._is_rough = is_rough
        self._effects = np.concatenate([own.effects for own in outcomes])
        self._covariance, of_kernel = covariance_among(self._effects)
        self._ends = np.cumsum([0, *(own.margin.index.shape[1] for own in outcomes)])
        self.index = np.hstack([*(own.margin.index for own in outcomes), [of_kernel]])
        # The passes at an estimate share one quadrature.
        self._remembers = not (is_rough or all(own.is_normal for own in outcomes))
        self._latest: tuple[bytes, dict[bytes, Integrals]] = b"", {}

    @cached_property
    def cases_by_unit(self) -> Array:  # type: ignore[override]
        n_variables = self._ends[-1] + self._covariance.size
        counts = np.sum([own.sizes for own in self._outcomes], axis=0)
        return np.maximum(counts, _FEW_VARIABLES * (n_variables // _FEW_VARIABLES) ** 2)

    def rows_in(self, which: Array) -> Array:
        return np.any([own.margin.panel.observed[0] for own in self._outcomes], axis=0)

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        panel = self._panel
        groups = np.arange(panel.n_units)[rows]
        of_margins, of_kernel = np.split(theta[0], self._ends[-1:])
        entries, first, second = self._covariance.at(of_kernel)
        latest = self._latest
        if latest[0] != theta.tobytes():
            latest = self._latest = theta.tobytes(), {}
        found = latest[1].get(groups.tobytes()) or self._integrals(
            of_margins, entries, groups
        )
        if self._remembers:
            latest[1][groups.tobytes()] = found
        share = 1.0 * np.any([own.sizes[groups] for own in self._outcomes], axis=0)
        if panel.sample_weights is not None:
            share *= panel.sample_weights[0, panel.row_groups.starts[groups]]
        return _ChainedTile(found, share, first, second)

    def _each(self, is_normal: bool) -> Iterator[tuple[SeenRows, slice, Array]]:
        """The normal or the other outcomes, each with its slots and its effects in the term."""
        for own, start, end in zip(self._outcomes, self._ends, self._ends[1:]):
            if own.is_normal == is_normal:
                yield own, slice(start, end), self._effects.searchsorted(own.effects)

    def _integrals(self, theta: Array, entries: Array, groups: Array) -> Integrals:
        size = len(self._effects)
        width = len(theta) + len(entries)
        triangle = np.array(np.tril_indices(size))
        covariance = np.zeros((size, size))
        covariance[tuple(triangle)] = covariance[tuple(triangle[::-1])] = entries
        if not is_semidefinite(covariance):
            unknown = np.full((len(groups), width, width), np.nan)
            return Integrals(unknown[:, 0, 0], unknown[:, 0], unknown)
        products = np.zeros((len(groups), size + 1, size + 1))
        # The entries of the matrix B that the variables move, and their derivatives.
        places = [triangle]
        moves = [np.tile(-np.eye(width)[len(theta) :], (len(groups), 1, 1))]
        normals = []
        for outcome, slots, effects in self._each(is_normal=True):
            own = _NormalProducts(outcome, theta[slots], groups)
            a, b = np.append(effects, size)[[own.rows, own.columns]]
            products[:, a, b] += own.values
            products[:, b, a] = products[:, a, b]
            places.append(size + 1 + np.array([a, b]))
            moves.append(np.zeros((*own.values.shape, width)))
            moves[-1][..., slots] = own.first
            normals.append((own, slots))
        given = GivenNormals(covariance, products, np.hstack(places))
        found = self._with_others(
            theta, groups, covariance, given, np.concatenate(moves, axis=1)
        )
        for own, slots in normals:
            own.complete(found, slots)
        return found

    def _with_others(
        self,
        theta: Array,
        groups: Array,
        covariance: Array,
        given: GivenNormals,
        moves: Array,
    ) -> Integrals:
        """Add the integral of the other outcomes, and apply the chain rule."""
        others = list(self._each(is_normal=False))
        effects = np.concatenate([np.empty(0, int), *(own for _, _, own in others)])
        order = _by_pivots(covariance[np.ix_(effects, effects)], self._noise(theta))
        effects = effects[order]
        has_means = len(others) < len(self._outcomes)
        of_means = given.of_means(effects if has_means else effects[:0])
        places = np.hstack([of_means, given.of_covariances(effects)])
        found = Integrals.empty(len(groups), 0)
        found.value[:] = 0
        if others:
            moments = given.inverse[:, places[0], places[1]]
            found = self._of_others(
                theta, groups, order, *np.hsplit(moments, [of_means.shape[1]])
            )
        slots = np.concatenate(
            [np.empty(0, int), *(np.r_[own] for _, own, _ in others)]
        )
        first, second = given.derivatives(places, found.first[:, len(slots) :])
        first = (first[:, None] @ moves)[:, 0]
        second = moves.swapaxes(1, 2) @ second @ moves
        if others:
            own = np.tile(np.eye(moves.shape[2])[slots], (len(groups), 1, 1))
            jacobian = np.concatenate([own, given.slopes(places) @ moves], axis=1)
            first[:, slots] += found.first[:, : len(slots)]
            second += jacobian.swapaxes(1, 2) @ found.second @ jacobian
        return Integrals(given.value + found.value, first, second)

    def _noise(self, theta: Array) -> Array:
        """A row's own variance, for each effect that takes quadrature."""
        variances = [
            own.margin.noise(theta[slots])
            for own, slots, _ in self._each(is_normal=False)
        ]
        return np.repeat(variances, len(self._outcomes[0].effects))

    def _of_others(
        self, theta: Array, groups: Array, order: Array, means: Array, entries: Array
    ) -> Integrals:
        """By their margins' parameters, and then by their effects' means and covariances."""
        others = list(self._each(is_normal=False))
        root = _root(entries, JITTER * self._noise(theta)[order])
        roots = root.value.transpose(2, 0, 1)
        outcomes = [
            own.shifted(
                theta[slots], groups, effects, means if means.size else None, roots
            )
            for (own, slots, _), effects in zip(
                others, np.split(order.argsort(), len(others))
            )
        ]
        found = outcome_integrals(outcomes, _rule(len(order), self._is_rough))
        triangle = np.tril_indices(len(root.value))
        first, second = (
            np.moveaxis(own[triangle], -1, 0) for own in (root.first, root.second)
        )
        scores, hessians = chained(found.first, lambda: found.second, first, second)
        return Integrals(found.value, scores, hessians())


def _rule(n_effects: int, is_rough: bool) -> Rule:
    if n_effects <= FEW_EFFECTS:
        return replace(quadrature_rule(n_effects, is_rough), is_smooth=True)
    most = _MOST_NODES[:n_effects]
    return Rule(
        _TOLERANCES[is_rough],
        _LEAST_NODES,
        most,
        _NODES_PER_REACH[is_rough],
        is_smooth=True,
    )


def _by_pivots(covariance: Array, noise: Array) -> Array:
    """Order the effects so that those come last which the others all but determine."""
    if not noise.size:
        return np.empty(0, int)
    noise = noise * _TIE_BREAK ** np.arange(len(noise))
    in_noise = covariance / np.sqrt(np.outer(noise, noise))
    return linalg.lapack.dpstrf(in_noise + JITTER * np.eye(len(noise)))[1] - 1


def is_semidefinite(covariance: Array) -> bool:
    sds = np.sqrt(covariance.diagonal().clip(np.finfo(float).tiny))
    correlation = covariance / np.outer(sds, sds)
    return bool(
        np.isfinite(sds).all()
        and np.linalg.eigvalsh(correlation)[0] > -NEGLIGIBLE_SHARE
    )


def _root(entries: Array, jitter: Array) -> MatrixDerivatives:
    """Cholesky's factor of each group's matrix, by the (groups, entries) of its triangle."""
    count, n_entries = entries.shape
    rows, columns = np.tril_indices(len(jitter))
    first = np.zeros((len(jitter), len(jitter), n_entries, count))
    first[rows, columns, np.arange(n_entries)] = 1
    value = np.einsum("abeg,ge->abg", first, entries) + np.diag(jitter)[..., None]
    second = np.zeros((*first.shape[:3], n_entries, count))
    return cholesky(MatrixDerivatives(value, first, second))


class _ChainedTile(Tile):
    """Turns the last variables into parameters, which may be many, only after summing."""

    def __init__(
        self, found: Integrals, share: Array, first: Array, second: Array
    ) -> None:
        self._inner = DenseTile(found.value, share, found.first, lambda: found.second)
        self.value = self._inner.value
        self.share = self._inner.share
        self._width = found.first.shape[1] - len(first)
        self._jacobian = linalg.block_diag(np.eye(self._width), first)
        self._second = second

    def scores(self) -> Array:
        return self._jacobian.T @ self._inner.scores()

    def gradient(self, weights: Array) -> Array:
        return self._inner.gradient(weights) @ self._jacobian

    def hessian(self, weights: Array) -> Array:
        own = slice(self._width, None)
        hessian = self._jacobian.T @ self._inner.hessian(weights) @ self._jacobian
        hessian[:, own, own] += np.tensordot(
            self._inner.gradient(weights)[:, own], self._second, 1
        )
        return hessian

    def curvature(self, directions: Array) -> Array:
        own = directions[0, self._width :]
        by_entry = self._inner.scores()[0, self._width :]
        bends = np.tensordot(own.T @ self._second @ own, by_entry, (0, 0))
        return self._inner.curvature(self._jacobian @ directions) + bends
