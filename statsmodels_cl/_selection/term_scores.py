"""Each term's score and sensitivity for the target, in each group of units."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._inference.influence import (
    Expansion,
    Groups,
    information_along,
    positive_solver,
    profile_directions,
    scores_along,
)
from .._inference.target import single_unit_error
from .._likelihood import sums
from .._numerics import NEGLIGIBLE_SHARE
from .._parameters.base import COEFFICIENT, DEPENDENCE, SCALE, SPECIFIC, USER, gather
from .._typing import Array
from .sampler.criteria.pooling import pooled_scores
from .sampler.criteria.sources import PooledSource
from .sampler.scores import TermScores

_MOST_CARRIED = 4  # memory grows with the square of the coordinates
_SHARED_ROLES = (COEFFICIENT, SCALE, DEPENDENCE, USER)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The directions along which selection follows the estimate.

    The first p move the target, and the rest move the nuisance parameters that are
    carried along. The other parameters are profiled out as under all terms, which is
    exact for a parameter that only one term has.
    """

    directions: Array  # (P, q) how every parameter moves with each coordinate
    basis: Array  # (p, p) turns the first p into the target's own units

    @classmethod
    def of(
        cls, expansion: Expansion, weights: Array, target: Array, carried: Array
    ) -> "Coordinates":
        # A term without weight may have parameters of its own, which no candidate informs.
        informed = expansion.likelihood.index[weights > 0]
        free = expansion.free & np.isin(np.arange(len(expansion.free)), informed)
        solver = positive_solver(replace(expansion, free=free), weights)
        directions, basis = profile_directions(solver, np.r_[target, carried])
        return cls(directions, basis[: len(target), : len(target)])

    @property
    def size(self) -> int:
        return self.directions.shape[1]


def shared_nuisance(
    expansion: Expansion, target: Array, roles: tuple[str, ...] = _SHARED_ROLES
) -> Array:
    """The free parameters in these roles that terms share, the target apart."""
    found = np.isin(expansion.likelihood.parameters.roles, roles) & expansion.free
    found[target] = False
    if found.any():
        found &= expansion.informing_terms > 1
    return np.flatnonzero(found)


def _confounded(expansion: Expansion, target: Array) -> Array:
    """The shared nuisance parameters that terms mix with the target in different ways.

    A far pair, for one, informs the scale but hardly the correlation.
    """
    likelihood = expansion.likelihood
    if not likelihood.mean_is_orthogonal:
        return shared_nuisance(expansion, target)
    of_mean = np.isin(likelihood.parameters.roles[target], [COEFFICIENT, SPECIFIC])
    roles: tuple[str, ...] = ()
    if of_mean.any() and likelihood.panel.covariates_vary:
        roles += (COEFFICIENT,)
    if not of_mean.all():
        roles += (SCALE, DEPENDENCE)
    return shared_nuisance(expansion, target, roles)


def confounded_coordinates(
    expansion: Expansion, weights: Array, target: Array
) -> Coordinates:
    """Return coordinates for the target and, if they are few, the confounded parameters.

    If there are too many, the scales among them are held at their estimates. Were they
    profiled out instead, a term's information on a scale would count for the target.
    """
    carried = _confounded(expansion, target)
    if len(carried) > _MOST_CARRIED:
        is_scale = expansion.likelihood.parameters.roles[carried] == SCALE
        free = expansion.free.copy()
        free[carried[is_scale]] = False
        expansion = replace(expansion, free=free)
        carried = carried[~is_scale]
    if len(carried) > _MOST_CARRIED:
        carried = carried[:0]
    return Coordinates.of(expansion, weights, target, carried)


def term_scores(
    expansion: Expansion,
    weights: Array,
    coordinates: Coordinates,
    groups: Groups,
    classes: Array,
) -> TermScores:
    """Compute the scores of the terms with weight in one pass, summed by class."""
    score, sensitivity = _by_group(
        expansion, weights, coordinates, groups, classes, is_pooled=False
    )
    basis = _decorrelate(score, sensitivity, coordinates.basis)
    return TermScores(score, sensitivity, basis, classes, _have_own_scales(expansion))


