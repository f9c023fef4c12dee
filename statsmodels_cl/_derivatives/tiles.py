"""A few terms evaluated on a run of units, with their derivatives.

Derivatives are with respect to each term's *local* parameters, the q that it
touches. Shapes below are for m terms and n units.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .. import _compiled
from .._typing import Array
from .chain_rule import Derivatives, at_cases

_CURVATURE_STEP = 3e-3  # in standard errors
_LONGEST_DIRECTION = 100  # in the errors that a term gives each parameter by itself
_WORTH_A_CALL = 1000  # numbers looked up; with fewer, all terms go at once
_FEWEST_FOR_PRODUCTS = 4  # directions; with fewer, matrix products gain nothing


class Tile(ABC):
    value: Array  # (m, n) log-likelihoods, finite even where `share` is zero
    share: Array  # (m, n) how much each unit counts; zero if it lacks a response

    @abstractmethod
    def scores(self) -> Array:
        """First derivatives, (m, q, n)."""

    def gradient(self, weights: Array) -> Array:
        """First derivatives summed over the units, (m, q)."""
        return _total(weights, self.scores())

    def scores_along(self, directions: Array) -> Array:
        """First derivatives along (m, q, p) directions, (m, p, n)."""
        return directions.swapaxes(1, 2) @ self.scores()

    def total_scores_along(self, directions: Array, weights: Array) -> Array:
        """`scores_along`, summed over the terms with (m, n) weights, (p, n)."""
        return _over_terms(weights, self.scores_along(directions))

    def add_scores(
        self, total: Array, place: slice, index: Array, weights: Array, share: Array
    ) -> None:
        """Add the scores into the rows of ``total[:, place]`` that `index` names.

        Each is multiplied by its term's weight and its unit's share.
        """
        scores = self.scores() if (share == 1).all() else self.scores() * share[:, None]
        factors = np.repeat(weights, index.shape[1])
        _add_rows(
            total[:, place], index.ravel(), scores.reshape(index.size, -1), factors
        )

    def wrapped(self, wrap: Callable[["Tile"], "Tile"]) -> "Tile":
        """Apply a change that treats each unit by itself, where that is cheapest."""
        return wrap(self)

    def outer(self, weights: Array) -> Array:
        """The scores' outer products summed over the units, (m, q, q)."""
        scores = self.scores()
        return (scores * weights[:, None]) @ scores.swapaxes(1, 2)

    def outer_along(self, directions: Array) -> Array:
        """Each unit's outer product along (m, q, p) directions, (m, p, p, n)."""
        along = self.scores_along(directions)
        return along[:, :, None] * along[:, None]

    @abstractmethod
    def hessian(self, weights: Array) -> Array:
        """Second derivatives summed over the units, (m, q, q)."""

    @abstractmethod
    def curvature(self, directions: Array) -> Array:
        """Each unit's second derivatives along (m, q, p) directions, (m, p, p, n)."""

    def total_curvature(self, directions: Array, weights: Array) -> Array:
        """`curvature`, summed over the terms with (m, n) weights, (p, p, n)."""
        return _over_terms(weights, self.curvature(directions))

    def curvature_by_unit(self, directions: Array, counts: Array) -> Array:
        """For a tile of one term's cases, sum `curvature` over each unit's `counts`."""
        return _sums_by_unit(self.curvature(directions) * self.share[0], counts)

    def total_outer_along(self, directions: Array, weights: Array) -> Array:
        """`outer_along`, summed likewise."""
        return _over_terms(weights, self.outer_along(directions))


