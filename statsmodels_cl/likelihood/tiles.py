"""A few terms evaluated on a run of units, with their derivatives.

Derivatives are with respect to each term's *local* parameters, the q that it
touches. Shapes below are for m terms and n units.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from .._typing import Array

Seconds = Mapping[tuple[Hashable, Hashable], Array]


class Tile(ABC):
    value: Array  # (m, n) log-likelihoods, finite even where `share` is zero
    share: Array  # (m, n) how much each unit counts; zero if it lacks a response

    @abstractmethod
    def scores(self) -> Array:
        """First derivatives, (m, q, n)."""

    def gradient(self, weights: Array) -> Array:
        """First derivatives summed over the units, (m, q)."""
        return _total(weights, self.scores())

    @abstractmethod
    def hessian(self, weights: Array) -> Array:
        """Second derivatives summed over the units, (m, q, q)."""

    @abstractmethod
    def curvature(self, directions: Array) -> Array:
        """Each unit's second derivatives along (m, q, p) directions, (m, p, p, n)."""


@dataclass(frozen=True)
class Channel:
    """A quantity, such as a mean, through which parameters enter a term."""

    start: int  # its first local slot
    slope: Array  # (m or 1, slots, n or 1) derivatives by its slots
    bend: Array | None = None  # (m, slots, slots) second derivatives, if any

    @property
    def slots(self) -> slice:
        return slice(self.start, self.start + self.slope.shape[1])


ONE = np.ones((1, 1, 1))


@dataclass(frozen=True)
class ChannelTile(Tile):
    """Applies the chain rule to derivatives by a few channels.

    `second` is called only when needed and lists each pair of channels once.
    Derivatives by a name that is not in `channels` are passed over.
    """

    value: Array
    share: Array
    channels: Mapping[Hashable, Channel]
    first: Mapping[Hashable, Array]
    second: Callable[[], Seconds]

    @property
    def _width(self) -> int:
        return max(channel.slots.stop for channel in self.channels.values())

    def _pairs(self) -> list[tuple[Hashable, Hashable, Array]]:
        return [
            (a, b, values)
            for (a, b), values in self.second().items()
            if a in self.channels and b in self.channels
        ]

    def scores(self) -> Array:
        m, n = self.value.shape
        scores = np.zeros((m, self._width, n))
        for name, channel in self.channels.items():
            scores[:, channel.slots] += channel.slope * self.first[name][:, None]
        return scores

    def gradient(self, weights: Array) -> Array:
        gradient = np.zeros((len(self.value), self._width))
        for name, channel in self.channels.items():
            gradient[:, channel.slots] += _total(
                weights * self.first[name], channel.slope
            )
        return gradient

    def hessian(self, weights: Array) -> Array:
        hessian = np.zeros((len(self.value), self._width, self._width))
        for a, b, values in self._pairs():
            left, right = self.channels[a], self.channels[b]
            block = _cross(weights * values, left.slope, right.slope)
            hessian[:, left.slots, right.slots] += block
            if a != b:
                hessian[:, right.slots, left.slots] += block.swapaxes(1, 2)
        for name, channel in self.channels.items():
            if channel.bend is not None:
                total = (weights * self.first[name]).sum(axis=1)[:, None, None]
                hessian[:, channel.slots, channel.slots] += total * channel.bend
        return hessian

    def curvature(self, directions: Array) -> Array:
        (m, n), p = self.value.shape, directions.shape[2]
        parts = {name: directions[:, c.slots] for name, c in self.channels.items()}
        moves = {
            name: parts[name].swapaxes(1, 2) @ channel.slope
            for name, channel in self.channels.items()
        }
        curvature = np.zeros((m, p, p, n))
        for a, b, values in self._pairs():
            block = moves[a][:, :, None] * (moves[b] * values[:, None])[:, None]
            curvature += block if a == b else block + block.swapaxes(1, 2)
        for name, channel in self.channels.items():
            if channel.bend is not None:
                bend = parts[name].swapaxes(1, 2) @ channel.bend @ parts[name]
                curvature += bend[..., None] * self.first[name][:, None, None]
        return curvature


class GatheredTile(Tile):
    """Looks each unit up in a tile over the cells of a contingency table."""

    def __init__(self, table: Tile, cell: Array, share: Array) -> None:
        self._table, self._cell = table, cell
        self.value = self._look_up(table.value)
        self.share = share

    def _look_up(self, values: Array) -> Array:
        found = np.empty((*values.shape[:-1], self._cell.shape[1]))
        for table, cell, out in zip(values, self._cell, found):
            table.take(cell, axis=-1, out=out, mode="clip")
        return found

    def scores(self) -> Array:
        return self._look_up(self._table.scores())

    def hessian(self, weights: Array) -> Array:
        n_cells = self._table.value.shape[1]
        return self._table.hessian(count_cells(self._cell, weights, n_cells))

    def curvature(self, directions: Array) -> Array:
        return self._look_up(self._table.curvature(directions))


def count_cells(cell: Array, weights: Array, n_cells: int) -> Array:
    """Total the weights by cell, for each row of `cell`."""
    flat = (cell + n_cells * np.arange(len(cell))[:, None]).ravel()
    return np.bincount(flat, weights.ravel(), len(cell) * n_cells).reshape(-1, n_cells)


def differenced_curvature(
    scores_at: Callable[[Array], Array], theta: Array, directions: Array
) -> Array:
    """Difference (m, q, n) scores along directions about a standard error long."""
    step = 3e-3
    changes = [
        scores_at(theta + step * direction) - scores_at(theta - step * direction)
        for direction in np.moveaxis(directions, 2, 0)
    ]
    curvature = np.einsum("mqa,bmqn->mabn", directions, np.array(changes)) / (2 * step)
    return (curvature + curvature.swapaxes(1, 2)) / 2


def _total(weights: Array, slope: Array) -> Array:
    if slope.shape[2] == 1:
        return slope[:, :, 0] * weights.sum(axis=1)[:, None]
    return np.einsum("mn,mkn->mk", weights, slope)


def _cross(weights: Array, left: Array, right: Array) -> Array:
    if right.shape[2] == 1:
        return _total(weights, left)[:, :, None] * right.swapaxes(1, 2)
    if left.shape[2] == 1:
        return left * _total(weights, right)[:, None, :]
    return (left * weights[:, None]) @ right.swapaxes(1, 2)
