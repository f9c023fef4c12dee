"""The one map from the parameters that a fit moves to those that it reports."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._numerics import NEGLIGIBLE_SHARE
from .._typing import Array
from .base import COEFFICIENT, DEPENDENCE, PAIR, SPECIFIC, UNUSED, Parameters, gather
from .restrictions import Restriction, solve

_ROLE_WHEN_TIED = {SPECIFIC: COEFFICIENT, PAIR: DEPENDENCE}
_LEFTOVER = "the independent share"
_GENERIC = (0.1, 0.9)  # within the range of any parameter


@dataclass(frozen=True, eq=False)
class ParameterMap:
    """reported = the sum of factors * free[sources], plus constants."""

    reported: Parameters
    free: Parameters
    kept: Array  # (free,) their positions among the reported
    sources: Array  # (reported, width) positions among the free ones, or UNUSED
    factors: Array  # (reported, width)
    constants: Array  # (reported,)
    # The free one that is a sum's leftover, and is not reported.
    left: int | None = None

    @classmethod
    def identity(cls, parameters: Parameters) -> "ParameterMap":
        every = np.arange(len(parameters))
        ones = np.ones((len(every), 1))
        return cls(
            parameters, parameters, every, every[:, None], ones, np.zeros(len(every))
        )

    @classmethod
    def of(
        cls, reported: Parameters, restrictions: Sequence[Restriction]
    ) -> "ParameterMap":
        solved = solve(restrictions, reported) if restrictions else {}
        kept = np.setdiff1d(np.arange(len(reported)), list(solved))
        width = max([1, *(len(parts) for parts, _ in solved.values())])
        sources = np.full((len(reported), width), UNUSED)
        factors = np.zeros(sources.shape)
        constants = np.zeros(len(reported))
        sources[kept, 0] = np.arange(len(kept))
        factors[kept, 0] = 1
        for j, (parts, constant) in solved.items():
            sources[j, : len(parts)] = np.searchsorted(kept, list(parts))
            factors[j, : len(parts)] = list(parts.values())
            constants[j] = constant
        found = cls(reported, reported.take(kept), kept, sources, factors, constants)
        for j in solved:
            found._hand_down(j)
        return found._with_leftover()

    def _with_leftover(self) -> "ParameterMap":
        """Solve the leftover for a free share, and let the one take the other's place."""
        leftover = self.reported.leftover
        if leftover is None:
            return self
        weights = np.zeros((1, len(self.reported)))
        weights[0, leftover.positions] = leftover.weights
        (slopes,) = self.reduce_columns(weights)
        is_possible = np.isin(self.kept, leftover.replaceable)
        candidates = np.flatnonzero(is_possible & (np.abs(slopes) > NEGLIGIBLE_SHARE))
        if not candidates.size:
            return self
        left = int(candidates[-1])
        others = np.setdiff1d(np.flatnonzero(slopes), left)
        ratio = (
            np.where(self.sources == left, self.factors, 0).sum(axis=1) / slopes[left]
        )
        factors = np.where(
            self.sources == left, self.factors / slopes[left], self.factors
        )
        offset = leftover.constant + weights[0] @ self.constants
        found = replace(
            self,
            sources=np.c_[self.sources, np.where(ratio[:, None] != 0, others, UNUSED)],
            factors=np.c_[factors, -np.outer(ratio, slopes[others])],
            constants=self.constants - ratio * offset,
            left=left,
        )
        return found.of_same_places(self.reported, self.free)

    def of_same_places(
        self, reported: Parameters, free: Parameters | None = None
    ) -> "ParameterMap":
        """The same map for parameters with other ranges."""
        free = reported.take(self.kept) if free is None else free
        if self.left is not None:
            free.names[self.left] = _LEFTOVER
            free.ranges[:, self.left] = 0, 1, 0, np.inf
        return replace(self, reported=reported, free=free)

    def _hand_down(self, j: int) -> None:
        """Give the free parameters the range and the role that reported one j implies."""
        reported = self.reported
        name = reported.names[j]
        source = self.equal_to(j)
        if source is not None:
            ranges = self.free.ranges
            ranges[0::2, source] = np.maximum(
                ranges[0::2, source], reported.ranges[0::2, j]
            )
            ranges[1::2, source] = np.minimum(
                ranges[1::2, source], reported.ranges[1::2, j]
            )
            role = self.free.roles[source]
            self.free.roles[source] = _ROLE_WHEN_TIED.get(role, role)
        elif not self.factors[j].any():
            if not reported.admits(self.constants)[j]:
                raise ValueError(
                    f"The constraints put {name!r} at {self.constants[j]:g}, outside its range."
                )
        elif np.isfinite(reported.lower[j]) and not self._is_among_shares(j):
            raise ValueError(
                f"{name!r} has a bounded range, so a constraint can only fix it or make "
                "it equal to another parameter."
            )

    def _is_among_shares(self, j: int) -> bool:
        """A sum of kernels keeps its own shares within their ranges."""
        leftover = self.reported.leftover
        involved = [j, *self.kept[self.sources[j, self.factors[j] != 0]]]
        return leftover is not None and bool(
            np.isin(involved, leftover.positions).all()
        )

    def equal_to(self, j: int) -> int | None:
        """The free parameter that reported one j equals, if any."""
        is_one = abs(self.factors[j, 0] - 1) < NEGLIGIBLE_SHARE
        if is_one and not self.factors[j, 1:].any() and not self.constants[j]:
            return int(self.sources[j, 0])
        return None

    @property
    def is_identity(self) -> bool:
        return self.free is self.reported

    @property
    def is_fixed(self) -> Array:
        return ~np.any(self.factors != 0, axis=1)

    def expand(self, params: Array) -> Array:
        """The reported values at given free ones."""
        return (
            params if self.is_identity else self.expand_changes(params) + self.constants
        )

    def expand_changes(self, changes: Array) -> Array:
        """Turn rows for the free parameters into rows for the reported ones."""
        if self.is_identity:
            return changes
        return np.einsum("rw,rw...->r...", self.factors, gather(changes, self.sources))

    def directions(self, positions: Array) -> Array:
        """How the reported parameters move with each of these free ones."""
        changes = np.zeros((len(self.free), len(positions)))
        changes[positions, np.arange(len(positions))] = 1
        return self.expand_changes(changes)

    def generic_point(self) -> Array:
        """Reported values that meet the constraints, and no other equation."""
        return self.expand(np.random.default_rng(0).uniform(*_GENERIC, len(self.free)))

    def allows_reflection(self, positions: Array) -> bool:
        """Whether the constraints still hold when these reported values change sign."""
        reflected = self.generic_point()
        reflected[positions] *= -1
        return self.satisfies(reflected)

    def depends_on(self, marked: Array) -> Array:
        """Mark the reported parameters that move with some marked free one."""
        return np.any(gather(marked, self.sources) > 0, axis=1)

    def reduce(self, reported: Array) -> Array:
        """The free parameters' own values."""
        params = reported[self.kept]
        if self.left is not None and (leftover := self.reported.leftover):
            left = leftover.constant + leftover.weights @ reported[leftover.positions]
            params[self.left] = left if abs(left) > NEGLIGIBLE_SHARE else 0
        return params

    def satisfies(self, reported: Array) -> bool:
        """Whether these values meet the constraints."""
        nearest = self.expand(self.reduce(reported))
        return np.allclose(nearest, reported, NEGLIGIBLE_SHARE, NEGLIGIBLE_SHARE)

    def reduce_columns(self, matrix: Array) -> Array:
        """Turn combinations of the reported parameters into those of the free ones."""
        reduced = np.zeros((len(self.free) + 1, len(matrix)))
        np.add.at(reduced, self.sources, self.factors[:, :, None] * matrix.T[:, None])
        return reduced[:UNUSED].T
