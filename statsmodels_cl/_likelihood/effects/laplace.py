"""The normal distribution that fits the effects' posterior at its mode.

With standard normal effects u, loadings A and W = minus the rows' second derivatives,

    log L = sum of log f(y | A u) - u'u / 2 - log|I + A' W A| / 2    at the mode.

That is exact for a normal response, and Laplace's approximation for any other. Its gradient
allows for how the mode and W move. Its information is first found roughly, as the average
information of Gilmour, Thompson and Cullis (1995), and then by differences of the gradient.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._data.panel import Panel
from ..._derivatives.chain_rule import Derivatives
from ..._gaussian.effect_places import EffectPlaces
from ..._gaussian.precision import Precision
from ..._typing import Array
from .integrands import GivenEffects

_EVERY_ROW = slice(None)
# The longest step that is left. It is so short because the gradient is differenced.
_AT_THE_MODE = 1e-11
_NEARLY = 1e-7  # a step this short that no longer shrinks is rounding
_SAFE = 1e-4  # a step with a smaller decrement is taken, as rounding may hide its gain
_MOST_STEPS = 200
_OF_FORMS = 1e-5  # a quadratic form has the square of a solution's error
_FEW_PRODUCTS = 50  # in a row; more are summed by matrix products
_THIRD_STEP = 1e-4  # of the difference for third derivatives, in a row's own noise
# The root's columns are at least this long, so that the gradient by a variance exists at zero.
_LEAST_SD = 1e-10
_SMALL_SD = 0.05  # a start from other effects is shrunk along a shorter column


def effect_places(panel: Panel) -> EffectPlaces:
    groups = panel.row_groups
    design = panel.effect_design

    def find() -> EffectPlaces:
        codes = [groups.level_codes(j) for j in range(len(groups.levels))]
        return EffectPlaces(codes, design.level, groups.group, design.is_loose)

    return groups.remembered(("effects", design.level.tobytes(), design.is_loose), find)


def products_by_group(left: Array, right: Array, sizes: Array) -> Array:
    """Sum the outer products of (n, a) and (n, b) rows over each group: (groups, a, b)."""
    if len(sizes) == 1:
        return (left.T @ right)[None]
    starts = sizes.cumsum() - sizes
    if left.shape[1] * right.shape[1] <= _FEW_PRODUCTS:
        products = np.ascontiguousarray(left.T)[:, None] * np.ascontiguousarray(right.T)
        return np.add.reduceat(products, starts, axis=2).transpose(2, 0, 1)
    found = np.empty((len(sizes), left.shape[1], right.shape[1]))
    for size in np.unique(sizes):
        own = sizes == size
        rows = starts[own, None] + np.arange(size)
        found[own] = left[rows].swapaxes(1, 2) @ right[rows]
    return found


@dataclass(eq=False)
class Posterior:
    """At the margin's parameters and the root L. It raises LinAlgError if there is no mode."""

    given: GivenEffects
    lower: Array  # L
    noise: float  # about the variance that a row has by itself
    near: Array | None = None  # (Q, n) the rows' effects at parameters nearby

    def __post_init__(self) -> None:
        self.panel = self.given.margin.panel
        self.places = effect_places(self.panel)
        self.z = self.panel.effect_design.z
        self.root, self._inverse_root, sds = self._principal_root()
        self.loadings = self.root.T @ self.z
        self._matrix = self.places.rows_by_effects(self.loadings)
        self._turned = self._matrix.T
        start = np.zeros(self.places.size)
        if self.near is not None:
            shrinkage = (sds / _SMALL_SD).clip(max=1)[:, None]
            start[self.places.index] = shrinkage * self._inverse_root @ self.near
        self.mode, self._term, self.precision = self._climb(start)

    def _principal_root(self) -> tuple[Array, Array, Array]:
        """Another root of L L', its inverse, and its columns' lengths in a row's noise."""
        design = self.panel.effect_design
        root, inverse = np.zeros((2, *self.lower.shape))
        sds = np.zeros(len(root))
        for block in design.blocks:
            square = np.ix_(block, block)
            whitener = np.linalg.cholesky(design.gram[square] / self.noise).T
            axes, lengths, _ = np.linalg.svd(whitener @ self.lower[square])
            sds[block] = lengths.clip(_LEAST_SD)
            root[square] = np.linalg.solve(whitener, axes) * sds[block]
            inverse[square] = axes.T @ whitener / sds[block, None]
        return root, inverse, sds

    def _at(self, shift: Array) -> Derivatives:
        return self.given.log_density(_EVERY_ROW, shift[None]).remembered()

    def _along_predictor(self, by_channel: Mapping[Any, Array]) -> Array:
        slopes = self.given.margin.predictor_slopes
        total = sum(slope * by_channel[name] for name, slope in slopes.items())
        return np.broadcast_to(total, (1, self.panel.n_rows))[0]

    def _bends(self, term: Derivatives) -> dict[str, Array]:
        """The second derivatives by each channel and by the predictor."""
        second = {**term.second()}
        second |= {(b, a): values for (a, b), values in second.items()}
        slopes = self.given.margin.predictor_slopes
        return {
            str(name): self._along_predictor({own: second[name, own] for own in slopes})
            for name in term.first
        }

    def _precision(self, weights: Array) -> Precision:
        """An extra zero has a negative weight. Far from the mode, too many may have."""
        try:
            return Precision(self.places, self.loadings, weights)
        except np.linalg.LinAlgError:
            return Precision(self.places, self.loadings, weights.clip(0))

    def _climb(self, mode: Array) -> tuple[Array, Derivatives, Precision]:
        """Take Newton's steps, halved until they do not lose."""
        precision = None
        term = self._at(self._matrix @ mode)
        longest = np.inf
        for _ in range(_MOST_STEPS):
            weights = -self._along_predictor(self._bends(term))
            if self.given.margin.is_log_concave:
                weights = weights.clip(0)
            slope = self._turned @ self._along_predictor(term.first) - mode
            if not np.isfinite(weights.sum() + slope.sum()):
                break
            if precision is None or not np.array_equal(weights, precision.weights):
                precision = self._precision(weights)
            step = precision.solve(slope[:, None])[:, 0]
            before, longest = longest, np.abs(step).max()
            if longest < _AT_THE_MODE or _NEARLY > longest > before / 2:
                return mode, term, precision
            height = term.value.sum() - mode @ mode / 2
            while True:
                trial = mode + step
                term = self._at(self._matrix @ trial)
                if (
                    term.value.sum() - trial @ trial / 2 >= height
                    or not slope @ step > _SAFE
                ):
                    break
                step /= 2
            mode = trial
        raise np.linalg.LinAlgError("The effects have no mode at these parameters.")

    @property
    def effects(self) -> Array:
        """Each row's effects at the mode, (Q, n)."""
        return self.root @ self.mode[self.places.index]

    @property
    def values(self) -> Array:
        """The log-likelihood of each group."""
        of_rows = np.bincount(self.panel.row_groups.group, self._term.value[0])
        of_effects = np.bincount(self.places.group, self.mode**2)
        return of_rows - (of_effects + self.precision.log_determinants) / 2

    def _explained(self, columns: Array) -> Array:
        """Each group's c' A inv(I + A' W A) A' c, for (n, c) columns."""
        totals = self._turned @ columns
        order, sizes = self.places.by_group
        return products_by_group(
            totals[order], self.precision.solve(totals, _OF_FORMS)[order], sizes
        )

    def inverse_variance(self, columns: Array) -> Array:
        """inv(V) times (n, c) columns, where V = inv(W) + A A'."""
        weights = self.precision.weights[:, None]
        found = self._matrix @ self.precision.solve(self._turned @ (weights * columns))
        found -= columns
        found *= -weights
        return found

    def inverse_forms(self, columns: Array) -> Array:
        """Each group's c' inv(V) c, for (n, c) columns."""
        weighted = self.precision.weights[:, None] * columns
        sizes = self.panel.row_groups.sizes
        return products_by_group(columns, weighted, sizes) - self._explained(weighted)

    @cached_property
    def z_matrix(self) -> sparse.csr_array:
        return self.places.rows_by_effects(self.z)

    def _totals(self, values: Array) -> Array:
        """Z' times the rows' values, given to each row for its own effects: (Q, n)."""
        index = self.places.index
        return np.bincount(index.ravel(), (self.z * values).ravel())[index]

    @cached_property
    def _covariances(self) -> Array:
        return self.precision.covariances(self.loadings, self.places.index)

    @cached_property
    def _through_weights(self) -> dict[str, Array]:
        """How each channel moves the log-determinant's part, through W alone."""
        step = _THIRD_STEP * np.sqrt(self.noise)
        shift = self._matrix @ self.mode
        above, below = (self._bends(self._at(shift + own)) for own in (step, -step))
        variances = np.einsum("qn,qn->n", self.loadings, self._covariances)
        return {
            name: (above[name] - below[name]) * variances / (4 * step) for name in above
        }

    @cached_property
    def skew(self) -> Array:
        """The effects' posterior mean less their mode, to the next order."""
        pull = self._turned @ self._along_predictor(self._through_weights)
        if not pull.any():  # as for a normal response
            return pull
        return self.precision.solve(pull[:, None])[:, 0]

    @cached_property
    def _by_channel(self) -> dict[str, Array]:
        """The derivatives of log L by each row's channels."""
        drift = self._matrix @ self.skew
        return {
            name: self._term.first[name][0] + self._through_weights[name] + drift * bend
            for name, bend in self._bends(self._term).items()
        }

    @cached_property
    def _designs(self) -> dict[str, tuple[slice, Array]]:
        return self.given.designs(_EVERY_ROW, self.panel.n_rows)

    @cached_property
    def _by_covariance(self) -> Array:
        """Each group's gradient by L L', (groups, Q, Q). Only its blocks have a meaning."""
        slope = self._along_predictor(self._term.first)
        whole = self._along_predictor(self._by_channel)
        right = whole * self._totals(slope) + slope * self._totals(whole - slope)
        right -= self.precision.weights * (self._inverse_root.T @ self._covariances)
        half = products_by_group(self.z.T, right.T, self.panel.row_groups.sizes) / 4
        return half + half.swapaxes(1, 2)

    def scores(self, rows: Array, columns: Array) -> Array:
        """Each group's gradient by the margin's parameters, and then by these entries of L."""
        sizes = self.panel.row_groups.sizes
        of_margin = np.zeros((len(sizes), self.given.theta.shape[1]))
        for name, (slots, own) in self._designs.items():
            of_margin[:, slots] += products_by_group(
                own, self._by_channel[name][:, None], sizes
            )[..., 0]
        return np.hstack(
            [of_margin, 2 * (self._by_covariance @ self.lower)[:, rows, columns]]
        )

    def _margin_hessians(self) -> Array:
        """By the margin's parameters, as the mode follows them and the determinant stays."""
        bends = self._bends(self._term)
        ties = np.zeros((self.panel.n_rows, self.given.theta.shape[1]))
        for name, (slots, own) in self._designs.items():
            ties[:, slots] += own * bends[name][:, None]
        hessians = self._explained(ties)
        for (a, b), values in self._term.second().items():
            (of_a, left), (of_b, right) = self._designs[str(a)], self._designs[str(b)]
            part = products_by_group(
                left, right * values.T, self.panel.row_groups.sizes
            )
            hessians[:, of_a, of_b] += part
            if a != b:
                hessians[:, of_b, of_a] += part.swapaxes(1, 2)
        return hessians

    def rough_hessians(
        self, rows: Array, columns: Array, variance: int | None
    ) -> Array:
        """Each group's, by the variables of `scores`. For a normal's coefficients it is exact.

        `variance` is the place of a normal's, which is treated as the effects' are.
        """
        of_margin = self._margin_hessians()
        width = of_margin.shape[1]
        hessians = np.pad(of_margin, [(0, 0), (0, len(rows)), (0, len(rows))])
        # Each variable's derivative of V, times inv(V) times the working residuals.
        slope = self._along_predictor(self._term.first)
        totals = self._totals(slope)
        moves = self.z[rows] * (self.lower.T @ totals)[columns]
        moves += (self.lower.T @ self.z)[columns] * totals[rows]
        own = width + np.arange(len(rows))
        if variance is not None:
            hessians[:, variance] = hessians[:, :, variance] = 0
            moves, own = np.vstack([moves, slope]), np.r_[own, variance]
        hessians[:, own[:, None], own] = -self.inverse_forms(moves.T) / 2
        by_covariance = self._by_covariance[:, rows[:, None], rows]
        hessians[:, width:, width:] += 2 * by_covariance * (columns[:, None] == columns)
        return hessians

    def of_new_rows(self, z: Array, index: Array) -> tuple[Array, Array, Array]:
        """Return the mode, the mean and the variance of what effects add to some rows.

        Their (Q, n) `index` is negative for an effect of which nothing has been seen.
        """
        loadings = self.root.T @ z
        seen = np.where(index >= 0, loadings, 0)
        index = np.where(index >= 0, index, self.places.index[:, :1])
        variance = (
            seen * self.precision.covariances(seen, index) + loadings**2 - seen**2
        ).sum(axis=0)
        mode, skew = ((seen * own[index]).sum(axis=0) for own in (self.mode, self.skew))
        return mode, mode + skew, variance.clip(0)
