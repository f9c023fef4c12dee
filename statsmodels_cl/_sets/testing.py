"""The way from ``model.set_test`` to its table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import as_list, check_memory, listing
from .._data.assembly.assemble import Dataset
from .._data.geometry.labels import find
from .._data.panel import INTERCEPT
from .._parallel import Runner, one_blas_thread
from .._specification.problem import Problem
from .._terms.base import MARGINAL
from .._typing import Array
from ..exceptions import EstimationError
from .null_scores import null_scores
from .parts import COLUMNS, row_of_set

_ARRAYS_OF_A_SET = 5  # each as large as its scores


def table_of_sets(
    problem: Problem, covariate: str, sets: Any, runner: Runner
) -> pd.DataFrame:
    """Return a row of p-values for each set of responses."""
    _check_model(problem)
    panel = problem.on_data.panel
    is_tested = _columns_with(problem.dataset, covariate)
    weights = _weights_of_responses(problem)
    members = {
        name: own[weights[own] > 0]
        for name, own in _read(sets, problem.dataset).items()
    }
    used = np.unique(np.concatenate(list(members.values())))
    n_held = len(used) + _ARRAYS_OF_A_SET * max(map(len, members.values()))
    check_memory(
        n_held * (is_tested.sum() + 1) * panel.n_rows,
        problem.spec.memory_limit,
        f"Testing {len(used):,} responses",
        "Give fewer or smaller sets at a time",
    )
    if not used.size:
        raise ValueError("No set has a response that is in the model.")
    scores = null_scores(problem.spec, panel, is_tested, used)
    if not scores.scores.any():
        raise EstimationError(
            f"{covariate!r} cannot be tested: among the units that have a response, it is "
            "constant or the other covariates determine it. Each response has its own "
            "intercept here, so for an effect of time use fit() and its wald_test."
        )
    items = [np.searchsorted(used, own) for own in members.values()]
    # The matrices of one set are too small to gain from BLAS's threads.
    with one_blas_thread(len(items) > 1):
        rows = runner.map(row_of_set, (scores, weights[used]), items, "Testing sets")
    index = pd.Index(list(members), name="set", tupleize_cols=False)
    return pd.DataFrame(rows, index, COLUMNS)


def _check_model(problem: Problem) -> None:
    family = problem.spec.family
    if problem.panel.effects is not None:
        raise ValueError(
            "set_test takes no random effects. Use anova() or compare_lr_test()."
        )
    if not (family.has_linear_predictor and MARGINAL in family.kinds):
        raise ValueError(
            f"set_test needs margins with a linear predictor, and {family!r} has none. Use "
            "Gaussian, Ordinal, a Copula or one of statsmodels' GLM families."
        )
    if any(set(own) - {INTERCEPT} for own in problem.panel.formulas.values()):
        raise ValueError(
            "set_test takes no covariates in nominal= or in the formula of ZeroInflated. "
            "Use anova() or compare_lr_test()."
        )
    problem.panel.groups.require_named_responses(
        "set_test needs named responses, and these data are rows of one. Give time= to "
        "name them, or use fit() and its wald_test."
    )
    if problem.spec.restrictions:
        raise ValueError(
            "set_test fits each response on its own, so it cannot honour constraints. "
            "Leave them out; a known coefficient can be given as offset=."
        )


def _columns_with(dataset: Dataset, covariate: str) -> Array:
    """Mark the columns of a variable, a term of the formula, or one column of the design."""
    if not isinstance(covariate, str):
        raise TypeError(f"covariate must be one name, not {covariate!r:.60}.")
    columns = dataset.panel.columns
    choices = {name: [name] for name in columns}
    if design := dataset.design:
        choices |= {
            term.name(): design.columns_of([term]) for term in design.info.terms
        }
        choices |= {name: design.columns_with(name) for name in design.variables}
    choices = {name: own for name, own in choices.items() if set(own) & set(columns)}
    if covariate not in choices:
        known = f"Use one of {listing(choices, 10)}" if choices else "It has none"
        raise ValueError(f"{covariate!r} is not a covariate of the model. {known}.")
    return np.isin(columns, choices[covariate])


def _weights_of_responses(problem: Problem) -> Array:
    """Those of the marginal terms or, if there are other terms, equal ones."""
    terms = problem.spec.terms
    if not terms.has_only_margins:
        return np.ones(problem.panel.n_responses)
    return np.bincount(terms.first, problem.spec.weights, problem.panel.n_responses)


def _read(sets: Any, dataset: Dataset) -> dict[Any, Array]:
    """Return the positions of each set's responses, without those that were left out."""
    responses = dataset.panel.responses
    if sets is None:
        return {"all": np.arange(len(responses))}
    is_mapping = isinstance(sets, Mapping | pd.Series)
    if not (is_mapping and len(sets) and len(set(sets.keys())) == len(sets)):
        raise ValueError(
            "sets must map each set's name to a list of responses, as in "
            f"{{'gene': ['rs1', 'rs2']}}, not {sets!r:.60}."
        )
    listed = {name: as_list(f"The set {name!r}", own) for name, own in sets.items()}
    labels = [label for own in listed.values() for label in own]
    positions = find(labels, [*responses, *dataset.left_out])
    if (positions < 0).any():
        unknown = dict.fromkeys(labels[j] for j in np.flatnonzero(positions < 0))
        raise ValueError(
            f"sets names {listing(unknown)}, which is not among the responses "
            f"{listing(responses)}."
        )
    ends = np.cumsum([len(own) for own in listed.values()])
    return {
        name: np.unique(own[own < len(responses)])
        for name, own in zip(listed, np.split(positions, ends[:-1]))
    }
