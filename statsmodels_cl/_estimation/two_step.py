"""Polychoric correlations in two steps (Olsson, 1979).

Each response's thresholds come from its own shares. With those held, each pair's
correlation maximises the likelihood of its contingency table. All pairs take their
Newton steps together, on Fisher's z.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from .._derivatives.chain_rule import Derivatives
from .._latent import NORMAL
from .._pairs import plackett
from .._pairs.rectangle import NormalRectangle
from .._pairs.rectangle_integrals import SMALL
from .._typing import Array

LARGEST = NormalRectangle.largest_correlation
_LARGEST_Z = np.arctanh(LARGEST)
_LARGEST_START = 0.9
_LAST_STEP = 1e-6  # a Newton step this short leaves an error of about its square
_MOST_STEPS = 200  # halving alone would need 25
_NO_LOSS = 1e-6  # of log-likelihood, which is far above rounding
_LEVELS_AT_ONCE = 600
_ARRAYS_OF_CELLS = 12  # in a Newton step on whole tables
_COPIES_OF_COUNTS = 3
_UNITS_AT_ONCE = 2**13  # their counts are exact in single precision


@dataclass(frozen=True)
class Tables:
    """Of m pairs, whose responses have r and c levels."""

    counts: Array  # (m, r, c)
    h: Array  # (m, r - 1) thresholds
    k: Array  # (m, c - 1)

    def take(self, pairs: Array) -> "Tables":
        return Tables(self.counts[pairs], self.h[pairs], self.k[pairs])

    @property
    def are_one_sided(self) -> Array:
        """Mark the tables with one row or one column in use."""
        rows, columns = (self.counts.any(axis=axis).sum(axis=1) for axis in (2, 1))
        return np.minimum(rows, columns) < 2

    def start(self) -> Array:
        """The step from independence by Fisher scoring."""
        a, b = (_level_means_over_variance(own) for own in (self.h, self.k))
        products = np.einsum("mr,mrc,mc->m", a, self.counts, b)
        rho = products / self.counts.sum(axis=(1, 2))
        return rho.clip(-_LARGEST_START, _LARGEST_START)

    def derivatives(self, rho: Array) -> tuple[Array, Array]:
        """Return the first two derivatives of each table's log-likelihood by its correlation."""
        if self.counts[0].size > _LEVELS_AT_ONCE**2:  # few of so many cells are filled
            cells = self._cells(rho, self.counts > 0)
            second = cells.second()["rho", "rho"]
            return self._summed(cells.first["rho"]), self._summed(second)
        h, k = np.broadcast_arrays(self.h[:, :, None], self.k[:, None])
        flat = h.reshape(len(h), -1), k.reshape(len(h), -1)
        dependent = plackett.dependent_part(*flat, np.arctanh(rho)).reshape(h.shape)
        independent = _shares(self.h)[:, :, None] * _shares(self.k)[:, None]
        probability = independent + _by_cell(dependent)
        r = rho[:, None, None]
        variance = (1 - r) * (1 + r)
        by_h = (r * k - h) / variance
        by_k = (r * h - k) / variance
        density = np.exp((h * by_h + k * by_k) / 2) / (2 * np.pi * np.sqrt(variance))
        weights = 1 / probability.clip(SMALL)
        first = _by_cell(density) * weights
        second = _by_cell(density * (r / variance + by_h * by_k)) * weights - first**2
        is_rare = (probability < SMALL) & (self.counts > 0)
        if is_rare.any():
            exact = self._cells(rho, is_rare)
            first[is_rare] = exact.first["rho"][0]
            second[is_rare] = exact.second()["rho", "rho"][0]
        return (
            np.einsum("mrc,mrc->m", self.counts, first),
            np.einsum("mrc,mrc->m", self.counts, second),
        )

    def log_likelihood(self, rho: Array) -> Array:
        return self._summed(self._cells(rho, self.counts > 0).value)

    def _summed(self, of_filled_cells: Array) -> Array:
        """Sum the cells' values over each table's units."""
        filled = np.nonzero(self.counts)
        totals = self.counts[filled] * of_filled_cells[0]
        return np.bincount(filled[0], totals, len(self.counts))

    def _cells(self, rho: Array, marked: Array) -> Derivatives:
        """The marked cells' log-probabilities, accurate far into the tails."""
        pair, row, column = np.nonzero(marked)
        sides = []
        for thresholds, level in (self.h, row), (self.k, column):
            limits = _with_ends(thresholds)
            sides.append(
                {
                    "low": limits[None, pair, level],
                    "high": limits[None, pair, level + 1],
                }
            )
        return NormalRectangle(NORMAL).log_density(sides[0], sides[1], rho[None, pair])

    def are_staircases(self, rho: Array) -> Array:
        """Mark the tables in which no two units are ordered against the sign of `rho`."""
        is_filled = self.counts > 0
        is_filled = np.where(rho[:, None, None] < 0, is_filled[:, :, ::-1], is_filled)
        width = is_filled.shape[2]
        has_units = is_filled.any(axis=2)
        leftmost = np.where(has_units, is_filled.argmax(axis=2), width)
        rightmost = (width - 1 - is_filled[:, :, ::-1].argmax(axis=2)) * has_units
        reached = np.maximum.accumulate(rightmost, axis=1)
        return np.all(leftmost[:, 1:] >= reached[:, :-1], axis=1)


