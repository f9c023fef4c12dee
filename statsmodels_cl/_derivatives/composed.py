"""Tiles that are made of others: in other parameters, or side by side."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array
from .tiles import Tile, count_cells


class ChainedTile(Tile):
    """A tile whose own slots are linear in the parameters."""

    def __init__(self, tile: Tile) -> None:
        self.value = tile.value
        self.share = tile.share
        self._tile = tile

    @abstractmethod
    def _spread(self, values: Array) -> Array:
        """Apply the chain rule along the second axis, from its slots to the parameters."""

    @abstractmethod
    def _in_slots(self, directions: Array) -> Array:
        """How its slots move along (m, q, p) directions of the parameters."""

    def scores(self) -> Array:
        return self._spread(self._tile.scores())

    def gradient(self, weights: Array) -> Array:
        return self._spread(self._tile.gradient(weights))

    def outer(self, weights: Array) -> Array:
        return self._spread(self._spread(self._tile.outer(weights)).swapaxes(1, 2))

    def outer_along(self, directions: Array) -> Array:
        return self._tile.outer_along(self._in_slots(directions))

    def hessian(self, weights: Array) -> Array:
        return self._spread(self._spread(self._tile.hessian(weights)).swapaxes(1, 2))

    def curvature(self, directions: Array) -> Array:
        return self._tile.curvature(self._in_slots(directions))

    def scores_along(self, directions: Array) -> Array:
        return self._tile.scores_along(self._in_slots(directions))


class CurvedTile(ChainedTile):
    """Each of a tile's s slots is a smooth function of w of the `width` parameters.

    `places` (m, s, w) says which, with `width` for none. `first` and `second` are the
    derivatives by those.
    """

    def __init__(
        self, tile: Tile, places: Array, first: Array, second: Array, width: int
    ) -> None:
        super().__init__(tile)
        self._places = places
        self._second = second
        self._size = width + 1
        m, s, w = places.shape
        summed = count_cells(places.reshape(-1, w), first.reshape(-1, w), self._size)
        self._jacobian = summed.reshape(m, s, self._size)[..., :-1]

    def _spread(self, values: Array) -> Array:
        spread = self._jacobian.swapaxes(1, 2) @ np.atleast_3d(values)
        return spread.reshape(len(values), -1, *values.shape[2:])

    def _in_slots(self, directions: Array) -> Array:
        return self._jacobian @ directions

    def hessian(self, weights: Array) -> Array:
        m, size = len(self._places), self._size
        entries = self._places[..., None] * size + self._places[:, :, None]
        bends = self._tile.gradient(weights)[..., None, None] * self._second
        summed = count_cells(entries.reshape(m, -1), bends, size**2)
        return super().hessian(weights) + summed.reshape(m, size, size)[:, :-1, :-1]

    def curvature(self, directions: Array) -> Array:
        padded = np.pad(directions, [(0, 0), (0, 1), (0, 0)])
        own = padded[np.arange(len(padded))[:, None, None], self._places]
        bends = own.swapaxes(2, 3) @ self._second @ own
        bent = np.einsum("msab,msn->mabn", bends, self._tile.scores(), optimize=True)
        return super().curvature(directions) + bent


@dataclass(frozen=True)
class Part:
    """A tile of some of the units, which depend on some of the slots."""

    tile: Tile
    units: Array
    slots: slice


class JoinedTile(Tile):
    """Every unit is in one of the parts."""

    def __init__(self, parts: list[Part], n_terms: int, width: int) -> None:
        self._parts = parts
        self._shape = n_terms, width
        self._n_units = sum(len(part.units) for part in parts)
        self.share = self._by_unit(lambda part: part.tile.share, ())

    @cached_property
    def value(self) -> Array:  # type: ignore[override]
        return self._by_unit(lambda part: part.tile.value, ())

    def _by_unit(
        self, of_part: Callable[[Part], Array], shape: tuple[int, ...]
    ) -> Array:
        values = np.empty((self._shape[0], *shape, self._n_units))
        for part in self._parts:
            values[..., part.units] = of_part(part)
        return values

    def _by_slots(self, of_part: Callable[[Tile, Array], Array], w: Array) -> Array:
        matrices = np.zeros((*self._shape, self._shape[1]))
        for part in self._parts:
            matrices[:, part.slots, part.slots] = of_part(part.tile, w[:, part.units])
        return matrices

    def scores(self) -> Array:
        scores = np.zeros((*self._shape, self._n_units))
        for part in self._parts:
            scores[:, part.slots, part.units] = part.tile.scores()
        return scores

    def add_scores(
        self, total: Array, place: slice, index: Array, weights: Array, share: Array
    ) -> None:
        for part in self._parts:
            own = np.zeros((len(total), len(part.units)))
            part.tile.add_scores(
                own, slice(0, None), index[:, part.slots], weights, share[:, part.units]
            )
            total[:, place][:, part.units] += own

    def gradient(self, weights: Array) -> Array:
        gradient = np.zeros(self._shape)
        for part in self._parts:
            gradient[:, part.slots] = part.tile.gradient(weights[:, part.units])
        return gradient

    def outer(self, weights: Array) -> Array:
        return self._by_slots(lambda tile, own: tile.outer(own), weights)

    def hessian(self, weights: Array) -> Array:
        return self._by_slots(lambda tile, own: tile.hessian(own), weights)

    def scores_along(self, directions: Array) -> Array:
        return self._by_unit(
            lambda part: part.tile.scores_along(directions[:, part.slots]),
            directions.shape[2:],
        )

    def curvature(self, directions: Array) -> Array:
        return self._by_unit(
            lambda part: part.tile.curvature(directions[:, part.slots]),
            2 * directions.shape[2:],
        )

    def outer_along(self, directions: Array) -> Array:
        return self._by_unit(
            lambda part: part.tile.outer_along(directions[:, part.slots]),
            2 * directions.shape[2:],
        )
