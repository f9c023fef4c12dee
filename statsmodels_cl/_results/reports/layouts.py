"""What the summary and the plots say differently of each arrangement of the data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._data.arrangement import NamedResponses
from ..._data.groups import OneGroup, OutcomeRows, RowGroups
from ..._fitting.assumptions.checking import (
    on_sequential_terms,
    on_unreplicated_sequence,
)
from ..._fitting.record import FitRecord
from ..._terms.base import PAIRWISE
from ..._terms.classes import kind_and_size
from ..._terms.rows import TermClasses
from ..._typing import Array
from ..hypotheses.chi_square import ChiSquareTest
from .correlogram import correlograms
from .rendering import df_range

# With fewer degrees of freedom the sandwich loses half a point of coverage, and far more
# under dropout or with unequal groups.
FEW_DF = 100

Rows = list[tuple[str, str]]


@dataclass(frozen=True)
class ResponseReport:
    """On units with named responses."""

    record: FitRecord
    units = "units"
    unused = "no weight"  # why a row with all its values is in no term
    within = "within units"  # where a covariate varies, if pairs tell more of it
    on_set_test = " To test for an effect on any response, use the model's set_test()."

    def size_rows(self) -> Rows:
        counts = self.record.counts
        n_responses = self.record.problem.panel.n_responses
        return [
            ("No. Units:", str(counts.nobs)),
            *self._cluster_rows(),
            ("No. Responses:", str(n_responses)),
        ]

    def _cluster_rows(self) -> Rows:
        counts = self.record.counts
        clusters = [("No. Clusters:", str(counts.independent))]
        strata = [("No. Strata:", str(counts.strata))]
        return clusters * self.record.has_clusters + strata * bool(counts.strata)

    def on_sequential_terms(self) -> list[str]:
        return on_sequential_terms(self.record)

    def on_variability(self) -> list[str]:
        return [*self._on_survey(), *self._on_simulation(), *self._on_few_units()]

    def _on_survey(self) -> list[str]:
        survey = self.record.problem.panel.survey
        if survey is None:
            return []
        units = "clusters" if self.record.has_clusters else self.units
        drawn = int(survey.n_sampled.sum())
        count = len(survey.n_sampled)
        strata = f" from {count:,} strata" * (count > 1)
        way = (
            "without replacement"
            if survey.fractions.any()
            else "as if with replacement"
        )
        used = self.record.counts.independent
        domain = f" The rows used are a domain, in {used:,} of them." * (used < drawn)
        return [
            f"They follow the survey's design, which drew {drawn:,} {units}{strata}, "
            f"{way}.{domain}"
        ]

    def _on_simulation(self) -> list[str]:
        if self.record.covariance.simulation is None:
            return []
        count, error = self.record.covariance.simulation
        return [
            f"The variance of the score is from {count:,} simulated data sets, with a Monte "
            f"Carlo error of at most {error:.1%} of a standard error."
        ]

    def _on_few_units(self) -> list[str]:
        """Say where the errors rest on too few units: the one rule for using the jackknife."""
        record = self.record
        df = np.where(record.is_estimated, record.satterthwaite_df, np.inf)
        fewest = int(df.round(1).argmin())
        if not record.estimator.runs_small or df[fewest].round() >= FEW_DF:
            return []
        count = record.covariance.n_groups
        units = "clusters" if record.has_clusters else self.units
        return [
            f"With {count:,} {units}, {record.problem.names[fewest]!r} has only "
            f"{df_range(df[[fewest]])}. Below {FEW_DF} the {record.estimator.name} runs "
            "small; prefer cov_type='jackknife'."
        ]

    @property
    def evidence(self) -> str:
        """What shows a wrong model."""
        return "resid and term_estimates()"

    def homogeneity_pvalue(self, test: Callable[[], ChiSquareTest]) -> float:
        return test().pvalue

    def correlograms(self) -> list[pd.DataFrame]:
        """The correlation by distance, where that is plotted in place of a matrix."""
        return []

    def pair_table(self, by_term: pd.Series, pairs: Array) -> pd.DataFrame:
        """Lay out the values of the terms `pairs` for a heat map."""
        terms = self.record.problem.spec.terms
        names = self.record.problem.panel.responses
        symmetric = terms.of_kind(PAIRWISE)
        values = by_term.to_numpy()
        matrix = np.full((len(names), len(names)), np.nan)
        matrix[terms.second[symmetric], terms.first[symmetric]] = values[symmetric]
        matrix[terms.first[pairs], terms.second[pairs]] = values[pairs]
        return pd.DataFrame(matrix, names, names)


class GroupReport(ResponseReport):
    """On rows in groups."""

    units = "groups"
    on_set_test = ""

    def size_rows(self) -> Rows:
        terms = self.record.problem.spec.terms
        assert isinstance(terms, TermClasses)
        counts = self.record.counts
        sizes = terms.sizes
        return [
            ("No. Observations:", str(counts.nobs)),
            (
                "No. Groups:",
                str(sizes.count if sizes.has_clusters else counts.independent),
            ),
            ("Group sizes:", f"{sizes.least} to {sizes.most}"),
            ("Mean group size:", f"{sizes.mean:.1f}"),
            *self._cluster_rows(),
        ]

    def pair_table(self, by_term: pd.Series, pairs: Array) -> pd.DataFrame:
        values = by_term.iloc[pairs]
        parts = [kind_and_size(name) for name in values.index]
        kinds, sizes = (list(dict.fromkeys(own)) for own in zip(*parts))
        table = values.set_axis(pd.MultiIndex.from_tuples(parts)).unstack()
        return table.loc[kinds, sizes]


class OutcomeReport(ResponseReport):
    """On groups of rows with several outcomes."""

    units = "groups"
    on_set_test = ""

    def size_rows(self) -> Rows:
        panel = self.record.problem.panel
        return [
            ("No. Rows:", str(self.record.counts.nobs)),
            ("No. Groups:", str(panel.effect_design.level_counts[0])),
            *self._cluster_rows(),
            ("No. Outcomes:", str(panel.n_responses)),
        ]


class UnreplicatedReport(GroupReport):
    """On one series, field or crossed design."""

    unused = "no neighbour in reach"
    within = "between neighbours"

    @property
    def _n_axes(self) -> int:
        return self.record.problem.panel.groups.n_axes

    def size_rows(self) -> Rows:
        groups = self.record.problem.panel.row_groups
        layout = {0: "crossed", 1: "one series"}.get(self._n_axes, "one field")
        if groups.geometry is not None and not groups.coord_names:
            layout = "related rows"
        return [
            ("No. Observations:", str(self.record.counts.nobs)),
            ("Layout:", layout),
        ]

    def on_sequential_terms(self) -> list[str]:
        return on_unreplicated_sequence(self.record)

    def on_variability(self) -> list[str]:
        """Say where K comes from."""
        covariance = self.record.covariance
        if not self.record.rests_on_model:
            return [
                f"The {covariance.n_groups} blocks are taken to be independent. Unless "
                "they are many times wider than the range, the errors are too small."
            ]
        if self.record.problem.spec.terms.is_joint:
            return []
        return self._on_simulation() or [
            "The variance of the score is computed exactly."
        ]

    @property
    def evidence(self) -> str:
        return "resid and plot_correlation()" if self._n_axes else "resid"

    def homogeneity_pvalue(self, test: Callable[[], ChiSquareTest]) -> float:
        """There are no independent units to compare the terms on."""
        return np.nan

    def correlograms(self) -> list[pd.DataFrame]:
        return correlograms(self.record) if self._n_axes else []


_BY_ARRANGEMENT = {
    NamedResponses: ResponseReport,
    RowGroups: GroupReport,
    OutcomeRows: OutcomeReport,
    OneGroup: UnreplicatedReport,
}


def report_on(record: FitRecord) -> ResponseReport:
    return _BY_ARRANGEMENT[type(record.problem.panel.groups)](record)
