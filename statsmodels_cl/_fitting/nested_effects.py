"""Locate a restricted fit within a model that has random effects.

The smaller model is written as linear constraints on the larger. Where the two sum other
terms, or integrate in other ways, it is fitted again under those constraints.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._checks import listing
from .._data.assembly.effects import as_combinations, holds
from .._data.panel import Panel
from .._estimation.fit import Estimate, estimate
from .._families.effects import EffectsDistribution
from .._inference.model_based import free_directions
from .._inference.nested import Nesting
from .._kernels import AR1
from .._likelihood.effects.likelihood import EffectParameters, EffectsLikelihood
from .._numerics import NEGLIGIBLE_SHARE
from .._parameters.base import COEFFICIENT, SPECIFIC, UNUSED
from .._specification.problem import Problem
from .._typing import Array
from .record import FitRecord


@dataclass(frozen=True)
class EffectNesting:
    # It leaves out the constraints on what the larger fit holds on a boundary.
    nesting: Nesting
    n_constraints: int
    n_vanishing: int  # the standard deviations that the restriction puts at zero


def nest_effects(record: FitRecord, restricted: FitRecord) -> EffectNesting:
    larger, fit = record.problem, record.estimate
    if not (fit.converged and restricted.estimate.converged):
        raise ValueError("Both fits must have converged to be compared.")
    matrix, shift = _embedding(larger, restricted.problem)
    point = matrix @ restricted.params + shift
    directions = matrix @ free_directions(restricted.problem.likelihood)
    likelihood = larger.likelihood.unrestricted
    assert isinstance(likelihood, EffectParameters)
    kernel = likelihood.effects
    own = kernel.positions
    is_zero = (
        (point[own] == 0)
        & ~directions[own].any(axis=1)
        & (kernel.rows == kernel.columns)
    )
    # An effect without variance has no correlations either.
    lost = own[np.isin([kernel.rows, kernel.columns], kernel.rows[is_zero]).any(axis=0)]
    directions[lost] = point[lost] = 0
    rows = _constraints(directions)
    constraints = _span((rows @ free_directions(larger.likelihood)).T)
    n_left = len(fit.params) - constraints.shape[1]
    if not larger.map.satisfies(point) or n_left != len(point) - len(rows):
        raise _not_nested("it lacks a constraint of this one")
    if not constraints.size:
        raise _not_nested("it has no fewer parameters")
    smaller = restricted.estimate
    if not _are_summed_alike(record, restricted):
        point, smaller = _refit(larger.constrained((rows, rows @ point)), fit, point)
    nesting = Nesting(
        larger.on_data,
        fit,
        smaller,
        record.options.sensitivity,
        larger.map.reduce(point),
        _span(constraints * fit.free[:, None]),
    )
    return EffectNesting(
        nesting, constraints.shape[1], int((is_zero & ~larger.map.is_fixed[own]).sum())
    )


def _span(columns: Array) -> Array:
    """An orthonormal basis. Older SciPy cannot decompose a matrix without columns."""
    return linalg.orth(columns, NEGLIGIBLE_SHARE) if columns.any() else columns[:, :0]


def _refit(constrained: Problem, fit: Estimate, point: Array) -> tuple[Array, Estimate]:
    start = constrained.map.reduce(point)
    found = estimate(constrained.likelihood, fit.weights, start, reml=fit.is_reml)
    return constrained.map.expand(found.params), found


def _are_summed_alike(record: FitRecord, restricted: FitRecord) -> bool:
    """Whether both are the exact likelihood, with one weight."""
    for own in record, restricted:
        likelihood = own.problem.likelihood.unrestricted
        if isinstance(likelihood, EffectsLikelihood) and likelihood.is_approximate:
            return False
        if likelihood.kernel is not None and not likelihood.terms.is_full_likelihood:
            return False
    return np.array_equal(record.estimate.weights, restricted.estimate.weights)


def _constraints(directions: Array) -> Array:
    """Rows that are orthogonal to the directions; as far as can be, on one parameter each."""
    size = len(directions)
    is_fixed = ~directions.any(axis=1)
    rows = np.zeros((0, size))
    if not is_fixed.all():
        others = linalg.null_space(directions[~is_fixed].T, NEGLIGIBLE_SHARE).T
        # In echelon form, coefficients and variances that are not tied stay apart.
        pivots = (
            linalg.qr(others, pivoting=True)[2][: len(others)] if len(others) else []
        )
        rows = np.zeros((len(others), size))
        rows[:, ~is_fixed] = np.linalg.solve(others[:, pivots], others)
        rows[np.abs(rows) < NEGLIGIBLE_SHARE] = 0
    return np.vstack([np.eye(size)[is_fixed], rows])


def _in_table_order(problem: Problem) -> tuple[Panel, Array | slice]:
    unit = problem.dataset.layout.unit
    order = slice(None) if unit is None else unit
    return problem.on_data.panel.ungrouped().take(order), order


def _embedding(larger: Problem, smaller: Problem) -> tuple[Array, Array]:
    """Return A and a, such that A times the smaller's parameters plus a are the larger's."""
    (a, order), (b, other_order) = _in_table_order(larger), _in_table_order(smaller)
    if not (
        larger.dataset.layout.index.equals(smaller.dataset.layout.index)
        and np.array_equal(a.y, b.y, equal_nan=True)
        and np.array_equal(a.limits, b.limits)  # type: ignore[arg-type]
        and np.allclose(a.row_weights, b.row_weights, NEGLIGIBLE_SHARE, 0)
        and np.array_equal(a.trials, b.trials)  # type: ignore[arg-type]
    ):
        raise ValueError(
            f"The fits are on different data ({a.nobs} and {b.nobs} rows). Fit both to the "
            "same rows and weights; a column with missing values drops rows from one model only."
        )
    if not _have_one_family(larger, smaller):
        raise _not_nested("it has another family")
    matrix = np.zeros((len(larger.names), len(smaller.names) + 1))
    of_mean = smaller.parameters.with_role(COEFFICIENT, SPECIFIC)
    others = np.setdiff1d(np.arange(len(smaller.names)), of_mean)
    places = larger.names.get_indexer(smaller.names[others])
    if (places < 0).any():
        raise _not_nested(
            "it has a random effect or a correlation that this one lacks, or another "
            f"parameter ({listing(smaller.names[others[places < 0]])})"
        )
    if b.effects is not None:
        _check_effects(larger, order, smaller, other_order)
    matrix[places, others] = 1
    for response in range(a.n_responses):
        positions, signs = larger.likelihood.unrestricted.predictors(response)
        coefficients = smaller.likelihood.unrestricted.coefficients
        assert coefficients is not None
        ours, theirs = positions[0] != UNUSED, coefficients[response] != UNUSED
        own = np.array([response])
        slopes = _of_mean(a.of_responses(own), ours, b.of_responses(own), theirs)
        for rows in positions[:, ours]:
            columns = [*coefficients[response, theirs], -1]
            matrix[rows[:, None], columns] = signs[ours, None] * slopes.T
    return matrix[:, :-1], matrix[:, -1]


def _of_mean(a: Panel, ours: Array, b: Panel, theirs: Array) -> Array:
    """Write their marked columns, and the change of offset, as combinations of ours."""
    offsets = [
        np.zeros(own.y.shape) if own.offset is None else own.offset for own in (a, b)
    ]
    x = a.x[0, ours]
    found = as_combinations(np.vstack([b.x[0, theirs], offsets[1] - offsets[0]]), x)
    if found is None:
        raise _not_nested("this one's covariates cannot give its mean")
    sizes = np.linalg.norm(x, axis=1) * np.abs(found)
    found[sizes <= NEGLIGIBLE_SHARE * sizes.sum(axis=1, keepdims=True)] = 0
    return found


def _have_one_family(larger: Problem, smaller: Problem) -> bool:
    """AR(1) residuals are independent at a rho of zero, so they may be left out."""
    ours, theirs = larger.spec.family, smaller.spec.family
    if isinstance(ours.kernel, AR1) and isinstance(theirs, EffectsDistribution):
        is_normal = type(theirs.public) is type(ours.public)
        if is_normal and theirs.kernel is None:
            return bool(theirs.public.scale == ours.public.scale)
    return ours.kind == theirs.kind


def _check_effects(
    larger: Problem, order: Array | slice, smaller: Problem, other_order: Array | slice
) -> None:
    """Effects of one name must have one column and one grouping."""
    ours, theirs = larger.panel.effect_design, smaller.panel.effect_design
    keys = [
        (ours.level_names[level], name) for level, name in zip(ours.level, ours.names)
    ]
    for z, level, name in zip(theirs.z, theirs.level, theirs.names):
        own = keys.index((theirs.level_names[level], name))
        a = larger.panel.row_groups.levels[ours.level[own], order]
        b = smaller.panel.row_groups.levels[level, other_order]
        if not (
            np.array_equal(ours.z[own, order], z[other_order])
            and holds(a, b)
            and holds(b, a)
        ):
            raise _not_nested(f"its random effect {name!r} has other values or levels")


def _not_nested(cause: str) -> ValueError:
    return ValueError(
        f"The restricted fit is not nested in this one: {cause}. Call the test on the larger fit."
    )
