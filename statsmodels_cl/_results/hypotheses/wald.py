"""Wald tests of R params = q, as statsmodels reports them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from ..._checks import check_count
from ..._covariance.mixed_model import MixedFreedom
from ..._fitting.record import FitRecord
from ..._numerics import NEGLIGIBLE_SHARE
from ..._specification.constraints import read_constraints
from ..._typing import Array
from .covariances import between, square
from .formula_terms import formula_terms, warn_of_interactions

_SINGULAR = 1e-13  # an eigenvalue of the constraints' correlation matrix
# The p-values between which a joint test has Hotelling's own.
_LARGEST_MATCHED = 0.05
_LEAST_MATCHED = 1e-12
_FEWEST_DF = 0.1
_MOST_DF = 1e10


def t_test(
    record: FitRecord, r_matrix: Any, cov_p: Any, use_t: bool
) -> ContrastResults:
    matrix, null = read_constraints(r_matrix, list(record.problem.names))
    effect = matrix @ record.params
    if cov_p is None:
        for row in matrix[:, None]:
            _free_part(record, row, np.zeros(1))
    sd = np.sqrt(np.diag(between(record, matrix, matrix, cov_p)))
    statistic = (effect - null) / sd
    if not use_t:
        return ContrastResults(
            effect=effect,
            statistic=statistic,
            sd=sd,
            df_denom=record.df_resid,
            distribution="norm",
        )
    df = _contrast_df(record, matrix)
    df_denom = float(df[0]) if len(df) == 1 else df
    return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=df_denom)


def _contrast_df(record: FitRecord, matrix: Array) -> Array:
    variances = ((matrix @ record.root) ** 2).sum(axis=1)
    return record.freedom(matrix @ record.freedom_directions, variances)


def _f_test(record: FitRecord, matrix: Array, f: Any, rank: int) -> tuple[Any, float]:
    """Return F, which Kenward and Roger scale, and its denominator degrees of freedom."""
    freedom = record.freedom
    if isinstance(freedom, MixedFreedom):
        factor, df = freedom.joint(matrix @ record.freedom_directions)
        return factor * f, df
    if freedom.is_alike:
        return f, freedom.even
    return f, _hotelling_df(record, matrix, np.sum(f), rank)


def _hotelling_df(record: FitRecord, matrix: Array, f: float, rank: int) -> float:
    """Return the degrees of freedom at which F has the p-value of Hotelling's T squared.

    The covariance of q contrasts is taken to be a Wishart matrix, with the harmonic mean
    m of their own degrees of freedom. Then F (m - q + 1) / m has the F distribution on q
    and m - q + 1. With q near m, that tail is far longer than the one on q and m. No F
    distribution has its centre too, so a p-value above 5% takes the match at 5%.
    """
    m = float(stats.hmean(_contrast_df(record, _uncorrelated(record, matrix))))
    if rank == 1:
        return m
    left = max(m - rank + 1, 1)
    hotelling = stats.f(rank, left, scale=(left + rank - 1) / left)
    point = np.clip(f, hotelling.isf(_LARGEST_MATCHED), hotelling.isf(_LEAST_MATCHED))
    tail = hotelling.sf(point)
    return optimize.brentq(
        lambda df: special.fdtrc(rank, df, point) - tail, _FEWEST_DF, left
    )


def _uncorrelated(record: FitRecord, matrix: Array) -> Array:
    """Return contrasts that span the hypothesis, whichever way it was written."""
    steps = matrix @ record.root
    errors = np.linalg.norm(steps, axis=1, keepdims=True)
    errors[errors == 0] = 1
    vectors, sizes, _ = np.linalg.svd(steps / errors, full_matrices=False)
    kept = sizes**2 > _SINGULAR
    if not kept.any():
        return matrix
    whitened = (vectors[:, kept] / sizes[kept]).T @ (matrix / errors)
    slopes = whitened @ record.freedom_directions
    return np.linalg.eigh(slopes @ slopes.T)[1].T @ whitened


def wald_test(
    record: FitRecord,
    r_matrix: Any,
    use_f: bool,
    scalar: bool,
    cov_p: Any = None,
    invcov: Any = None,
    df_constraints: int | None = None,
) -> ContrastResults:
    matrix, null = read_constraints(r_matrix, list(record.problem.names))
    departure = matrix @ record.params - null
    statistic: Any
    if invcov is None:
        covariance = between(record, matrix, matrix, cov_p)
        free = matrix if cov_p is not None else _free_part(record, matrix, departure)
        statistic, rank = _wald_statistic(free, departure, covariance)
    else:
        rank = len(matrix)
        statistic = departure @ square("invcov", invcov, rank) @ departure
    if not scalar:
        statistic = np.array([[statistic]])
    if df_constraints is not None:
        rank = check_count("df_constraints", df_constraints)
    if use_f:
        f, df = _f_test(record, matrix, statistic / rank, rank)
        # SciPy's F has no infinite degrees of freedom, which known variances give.
        return ContrastResults(F=f, df_denom=min(df, _MOST_DF), df_num=rank)
    return ContrastResults(
        chi2=statistic,
        df_denom=rank,
        statistic=statistic,
        distribution="chi2",
        distargs=(rank,),
    )


def _free_part(record: FitRecord, matrix: Array, departure: Array) -> Array:
    """The hypothesis as one about the parameters that the model's constraints leave free."""
    parameter_map = record.problem.map
    if parameter_map.is_identity:
        return matrix
    free = parameter_map.reduce_columns(matrix)
    free[
        np.abs(free) < NEGLIGIBLE_SHARE * np.abs(matrix).max(axis=1, keepdims=True)
    ] = 0
    if not free.any():
        raise ValueError(
            "The model's constraints already settle this hypothesis, so it cannot be tested."
        )
    unreached = departure - free @ np.linalg.lstsq(free, departure, rcond=None)[0]
    size = np.abs(matrix) @ np.abs(record.params) + np.abs(departure)
    if (np.abs(unreached) > np.sqrt(NEGLIGIBLE_SHARE) * size.max()).any():
        raise ValueError("This hypothesis contradicts the model's constraints.")
    return free[free.any(axis=1)]


