"""The terms' scores and sensitivities, from which the data's criteria are built."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._numerics import NEGLIGIBLE_SHARE
from ..._typing import Array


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
    classes: Array  # (terms,) the row that holds each term, alone or in a sum
    have_own_scales: bool = False  # each term's score is divided by its own estimate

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

    def steps(self, compositions: Array, fold: Array | None = None) -> Array:
        """One-step changes in the target's coordinates from all terms to each row.

        Given each group's `fold`, row k has only the part that the scores of fold k bring.
        """
        by_class = compositions[:, np.unique(self.classes, return_index=True)[1]]
        if fold is None:
            score = by_class @ self.score.sum(axis=2)
        else:
            is_counted = fold == np.arange(len(compositions))[:, None]
            score = np.einsum(
                "kqg,kg->kq", np.tensordot(by_class, self.score, 1), is_counted
            )
        sensitivity = np.tensordot(by_class, self.sensitivity.sum(axis=3), 1)
        inverse = np.linalg.pinv(sensitivity, NEGLIGIBLE_SHARE, hermitian=True)
        return (inverse @ score[..., None])[:, : self.dimension, 0]

    @cached_property
    def canonical_order(self) -> Array:
        """An order of the groups that does not depend on the order of the rows."""
        key = np.einsum("mpg,mpg->g", self.score, self.score)
        key += (self.score.sum(axis=0) ** 2).sum(axis=0) / np.pi
        return np.argsort((key / key.mean()).round(6), kind="stable")
