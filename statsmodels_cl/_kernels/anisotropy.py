"""Ranges that differ by direction. They turn a pair's offsets into t, its distance in ranges."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from .._checks import listing
from .._parameters.base import Parameter
from .._typing import Array
from .algebra import Correlations

RANGE = Parameter("range", np.geomspace(0.02, 50, 30), (0, np.inf), has_units=True)
# At a ratio of one the angle has no effect, so that is no start.
_RATIO = Parameter("ratio", (0.1, 0.2, 0.35, 0.5, 0.7, 0.85), (0, np.inf))
_ANGLE = Parameter("angle", np.linspace(0, np.pi, 12, endpoint=False))


@dataclass(frozen=True)
class Anisotropy(ABC):
    """`theta` is (m, c), and the `offsets` along the axes are (m, axes, n)."""

    axes: list[str]

    @property
    @abstractmethod
    def parameters(self) -> list[Parameter]: ...

    @abstractmethod
    def stretch(self, theta: Array) -> Array:
        """The (m, axes, axes) matrices that turn a row of offsets into ranges."""

    @abstractmethod
    def log_distance(self, theta: Array, offsets: Array) -> Correlations:
        """Return t as the value, with the derivatives of its logarithm."""

    def distance(self, theta: Array, offsets: Array) -> Array:
        return np.sqrt(
            ((self.stretch(theta).swapaxes(1, 2) @ offsets) ** 2).sum(axis=1)
        )

    def units(self, offsets: Array) -> Array:
        """The usual offset, of which each parameter's candidates are multiples."""
        return np.full(len(self.parameters), np.linalg.norm(offsets, axis=1).mean())

    def conventional(self, theta: Array) -> Array:
        return theta


class AlongAxes(Anisotropy):
    @property
    def parameters(self) -> list[Parameter]:
        return [replace(RANGE, name=f"range[{name}]") for name in self.axes]

    def stretch(self, theta: Array) -> Array:
        return np.eye(len(self.axes)) / theta[:, None]

    def units(self, offsets: Array) -> Array:
        return np.abs(offsets).mean(axis=(0, 2))

    def log_distance(self, theta: Array, offsets: Array) -> Correlations:
        ranges = theta[..., None]
        squares = (offsets / ranges) ** 2
        total = squares.sum(axis=1)
        first = squares / (total.clip(np.finfo(float).tiny)[:, None] * -ranges)
        second = -2 * first[:, None] * first[:, :, None]
        np.einsum("maan->man", second)[:] -= 3 * first / ranges
        return Correlations(np.sqrt(total), first, second)


class Rotated(Anisotropy):
    """`range` holds along the `angle`, and `ratio` times as much across it."""

    @property
    def parameters(self) -> list[Parameter]:
        if len(self.axes) != 2:
            raise ValueError(
                f"anisotropy='rotated' turns two axes in a plane, not {listing(self.axes)}. "
                "Name two with on=, or use anisotropy='axes'."
            )
        return [RANGE, _RATIO, _ANGLE]

    def stretch(self, theta: Array) -> Array:
        range_, ratio, angle = theta.T
        cos, sin = np.cos(angle), np.sin(angle)
        matrix = np.array([[cos, -sin / ratio], [sin, cos / ratio]]) / range_
        return matrix.transpose(2, 0, 1)

    def log_distance(self, theta: Array, offsets: Array) -> Correlations:
        range_, ratio, _ = theta.T[..., None]
        along, across = (self.stretch(theta).swapaxes(1, 2) @ offsets).swapaxes(0, 1)
        total = along**2 + across**2
        inverse = 1 / total.clip(np.finfo(float).tiny)
        of_across = across**2 * inverse
        mixed = along * across * inverse
        by_ratio = -of_across / ratio
        by_angle = mixed * (ratio - 1 / ratio)
        first = np.stack([0 * total - 1 / range_, by_ratio, by_angle], axis=1)
        second = np.zeros((len(total), 3, 3, total.shape[1]))
        second[:, 0, 0] = range_**-2
        second[:, 1, 1] = -3 * by_ratio / ratio - 2 * by_ratio**2
        second[:, 1, 2] = second[:, 2, 1] = 2 * (mixed / ratio**2 - by_ratio * by_angle)
        turning = ratio**2 * of_across - along**2 * inverse
        second[:, 2, 2] = turning * (1 - ratio**-2) - 2 * by_angle**2
        return Correlations(np.sqrt(total), first, second)

    def conventional(self, theta: Array) -> Array:
        """The range is the longer one, and the angle is within half a turn."""
        range_, ratio, angle = theta
        if ratio > 1:
            range_, ratio, angle = range_ * ratio, 1 / ratio, angle + np.pi / 2
        return np.array([range_, ratio, angle % np.pi])


BY_OPTION: dict[str, type[Anisotropy]] = {"axes": AlongAxes, "rotated": Rotated}