def _wald_statistic(
    matrix: Array, departure: Array, covariance: Array
) -> tuple[float, int]:
    """Return d' pinv(V) d, and the number of independent constraints."""
    rank = int(
        np.linalg.matrix_rank(matrix / np.abs(matrix).max(axis=1, keepdims=True))
    )
    sd = np.sqrt(np.diag(covariance))
    sd = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
    if not values[-rank] > _SINGULAR:
        raise ValueError(
            f"Too few units to test {rank} constraints at once: their covariance is "
            "singular. Test fewer, or use compare_lr_test."
        )
    along = vectors[:, -rank:].T @ (departure / sd)
    return float((along**2 / values[-rank:]).sum()), rank


def wald_test_terms(
    record: FitRecord,
    skip_single: bool,
    extra_constraints: Any,
    combine_terms: Any,
    scalar: bool,
) -> WaldTestResults:
    problem = record.problem
    moves = ~problem.map.is_fixed  # a fixed coefficient is not tested
    terms = formula_terms(problem.dataset, problem.likelihood.unrestricted)
    terms = {name: own[moves[own]] for name, own in terms.items() if moves[own].any()}
    sets = [
        (name, own) for name, own in terms.items() if len(own) > 1 or not skip_single
    ]
    warn_of_interactions(problem.dataset, [name for name, _ in sets])
    for part in combine_terms or []:
        matching = [own for name, own in terms.items() if part in name]
        if not matching:
            raise ValueError(f"combine_terms has {part!r}, which is in no term's name.")
        sets.append((part, np.concatenate(matching)))
    every = np.arange(len(problem.names))
    tests = [(name, (own[:, None] == every).astype(float)) for name, own in sets]
    tests += extra_constraints or []
    rows = []
    for _, constraint in tests:
        test = wald_test(record, constraint, record.use_t, scalar)
        sizes = (
            [int(test.df_num), test.df_denom] if record.use_t else [int(test.df_denom)]
        )
        rows.append([test.statistic, test.pvalue, *sizes])
    columns = ["statistic", "pvalue", "df_constraint"]
    if record.use_t:
        columns.append("df_denom")
    table = pd.DataFrame(rows, [name for name, _ in tests], columns)
    return WaldTestResults(None, "F" if record.use_t else "chi2", None, table=table)


def t_test_pairwise(
    results: Any, pairs: dict[str, Any], method: Any, alpha: float
) -> MultiCompResult:
    """Test the contrasts between levels, with a correction for their number."""
    labels = pairs["contrast_labels"]
    frame = t_test_multi(
        results, pairs["contrasts"], method, alpha, contrast_names=labels
    )
    return MultiCompResult(result_frame=frame, **pairs)