@dataclass(frozen=True)
class Channel:
    """A quantity, such as a mean, through which parameters enter a term."""

    start: int  # its first local slot
    first: Array  # (m or 1, slots, n or 1) derivatives by its slots
    second: Array | None = None  # (m, slots, slots, n or 1), unless all are zero

    @property
    def slots(self) -> slice:
        return slice(self.start, self.start + self.first.shape[1])

    def moves(self, directions: Array) -> Array:
        """Its derivatives along (m, q, p) directions, (m or 1, p, n or 1)."""
        own = directions[:, self.slots]
        if (own == own[0]).all():  # as for coefficients that the terms share
            own = own[:1]
        return own.swapaxes(1, 2) @ self.first

    def curvature(self, directions: Array) -> Array:
        """Its second derivatives along them, (m, p, p, n or 1)."""
        assert self.second is not None
        own = directions[:, self.slots]
        return np.einsum("msa,mstn,mtb->mabn", own, self.second, own, optimize=True)

    def shifted(self, by: int) -> "Channel":
        return Channel(self.start + by, self.first, self.second)

    def at(self, cases: Array) -> "Channel":
        second = None if self.second is None else at_cases(self.second, cases)
        return Channel(self.start, at_cases(self.first, cases), second)


ITSELF = np.ones((1, 1, 1))  # the derivative of a channel that is one parameter


class ChannelTile(Tile):
    """Applies the chain rule to a term's derivatives by a few channels."""

    def __init__(
        self, term: Derivatives, share: Array, channels: Mapping[Any, Channel]
    ) -> None:
        self.value = term.value
        self.share = share
        self._term = term.remembered()
        self._channels = channels
        self._width = max(channel.slots.stop for channel in channels.values())

    def scores(self) -> Array:
        m, n = self.value.shape
        scores = np.zeros((m, self._width, n))
        for name, channel in self._channels.items():
            scores[:, channel.slots] += channel.first * self._term.first[name][:, None]
        return scores

    def gradient(self, weights: Array) -> Array:
        gradient = np.zeros((len(self.value), self._width))
        for name, channel in self._channels.items():
            by_channel = weights * self._term.first[name]
            gradient[:, channel.slots] += _total(by_channel, channel.first)
        return gradient

    def hessian(self, weights: Array) -> Array:
        hessian = np.zeros((len(self.value), self._width, self._width))
        for (a, b), values in self._term.second().items():
            left = self._channels[a]
            right = self._channels[b]
            part = _cross(weights * values, left.first, right.first)
            hessian[:, left.slots, right.slots] += part
            if a != b:
                hessian[:, right.slots, left.slots] += part.swapaxes(1, 2)
        for name, channel in self._channels.items():
            if channel.second is not None:
                m, size, _, n = channel.second.shape
                flat = channel.second.reshape(m, size * size, n)
                part = _total(weights * self._term.first[name], flat)
                hessian[:, channel.slots, channel.slots] += part.reshape(m, size, size)
        return hessian

    def add_scores(
        self, total: Array, place: slice, index: Array, weights: Array, share: Array
    ) -> None:
        weighted = weights[:, None] * share
        for name, channel in self._channels.items():
            own = index[:, channel.slots]
            by_channel = weighted * self._term.first[name]
            if (own == own[0]).all():  # the terms share these parameters
                _add_rows(
                    total[:, place], own[0], _over_terms(by_channel, channel.first)
                )
            else:
                scores = channel.first * by_channel[:, None]
                _add_rows(total[:, place], own.ravel(), scores.reshape(own.size, -1))

    def total_scores_along(self, directions: Array, weights: Array) -> Array:
        total = np.zeros((directions.shape[2], self.value.shape[1]))
        for name, channel in self._channels.items():
            by_channel = weights * self._term.first[name]
            total += _over_terms(by_channel, channel.moves(directions))
        return total

    def _curvature_factors(self, directions: Array) -> list[tuple[Array, Array]]:
        """Return (m or 1, p, n or 1) factors, whose outer products add up to the curvature.

        That leaves out the channels' own second derivatives.
        """
        moves = {name: own.moves(directions) for name, own in self._channels.items()}
        bent: dict[Any, Array] = {}
        for (a, b), values in self._term.second().items():
            for own, other in {a: b, b: a}.items():
                bent[own] = bent.get(own, 0) + moves[other] * values[:, None]
        return [(moves[name], own) for name, own in bent.items()]

    def curvature(self, directions: Array) -> Array:
        m, n = self.value.shape
        p = directions.shape[2]
        curvature = np.zeros((m, p, p, n))
        for left, right in self._curvature_factors(directions):
            curvature += left[:, :, None] * right[:, None]
        for name, channel in self._channels.items():
            if channel.second is not None:
                slope = self._term.first[name][:, None, None]
                curvature += channel.curvature(directions) * slope
        return curvature

    def curvature_by_unit(self, directions: Array, counts: Array) -> Array:
        """Matrix products sum the cases, so that no case has a matrix of its own."""
        p = directions.shape[2]
        if p < _FEWEST_FOR_PRODUCTS:
            return super().curvature_by_unit(directions, counts)
        share = self.share[0]
        factors = self._curvature_factors(directions)
        rights = [right[0] * share for _, right in factors]
        lefts = [left[0] for left, _ in factors]
        left, right = (
            np.stack([np.broadcast_to(own, (p, len(share))).T for own in side], axis=1)
            for side in (lefts, rights)
        )
        total = np.zeros((len(counts), p, p))
        firsts = counts.cumsum() - counts
        for count in np.unique(counts[counts > 0]):
            units = np.flatnonzero(counts == count)
            cases = firsts[units, None] + np.arange(count)
            a, b = (own[cases].reshape(len(units), -1, p) for own in (left, right))
            total[units] = a.swapaxes(1, 2) @ b
        for name, channel in self._channels.items():
            if channel.second is not None:
                own = directions[0, channel.slots]
                by_case = channel.second[0] * (self._term.first[name][0] * share)
                total += own.T @ _sums_by_unit(by_case, counts).transpose(2, 0, 1) @ own
        return total.transpose(1, 2, 0)[None]

    def total_curvature(self, directions: Array, weights: Array) -> Array:
        p = directions.shape[2]
        moves = {name: own.moves(directions) for name, own in self._channels.items()}
        total = np.zeros((p, p, self.value.shape[1]))
        if p >= _FEWEST_FOR_PRODUCTS and any(len(own) > 1 for own in moves.values()):
            shape = len(weights), p, total.shape[2]
            factors = self._curvature_factors(directions)
            left = np.vstack([np.broadcast_to(own, shape) for own, _ in factors])
            right = np.vstack([own * weights[:, None] for _, own in factors])
            by_unit = left.T.copy() @ right.transpose(2, 0, 1).copy()
            total += by_unit.transpose(1, 2, 0)
        else:
            for (a, b), values in self._term.second().items():
                part = _cross_over_terms(weights * values, moves[a], moves[b])
                total += part if a == b else part + part.swapaxes(0, 1)
        for name, channel in self._channels.items():
            if channel.second is not None:
                by_channel = weights * self._term.first[name]
                total += _over_terms(by_channel, channel.curvature(directions))
        return total


