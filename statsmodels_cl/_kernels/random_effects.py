"""The covariance of random effects, through its lower triangular root.

A row's linear predictor gains z' L u, where u holds standard normals that the row shares
with all rows of the same levels. L is block diagonal. A block's parameters are standard
deviations and correlations. A fit moves the entries of L instead, as those have no bounds
and pass smoothly through a variance of zero or a correlation of one.
"""

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack

from .._data.effects import EffectDesign
from .._data.panel import Panel
from .._derivatives.polynomials import Polynomials
from .._gaussian.cholesky import MatrixDerivatives, cholesky
from .._parameters.base import DEPENDENCE, UNUSED, Parameters
from .._typing import Array

# A singular correlation matrix is moved this far towards the identity, so that it has a root.
_LEAST_EIGENVALUE = 1e-12
# A standard deviation below this share of a row's own noise is zero. So it is in lme4.
_VANISHING = 1e-4
# A fit from a singular start first adds this share of the noise, as zero is a stationary point.
_LIFT = 0.01
_LEAST_START = 0.01  # of any normal variance, as a share of the whole


@dataclass(frozen=True)
class _Block:
    """Correlated effects, and their places among the kernel's parameters."""

    columns: Array
    sds: Array
    correlations: Array
    gram: Array

    @property
    def square(self) -> tuple[Array, ...]:
        return np.ix_(self.columns, self.columns)

    @property
    def pairs(self) -> tuple[Array, ...]:
        """The later and the earlier effect of each correlation."""
        return np.triu_indices(len(self.columns), 1)[::-1]

    def correlation(self, theta: Array) -> Array:
        lower = np.zeros(self.gram.shape)
        lower[self.pairs] = theta[self.correlations]
        return lower + lower.T + np.eye(len(lower))

    def covariance(self, theta: Array) -> Array:
        return self.correlation(theta) * np.outer(theta[self.sds], theta[self.sds])

    def in_noise(self, noise: Array | float) -> Array:
        """The `gram`, in units of a row's own variance, which may differ by effect."""
        sds = np.sqrt(noise if np.isscalar(noise) else np.take(noise, self.columns))
        return self.gram / np.outer(sds, sds)

    def fill(self, theta: Array, covariance: Array) -> None:
        sds = theta[self.sds] = np.sqrt(covariance.diagonal())
        sizes = np.where(sds > 0, sds, 1)
        theta[self.correlations] = (covariance / np.outer(sizes, sizes))[self.pairs]

    def fill_from_root(self, theta: Array, root: Array, noise: Array | float) -> None:
        """What has all but reached a boundary is put on it."""
        gram = self.in_noise(noise)
        _, sizes, turn = np.linalg.svd(np.linalg.cholesky(gram).T @ root)
        root = root @ turn[sizes > _VANISHING].T
        lengths = np.linalg.norm(root, axis=1) * np.sqrt(gram.diagonal())
        root[lengths <= _VANISHING] = 0
        self.fill(theta, root @ root.T)
        if (sizes <= _VANISHING).any():
            theta[self.correlations] *= 1 - 2 * _LEAST_EIGENVALUE