def pooled_source(
    expansion: Expansion, weights: Array, coordinates: Coordinates, groups: Groups
) -> PooledSource:
    """As `term_scores`, but never holding a matrix for each term and group."""
    classes = np.arange(np.count_nonzero(weights))
    score, mean_sensitivity = _by_group(
        expansion, weights, coordinates, groups, classes, is_pooled=True
    )
    kept = weights > 0
    local = gather(coordinates.directions, expansion.likelihood.index[kept])
    information = expansion.totals.information[kept] * weights[kept, None, None]
    totals = (local.swapaxes(1, 2) @ information @ local)[..., None]
    basis = _decorrelate(score, totals, coordinates.basis)
    scores = TermScores(score, totals, basis, classes, _have_own_scales(expansion))
    return PooledSource(scores, pooled_scores(scores, mean_sensitivity[:, 0, 0]))


def _have_own_scales(expansion: Expansion) -> bool:
    """Whether there are scales, and each belongs to one term."""
    scales = expansion.likelihood.parameters.with_role(SCALE)
    return bool(scales.size and (expansion.informing_terms[scales] <= 1).all())


def _by_group(
    expansion: Expansion,
    weights: Array,
    coordinates: Coordinates,
    groups: Groups,
    classes: Array,
    is_pooled: bool,
) -> tuple[Array, Array]:
    """Return each class's scores and sensitivities; if pooled, the mean of their diagonal."""
    likelihood = expansion.likelihood
    n_classes = classes.max() + 1
    q = coordinates.size
    side = 1 if is_pooled else q
    n_rows = likelihood.panel.n_units
    score = np.zeros((n_classes, q, n_rows))
    sensitivity = np.zeros((n_classes, side, side, n_rows))
    class_of = class_by_term(classes, weights)

    def add(piece: sums.Piece) -> None:
        index = likelihood.index[piece.terms, : piece.width]
        local = gather(coordinates.directions, index)
        first, *others = (
            information_along(piece, own, expansion.sensitivity)
            for own in np.split(local, q // side, axis=2)
        )
        parts = scores_along(piece, local), sum(others, first) * (side / q)
        for total, part in zip((score, sensitivity), parts):
            add_by_class(
                total[..., piece.place],
                class_of[piece.terms],
                part,
                weights[piece.terms],
            )

    theta = sums.local(likelihood, expansion.params)
    if n_classes == len(classes):  # no two pieces write to one place, so threads may
        list(sums.map_units(add, likelihood, theta, weights > 0))
    else:
        for piece in sums.unit_pieces(likelihood, theta, weights > 0):
            add(piece)
    return (
        np.ascontiguousarray(groups.scores(score)),
        np.ascontiguousarray(groups.total(sensitivity)),
    )


def class_by_term(classes: Array, weights: Array) -> Array:
    """Spread the candidates' classes over all terms; one without weight is never read."""
    class_of = np.zeros(len(weights), int)
    class_of[weights > 0] = classes
    return class_of


def add_by_class(total: Array, classes: Array, values: Array, weights: Array) -> None:
    """Add each term's weighted values into its class's row of `total`."""
    used, row = np.unique(classes, return_inverse=True)
    if len(used) == len(classes):
        total[classes] += values * weights.reshape(-1, *[1] * (values.ndim - 1))
    else:
        members = (row == np.arange(len(used))[:, None]) * weights
        total[used] += np.tensordot(members, values, 1)


def _decorrelate(score: Array, sensitivity: Array, basis: Array) -> Array:
    """Turn the target's coordinates in place, and return their new basis.

    Under all terms they are then uncorrelated, with a mean variance of one, and do
    not depend on how the target is coded.
    """
    p = len(basis)
    (n_terms, q, n_groups) = score.shape
    total = score[:, :p].sum(axis=0)
    variances, rotation = np.linalg.eigh(total @ total.T)
    # An eigenvalue's rounding error is relative to the largest one.
    size = max(variances[-1], np.einsum("mpg,mpg->", score[:, :p], score[:, :p]))
    if not variances[0] > NEGLIGIBLE_SHARE * size:
        raise single_unit_error()
    if p > 1:
        whole = linalg.block_diag(rotation, np.eye(q - p))
        step = max(2**18 // n_groups, 1)
        for start in range(0, n_terms, step):
            part = slice(start, start + step)
            score[part] = whole.T @ score[part]
            sensitivity[part] = np.einsum(
                "ac,mabg,bd->mcdg", whole, sensitivity[part], whole, optimize=True
            )
    spread = np.sqrt(variances.mean())
    score /= spread
    return basis @ rotation * spread
