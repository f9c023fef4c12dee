"""The one object through which selection sees a model."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array


@dataclass(frozen=True, eq=False)
class TermScores:
    """Each term's score and sensitivity for the target, in each independent group.

    The first p of the q coordinates are the target's. Any others are shared
    nuisance parameters whose effect on the target depends on the composition; the
    remaining ones are already profiled out. All terms together have the identity
    as their sensitivity.
    """

    score: Array  # (M, q, groups)
    sensitivity: Array  # (M, q, q, groups)
    basis: Array  # (p, p) turns the target's coordinates into the parameters' own

    @property
    def log_volume(self) -> float:
        """What a log-determinant of variance gains in the parameters' own units."""
        return 2 * float(np.linalg.slogdet(self.basis)[1])

    @property
    def n_terms(self) -> int:
        return self.score.shape[0]

    @property
    def dimension(self) -> int:
        return len(self.basis)

    @property
    def n_coordinates(self) -> int:
        return self.score.shape[1]

    @property
    def n_groups(self) -> int:
        return self.score.shape[2]

    def deletion_effects(self, weights: Array) -> Array:
        """The one-step change in the target from deleting each group, (groups, p)."""
        score = np.tensordot(weights, self.score, 1).T
        sensitivity = np.tensordot(weights, self.sensitivity, 1).T
        total, whole = score.sum(axis=0), sensitivity.sum(axis=0)
        if self.n_coordinates == 1:
            with np.errstate(divide="ignore", invalid="ignore"):
                return (total - score) / (whole - sensitivity)[:, 0] - total / whole[0]
        try:
            without = np.linalg.solve(whole - sensitivity, (total - score)[..., None])
            return (without[..., 0] - np.linalg.solve(whole, total))[
                :, : self.dimension
            ]
        except np.linalg.LinAlgError:
            return np.full((len(score), self.dimension), np.nan)

    def shifts(self, compositions: Array) -> Array:
        """One-step changes in the target from all terms to each composition."""
        score = compositions @ self.score.sum(axis=2)
        sensitivity = np.tensordot(compositions, self.sensitivity.sum(axis=3), 1)
        return (
            np.linalg.solve(sensitivity, score[..., None])[:, : self.dimension, 0]
            @ self.basis.T
        )

    def canonical_order(self) -> Array:
        """An order of the groups that does not depend on the order of the rows."""
        key = np.einsum("mpg,mpg->g", self.score, self.score)
        key += (self.score.sum(axis=0) ** 2).sum(axis=0) / np.pi
        return np.argsort((key / key.mean()).round(6), kind="stable")
