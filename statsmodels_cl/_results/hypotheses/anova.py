"""Type III tests of a formula's terms, which do not depend on how its factors are coded.

The same model is written again with contrasts that sum to zero. A term's
coefficients there are its effect averaged equally over the levels of the other factors.
"""

from collections import OrderedDict
from collections.abc import Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import linalg

from ..._checks import is_number, listing, warn
from ..._data.panel import INTERCEPTS
from ..._fitting.record import FitRecord
from ..._likelihood.with_margins import MarginLikelihood
from ..._margins.zero_inflated import ZeroInflatedMargin
from ..._numerics import NEGLIGIBLE_SHARE
from ..._parallel import fixed_draws
from ..._parameters.base import UNUSED
from ..._specification.problem import Problem
from ..._typing import Array
from ...exceptions import DataWarning
from .estimability import estimable_part, undetermined_directions
from .formula_terms import warn_of_covariates_at_zero
from .wald import wald_test

_COLUMNS = ["statistic", "df_num", "df_denom", "pvalue"]
_ROWS_PER_COLUMN = 3  # made up for each, so that the covariates' values are in no line


def anova(record: FitRecord) -> pd.DataFrame:
    problem = record.problem
    if problem.likelihood.unrestricted.coefficients is None:
        raise ValueError(
            "anova() tests the terms of a linear predictor, and user-written terms have "
            "none. Nor has a factor model with groups or covariates. Use wald_test."
        )
    hypotheses = _hypotheses(problem)
    matrices = {name: _on_parameters(problem, own) for name, own in hypotheses.items()}
    if problem.panel.formulas:
        matrices = _with_extra_zeros(problem, hypotheses, matrices)
    if not matrices:
        raise ValueError("The formula has no term to test, besides any intercept.")
    warn_of_covariates_at_zero(problem.dataset, hypotheses)
    rows = [_test(record, own) for own in matrices.values()]
    return pd.DataFrame(rows, pd.Index(matrices, name="term"), _COLUMNS)


def _with_extra_zeros(
    problem: Problem, hypotheses: dict[str, Array], of_means: dict[str, Array]
) -> dict[str, Array]:
    """A term has a row for the count if it is in that, and one for the logit if it is in that."""
    likelihood = problem.likelihood.unrestricted
    assert (
        isinstance(likelihood, MarginLikelihood) and likelihood.coefficients is not None
    )
    design = problem.dataset.design
    of_terms = {name: [name] for name in hypotheses}
    if design is not None:
        of_terms = {
            term.name(): design.columns_of([term]) for term in design.info.terms
        }
    inflated = [
        own for own in likelihood.margins if isinstance(own, ZeroInflatedMargin)
    ]
    found, of_zeros = {}, {}
    for name, hypothesis in hypotheses.items():
        is_own = np.isin(problem.panel.columns, of_terms[name])
        if _on_parameters(problem, is_own[None] * 1.0).size:
            found[name] = of_means[name]
        logits = [own.logit_coefficients for own in inflated]
        rows = [row for own in logits for row in own if (row[is_own] != UNUSED).any()]
        if rows:
            signed = np.stack(np.broadcast_arrays(rows, 1), axis=1)
            of_zeros[f"inflate_{name}"] = _placed(problem, hypothesis, signed)
    return found | of_zeros


def _test(record: FitRecord, matrix: Array) -> list[float]:
    """NaN if the data or the constraints leave nothing to test."""
    free = record.problem.map.reduce_columns(matrix)
    if not (np.abs(free) > NEGLIGIBLE_SHARE).any():
        return [np.nan, 0, np.nan, np.nan]
    test = wald_test(record, matrix, record.use_t, scalar=True)
    if record.use_t:
        return [test.statistic, int(test.df_num), test.df_denom, float(test.pvalue)]
    rank = int(test.df_denom)
    return [test.statistic / rank, rank, np.inf, float(test.pvalue)]


def _on_parameters(problem: Problem, hypothesis: Array) -> Array:
    """State a hypothesis on the panel's columns for each response that has its own."""
    likelihood = problem.likelihood.unrestricted
    signed = [
        np.stack(np.broadcast_arrays(*likelihood.predictors(response)), axis=1)
        for response in range(problem.panel.n_responses)
    ]
    return _placed(problem, hypothesis, np.vstack(signed).astype(int))


def _placed(problem: Problem, hypothesis: Array, signed: Array) -> Array:
    """For (predictors, 2, k) positions of the columns' parameters, with their signs."""
    involved = hypothesis.any(axis=0)
    distinct = np.unique(signed[..., involved], axis=0)
    # An unused coefficient falls into the last column.
    matrix = np.zeros((len(distinct), len(hypothesis), len(problem.names) + 1))
    for own, (positions, signs) in zip(matrix, distinct):
        own[:, positions] = hypothesis[:, involved] * signs
    rows = matrix.reshape(-1, matrix.shape[2])[:, :-1]
    return rows[rows.any(axis=1)]


