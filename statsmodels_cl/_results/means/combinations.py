"""Marginal means and their contrasts, as combinations of the predictions on a grid."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from ..._numerics import NEGLIGIBLE_SHARE
from ..._typing import Array
from ..hypotheses.estimability import are_estimable
from ..predictions.prediction import Predictor, merged_levels, on_merged_levels
from .grid import Grid

LEVEL = "level"
CONTRAST = "contrast"


@dataclass(frozen=True, eq=False)
class Combinations:
    """A function of the parameters, with a value for each row of the `index`.

    The index has the `by` variables, then what is compared, and last any `LEVEL`.
    """

    grid: Grid
    predictor: Predictor
    index: pd.MultiIndex
    n_by: int
    weights: sparse.csr_array  # (rows, cells)
    level: Array  # (rows,) of the response, among all responses' levels; else zeros

    @classmethod
    def of_means(
        cls,
        grid: Grid,
        predictor: Predictor,
        by: list[str],
        factors: list[str],
        is_proportional: bool,
    ) -> Self:
        named = [*by, *factors]
        cells = np.flatnonzero(grid.is_kept)
        weights = grid.frequencies(named) if is_proportional else 1.0 * grid.is_kept
        codes = np.array([grid.codes(name)[cells] for name in named])
        labels, row = np.unique(codes, axis=1, return_inverse=True)
        row = row.ravel()
        totals = np.bincount(row, weights[cells])
        shares = weights[cells] / np.where(totals > 0, totals, 1)[row]
        matrix = sparse.csr_array((shares, (row, cells)), (len(totals), len(weights)))
        matrix.eliminate_zeros()
        values = (grid.variables[name].values for name in named)
        arrays = [[own[code] for code in codes] for own, codes in zip(values, labels)]
        index = pd.MultiIndex.from_arrays(arrays, names=named)
        found = cls(grid, predictor, index, len(by), matrix, np.zeros(len(index), int))
        return found._by_level() if predictor.which == "prob" else found

    def _by_level(self) -> Self:
        """Repeat each row for the levels that its responses have."""
        levels = self.predictor.likelihood.levels
        merged = merged_levels(levels)
        has_level = np.array(
            [[level in own for level in merged] for own in levels], float
        )
        rows, level = np.nonzero(self.weights @ has_level[self.grid.responses])
        arrays = [own[rows] for own in _arrays(self.index)] + [
            [merged[j] for j in level]
        ]
        index = pd.MultiIndex.from_arrays(arrays, names=[*self.index.names, LEVEL])
        return replace(self, index=index, weights=self.weights[rows], level=level)

    @property
    def compared(self) -> range:
        """The places in the index of the variables whose levels a contrast compares."""
        return range(self.n_by, self.index.nlevels - (self.predictor.which == "prob"))

    @property
    def families(self) -> list[Array]:
        """The rows that share their values of `by`, and their level of the response."""
        keys = np.array([*self.index.codes[: self.n_by], self.level]).T
        family = pd.factorize(pd.MultiIndex.from_arrays(keys.T))[0]
        return [np.flatnonzero(family == own) for own in range(family.max() + 1)]

    def pairs(self, method: str) -> Array:
        """Return the (2, contrasts) rows of which the second is taken from the first."""
        found: list[tuple[int, int]] = []
        for rows in self.families:
            if method == "pairwise":
                found += combinations(rows, 2)
            else:
                found += [(other, rows[0]) for other in rows[1:]]
        return np.array(sorted(found), int).reshape(-1, 2).T

    def differences(self, first: Array, second: Array) -> Self:
        arrays = _arrays(self.index)
        compared = self.compared
        names = [
            " ".join(map(label, own))
            for own in zip(*arrays[compared.start : compared.stop])
        ]
        kept = [own[first] for own in arrays]
        kept[compared.start : compared.stop] = [
            pd.Index(
                [f"{names[a]} - {names[b]}" for a, b in zip(first, second)],
                name=CONTRAST,
            )
        ]
        return replace(
            self,
            index=pd.MultiIndex.from_arrays(kept),
            weights=self.weights[first] - self.weights[second],
            level=self.level[first],
        )

    def check_comparable(self) -> None:
        """Refuse differences between responses whose predictions are on unlike scales."""
        panel = self.predictor.panel
        lacks_intercepts = (
            self.predictor.which == "linear" and panel.has_own_thresholds.any()
        )
        if not (lacks_intercepts or self.grid.problem.spec.family.differs_by_response):
            return
        cells = np.arange(len(self.grid.responses))
        members = sparse.csr_array((np.ones(len(cells)), (cells, self.grid.responses)))
        if abs(self.weights @ members).max() > NEGLIGIBLE_SHARE:
            raise ValueError(
                "These contrasts compare responses that have margins of their own or, on the "
                "link's scale, thresholds of their own. Put the responses in by=; for "
                "ordinal ones, use which='mean' or Ordinal(thresholds='common')."
            )

    def on_link_scale(self) -> Self:
        return replace(self, predictor=replace(self.predictor, which="linear"))

    def in_cells(self, params: Array) -> Array:
        """The (cells, levels) predictions."""
        values = self.predictor(params)
        if values.ndim == 2:
            return values[: self.grid.shape[0]].reshape(-1, 1)
        values = on_merged_levels(values, self.predictor.likelihood.levels)
        return values[: self.grid.shape[0]].swapaxes(1, 2).reshape(-1, values.shape[1])

    def __call__(self, params: Array) -> Array:
        return self._of_own_level(self.weights @ self.in_cells(params))

    def sizes(self, params: Array) -> Array:
        """Of the parts of each value, against which its rounding error is measured."""
        return self._of_own_level(abs(self.weights) @ np.abs(self.in_cells(params)))

    def _of_own_level(self, values: Array) -> Array:
        return values[np.arange(len(values)), self.level]

    @property
    def links(self) -> list[str]:
        """Those of the responses that take part."""
        links = self.predictor.likelihood.links
        used = np.unique(self.grid.responses[self.weights.indices])
        return [links[response] for response in used] if links else []

    @property
    def has_weight(self) -> Array:
        """Mark the combinations that take in at least one cell."""
        return np.diff(self.weights.indptr) > 0

    @property
    def is_estimable(self) -> Array:
        """On a curved scale every cell must be, and on the link's only their combination."""
        which = self.predictor.which
        is_linear = which == "linear" or (
            which == "mean" and set(self.links) == {"identity"}
        )
        moves = self.grid.undetermined
        return are_estimable(
            self.weights @ moves if is_linear else abs(self.weights) @ abs(moves)
        )

    @property
    def limits(self) -> list[Array]:
        """The range that each mean lies in."""
        shape = self.predictor.panel.n_responses, 1
        ends = (np.broadcast_to(end, shape)[:, 0] for end in self.predictor.limits)
        return [self.weights @ end[self.grid.responses] for end in ends]


def _arrays(index: pd.MultiIndex) -> list[pd.Index]:
    return [index.get_level_values(j) for j in range(index.nlevels)]


def label(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