class RandomEffects:
    """Owns the parameters of the effects. `theta` holds those alone."""

    def __init__(self, design: EffectDesign, parameters: Parameters) -> None:
        self.design = design
        self._blocks: list[_Block] = []
        first = len(parameters)
        largest = 1 - _LEAST_EIGENVALUE
        entries = []
        for columns in design.blocks:
            level = design.level_names[design.level[columns[0]]]
            own = [design.names[column] for column in columns]
            pairs = np.transpose(np.triu_indices(len(own), 1))
            names = [f"sd[{level}:{name}]" for name in own]
            sds = parameters.add(names, DEPENDENCE, (0, np.inf), (0, np.inf))
            names = [f"corr[{level}:{own[a]},{own[b]}]" for a, b in pairs]
            rhos = parameters.add(names, DEPENDENCE, (-1, 1), (-largest, largest))
            gram = design.gram[np.ix_(columns, columns)]
            self._blocks.append(_Block(columns, sds - first, rhos - first, gram))
            entries += [*zip(columns, columns), *columns[pairs[:, ::-1]]]
        self.positions = np.arange(first, len(parameters))
        # The entry of L that goes with each parameter.
        self.rows, self.columns = np.transpose(entries)
        self.is_entry = np.zeros(len(entries), bool)  # then the parameter is that entry

    def by_entries(self, are_constrained: Array, parameters: Parameters) -> Self:
        """Make the entries of L the parameters, in each block that constraints allow."""
        is_constrained = are_constrained[self.positions]
        rooted = copy.copy(self)
        rooted.is_entry = np.ones(len(self.positions), bool)
        for block in self._blocks:
            own = np.r_[block.sds, block.correlations]
            rooted.is_entry[own] = len(own) == 1 or not is_constrained[own].any()
        unbounded = [[-np.inf], [np.inf]] * 2
        parameters.ranges[:, self.positions[rooted.is_entry]] = unbounded
        return rooted

    def root(self, theta: Array) -> MatrixDerivatives:
        """Return L. It is NaN if no distribution has these correlations."""
        size, count = len(self.design.names), len(theta)
        unit = np.zeros((size, size, count))
        unit[self.rows, self.columns, np.arange(count)] = 1
        is_sd = (self.rows == self.columns) & ~self.is_entry
        is_correlation = (self.rows != self.columns) & ~self.is_entry
        zeros = np.zeros((size, size, count, count))
        # L is a factor times the correlations' root, which in a block of entries is I.
        by_factor = unit * (is_sd | self.is_entry)
        factor = MatrixDerivatives(by_factor @ theta, by_factor, zeros)
        if not is_correlation.any():
            return factor
        by_correlation = (unit + unit.swapaxes(0, 1)) * is_correlation
        correlation = np.eye(size) + by_correlation @ theta
        return factor.times(
            cholesky(MatrixDerivatives(correlation, by_correlation, zeros))
        )

    def lower(self, theta: Array) -> Array:
        """The value of `root`, without the derivatives, which many effects could not afford."""
        lower = np.zeros(self.design.gram.shape)
        lower[self.rows, self.columns] = theta
        for block in self._blocks:
            if not self.is_entry[block.sds[0]]:
                root, is_improper = lapack.dpotrf(block.correlation(theta), True)
                lower[block.square] = (
                    np.nan if is_improper else theta[block.sds, None] * root
                )
        return lower

    def covariance_among(
        self, effects: Array, are_covariances: bool
    ) -> tuple[Polynomials, Array]:
        """The lower triangle of some effects' covariance, and the positions of its variables.

        It is for orthonormal columns. The parameters are standard deviations and
        correlations, unless they `are_covariances` of that kind already.
        """
        place = np.full(self.design.gram.shape, UNUSED)
        place[self.rows, self.columns] = place[self.columns, self.rows] = self.positions
        a, b = effects[np.array(np.tril_indices(len(effects)))]
        own = place[a, b]
        if are_covariances:
            factors = np.array([own, *np.full((2, len(own)), UNUSED)])
            coefficients = np.eye(len(own))
        else:
            factors = np.array(
                [place[a, a], place[b, b], np.where(a == b, UNUSED, own)]
            )
            turn = self.design.basis.T
            coefficients = (
                turn[a][:, a] * turn[b][:, b] + (a != b) * turn[a][:, b] * turn[b][:, a]
            )
        factors = factors[:, own != UNUSED]
        index = np.setdiff1d(factors, UNUSED)
        places = np.where(factors == UNUSED, UNUSED, index.searchsorted(factors))
        return Polynomials.of(coefficients[:, own != UNUSED], places), index

    def symmetric(self, entries: Array) -> Array:
        """The matrix that has these entries in the places of the parameters."""
        matrix = np.zeros(self.design.gram.shape)
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = entries
        return matrix

    def to_covariances(self, theta: Array) -> Array:
        """For orthonormal columns, as those of a slope far from its origin are nearly one."""
        scaled = self.symmetric(theta).diagonal()[:, None] * self.design.basis
        return (scaled.T @ self.correlation(theta) @ scaled)[self.rows, self.columns]

    def from_covariances(self, entries: Array, noise: Array) -> Array:
        theta = np.zeros(len(entries))
        for block in self._blocks:
            sds = np.sqrt(noise[block.columns, None])
            variances, axes = np.linalg.eigh(
                self.symmetric(entries)[block.square] / sds / sds.T
            )
            root = sds * axes * np.sqrt(variances.clip(0))
            root = np.linalg.solve(self.design.basis[block.square].T, root)
            block.fill_from_root(theta, root, noise)
        return theta

    def start(self, variances: Array) -> Array:
        """Each level adds its variance to the mean row's, however the columns are centred."""
        level = self.design.level
        return self.adding((variances / np.bincount(level))[level])

    def adding(self, shares: Array) -> Array:
        """The parameters under which each effect adds its share to the mean row's variance."""
        theta = np.zeros(len(self.positions))
        for block in self._blocks:
            block.fill(theta, np.linalg.inv(block.in_noise(shares)))
        return theta

    def correlation(self, theta: Array) -> Array:
        matrix = self.symmetric(theta)
        np.fill_diagonal(matrix, 1)
        return matrix

    def to_entries(self, theta: Array, noise: Array | float) -> Array:
        """From standard deviations and correlations, to this kernel's parameters."""
        theta = theta.copy()
        is_singular = self.are_at_limit(theta)
        for block in self._blocks:
            if is_singular[np.r_[block.sds, block.correlations]].any():
                lift = _LIFT * np.linalg.inv(block.in_noise(noise))
                if self.is_entry[block.sds[0]]:
                    block.fill(theta, block.covariance(theta) + lift)
        plain = copy.copy(self)
        plain.is_entry = np.zeros_like(self.is_entry)
        entries = plain.lower(theta)[self.rows, self.columns]
        return np.where(self.is_entry, entries, theta)

    def from_entries(self, theta: Array, noise: Array | float) -> Array:
        """The inverse of `to_entries`."""
        root = self.lower(theta)
        theta = theta.copy()
        for block in self._blocks:
            if self.is_entry[block.sds[0]]:
                block.fill_from_root(theta, root[block.square], noise)
        return theta

    def are_at_limit(self, theta: Array) -> Array:
        """Mark an sd of zero with its correlations, and those of a singular matrix."""
        marks = np.zeros(len(theta), bool)
        for block in self._blocks:
            is_zero = marks[block.sds] = theta[block.sds] == 0
            has_zero = is_zero[np.array(block.pairs)].any(axis=0)
            marks[block.correlations] = has_zero | (
                nullity(block.correlation(theta)) > 0
            )
        return marks


def nullity(correlation: Array) -> int:
    """How many dimensions a fitted correlation matrix lacks."""
    return int((np.linalg.eigvalsh(correlation) < 4 * _LEAST_EIGENVALUE).sum())


def analysis_of_variance(panel: Panel, residuals: Array) -> tuple[float, Array, Array]:
    """Return rough variances of a row and of each level, by sweeping out the levels' means.

    The residuals that the sweep leaves come last.
    """
    counts = panel.effect_design.level_counts
    least = _LEAST_START * residuals.var()
    spreads, noise_shares = np.zeros((2, len(counts)))
    for level in np.argsort(counts):
        codes = panel.row_groups.level_codes(level)
        means = np.bincount(codes, residuals) / np.bincount(codes)
        spreads[level] = np.mean(means[codes] ** 2)
        noise_shares[level] = len(means) / len(codes)
        residuals = residuals - means[codes]
    noise = max(np.mean(residuals**2) / (1 - noise_shares.max()), least)
    return noise, (spreads - noise * noise_shares).clip(least), residuals