def _hypotheses(problem: Problem) -> dict[str, Array]:
    """Each term's, as rows of combinations of the panel's columns."""
    dataset = problem.dataset
    columns = dataset.panel.columns
    if dataset.design is None:
        rows = zip(columns, np.eye(len(columns))[:, None])
        return {name: row for name, row in rows if name not in INTERCEPTS}
    info = dataset.design.info
    # If a term's columns were all dropped, its effect may lie in the thresholds.
    whole = {
        term.name(): hypothesis
        for term, hypothesis in _type_three(info).items()
        if set(dataset.design.columns_of([term])) & set(columns)
    }
    directions = undetermined_directions(dataset)
    found = {name: estimable_part(own, directions) for name, own in whole.items()}
    if reduced := [name for name in whole if len(found[name]) < len(whole[name])]:
        warn(
            f"Some combinations of levels have no data, so the test of {listing(reduced)} "
            "covers only the contrasts that can be estimated; see df_num.",
            DataWarning,
        )
    in_use = [info.column_names.index(name) for name in columns]
    return {name: _tidied(own)[:, in_use] for name, own in found.items()}


def _tidied(matrix: Array) -> Array:
    return np.where(np.abs(matrix) < NEGLIGIBLE_SHARE, 0, matrix)


def _type_three(info: patsy.DesignInfo) -> dict[patsy.Term, Array]:
    """Return each term's hypothesis, as rows of combinations of all the formula's columns."""
    terms = [term for term in info.terms if term.factors]
    if not terms:
        return {}
    codings = OrderedDict(
        (term, [_centred(info, part) for part in parts])
        for term, parts in info.term_codings.items()
    )
    centred = patsy.DesignInfo(info.column_names, info.factor_infos, codings)
    given, recoded = patsy.build_design_matrices([info, centred], _every_cell(info))
    conversion = np.linalg.lstsq(np.asarray(recoded), np.asarray(given), rcond=None)[0]
    found = {}
    for term in terms:
        rows = conversion[info.term_slices[term]]
        if _holds_the_intercept(info, term):  # then its means are to be equal, not zero
            rows = linalg.helmert(len(rows)) @ rows
        found[term] = rows
    return found


def _holds_the_intercept(info: patsy.DesignInfo, term: patsy.Term) -> bool:
    contrasts = info.term_codings[term][0].contrast_matrices
    are_labels = len(contrasts) == len(term.factors)
    shapes = (own.matrix.shape for own in contrasts.values())
    return are_labels and all(n_levels == n_columns for n_levels, n_columns in shapes)


def _centred(info: patsy.DesignInfo, part: patsy.SubtermInfo) -> patsy.SubtermInfo:
    contrasts = {}
    for factor, contrast in part.contrast_matrices.items():
        n_levels, n_columns = contrast.matrix.shape
        if n_columns == n_levels:
            matrix = np.eye(n_levels)
        elif n_columns == n_levels - 1:
            matrix = _sum_coding(info.factor_infos[factor].categories)
        else:  # the user's own few contrasts, such as a trend
            matrix = contrast.matrix - contrast.matrix.mean(axis=0)
        contrasts[factor] = patsy.ContrastMatrix(matrix, contrast.column_suffixes)
    return patsy.SubtermInfo(part.factors, contrasts, part.num_columns)


def _sum_coding(levels: Sequence[Any]) -> Array:
    """Leave out the level that sorts last, as mmrm does, whatever order was declared.

    No statistic depends on that choice, but Satterthwaite's joint degrees of freedom do.
    """
    keys = [
        (0, level, "") if is_number(level) else (1, 0, str(level)) for level in levels
    ]
    return np.insert(np.eye(len(levels) - 1), keys.index(max(keys)), -1, axis=0)


def _every_cell(info: patsy.DesignInfo) -> dict[str, Array | pd.Categorical]:
    """Make up values of the factors, under which no column is a combination of others."""
    rng = fixed_draws()
    found = info.factor_infos
    sizes = {f: len(own.categories) for f, own in found.items() if own.categories}
    blocks = []
    for term in info.terms:
        labelled = [factor for factor in term.factors if factor in sizes]
        width = prod(found[factor].num_columns or 1 for factor in term.factors)
        cells = list(product(*(range(sizes[factor]) for factor in labelled)))
        cells *= _ROWS_PER_COLUMN * width
        codes = {
            factor: rng.integers(n, size=len(cells)) for factor, n in sizes.items()
        }
        blocks.append((len(cells), codes | dict(zip(labelled, np.transpose(cells)))))
    n_rows = sum(count for count, _ in blocks)
    values = {}
    for factor, own in found.items():
        if factor in sizes:
            levels = pd.Index(own.categories, dtype=object, tupleize_cols=False)
            joined = np.concatenate([codes[factor] for _, codes in blocks])
            values[factor.name()] = pd.Categorical.from_codes(joined, levels)
        else:
            values[factor.name()] = rng.standard_normal((n_rows, own.num_columns))
    return values
