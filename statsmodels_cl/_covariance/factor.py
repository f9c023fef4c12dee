"""A covariance, held as a factor so that none need be dense."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, State


@dataclass(frozen=True, eq=False)
class Covariance:
    """The matrix ``root @ root.T``, estimated from `n_groups` independent parts."""

    root: Array  # (P, at most P)
    n_groups: int
    most_df: int | None = None  # if fewer degrees of freedom than groups are fair

    @classmethod
    def from_deviations(
        cls, deviations: Array, factors: Array | float, n_groups: int
    ) -> "Covariance":
        """Sum the columns' outer products times `factors`, overwriting them."""
        if np.any(factors != 1):
            deviations *= np.sqrt(factors)
        if deviations.shape[1] <= len(deviations):
            return cls(deviations, n_groups)
        matrix = deviations @ deviations.T
        scale = np.sqrt(np.diag(matrix))
        safe = np.where(scale > 0, scale, 1)
        values, vectors = np.linalg.eigh(matrix / safe / safe[:, None])
        return cls(scale[:, None] * vectors * np.sqrt(values.clip(0)), n_groups)

    @property
    def variances(self) -> Array:
        return np.einsum("pr,pr->p", self.root, self.root)

    def state(self) -> State:
        return {"root": self.root, "n_groups": self.n_groups, "most_df": self.most_df}

    @classmethod
    def from_state(cls, state: State) -> "Covariance":
        return cls(state["root"], state["n_groups"], state["most_df"])
