"""The variance of a total over a survey's clusters, and the replicates that estimate it.

With n clusters drawn from a stratum, which are the fraction f of it, that stratum adds
(1 - f) n / (n - 1) times the clusters' sum of squares about their mean. A cluster that has
no row in the domain counts as a zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._data.survey import Survey
from .._typing import Array


@dataclass(frozen=True, eq=False)
class Strata:
    stratum: Array  # (groups,) of each cluster that has rows; all codes from 0 are used
    n_sampled: Array
    fractions: Array

    @classmethod
    def of(cls, survey: Survey, rows: Array) -> "Strata":
        """Given one row of each cluster."""
        used, stratum = np.unique(survey.stratum[rows], return_inverse=True)
        return cls(stratum, survey.n_sampled[used], survey.fractions[used])

    @cached_property
    def _n_present(self) -> Array:
        return np.bincount(self.stratum)

    @cached_property
    def _inflation(self) -> Array:
        """n / (n - 1). A stratum of one cluster was certain, and adds nothing."""
        return self.n_sampled / (self.n_sampled - 1).clip(1)

    def deviations(self, totals: Array) -> Array:
        """Return values whose sums of squares and products are the design's; clusters last.

        Each cluster loses a share of its stratum's total. That is 1 / n if all are present,
        and else the share that makes up for the squares of the absent ones.
        """
        present = self._n_present
        share = (1 - np.sqrt(1 - present / self.n_sampled)) / present
        count = len(self.stratum)
        members = sparse.csr_array((np.ones(count), (self.stratum, np.arange(count))))
        flat = totals.reshape(-1, count)
        centred = flat - ((members @ flat.T).T * share)[:, self.stratum]
        factors = np.sqrt((1 - self.fractions) * self._inflation)
        return (centred * factors[self.stratum]).reshape(totals.shape)

    def as_unstratified(self, totals: Array) -> Array:
        """Return values with the same sum, whose plain jackknife has the design's variance.

        With absent clusters, the variance is less by a share of the order of one cluster's.
        """
        count = len(self.stratum)
        deviations = self.deviations(totals) * np.sqrt((count - 1) / count)
        return deviations + (totals - deviations).mean(axis=-1, keepdims=True)

    @cached_property
    def _left_out(self) -> Array:
        """The stratum of each replicate: one for each cluster, and one for its absent ones."""
        return np.r_[self.stratum, np.flatnonzero(self._n_present < self.n_sampled)]

    @property
    def jackknife_factors(self) -> Array:
        """Of each replicate's squared change."""
        stands_for = (self.n_sampled - self._n_present)[self._left_out]
        stands_for[: len(self.stratum)] = 1
        return stands_for * ((1 - self.fractions) / self._inflation)[self._left_out]

    def jackknife_counts(self, replicate: int) -> Array:
        """The others of its stratum stand in for the cluster that is left out."""
        own = self._left_out[replicate]
        counts = np.where(self.stratum == own, self._inflation[own], 1.0)
        counts[replicate : replicate + 1] = 0
        return counts

    def bootstrap_counts(self, rng: np.random.Generator) -> Array:
        """Draw n - 1 clusters from each stratum, and rescale as Rao, Wu and Yue (1992) do."""
        drawn = np.empty(len(self.stratum))
        for own, (size, present) in enumerate(zip(self.n_sampled, self._n_present)):
            picks = rng.integers(size, size=size - 1)
            drawn[self.stratum == own] = np.bincount(picks, minlength=size)[:present]
        shrinkage = np.sqrt(1 - self.fractions)[self.stratum]
        return 1 + shrinkage * (drawn * self._inflation[self.stratum] - 1)

    def tied_clusters(self, most: int) -> Array:
        """Label the clusters, with one label for all those of a stratum of at most `most`."""
        is_small = (self._n_present <= most) & (len(self.n_sampled) > 1)
        alone = len(self.n_sampled) + np.arange(len(self.stratum))
        labels = np.where(is_small[self.stratum], self.stratum, alone)
        return np.unique(labels, return_inverse=True)[1]
