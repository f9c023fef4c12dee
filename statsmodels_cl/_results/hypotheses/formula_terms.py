"""The coefficients and contrasts that belong to a formula's terms."""

import re
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import patsy

from ..._checks import listing, warn
from ..._data.assembly.assemble import Dataset
from ..._likelihood.base import Likelihood
from ..._parameters.base import UNUSED
from ..._specification.problem import Problem
from ..._typing import Array
from ...exceptions import DataWarning


def formula_terms(dataset: Dataset, likelihood: Likelihood) -> dict[str, Array]:
    """Map each term of the right side to the positions of its coefficients."""
    coefficients = likelihood.coefficients
    if coefficients is None:
        return {
            name: np.array([j]) for j, name in enumerate(likelihood.parameters.names)
        }
    columns = dataset.panel.columns
    design = dataset.design
    members = {name: [name] for name in columns}
    if design is not None:
        members = {term.name(): design.columns_of([term]) for term in design.info.terms}
    if dataset.panel.formulas:  # then a column may have an effect at each threshold
        responses = range(dataset.panel.n_responses)
        coefficients = np.vstack([likelihood.predictors(own)[0] for own in responses])
    found = {
        name: np.setdiff1d(coefficients[:, np.isin(columns, own)], UNUSED)
        for name, own in members.items()
    }
    return {name: positions for name, positions in found.items() if positions.size}


def warn_of_interactions(dataset: Dataset, tested: Iterable[str]) -> None:
    """The coefficients of a term that interacts are its effects at one value of the others."""
    if places := _places_of_tests(dataset, tested, ("categorical", "numerical")):
        warn(
            f"Because of the interactions, this tests {places}. For an average effect, use "
            "anova() or marginal_means(), code the other factor as C(name, Sum) or centre "
            "the other covariate.",
            DataWarning,
        )


def warn_of_covariates_at_zero(dataset: Dataset, tested: Iterable[str]) -> None:
    """A Type III test averages over factors, but not over covariates."""
    if places := _places_of_tests(dataset, tested, ("numerical",)):
        warn(
            f"Because of the interactions, this tests {places}, as Type III tests do. For "
            "the effect at the covariate's mean, write center(name) in the formula or, if it "
            "codes groups, C(name).",
            DataWarning,
        )


def _places_of_tests(
    dataset: Dataset, tested: Iterable[str], kinds: Sequence[str]
) -> str:
    """Say at which values of other factors, of these `kinds`, the terms are tested."""
    if dataset.design is None:
        return ""
    info = dataset.design.info
    terms = {term.name(): term for term in info.terms}
    points: dict[str, dict[str, None]] = {}
    for name in filter(terms.__contains__, tested):
        own = set(terms[name].factors)
        for larger in terms.values():
            if own and own < set(larger.factors):
                others = (factor for factor in larger.factors if factor not in own)
                at = [
                    _zero_of(info, larger, factor)
                    for factor in others
                    if info.factor_infos[factor].type in kinds
                ]
                if at and all(at):
                    points.setdefault(name, {}).update(dict.fromkeys(at))
    return "; ".join(
        f"{name!r} only at {' and '.join(at)}" for name, at in points.items()
    )


def _zero_of(info: patsy.DesignInfo, term: patsy.Term, factor: Any) -> str:
    """Say where a factor's columns are all zero; nothing if that is at its average."""
    found = info.factor_infos[factor]
    code = factor.name()
    if found.type == "numerical":
        return "" if re.match(r"(center|standardize|scale)\(", code) else f"{code} = 0"
    for coding in info.term_codings[term]:
        if factor in coding.contrast_matrices:
            is_base = ~coding.contrast_matrices[factor].matrix.any(axis=1)
            if is_base.any():
                return f"{code} = {listing([found.categories[is_base.argmax()]])}"
    return ""


def level_contrasts(problem: Problem, term_name: str, labels: Any) -> dict[str, Any]:
    """Return statsmodels' description of the contrasts between a covariate's levels."""
    names = list(problem.names)
    design = problem.dataset.design
    info = None if design is None else design.info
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
    warn_of_interactions(problem.dataset, [term.name()])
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