class GatheredTile(Tile):
    """Looks each unit up in a tile over the cells of a contingency table."""

    def __init__(self, table: Tile, cell: Array, share: Array) -> None:
        self._table = table
        self._cell = cell
        self.share = share

    @cached_property
    def value(self) -> Array:  # type: ignore[override]
        return self._look_up(self._table.value)

    def wrapped(self, wrap: Callable[[Tile], Tile]) -> Tile:
        return GatheredTile(wrap(self._table), self._cell, self.share)

    def _look_up(self, values: Array) -> Array:
        m, n = self._cell.shape
        by_term = values.reshape(m, -1, values.shape[-1])
        found = np.empty((*by_term.shape[:2], n))
        if by_term.shape[1] * n >= _WORTH_A_CALL:
            for table, cell, out in zip(by_term, self._cell, found):
                table.take(cell, axis=1, out=out, mode="clip")
        else:
            flat = self._cell + values.shape[-1] * np.arange(m)[:, None]
            for j in range(by_term.shape[1]):
                found[:, j] = by_term[:, j].take(flat)
        return found.reshape(*values.shape[:-1], n)

    def scores(self) -> Array:
        return self._look_up(self._table.scores())

    def scores_along(self, directions: Array) -> Array:
        return self._look_up(self._table.scores_along(directions))

    def add_scores(
        self, total: Array, place: slice, index: Array, weights: Array, share: Array
    ) -> None:
        if index.shape[1] * self._cell.shape[1] < _WORTH_A_CALL:
            return super().add_scores(total, place, index, weights, share)
        scores = self._table.scores() * weights[:, None, None]
        if not _compiled.is_worthwhile(total.size, _compiled.LEAST_NUMBERS):
            return _add_by_term(total[:, place], index, scores, self._cell, share)
        from .._compiled import tables

        # One type for each argument, so that the kernel is compiled once.
        index = np.ascontiguousarray(index)
        cell = np.ascontiguousarray(self._cell).view(np.uintp)
        share = np.ascontiguousarray(share, float)
        tables.add_scores(total, place.start, index, scores, cell, share)

    def hessian(self, weights: Array) -> Array:
        n_cells = self._table.value.shape[1]
        return self._table.hessian(count_cells(self._cell, weights, n_cells))

    def curvature(self, directions: Array) -> Array:
        return self._look_up(self._table.curvature(directions))


