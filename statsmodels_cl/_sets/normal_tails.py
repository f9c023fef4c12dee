"""Tail probabilities of functions of correlated standard normals."""

from collections.abc import Iterator

import numpy as np
from scipy import optimize, special

from .._numerics import NEGLIGIBLE_SHARE
from .._parallel import fixed_draws
from .._typing import Array

_DRAWS_AT_ONCE = 1000
_NEAR_THE_MEAN = 1e-3  # standard deviations; there the saddlepoint formula is 0 / 0


class JointNormal:
    """Standard normals whose correlations are ``root @ root.T``."""

    def __init__(self, root: Array) -> None:
        is_wide = len(root) <= root.shape[1]
        values, vectors = np.linalg.eigh(root @ root.T if is_wide else root.T @ root)
        is_real = values > NEGLIGIBLE_SHARE * values.max(initial=0)
        self.eigenvalues = values[is_real]
        # The symmetric root is small, and does not depend on the order of the units.
        self.root = (
            (vectors * np.sqrt(values * is_real)) @ vectors.T if is_wide else root
        )

    def squares_tail(self, value: float) -> float:
        """P(sum of squares > value), by Kuonen's (1999) saddlepoint approximation."""
        if not self.eigenvalues.size:
            return 1.0
        weights = self.eigenvalues / self.eigenvalues[-1]
        value = max(value / self.eigenvalues[-1], NEGLIGIBLE_SHARE)
        if len(weights) == 1:
            return float(special.chdtrc(1, value))
        least_gap = _NEAR_THE_MEAN * np.sqrt(2 * weights @ weights)
        if abs(value - weights.sum()) < least_gap:
            value = weights.sum() + least_gap
        t = optimize.brentq(
            lambda t: (weights / (1 - 2 * t * weights)).sum() - value,
            -len(weights) / value,
            (1 - 0.5 / value) / 2,
        )
        w = np.sign(t) * np.sqrt(2 * t * value + np.log1p(-2 * t * weights).sum())
        v = t * np.sqrt(2 * ((weights / (1 - 2 * t * weights)) ** 2).sum())
        return float(special.ndtr(-w - np.log(v / w) / w))

    def largest_tail(self, value: float) -> float:
        """P(largest absolute value > value), with a relative error of a percent or two.

        Each draw is made to exceed in one coordinate, and counts as one over the number in
        which it does. That is the importance sampler of Owen, Maximov and Chertkov (2019).
        """
        rng = fixed_draws()
        size = len(self.root)
        tail = special.ndtr(-value)
        forced = np.linspace(0, size, _DRAWS_AT_ONCE, endpoint=False).astype(int)
        direction = self.root[forced].T
        noise = rng.standard_normal(direction.shape)
        shares = (rng.permutation(_DRAWS_AT_ONCE) + 0.5) / _DRAWS_AT_ONCE
        beyond = -special.ndtri(tail * shares)
        noise += direction * (beyond - (direction * noise).sum(axis=0))
        counts = (np.abs(self.root @ noise) > value).sum(axis=0).clip(1)
        bonferroni = 2 * size * tail
        # Sidak's bound holds for any correlations, and is the steadier as it nears one.
        sidak = -np.expm1(size * special.log1p(-2 * tail))
        return float(min(bonferroni * np.mean(1 / counts), sidak))

    def draws(self, count: int) -> Iterator[Array]:
        """Yield (size, some) draws, about `count` in all."""
        rng = fixed_draws()
        for _ in range(count // _DRAWS_AT_ONCE):
            yield self.root @ rng.standard_normal((self.root.shape[1], _DRAWS_AT_ONCE))