def _with_ends(thresholds: Array) -> Array:
    ends = -NORMAL.infinity, NORMAL.infinity
    return np.pad(thresholds, [(0, 0), (1, 1)], constant_values=ends)


def _shares(thresholds: Array) -> Array:
    """Return each level's normal probability."""
    return np.diff(special.ndtr(thresholds), prepend=0, append=1)


def _level_means_over_variance(thresholds: Array) -> Array:
    """Return the latent normal's mean in each level, over the variance of those means."""
    heights = np.exp(NORMAL.log_density(thresholds))
    shares = _shares(thresholds)
    means = -np.diff(heights, prepend=0, append=0) / shares
    return means / np.einsum("ml,ml->m", shares, means**2)[:, None]


def _by_cell(corners: Array) -> Array:
    """The signed sums over each cell's four corners; those at infinity are zero."""
    rows, columns = (np.eye(n, n + 1) - np.eye(n, n + 1, 1) for n in corners.shape[1:])
    return rows.T @ corners @ columns


def maximize(tables: Tables) -> Array:
    """Return each table's correlation, which is `LARGEST` in size on the boundary."""
    z = np.arctanh(tables.start())
    low = np.full(len(z), -_LARGEST_Z)
    high = np.full(len(z), _LARGEST_Z)
    moving = np.arange(len(z))
    for _ in range(_MOST_STEPS):
        at = z[moving]
        rho = np.tanh(at)
        first, second = tables.take(moving).derivatives(rho)
        low[moving] = np.where(first > 0, at, low[moving])
        high[moving] = np.where(first < 0, at, high[moving])
        curvature = 2 * rho * first - (1 - rho**2) * second
        with np.errstate(all="ignore"):
            proposal = at + first / curvature
        # The maximum stays between low and high, which halve if a step would leave them.
        is_safe = (
            (curvature > 0) & (proposal >= low[moving]) & (proposal <= high[moving])
        )
        z[moving] = np.where(is_safe, proposal, (low[moving] + high[moving]) / 2)
        moving = moving[np.abs(z[moving] - at) > _LAST_STEP]
        if not moving.size:
            break
    return _or_boundary(tables, np.tanh(z))


def _or_boundary(tables: Tables, rho: Array) -> Array:
    """Move to the boundary the correlation of a table with no discordant pair of units.

    Its likelihood rises all the way there, but is flat to rounding long before.
    """
    is_near = np.abs(rho) > LARGEST - _LAST_STEP
    suspects = np.flatnonzero(tables.are_staircases(rho) | is_near)
    if suspects.size:
        own = tables.take(suspects)
        boundary = np.copysign(LARGEST, rho[suspects])
        loss = own.log_likelihood(rho[suspects]) - own.log_likelihood(boundary)
        rho[suspects] = np.where(loss < _NO_LOSS, boundary, rho[suspects])
    return rho


def floats_needed(n_levels: Array, n_rows: int) -> float:
    """For the tables that are held at once, and the indicators that they come from."""
    side = max(min(n_levels.sum(), _LEVELS_AT_ONCE), n_levels.max())
    full_side = min(side, _LEVELS_AT_ONCE)
    cells = _ARRAYS_OF_CELLS * full_side**2 + _COPIES_OF_COUNTS * side**2
    return float(cells + side * min(n_rows, _UNITS_AT_ONCE))


def tables_of_pairs(y: Array, n_levels: Array) -> Iterator[tuple[Array, Array, Tables]]:
    """Yield pairs of responses (a, b) with their tables, given (d, n) levels or NaN."""
    codes = np.nan_to_num(y, nan=-1).astype(np.min_scalar_type(-int(n_levels.max())))
    sets = []
    for count in np.unique(n_levels):
        alike = np.flatnonzero(n_levels == count)
        sets += np.array_split(
            alike, min(len(alike) * count // _LEVELS_AT_ONCE + 1, len(alike))
        )
    thresholds = [_thresholds(codes[own], n_levels[own[0]]) for own in sets]
    for i, j in combinations_with_replacement(range(len(sets)), 2):
        a, b = np.nonzero((sets[i][:, None] < sets[j]) | (i != j))
        if len(a):
            counts = _cross_counts(codes, n_levels, sets[i], sets[j])[a, :, b]
            yield (
                sets[i][a],
                sets[j][b],
                Tables(counts, thresholds[i][a], thresholds[j][b]),
            )


def _thresholds(codes: Array, n_levels: int) -> Array:
    """Return the normal quantiles of each response's cumulative shares."""
    counts = [np.count_nonzero(codes == level, axis=1) for level in range(n_levels)]
    below = np.cumsum(counts, axis=0)
    return special.ndtri(below[:-1] / below[-1]).T


def _cross_counts(codes: Array, n_levels: Array, left: Array, right: Array) -> Array:
    """(left, levels, right, levels), as one product of the levels' indicators."""

    def indicators(responses: Array, units: slice) -> Array:
        levels = np.arange(n_levels[responses[0]], dtype=codes.dtype)[:, None]
        marks = codes[responses, None, units] == levels
        return marks.reshape(-1, marks.shape[2]).astype(np.float32)

    counts = np.zeros((1, 1))
    for start in range(0, codes.shape[1], _UNITS_AT_ONCE):
        units = slice(start, start + _UNITS_AT_ONCE)
        rows = indicators(left, units)
        counts = counts + rows @ (rows if left is right else indicators(right, units)).T
    return counts.reshape(len(left), n_levels[left[0]], len(right), -1)
