"""The block of margins or pairs, under random effects."""

import numpy as np

from ..._data.runs import number_patterns
from ..._derivatives.tiles import DenseTile, Tile
from ..._gaussian.cholesky import MatrixDerivatives, cholesky
from ..._gaussian.quadrature import Integrals
from ..._terms.base import MARGINAL, PAIR_CONDITIONAL
from ..._typing import Array
from .blocks import EffectBlock, chained
from .integrands import GivenEffects, Level, Sets, set_integrals

# Two rows with one effect lie on a line, so each gets this share of a row's noise besides.
JITTER = 1e-10
_NUMBERS_AT_ONCE = 2**21


class SmallSets(EffectBlock):
    """Margins or pairs. However many effects two rows have, they load on two normals."""

    def rows_in(self, which: Array) -> Array:
        counted = np.zeros(self.panel.n_rows, bool)
        counted[self.members.a] = counted[self.members.b] = True
        return counted

    def _of_cases(self, theta: Array, cases: Array) -> Tile:
        return self.of_rows(theta, np.c_[self.members.a[cases], self.members.b[cases]])

    def of_rows(self, theta: Array, rows: Array, y: Array | None = None) -> Tile:
        """Evaluate (cases, 2) rows, with their own responses or with `y`."""
        terms = self.parts.terms
        kind = terms.kind[self.terms[0]]
        ends = slice(1 if kind == MARGINAL else 2)
        share = terms.case_weights(self.panel, *rows[:, ends].T)
        # Cases that are alike, as most in a trial or in simulated data are, count once.
        shared = self.panel.row_groups.share_levels(*rows.T)
        responses = self.panel.y[0, rows] if y is None else y
        columns = *self.parts.row_kinds[rows.T], *shared, *responses.T
        case = number_patterns(columns, len(rows))
        firsts = np.unique(case, return_index=True)[1]
        rows, y = rows[firsts], None if y is None else y[firsts]
        found = self._integrals(theta, rows, y, ends)
        if kind == PAIR_CONDITIONAL:
            given = self._integrals(theta, rows, y, slice(1, 2))
            found = Integrals(
                found.value - given.value,
                found.first - given.first,
                found.second - given.second,
            )
        return DenseTile(
            found.value[case], share, found.first[case], lambda: found.second[case]
        )

    def _integrals(
        self, theta: Array, rows: Array, y: Array | None, ends: slice
    ) -> Integrals:
        found = Integrals.empty(len(rows), len(theta))
        root = self.parts.kernel.root(theta[self.parts.width :])
        covariance = root.times(root.transposed)
        step = max(_NUMBERS_AT_ONCE // (4 * len(theta) ** 2), 1)
        for own in np.split(np.arange(len(rows)), range(step, len(rows), step)):
            values = None if y is None else y[own, ends].ravel()
            given = self.parts.given(theta, rows[own, ends].ravel(), values)
            lower = self._root(
                covariance, rows[own, ends], self.parts.margin.noise(theta)
            )
            found.put(own, self._integrated(given, lower))
        return found

    def _root(
        self, covariance: MatrixDerivatives, rows: Array, noise: float
    ) -> MatrixDerivatives:
        """Of the covariance of what the effects add to each case's rows."""
        design = self.panel.effect_design
        z = design.z[:, rows.T]
        codes = self.panel.row_groups.levels[:, rows.T][design.level]
        shared = z[:, :, None] * (codes[:, :, None] == codes[:, None])
        products = np.einsum("rabn,sbn->abrsn", shared, z)
        value, first, second = (
            np.moveaxis(np.tensordot(products, part, ([2, 3], [0, 1])), 2, -1)
            for part in (covariance.value, covariance.first, covariance.second)
        )
        jitter = JITTER * noise * np.eye(len(value))[..., None]
        return cholesky(MatrixDerivatives(value + jitter, first, second))

    def _integrated(self, given: GivenEffects, lower: MatrixDerivatives) -> Integrals:
        size, _, count = lower.value.shape
        entries = np.tril_indices(size)
        loadings = lower.value.transpose(2, 0, 1).reshape(-1, size)
        level = Level(np.tile(np.eye(size), (count, 1)), loadings, *entries)
        sets = Sets.of(np.arange(count * size), np.full(count, size))
        found = set_integrals(given, sets, [level], self.parts.rule(size))
        first, second = (
            np.moveaxis(own[entries], -1, 0) for own in (lower.first, lower.second)
        )
        scores, hessians = chained(found.first, lambda: found.second, first, second)
        return Integrals(found.value, scores, hessians())