def _add_by_term(
    total: Array, index: Array, tables: Array, cell: Array, share: Array
) -> None:
    """Look up one term at a time, so that its scores stay in cache until they are added."""
    found = np.empty((index.shape[1], cell.shape[1]))
    # Slots that are consecutive parameters in every term, as thresholds are, go together.
    follows = ((np.diff(index) == 1) & (index[:, :-1] >= 0)).all(axis=0)
    edges = [0, *np.flatnonzero(~follows) + 1, index.shape[1]]
    runs = [(int(first), found[first:end]) for first, end in pairwise(edges)]
    are_whole = (share == 1).all()
    for term, rows in enumerate(index.tolist()):
        tables[term].take(cell[term], axis=1, out=found, mode="clip")
        if not are_whole:
            found *= share[term]
        for slot, scores in runs:
            if rows[slot] >= 0:
                own = total[rows[slot] : rows[slot] + len(scores)]
                own += scores


class SummedTile(Tile):
    """Sums a tile of cases, such as pairs of rows, into the units that they belong to.

    The first ``counts[0]`` cases are the first unit's, and so on. Each is multiplied by
    its share. Outer products are those of the cases, as each is a likelihood of its own.
    """

    def __init__(self, cases: Tile, counts: Array) -> None:
        self._cases = cases
        self._counts = counts
        self.share = counts[None] > 0
        self.value = self._by_unit(cases.value)

    def _by_unit(self, values: Array) -> Array:
        return _sums_by_unit(values * self._cases.share[0], self._counts)

    def _by_case(self, weights: Array) -> Array:
        return np.repeat(weights, self._counts, axis=1) * self._cases.share

    def scores(self) -> Array:
        return self._by_unit(self._cases.scores())

    def gradient(self, weights: Array) -> Array:
        return self._cases.gradient(self._by_case(weights))

    def outer(self, weights: Array) -> Array:
        return self._cases.outer(self._by_case(weights))

    def outer_along(self, directions: Array) -> Array:
        return self._by_unit(self._cases.outer_along(directions))

    def hessian(self, weights: Array) -> Array:
        return self._cases.hessian(self._by_case(weights))

    def curvature(self, directions: Array) -> Array:
        return self._cases.curvature_by_unit(directions, self._counts)


def _sums_by_unit(values: Array, counts: Array) -> Array:
    """Sum the last axis over each unit's `counts` cases."""
    firsts = (counts.cumsum() - counts)[counts > 0]
    totals = np.zeros((*values.shape[:-1], len(counts)))
    totals[..., counts > 0] = np.add.reduceat(values, firsts, axis=-1)
    return totals


def tile_of_zeros(n_units: int, width: int) -> Tile:
    """For units in which a term has no case."""
    zeros = np.zeros((1, n_units))
    channels = {"none": Channel(0, np.zeros((1, width, 1)))}
    return ChannelTile(Derivatives(zeros, {"none": zeros}, dict), zeros, channels)


def count_cells(cell: Array, weights: Array, n_cells: int) -> Array:
    """Total the weights by cell, for each row of `cell`."""
    flat = (cell + n_cells * np.arange(len(cell))[:, None]).ravel()
    return np.bincount(flat, weights.ravel(), len(cell) * n_cells).reshape(-1, n_cells)


