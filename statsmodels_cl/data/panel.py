"""The arrays that every later stage works on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array, Rows


@dataclass(frozen=True, eq=False)
class Panel:
    """Responses and covariates, with the units along the last axis.

    The first axis of `x`, `offset` and `trials` has length one when all responses
    share the values. Ordinal responses hold positions in their entry of `levels`.
    """

    y: Array  # (d, n), NaN where missing
    x: Array  # (1 or d, k, n)
    offset: Array | None  # (1 or d, n)
    freq: Array  # (n,)
    cluster: Array | None  # (n,) codes
    responses: list[str]
    columns: list[str]
    specific: Array  # (k,) whether each response has its own coefficient
    times: Array | None  # (d,), None when the responses have no known order
    levels: list[list[Any]] | None
    trials: Array | None = None  # (1 or d, n), of which y counts the successes
    binary_labels: list[list[Any]] | None = None  # what 0 and 1 stand for

    @property
    def n_responses(self) -> int:
        return self.y.shape[0]

    @property
    def n_rows(self) -> int:
        return self.y.shape[1]

    @property
    def nobs(self) -> int:
        return int(self.freq.sum())

    @property
    def n_independent(self) -> int:
        return self.nobs if self.cluster is None else int(self.cluster.max()) + 1

    @cached_property
    def observed(self) -> Array:
        return ~np.isnan(self.y)

    def covariates(self, responses: Rows, rows: Rows = slice(None)) -> Array:
        return pick(self.x, responses, rows)

    def linear_predictor(
        self, coefficients: Array, responses: Rows, rows: Rows = slice(None)
    ) -> Array:
        """Return x'b plus the offset, given a row of coefficients a response."""
        x = self.covariates(responses, rows)
        eta = np.einsum("mk,mkn->mn", coefficients, x)
        return eta if self.offset is None else eta + pick(self.offset, responses, rows)

    def take(self, rows: Rows) -> "Panel":
        cluster = self.cluster
        if cluster is not None:
            cluster = np.unique(cluster[rows], return_inverse=True)[1]
        return replace(
            self,
            y=np.ascontiguousarray(self.y[:, rows]),
            x=np.ascontiguousarray(self.x[..., rows]),
            offset=None if self.offset is None else self.offset[:, rows],
            trials=None if self.trials is None else self.trials[:, rows],
            freq=self.freq[rows],
            cluster=cluster,
        )

    def expanded(self) -> "Panel":
        """Repeat rows by their frequency, so that units can be split apart."""
        if self.cluster is not None or self.nobs == self.n_rows:
            return self
        repeated = self.take(np.repeat(np.arange(self.n_rows), self.freq.astype(int)))
        return replace(repeated, freq=np.ones(self.nobs))

    def reweighted(self, counts: Array) -> "Panel":
        """Count each row `counts` times, and forget the levels that vanish."""
        panel = replace(self, freq=self.freq * counts).take(np.flatnonzero(counts))
        return panel.without_unused_levels()

    def without_unused_levels(self) -> "Panel":
        if self.levels is None:
            return self
        y, levels = self.y.copy(), []
        for row, seen, labels in zip(y, self.observed, self.levels):
            codes = row[seen].astype(int)
            used = np.bincount(codes, minlength=len(labels)) > 0
            if not used.all():
                row[seen] = (np.cumsum(used) - 1)[codes]
            levels.append([label for label, kept in zip(labels, used) if kept])
        return replace(self, y=y, levels=levels)


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the rows of the user's table sit in a panel."""

    index: pd.Index  # labels of the rows that are used
    units: pd.Index  # a label for each unit
    unit: Array | None = None  # long data: each row's unit
    response: Array | None = None  # long data: each row's response

    @property
    def is_long(self) -> bool:
        return self.unit is not None

    def take(self, units: Array) -> "Layout":
        """Keep the units that the mask `units` marks."""
        if self.unit is None or self.response is None:
            return Layout(self.index[units], self.units[units])
        rows = units[self.unit]
        unit = (np.cumsum(units) - 1)[self.unit[rows]]
        return Layout(self.index[rows], self.units[units], unit, self.response[rows])


def pick(values: Array, responses: Rows, rows: Rows) -> Array:
    """Index by response and unit, leaving a shared first axis as it is."""
    if len(values) == 1:
        return values[..., rows]
    if isinstance(rows, slice):
        return values[..., rows][responses]
    return values[responses][..., rows]
