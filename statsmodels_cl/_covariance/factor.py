"""A covariance, held as a factor so that none need be dense."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._state.fields import SavedFields
from .._typing import Array, State

# With more parameters, a square factor would take longer to find than the whole fit.
_MOST_COMPACTED = 1000


@dataclass(frozen=True, eq=False)
class Covariance(SavedFields):
    """The matrix ``root @ root.T``, estimated from `n_groups` independent parts."""

    root: Array  # (P, any number)
    n_groups: int
    most_df: int | None = None  # the least that a target's held-out effects are worth
    # If K was simulated: the data sets, and the Monte Carlo error's share of an error.
    simulation: tuple[int, float] | None = None

    @classmethod
    def from_deviations(
        cls, deviations: Array, factors: Array | float, n_groups: int
    ) -> "Covariance":
        """Sum the columns' outer products times `factors`, overwriting them."""
        if np.any(factors != 1):
            deviations *= np.sqrt(factors)
        found = cls(deviations, n_groups)
        return found.compact() if len(deviations) <= _MOST_COMPACTED else found

    def compact(self) -> "Covariance":
        """The same, with at most P columns; they then tell nothing of single units."""
        if self.root.shape[1] <= len(self.root):
            return self
        return replace(self, root=square_root(self.root @ self.root.T))

    @property
    def variances(self) -> Array:
        return np.einsum("pr,pr->p", self.root, self.root)

    def state(self) -> State:
        return super().state() | {"root": self.compact().root}


def square_root(matrix: Array) -> Array:
    """Return a root of a covariance, which may be singular and in any units."""
    scale = np.sqrt(np.diag(matrix).clip(0))
    safe = np.where(scale > 0, scale, 1)
    scaled = matrix / safe / safe[:, None]
    with suppress(np.linalg.LinAlgError):  # Cholesky's root is ten times quicker
        return scale[:, None] * np.linalg.cholesky(scaled)
    values, vectors = np.linalg.eigh(scaled)
    return scale[:, None] * vectors * np.sqrt(values.clip(0))