def differenced_curvature(
    scores_at: Callable[[Array], Array], theta: Array, directions: Array
) -> Array:
    """Difference (m, q, n) scores along directions about a standard error long.

    For a term of tiny weight a direction is far longer than that. The step is then
    shortened, or it would leave the parameter space.
    """
    inverse_errors = np.linalg.norm(scores_at(theta), axis=2)
    lengths = np.einsum("mq,mqp->mp", inverse_errors, np.abs(directions))
    steps = _CURVATURE_STEP / (lengths / _LONGEST_DIRECTION).clip(1)
    changes = [
        scores_at(theta + move) - scores_at(theta - move)
        for move in np.moveaxis(directions * steps[:, None], 2, 0)
    ]
    curvature = np.einsum("mqa,bmqn->mabn", directions, np.array(changes))
    curvature /= 2 * steps[:, None, :, None]
    return (curvature + curvature.swapaxes(1, 2)) / 2


def _add_rows(
    total: Array, index: Array, values: Array, factors: Array | None = None
) -> None:
    """Add each row of `values`, times its factor, to the row of `total` that it names."""
    if factors is not None or (np.diff(index) <= 0).any():
        used, row = np.unique(index, return_inverse=True)
        factors = np.ones(len(index)) if factors is None else factors
        entries = factors, row, np.arange(len(index) + 1)
        values = sparse.csc_array(entries, shape=(len(used), len(index))) @ values
        index = used
    first = np.searchsorted(index, 0)  # an unused slot names no row
    total[index[first:]] += values[first:]


def _total(weights: Array, values: Array) -> Array:
    """Return the weighted sum over the units, (m, k)."""
    if values.shape[2] == 1:
        return values[:, :, 0] * weights.sum(axis=1)[:, None]
    if len(values) == 1:
        return weights @ values[0].T
    return np.einsum("mn,mkn->mk", weights, values)


def _cross(weights: Array, left: Array, right: Array) -> Array:
    """Return the weighted sum over the units of the outer products of `left` and `right`."""
    if right.shape[2] == 1:
        return _total(weights, left)[:, :, None] * right.swapaxes(1, 2)
    if left.shape[2] == 1:
        return left * _total(weights, right)[:, None, :]
    if len(left) == len(right) == 1 and len(weights) > right.shape[1]:
        products = (left[0, :, None] * right).reshape(-1, left.shape[2])
        return (weights @ products.T).reshape(
            len(weights), left.shape[1], right.shape[1]
        )
    return (left * weights[:, None]) @ right.swapaxes(1, 2)


def _over_terms(weights: Array, values: Array) -> Array:
    """Return the weighted sum over the terms of (m or 1, ..., n or 1) values."""
    if len(values) == 1:
        return values[0] * weights.sum(axis=0)
    if values.shape[-1] == 1:
        return np.tensordot(values[..., 0], weights, (0, 0))
    return np.einsum("mn,m...n->...n", weights, values)


def _cross_over_terms(weights: Array, left: Array, right: Array) -> Array:
    """Return the weighted sum over the terms of the outer products of `left` and `right`."""
    if len(left) == 1:
        return left[0, :, None] * _over_terms(weights, right)
    if len(right) == 1:
        return _over_terms(weights, left)[:, None] * right[0]
    return _over_terms(weights, left[:, :, None] * right[:, None])


class DenseTile(Tile):
    """The cases of one term, each with its own (n, q) scores and (n, q, q) Hessian."""

    def __init__(
        self, value: Array, share: Array, scores: Array, hessians: Callable[[], Array]
    ) -> None:
        self.value = value[None]
        self.share = share[None]
        self._scores = scores
        self._hessians = hessians

    def scores(self) -> Array:
        return self._scores.T[None]

    def hessian(self, weights: Array) -> Array:
        return np.tensordot(weights, self._hessians(), 1)

    def curvature(self, directions: Array) -> Array:
        (own,) = directions
        return (own.T @ self._hessians() @ own).transpose(1, 2, 0)[None]
