"""The design of the random effects: lme4's Z, with a column for each effect."""

from dataclasses import dataclass, replace

import numpy as np

from .._state.fields import SavedFields
from .._typing import Array, Rows


@dataclass(frozen=True, eq=False)
class EffectDesign(SavedFields):
    """Each value of a level has its own draw of that level's effects.

    The levels are those of the rows' `RowGroups`, and the effects of one lie together.
    """

    z: Array  # (Q, n)
    names: list[str]  # of the columns, such as "Intercept"
    level: Array  # (Q,) increasing
    block: Array  # (Q,) the effects of one block are correlated
    level_names: list[str]
    level_columns: list[list[str]]  # of the table, whose values a level combines
    level_counts: list[int]  # of each level's values
    nesting: list[int] | None  # the levels from the top down, unless some are crossed
    gram: Array  # (Q, Q) the mean products of the columns
    # (Q, 1 + k) gives z from a constant and the covariates, if those determine it.
    from_covariates: Array | None
    # Whether two crossed levels are so large and so loosely tied that the determinant in
    # Laplace's approximation is taken from the diagonal blocks of their precision.
    is_loose: bool = False

    def take(self, rows: Rows) -> "EffectDesign":
        return replace(self, z=self.z[:, rows])

    def for_each(self, outcomes: list[str]) -> "EffectDesign":
        """Give each outcome all the effects, in the same blocks. It describes no rows."""
        count = len(outcomes)
        return replace(
            self,
            z=np.empty((count * len(self.names), 0)),
            names=[f"{outcome}:{name}" for outcome in outcomes for name in self.names],
            level=np.tile(self.level, count),
            block=np.tile(self.block, count),
            gram=np.kron(np.eye(count), self.gram),
            from_covariates=None,
        )

    def of_level(self, level: int) -> slice:
        return slice(*np.searchsorted(self.level, [level, level + 1]).tolist())

    @property
    def blocks(self) -> list[Array]:
        return [np.flatnonzero(self.block == own) for own in np.unique(self.block)]

    @property
    def basis(self) -> Array:
        """The triangular R for which z is R times columns that are orthonormal in each block."""
        return np.linalg.cholesky(self.gram * (self.block[:, None] == self.block))

    def at(self, x: Array) -> Array:
        """Return z for rows with the (k, n) covariates `x`, which may have been changed."""
        if self.from_covariates is None:
            return self.z
        return self.from_covariates[:, :1] + self.from_covariates[:, 1:] @ x
