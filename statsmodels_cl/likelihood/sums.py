"""Passes over a likelihood, a tile at a time, so that memory stays small."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._typing import Array, Rows
from .base import Block, Likelihood
from .parameters import gather
from .tiles import Tile

_TILE_CELLS = 2**15  # terms x units; keeps a tile's arrays in cache
_TILE_FLOATS = 2**21


@dataclass(frozen=True)
class Totals:
    """Each term's sums over the units, by its local parameters."""

    value: Array  # (M,)
    gradient: Array  # (M, q)
    information: Array  # (M, q, q) minus the Hessian, or score outer products


@dataclass(frozen=True)
class Piece:
    """A tile, with its place in the model."""

    tile: Tile
    terms: Array
    place: slice  # among the rows that were asked for
    width: int  # local slots in use
    weights: Array  # (m, n) share times frequency


def _batches(block: Block, wanted: Array | None, n_columns: int) -> Iterator[Array]:
    which = np.arange(len(block.terms))
    if wanted is not None:
        which = which[wanted[block.terms]]
    width = block.index.shape[1]
    size = min(
        _TILE_CELLS // n_columns, _TILE_FLOATS // (width * max(width, n_columns))
    )
    size = max(size, 1)
    return (which[i : i + size] for i in range(0, len(which), size))


def _row_pieces(
    likelihood: Likelihood,
    block: Block,
    theta: Array,
    wanted: Array | None,
    rows: Array | None,
) -> Iterator[Piece]:
    n = likelihood.panel.n_rows if rows is None else len(rows)
    run = min(n, _TILE_CELLS) if block.splits_rows else n
    width = block.index.shape[1]
    for which in _batches(block, wanted, run):
        terms = block.terms[which]
        for start in range(0, n, run):
            place = slice(start, start + run)
            taken: Rows = place if rows is None else rows[place]
            tile = block.tile(theta[terms, :width], which, taken)
            weights = tile.share * likelihood.panel.freq[taken]
            yield Piece(tile, terms, place, width, weights)


def unit_pieces(
    likelihood: Likelihood,
    theta: Array,
    wanted: Array | None = None,
    rows: Array | None = None,
) -> Iterator[Piece]:
    """Cover the `wanted` terms and the given rows, at (M, q) local parameters."""
    for block in likelihood.blocks:
        yield from _row_pieces(likelihood, block, theta, wanted, rows)


def _total_pieces(
    likelihood: Likelihood, theta: Array, wanted: Array | None
) -> Iterator[Piece]:
    for block in likelihood.blocks:
        if block.n_cells is None:
            yield from _row_pieces(likelihood, block, theta, wanted, None)
            continue
        width = block.index.shape[1]
        for which in _batches(block, wanted, block.n_cells):
            terms = block.terms[which]
            tile = block.table(theta[terms, :width], which)
            yield Piece(tile, terms, slice(None), width, tile.share)


def local(likelihood: Likelihood, params: Array) -> Array:
    return gather(params, likelihood.index)


def term_values(
    likelihood: Likelihood, params: Array, wanted: Array | None = None
) -> Array:
    """Each term's log-likelihood; not finite outside the parameter space."""
    value = np.zeros(len(likelihood.terms))
    with np.errstate(all="ignore"):
        for piece in _total_pieces(likelihood, local(likelihood, params), wanted):
            value[piece.terms] += (piece.tile.value * piece.weights).sum(axis=1)
    return value


def local_totals(
    likelihood: Likelihood,
    theta: Array,
    wanted: Array | None = None,
    sensitivity: str = "hessian",
) -> Totals:
    """Sum each wanted term and its derivatives; the other terms get zeros."""
    n_terms, width = theta.shape
    value, gradient = np.zeros(n_terms), np.zeros((n_terms, width))
    information = np.zeros((n_terms, width, width))
    with np.errstate(all="ignore"):
        for piece in _total_pieces(likelihood, theta, wanted):
            tile, terms, q = piece.tile, piece.terms, piece.width
            value[terms] += (tile.value * piece.weights).sum(axis=1)
            gradient[terms, :q] += tile.gradient(piece.weights)
            if sensitivity == "hessian":
                information[terms, :q, :q] -= tile.hessian(piece.weights)
            else:
                scores = tile.scores()
                weighted = scores * piece.weights[:, None]
                information[terms, :q, :q] += weighted @ scores.swapaxes(1, 2)
    return Totals(value, gradient, information)


def totals(
    likelihood: Likelihood,
    params: Array,
    wanted: Array | None = None,
    sensitivity: str = "hessian",
) -> Totals:
    return local_totals(likelihood, local(likelihood, params), wanted, sensitivity)


def add_up(index: Array, values: Array, n_params: int) -> Array:
    """Total values in local slots by parameter."""
    return np.bincount(index.ravel() + 1, values.ravel(), n_params + 1)[1:]


def add_scores(total: Array, index: Array, scores: Array, weights: Array) -> None:
    """Add weighted (m, q, n) scores into the rows of `total` that `index` names."""
    used, row = np.unique(index, return_inverse=True)
    slots = index.size
    spread = sparse.csc_array(
        (np.repeat(weights, index.shape[1]), row.ravel(), np.arange(slots + 1)),
        shape=(len(used), slots),
    )
    total[used[used >= 0]] += (spread @ scores.reshape(slots, -1))[used >= 0]


def unit_values(likelihood: Likelihood, params: Array, weights: Array) -> Array:
    """Each row's composite log-likelihood, for one unit."""
    values = np.zeros(likelihood.panel.n_rows)
    with np.errstate(all="ignore"):
        for piece in unit_pieces(likelihood, local(likelihood, params), weights > 0):
            tile = piece.tile
            values[piece.place] += weights[piece.terms] @ (tile.value * tile.share)
    return values


def unit_scores(likelihood: Likelihood, params: Array, weights: Array) -> Array:
    """Each row's composite score, for one unit, (P, n)."""
    total = np.zeros((len(params), likelihood.panel.n_rows))
    for piece in unit_pieces(likelihood, local(likelihood, params), weights > 0):
        index = likelihood.index[piece.terms, : piece.width]
        scores = piece.tile.scores() * piece.tile.share[:, None]
        add_scores(total[:, piece.place], index, scores, weights[piece.terms])
    return total
