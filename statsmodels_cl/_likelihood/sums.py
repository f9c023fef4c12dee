"""Passes over a likelihood, a tile at a time, so that memory stays small."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from .._data.dropout import coefficient_influence, log_weight_slopes
from .._data.panel import pick
from .._derivatives.estimated_weights import AdjustedTile
from .._derivatives.tiles import Tile
from .._parallel import Outcome, threaded
from .._parameters.base import gather
from .._typing import Array, Rows
from .base import Block, Likelihood

_TILE_CELLS = 2**17  # terms x units; keeps a tile's arrays in cache
_LOOKED_UP_CELLS = 2**18  # in a tile that only looks its units up in tables
_TILE_FLOATS = 2**21
# Products over more units than this leave the cache, and with few terms at a time NumPy
# keeps other threads waiting.
_LONG_RUN = 2**12
_SUMMED_CASES = 2**14  # in a tile whose units each sum several
_WORTH_THREADS = _TILE_CELLS


@dataclass(frozen=True)
class Totals:
    """Each term's sums over the units, by its local parameters."""

    value: Array  # (M,)
    gradient: Array  # (M, q)
    information: Array  # (M, q, q) minus the Hessian, or score outer products

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.value + other.value,
            self.gradient + other.gradient,
            self.information + other.information,
        )


@dataclass(frozen=True)
class Piece:
    """A tile, with its place in the model."""

    tile: Tile
    terms: Array
    place: slice  # among the rows that were asked for
    width: int  # local slots in use
    share: Array  # (m, n) how much one unit of each row counts in each term
    copies: Array | float  # of each row

    @property
    def weights(self) -> Array:
        """How much each row counts in each term."""
        return self.share * self.copies

    def add_scores(self, total: Array, index: Array, weights: Array) -> None:
        """Add one unit's scores into a (P, rows) total; `weights` are of all terms."""
        self.tile.add_scores(total, self.place, index, weights[self.terms], self.share)


