"""Pairs of sites, with the features that a kernel reads: lags, distances and levels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .._data.distances import Distances
from .._data.geometry.lags import LagSummary, distinct_lags, lags_between, reveal_sign
from .._data.moments import PairMoments
from .._data.panel import Panel
from .._typing import Array, Rows

_TERMS_FOR_A_START = 2000
_A_TERM_EACH = -1, 1
_ONE_TERM = 1, -1


@dataclass(frozen=True)
class Pairs:
    """The pairs (a, b) of m terms, in n cases. A feature is an (m, n) array.

    A pair of responses is the same in every unit, so its features are (m, 1). Pairs of
    rows are the cases of one term, so theirs are (1, n).
    """

    a: Array
    b: Array
    panel: Panel
    rows: Rows = field(default_factory=lambda: slice(None))  # that hold the cases
    shape: tuple[int, int] = _A_TERM_EACH
    known_lags: LagSummary | None = None  # of all the model's pairs, if these are a few
    # Each response's correlation with its latent variable, by which a start is corrected.
    attenuation: Array | None = None

    @classmethod
    def every(cls, panel: Panel) -> Self:
        """Of the responses."""
        a, b = np.triu_indices(panel.n_responses, 1)
        return cls(a, b, panel)

    @classmethod
    def of_rows(
        cls, panel: Panel, a: Array, b: Array, known_lags: LagSummary | None = None
    ) -> Self:
        return cls(a, b, panel, a, _ONE_TERM, known_lags)

    def on(self, names: Sequence[str] | None) -> Self:
        """As a part of a kernel sees them, which reads these columns of coords."""
        if self.panel.groups.geometry is None:
            return self
        space = self.panel.row_groups.space_of(names)
        lags = LagSummary(space.spacing, reveal_sign(space.gaps), space.gaps)
        return replace(self, panel=self.panel.on(names), known_lags=lags)

    def alone(self, sites: Array) -> Self:
        """Pair each of these rows with itself."""
        return replace(self, a=sites, b=sites, rows=sites)

    def as_feature(self, values: Array) -> Array:
        """Give one value for each pair the shape of a feature."""
        return values.reshape(self.shape)

    @property
    def n_terms(self) -> int:
        return self.as_feature(self.a).shape[0]

    @property
    def n_in_a_term(self) -> int:
        return self.as_feature(self.a).shape[1]

    def take(self, which: Rows) -> Self:
        return replace(self, a=self.a[which], b=self.b[which])

    def some(self) -> Self:
        """Enough terms to start from."""
        return self.take(slice(None, None, -(-self.n_terms // _TERMS_FOR_A_START)))

    @property
    def are_same(self) -> Array:
        """Mark an observation that is paired with itself."""
        return self.as_feature(self.a == self.b)

    @property
    def unit_covariates(self) -> Array:
        """The (c, n) columns of the kernel's formula."""
        assert self.panel.unit_x is not None
        return self.panel.unit_x[:, self.rows]

    @property
    def distances(self) -> Array:
        """Between the rows' coordinates, or between the responses' times."""
        return self.as_feature(self.places.between(self.a, self.b))

    @property
    def places(self) -> Distances:
        panel = self.panel.on(None)
        places = panel.groups.site_distances(panel.times)
        if places is None:
            raise ValueError(
                "This correlation needs distances. Give the model coords=, or a time= "
                "that has an order."
            )
        return places

    def lags(self, purpose: str) -> Array:
        return self.as_feature(lags_between(self.panel, self.a, self.b, purpose))

    def lag_summary(self, purpose: str) -> LagSummary:
        if self.known_lags is not None:
            return self.known_lags.in_units_of(self.panel.lag_unit)
        lags = self.lags(purpose).ravel()
        nearest = np.full(self.panel.n_responses, np.inf)
        np.minimum.at(nearest, np.r_[self.a, self.b], np.r_[lags, lags])
        return LagSummary(
            typical=float(np.median(nearest[np.isfinite(nearest)])),
            reveal_sign=reveal_sign(lags),
            distinct=distinct_lags(lags),
        )

    def moments(self, scores: Array) -> PairMoments:
        """From (d, n) normal scores, NaN where missing."""
        return self.panel.groups.moments(scores, self.a, self.b, self.attenuation)
