"""The features of pairs that a structure reads: lags, distances and common levels."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from .._data.geometry.lags import LagSummary, distinct_lags, lags_between, reveal_sign
from .._data.panel import Panel
from .._typing import Array, Rows

_PAIRS_FOR_A_START = 2000
_UNITS_FOR_A_START = 5000
_PAIRS_AT_ONCE = 256
_MATRIX_GAIN = 10  # one matrix product is at least so much faster for each pair


@dataclass(frozen=True)
class PairMoments:
    """Of each pair's two normal scores, shaped like its other features."""

    product: Array  # their mean product
    square: Array | float  # their mean square
    count: Array | float


@dataclass(frozen=True)
class Pairs:
    """Pairs of responses (a, b), in some rows of a panel.

    Each of the m pairs is a term, and its features are (m, 1): the same in all units.
    """

    a: Array
    b: Array
    panel: Panel
    rows: Rows
    # Each response's correlation with its latent variable, by which a start is corrected.
    attenuation: Array | None = field(default=None, kw_only=True)

    are_one_term: ClassVar[bool] = False

    def __len__(self) -> int:
        return len(self.a)

    @classmethod
    def every(cls, panel: Panel) -> "Pairs":
        a, b = np.triu_indices(panel.n_responses, 1)
        return Pairs(a, b, panel, slice(None))

    @property
    def unit_covariates(self) -> Array:
        """The (c, n) columns of the structure's formula."""
        assert self.panel.unit_x is not None
        return self.panel.unit_x[:, self.rows]

    def take(self, which: Rows) -> Self:
        return replace(self, a=self.a[which], b=self.b[which])

    def as_feature(self, values: Array) -> Array:
        """Give one value for each pair the shape of a feature."""
        return values[:, None]

    def lags(self, purpose: str) -> Array:
        return self.as_feature(lags_between(self.panel, self.a, self.b, purpose))

    def lag_summary(self, purpose: str) -> LagSummary:
        lags = self.lags(purpose)[:, 0]
        nearest = np.full(self.panel.n_responses, np.inf)
        np.minimum.at(nearest, np.r_[self.a, self.b], np.r_[lags, lags])
        return LagSummary(
            typical=float(np.median(nearest[np.isfinite(nearest)])),
            reveal_sign=reveal_sign(lags),
            distinct=distinct_lags(lags),
        )

    def some(self) -> Self:
        """Enough pairs to start from."""
        return self.take(slice(None, None, -(-len(self) // _PAIRS_FOR_A_START)))

    def moments(self, scores: Array) -> PairMoments:
        """From (d, n) normal scores, NaN where missing."""
        r, count = pair_moments(scores, self.a, self.b)
        if self.attenuation is not None:
            r = r / (self.attenuation[self.a] * self.attenuation[self.b])
        return PairMoments(r[:, None].clip(-1, 1), 1.0, count[:, None])


@dataclass(frozen=True)
class RowPairs(Pairs):
    """Pairs of rows (a, b) of one response.

    Together the n pairs are one term, and its features are (1, n).
    """

    summary: LagSummary | None = None  # of all the model's pairs

    are_one_term = True

    def __len__(self) -> int:
        return 1

    @classmethod
    def of(
        cls, panel: Panel, a: Array, b: Array, summary: LagSummary | None = None
    ) -> "RowPairs":
        return cls(a, b, panel, a, summary)

    def as_feature(self, values: Array) -> Array:
        return values[None]

    def lag_summary(self, purpose: str) -> LagSummary:
        assert self.summary is not None
        return self.summary.in_units_of(self.panel.lag_unit)

    def some(self) -> Self:
        return self

    def moments(self, scores: Array) -> PairMoments:
        first = scores[:, self.a]
        second = scores[:, self.b]
        return PairMoments(first * second, (first**2 + second**2) / 2, 1.0)


def pair_moments(scores: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Return each pair's uncentred correlation and its number of units."""
    scores = scores[:, :: -(-scores.shape[1] // _UNITS_FOR_A_START)]
    seen = 1.0 * ~np.isnan(scores)
    values = np.nan_to_num(scores)
    squares = values**2
    spread = (_products(squares, seen, a, b) + _products(squares, seen, b, a)) / 2
    r = _products(values, values, a, b) / np.where(spread > 0, spread, 1)
    return r, _products(seen, seen, a, b)


def _products(left: Array, right: Array, a: Array, b: Array) -> Array:
    """The inner product of each ``left[a]`` with its ``right[b]``."""
    if len(left) ** 2 <= _MATRIX_GAIN * len(a):
        return (left @ right.T)[a, b]
    parts = (slice(i, i + _PAIRS_AT_ONCE) for i in range(0, len(a), _PAIRS_AT_ONCE))
    return np.concatenate(
        [np.einsum("mn,mn->m", left[a[p]], right[b[p]]) for p in parts]
    )
