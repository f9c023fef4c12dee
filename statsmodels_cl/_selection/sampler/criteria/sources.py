"""Where a criterion comes from: the units' own scores, or a model's moments."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ...._typing import Array
from .. import tuning
from ..scores import TermScores
from .criterion import Criterion, jackknife_criterion
from .moments import Moments, sample_moments
from .regularization import denoised_moments, find_communities
from .sandwich_criterion import SandwichCriterion


@dataclass(frozen=True, eq=False)
class ScoreSource(ABC):
    """Builds a criterion from all the groups of units, or from some."""

    scores: TermScores
    is_denoised: ClassVar[bool] = False

    @abstractmethod
    def criterion(self, groups: Array) -> Criterion:
        """The criterion from the groups that the mask marks."""


class JackknifeSource(ScoreSource):
    """The paper's criterion, from the scores as they are."""

    def criterion(self, groups: Array) -> Criterion:
        return jackknife_criterion(self.scores, groups)


class DenoisedSource(ScoreSource):
    """The sandwich criterion, from denoised variances and correlations of the scores."""

    is_denoised = True

    @cached_property
    def _communities(self) -> list[Array]:
        return find_communities(self.scores)

    @cached_property
    def _of_all_groups(self) -> Moments:
        every = np.ones(self.scores.n_groups, bool)
        are_several = len(self._communities) > 1
        return denoised_moments(self.scores, self._communities, every, are_several)

    def criterion(self, groups: Array) -> Criterion:
        moments = self._of_all_groups
        if not groups.all():
            # Whether any factors are common is decided once, as the communities are.
            has_factors = moments.loadings.size > 0
            moments = denoised_moments(
                self.scores, self._communities, groups, has_factors
            )
        position = np.argsort(np.concatenate(self._communities))[self.scores.classes]
        return SandwichCriterion(position, moments.basis, moments)


@dataclass(frozen=True, eq=False)
class PooledSource(ScoreSource):
    """The denoised criterion of one coordinate that stands for all; see `pooling`.

    Its `scores` have the sensitivities only as totals over the groups.
    """

    pooled: TermScores
    is_denoised = True

    @cached_property
    def _of_one(self) -> DenoisedSource:
        return DenoisedSource(self.pooled)

    def criterion(self, groups: Array) -> Criterion:
        return replace(self._of_one.criterion(groups), n_alike=self.scores.dimension)


class SampleSource(ScoreSource):
    """The sandwich criterion, from the scores' sample covariance with a ridge."""

    def criterion(self, groups: Array) -> Criterion:
        scores = self.scores
        moments = sample_moments(
            np.compress(groups, scores.score, axis=2),
            scores.sensitivity @ (groups * 1.0),
            scores.basis,
            ridge=scores.n_terms / groups.sum(),
            may_misfit=True,
        )
        return SandwichCriterion(scores.classes, moments.basis, moments)


def data_source(scores: TermScores) -> ScoreSource:
    """Denoise the scores, unless the terms see different parts of the design.

    Denoising treats one coordinate at a time. Visits that each see one time
    identify a slope only together, which only the whole of K describes.
    """
    n_terms, q, _ = scores.score.shape
    values = np.abs(np.linalg.eigvalsh(scores.sensitivity.sum(axis=3)))
    partial = values.min(axis=1) < tuning.PARTIAL_INFORMATION * values.max(axis=1)
    mostly_partial = partial.sum() > n_terms / 2
    if mostly_partial and n_terms * q <= tuning.MOST_SEPARATE_SCORES:
        return SampleSource(scores)
    return DenoisedSource(scores)
