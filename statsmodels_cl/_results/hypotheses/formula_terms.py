"""The coefficients and contrasts that belong to a formula's terms."""

from itertools import combinations
from typing import Any

import numpy as np

from ..._data.assembly.assemble import Dataset
from ..._likelihood.base import Likelihood
from ..._likelihood.parameters import UNUSED
from ..._typing import Array
from ..._workflow.problem import Problem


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
    found = {
        name: np.setdiff1d(coefficients[:, np.isin(columns, own)], UNUSED)
        for name, own in members.items()
    }
    return {name: positions for name, positions in found.items() if positions.size}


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