def _batches(
    block: Block, wanted: Array | None, n_columns: int, n_cells: int
) -> Iterator[Array]:
    which = np.arange(len(block.terms))
    if wanted is not None:
        which = which[wanted[block.terms]]
    width = block.index.shape[1]
    size = min(n_cells // n_columns, _TILE_FLOATS // (width * max(width, n_columns)))
    size = max(size, 1)
    return (which[i : i + size] for i in range(0, len(which), size))


def _units_in_a_tile(block: Block, n: int) -> int:
    if block.is_user_code:
        return n
    most = _TILE_CELLS
    if block.n_cells is None:  # a table would be computed again for each run
        most = max(_TILE_CELLS // len(block.terms), _LONG_RUN)
    count = math.ceil(n / most)
    # An odd run would leave one of two threads idle.
    return math.ceil(n / (count + count % 2 if count > 1 else 1))


def _runs_by_cases(counts: Array) -> list[slice | None]:
    """Split the units into runs that have about equally many cases."""
    ends = counts.cumsum()
    full = np.arange(_SUMMED_CASES, ends[-1] if len(ends) else 0, _SUMMED_CASES)
    inner = np.searchsorted(ends, full, "right")
    edges = [0, *np.unique(inner[inner > 0]), len(counts)]
    return [slice(*own) for own in pairwise(edges)]


def _makers(
    likelihood: Likelihood,
    theta: Array,
    wanted: Array | None,
    rows: Array | None,
    tables: bool,
) -> Iterator[Callable[[], Piece]]:
    """Split the work into pieces, each of which is computed when it is called."""
    panel = likelihood.panel
    n = panel.n_units if rows is None else len(rows)

    def make(block: Block, which: Array, place: slice | None) -> Piece:
        terms = block.terms[which]
        width = block.index.shape[1]
        if place is None:
            tile = block.table(theta[terms, :width], which)
            return Piece(tile, terms, slice(None), width, tile.share, 1.0)
        taken: Rows = place if rows is None else rows[place]
        tile = block.tile(theta[terms, :width], which, taken)
        share = tile.share
        # A tile that sums several cases has given each its own sampling weight.
        if panel.sample_weights is not None and not block.sums_cases:
            share = share * pick(
                panel.sample_weights, likelihood.latest_responses[terms], taken
            )
        return Piece(tile, terms, place, width, share, panel.unit_copies[taken])

    for block in likelihood.blocks:
        run = _units_in_a_tile(block, n)
        places: list[slice | None] = [slice(i, i + run) for i in range(0, n, run)]
        n_cells = _TILE_CELLS
        if (counts := block.cases_by_unit) is not None:
            places = _runs_by_cases(counts if rows is None else counts[rows])
        elif tables and block.n_cells is not None:
            run = block.n_cells
            places = [None]
        elif block.n_cells is not None:
            n_cells = min(_LOOKED_UP_CELLS, _TILE_CELLS * run // block.n_cells)
        for which in _batches(block, wanted, run, n_cells):
            yield from (partial(make, block, which, place) for place in places)


def _in_order(
    task: Callable[[Callable[[], Piece]], Outcome],
    makers: list[Callable[[], Piece]],
    likelihood: Likelihood,
    n_rows: int | None,
) -> Iterator[Outcome]:
    """Without `n_rows`, a block that has a table is evaluated on that."""
    n_cells = sum(
        block.n_cases(n_rows or block.n_cells or likelihood.panel.n_units)
        for block in likelihood.blocks
    )
    is_safe = not likelihood.has_user_code
    return threaded(task, makers, is_safe and n_cells >= _WORTH_THREADS)


def _map_plain(
    work: Callable[[Piece], Outcome],
    likelihood: Likelihood,
    theta: Array,
    wanted: Array | None,
    rows: Array | None,
) -> Iterator[Outcome]:
    makers = list(_makers(likelihood, theta, wanted, rows, False))
    n_rows = likelihood.panel.n_units if rows is None else len(rows)
    return _in_order(lambda make: work(make()), makers, likelihood, n_rows)


def plain_pieces(
    likelihood: Likelihood,
    theta: Array,
    wanted: Array | None = None,
    rows: Array | None = None,
) -> Iterator[Piece]:
    """Cover the `wanted` terms and the given rows, at (M, q) local parameters."""
    return _map_plain(lambda piece: piece, likelihood, theta, wanted, rows)


def unit_pieces(
    likelihood: Likelihood,
    theta: Array,
    wanted: Array | None = None,
    rows: Array | None = None,
) -> Iterator[Piece]:
    """As `plain_pieces`, but for variances: the scores allow for estimated weights."""
    return map_units(lambda piece: piece, likelihood, theta, wanted, rows)


def map_units(
    work: Callable[[Piece], Outcome],
    likelihood: Likelihood,
    theta: Array,
    wanted: Array | None = None,
    rows: Array | None = None,
) -> Iterator[Outcome]:
    """Yield what `work` makes of each of the `unit_pieces`. It may run on any thread."""
    if likelihood.panel.dropout is None:
        return _map_plain(work, likelihood, theta, wanted, rows)
    slopes = _slopes_by_dropout(likelihood, theta, wanted)
    influence = coefficient_influence(likelihood.panel)
    influence = influence if rows is None else influence[:, rows]

    def on_adjusted(piece: Piece) -> Outcome:
        own = slopes[piece.terms, : piece.width]
        tile = AdjustedTile(piece.tile, piece.share, own, influence[:, piece.place])
        return work(replace(piece, tile=tile, share=tile.share))

    return _map_plain(on_adjusted, likelihood, theta, wanted, rows)


def _slopes_by_dropout(
    likelihood: Likelihood, theta: Array, wanted: Array | None
) -> Array:
    """The derivatives of each term's total score by the coefficients of leaving."""
    of_weights = log_weight_slopes(likelihood.panel)
    slopes = np.zeros((*theta.shape, of_weights.shape[1]))
    for piece in plain_pieces(likelihood, theta, wanted):
        own = pick(of_weights, likelihood.latest_responses[piece.terms], piece.place)
        scores = piece.tile.scores() * piece.weights[:, None]
        slopes[piece.terms, : piece.width] += scores @ own.swapaxes(1, 2)
    return slopes


def local(likelihood: Likelihood, params: Array) -> Array:
    return gather(params, likelihood.index)


def term_values(
    likelihood: Likelihood,
    params: Array,
    wanted: Array | None = None,
    units: Array | None = None,
) -> Array:
    """Each term's log-likelihood; not finite outside the parameter space."""
    value = np.zeros(len(likelihood.terms))
    theta = local(likelihood, params)
    with np.errstate(all="ignore"):
        for make in _makers(likelihood, theta, wanted, units, units is None):
            piece = make()
            value[piece.terms] += (piece.tile.value * piece.weights).sum(axis=1)
    return value


def _summed(make: Callable[[], Piece], sensitivity: str) -> tuple[Array, Totals]:
    with np.errstate(all="ignore"):
        piece = make()
        tile = piece.tile
        weights = piece.weights
        is_hessian = sensitivity == "hessian"
        information = -tile.hessian(weights) if is_hessian else tile.outer(weights)
        value = (tile.value * weights).sum(axis=1)
        return piece.terms, Totals(value, tile.gradient(weights), information)


def local_totals(
    likelihood: Likelihood,
    theta: Array,
    wanted: Array | None = None,
    sensitivity: str = "hessian",
    units: Array | None = None,
) -> Totals:
    """Sum each wanted term and its derivatives over the `units`, or all; others get zeros."""
    n_terms, width = theta.shape
    value = np.zeros(n_terms)
    gradient = np.zeros((n_terms, width))
    information = np.zeros((n_terms, width, width))
    makers = list(_makers(likelihood, theta, wanted, units, units is None))
    summed = partial(_summed, sensitivity=sensitivity)
    with np.errstate(all="ignore"):
        for terms, part in _in_order(summed, makers, likelihood, None):
            q = part.gradient.shape[1]
            value[terms] += part.value
            gradient[terms, :q] += part.gradient
            information[terms, :q, :q] += part.information
    return Totals(value, gradient, information)


def totals(
    likelihood: Likelihood,
    params: Array,
    wanted: Array | None = None,
    sensitivity: str = "hessian",
    units: Array | None = None,
) -> Totals:
    return local_totals(
        likelihood, local(likelihood, params), wanted, sensitivity, units
    )


def add_up(index: Array, values: Array, n_params: int) -> Array:
    """Total values in local slots by parameter."""
    return np.bincount(index.ravel() + 1, values.ravel(), n_params + 1)[1:]


def unit_values(likelihood: Likelihood, params: Array, weights: Array) -> Array:
    """Each row's composite log-likelihood, for one unit."""
    values = np.zeros(likelihood.panel.n_units)
    with np.errstate(all="ignore"):
        for piece in plain_pieces(likelihood, local(likelihood, params), weights != 0):
            values[piece.place] += weights[piece.terms] @ (
                piece.tile.value * piece.share
            )
    return values


def unit_scores(
    likelihood: Likelihood,
    params: Array,
    weights: Array,
    pieces: Callable[..., Iterator[Piece]] = unit_pieces,
) -> Array:
    """Each row's composite score, for one unit, (P, n)."""
    total = np.zeros((len(params), likelihood.panel.n_units))
    for piece in pieces(likelihood, local(likelihood, params), weights != 0):
        index = likelihood.index[piece.terms, : piece.width]
        piece.add_scores(total, index, weights)
    return total
