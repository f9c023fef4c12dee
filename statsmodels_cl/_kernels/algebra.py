"""Correlations with two derivatives, and the rules by which they are added and multiplied."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._typing import Array


@dataclass(frozen=True)
class Correlations:
    """Of m pairs, by c local parameters. The last axis is 1 unless units differ."""

    value: Array  # (m, n)
    first: Array  # (m, c, n)
    second: Array | None = None  # (m, c, c, n); None where all are zero

    @classmethod
    def itself(cls, theta: Array) -> "Correlations":
        """Each pair's one parameter is its correlation."""
        return cls(theta, np.ones((len(theta), 1, 1)))

    @classmethod
    def constant(cls, value: Array, n_parameters: int) -> "Correlations":
        return cls(value, np.zeros((1, n_parameters, 1)))

    @property
    def _second(self) -> Array | float:
        return 0.0 if self.second is None else self.second

    def widened(self, before: int, after: int) -> "Correlations":
        """By so many more parameters, on which they do not depend."""
        none, more = (0, 0), (before, after)
        second = self.second
        if second is not None:
            second = np.pad(second, [none, more, more, none])
        return Correlations(self.value, np.pad(self.first, [none, more, none]), second)

    def mapped(self, value: Array, slope: Array, curvature: Array) -> "Correlations":
        """Apply a function, given its value and two derivatives."""
        first = self.first
        second = curvature[:, None, None] * first[:, None] * first[:, :, None]
        second = second + slope[:, None, None] * self._second
        return Correlations(value, slope[:, None] * first, second)

    def plus(self, other: "Correlations", factor: float = 1.0) -> "Correlations":
        """Both are by the same parameters."""
        second = self._second + factor * other._second
        return Correlations(
            self.value + factor * other.value,
            self.first + factor * other.first,
            second if isinstance(second, np.ndarray) else None,
        )

    def times(self, other: "Correlations") -> "Correlations":
        """Both are by the same parameters."""
        a, b = self.value[:, None], other.value[:, None]
        mixed = self.first[:, None] * other.first[:, :, None]
        second = mixed + mixed.swapaxes(1, 2)
        second = second + a[:, None] * other._second + b[:, None] * self._second
        first = a * other.first + b * self.first
        return Correlations(self.value * other.value, first, second)

    def over_deviations(
        self, of_a: "Correlations", of_b: "Correlations"
    ) -> "Correlations":
        """Turn covariances into correlations, given the variances of each side."""
        both = of_a.times(of_b)
        root = both.value**-0.5
        slope = root / (-2 * both.value)
        return self.times(both.mapped(root, slope, -1.5 * slope / both.value))


def _empty(parts: Sequence[Correlations]) -> tuple[Array, Array, list[slice]]:
    """Zeros for the derivatives by the parameters of all parts, and each part's place."""
    m, n = np.broadcast_shapes(*(own.value.shape for own in parts))
    ends = np.cumsum([0, *(own.first.shape[1] for own in parts)])
    places = list(map(slice, ends, ends[1:]))
    return np.zeros((m, ends[-1], n)), np.zeros((m, ends[-1], ends[-1], n)), places


def added(a: Correlations, b: Correlations) -> Correlations:
    """Each has parameters of its own, and those of `a` come first."""
    first, second, places = _empty([a, b])
    for part, own in zip([a, b], places):
        first[:, own] = part.first
        if part.second is not None:
            second[:, own, own] = part.second
    is_linear = a.second is None and b.second is None
    return Correlations(a.value + b.value, first, None if is_linear else second)


def multiplied(a: Correlations, b: Correlations) -> Correlations:
    """Each has parameters of its own, and those of `a` come first."""
    first, second, (of_a, of_b) = _empty([a, b])
    for part, own, other in (a, of_a, b), (b, of_b, a):
        np.multiply(part.first, other.value[:, None], out=first[:, own])
        if part.second is not None:
            np.multiply(
                part.second, other.value[:, None, None], out=second[:, own, own]
            )
    np.multiply(a.first[:, :, None], b.first[:, None], out=second[:, of_a, of_b])
    second[:, of_b, of_a] = second[:, of_a, of_b].swapaxes(1, 2)
    return Correlations(a.value * b.value, first, second)
