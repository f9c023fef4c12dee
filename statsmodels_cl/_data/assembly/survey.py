"""Read a survey's design from the whole table, before any subset or missing value."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._typing import Array
from ..panel import Layout, Panel
from ..survey import Survey
from ..tables import columns
from ..tables.identifiers import read_groups

_OUTSIDE = -1  # the code of a row that lacks its stratum, cluster or population size


@dataclass(frozen=True, eq=False)
class Sample:
    """A `Survey` of the table's rows, with what is needed to name its faults."""

    survey: Survey
    labels: pd.Index  # of the strata; it has no name if none were given
    cluster: Array  # (rows,) codes that no two strata have in common
    drawn: str  # what the clusters are, in words

    def take(self, rows: Array, axis: int = 0) -> Self:
        return replace(self, survey=self.survey.take(rows), cluster=self.cluster[rows])

    def name(self, strata: Array) -> str:
        if self.labels.name is None:
            return "the sample"
        return f"the stratum {self.labels.name!r} = {listing(self.labels[strata])}"

    def nested(self, clusters: pd.Series) -> pd.Series:
        """Give the clusters of different strata different labels."""
        codes = np.where(self.cluster == _OUTSIDE, np.nan, self.cluster)
        return pd.Series(codes, clusters.index, name=clusters.name)

    @property
    def weights(self) -> Array | None:
        """One over each row's sampling fraction, if those differ."""
        fractions = self.survey.fractions
        return 1 / fractions[self.survey.stratum] if np.ptp(fractions) else None


def read_sample(
    strata: pd.Series | None, fpc: Array | None, clusters: pd.Series | None, n_rows: int
) -> Sample:
    """Without `clusters`, each row was drawn by itself."""
    is_known = np.ones(n_rows, bool) if fpc is None else ~np.isnan(fpc)
    for column in strata, clusters:
        if column is not None:
            is_known &= ~columns.is_missing(column)
    if not is_known.any():
        raise ValueError(
            "No row has all of the strata, clusters and fpc that were given."
        )
    codes, labels = np.zeros(is_known.sum(), int), pd.Index([0])
    if strata is not None:
        codes, labels = read_groups(strata[is_known])
    within = np.arange(len(codes))
    if clusters is not None:
        within = read_groups(clusters[is_known])[0]
    keys = codes * (within.max() + 1) + within
    _, firsts, nested = np.unique(keys, return_index=True, return_inverse=True)
    stratum, cluster = np.full((2, n_rows), _OUTSIDE)
    stratum[is_known] = codes
    cluster[is_known] = nested
    survey = Survey(stratum, np.bincount(codes[firsts]), np.zeros(len(labels)))
    drawn = "row" if clusters is None else f"cluster in {clusters.name!r}"
    sample = Sample(survey, labels, cluster, drawn)
    if fpc is None:
        return sample
    fractions = _fractions(sample, codes, fpc[is_known])
    return replace(sample, survey=replace(survey, fractions=fractions))


def _fractions(sample: Sample, strata: Array, fpc: Array) -> Array:
    """From the populations' sizes or, if none is above one, from the fractions themselves."""
    sizes = np.zeros(len(sample.labels))
    sizes[strata] = fpc
    if (varying := np.unique(strata[sizes[strata] != fpc])).size:
        raise ValueError(
            f"fpc is the size of a stratum's population, but it varies within "
            f"{sample.name(varying)}. Check it, and strata=."
        )
    n_sampled = sample.survey.n_sampled
    are_fractions = sizes.max() <= 1
    too_small = np.flatnonzero(sizes <= 0 if are_fractions else sizes < n_sampled)
    if too_small.size:
        first = too_small[0]
        raise ValueError(
            f"fpc is {sizes[first]:g} for {sample.name(too_small[:1])}, from which "
            f"{n_sampled[first]:,} were drawn, counting each {sample.drawn}. Give the number "
            "of those in the population, or the fraction that was drawn."
        )
    return sizes if are_fractions else n_sampled / sizes


def check_sample(sample: Sample, index: pd.Index, has_copies: bool) -> None:
    """Refuse a design that gives the rows in use no variance."""
    survey = sample.survey
    if has_copies:
        raise ValueError(
            "With strata= or fpc=, each row is one that was drawn, so freq_weights cannot "
            "be used. For a survey's weights, give sample_weights=."
        )
    if (is_outside := survey.stratum == _OUTSIDE).any():
        raise ValueError(
            f"The row {listing(index[is_outside], 3)} has data, but its stratum, cluster or "
            "fpc is missing. Fill that in, or drop those rows."
        )
    used = np.unique(survey.stratum)
    uncertain = used[survey.fractions[used] < 1]
    if not uncertain.size:
        raise ValueError(
            "By fpc, the whole population was drawn, so there is no sampling error. Check "
            "fpc, or leave it out."
        )
    if (lone := uncertain[survey.n_sampled[uncertain] == 1]).size:
        raise ValueError(
            f"There is only one {sample.drawn} of {sample.name(lone)}, so its variance cannot "
            "be estimated. Merge it with a like stratum or, if it was certain to be drawn, "
            "give it an fpc of 1. To analyse part of a survey, pass the whole table with "
            "subset=."
        )


def with_survey(panel: Panel, layout: Layout, sample: Sample) -> Panel:
    """Give the panel's rows their strata."""
    place = np.arange(panel.n_rows) if layout.unit is None else layout.unit
    stratum = np.zeros(panel.n_rows, int)
    stratum[place] = sample.survey.stratum
    independent = np.arange(panel.n_rows) if panel.cluster is None else panel.cluster
    of_independent = np.zeros(independent.max() + 1, int)
    of_independent[independent] = stratum
    is_split = of_independent[independent[place]] != sample.survey.stratum
    if is_split.any():
        raise ValueError(
            f"The group of the row {listing(layout.index[is_split], 1)} has rows in more "
            f"than one {sample.labels.name!r}, but a stratum must hold whole groups. Only "
            "the labels of clusters= may restart in each stratum."
        )
    counts = np.bincount(of_independent, minlength=len(sample.labels))
    if (counts > sample.survey.n_sampled).any():
        raise ValueError("subset lists a row twice, but a survey drew it only once.")
    return replace(panel, survey=replace(sample.survey, stratum=stratum))
