"""Wald tests on a covariance factor, and the object that other tests return."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from .._typing import Array
from ..data.assemble import Dataset
from ..likelihood.base import Likelihood


@dataclass(frozen=True)
class ChiSquareTest:
    """The outcome of a test. It unpacks as ``statistic, pvalue, df``.

    Attributes
    ----------
    name : str
        Which test this is.
    statistic : float
        Approximately chi-square under the null hypothesis.
    df : float
        The degrees of freedom, which need not be whole.
    """

    name: str
    statistic: float
    df: float

    @property
    def pvalue(self) -> float:
        """The upper tail probability."""
        return float(stats.chi2.sf(self.statistic, self.df))

    def __iter__(self) -> Any:
        return iter((self.statistic, self.pvalue, self.df))

    def __str__(self) -> str:
        return (
            f"{self.name}: chi2 = {self.statistic:.4g}, df = {self.df:.4g}, "
            f"p = {self.pvalue:.4g}"
        )


def t_test(
    effect: Array, null: Array, covariance: Array, df: float, use_t: bool
) -> ContrastResults:
    sd = np.sqrt(np.diag(covariance))
    statistic = (effect - null) / sd
    if use_t:
        return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=df)
    return ContrastResults(
        effect=effect, statistic=statistic, sd=sd, df_denom=df, distribution="norm"
    )


def wald_statistic(
    matrix: Array, departure: Array, covariance: Array
) -> tuple[float, int]:
    """Return the statistic and the number of independent constraints."""
    rank = int(
        np.linalg.matrix_rank(matrix / np.abs(matrix).max(axis=1, keepdims=True))
    )
    sd = np.sqrt(np.diag(covariance))
    sd = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
    if not values[-rank] > 1e-13:
        raise ValueError(
            f"Too few units to test {rank} constraints at once: their covariance is "
            "singular. Test fewer, or use compare_lr_test."
        )
    along = vectors[:, -rank:].T @ (departure / sd)
    return float((along**2 / values[-rank:]).sum()), rank


def wald_result(statistic: Any, rank: int, df: float, use_f: bool) -> ContrastResults:
    if use_f:
        return ContrastResults(F=statistic / rank, df_denom=df, df_num=rank)
    return ContrastResults(
        chi2=statistic,
        df_denom=rank,
        statistic=statistic,
        distribution="chi2",
        distargs=(rank,),
    )


def formula_terms(dataset: Dataset, likelihood: Likelihood) -> dict[str, Array]:
    """Map each term of the right side to the positions of its coefficients."""
    coefficients = getattr(likelihood, "coefficients", None)
    if coefficients is None:
        return {
            name: np.array([j]) for j, name in enumerate(likelihood.parameters.names)
        }
    columns, design = dataset.panel.columns, dataset.design
    members = {name: [name] for name in columns}
    if design is not None:
        members = {term.name(): design.columns_of([term]) for term in design.info.terms}
    found = {
        name: np.unique(coefficients[:, np.isin(columns, own)])
        for name, own in members.items()
    }
    return {name: positions for name, positions in found.items() if positions.size}


def level_contrasts(
    dataset: Dataset, names: list[str], term_name: str, labels: Any
) -> dict[str, Any]:
    """Return statsmodels' description of the contrasts between a covariate's levels."""
    info = None if dataset.design is None else dataset.design.info
    terms = (
        {} if info is None else {t.name(): t for t in info.terms if len(t.factors) == 1}
    )
    term = terms.get(str(term_name))
    if (
        info is None
        or term is None
        or info.factor_infos[term.factors[0]].type != "categorical"
    ):
        raise ValueError(
            f"{term_name!r} is not a categorical main effect of the formula."
        )
    columns = info.column_names[info.term_slices[term]]
    if not set(columns) <= set(names):
        raise ValueError(
            f"{term_name!r} has no full set of shared coefficients; use t_test."
        )
    (factor,) = term.factors
    coding = info.term_codings[term][0].contrast_matrices[factor].matrix
    labels = info.factor_infos[factor].categories if labels is None else labels
    if len(labels) != len(coding):
        raise ValueError(f"factor_labels must have {len(coding)} entries.")
    pairs = list(combinations(range(len(coding)), 2))
    contrasts = np.zeros((len(pairs), len(names)))
    contrasts[:, [names.index(c) for c in columns]] = [
        coding[b] - coding[a] for a, b in pairs
    ]
    return {
        "contrasts": contrasts,
        "contrast_labels": [f"{labels[b]}-{labels[a]}" for a, b in pairs],
        "term": term,
        "term_encoding_matrix": coding,
    }
