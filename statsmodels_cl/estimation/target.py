"""The target parameters, and each term's scores for them."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from .._checks import listing
from .._typing import Array
from ..exceptions import EstimationError
from ..likelihood import sums
from ..likelihood.base import Likelihood
from ..likelihood.parameters import COEFFICIENT, DEPENDENCE, SCALE, SPECIFIC, USER
from ..selection.scores import TermScores
from .influence import Expansion, Groups, positive_solver, profile_directions, profiled

# A share of information or variance below this is none. It lies far above rounding
# error, so that every processor takes the same branch.
NEGLIGIBLE_SHARE = 1e-10
_MOST_CARRIED = 4


def single_unit_error() -> EstimationError:
    return EstimationError(
        "A single unit determines a coefficient, or there are too few units, so the "
        "target's variance cannot be found by leaving units out. Merge rare "
        "categories, name another target=, or use fit() with cov_type='sandwich'."
    )


def informing_terms(expansion: Expansion) -> Array:
    """How many of the expansion's terms inform each parameter."""
    size = len(expansion.params)
    term, slot = np.nonzero(expansion.totals.information.any(axis=2))
    parameter = expansion.likelihood.index[term, slot]
    pairs = np.unique((term * size + parameter)[parameter >= 0])
    return np.bincount(pairs % size, minlength=size)


def shared_parameters(expansion: Expansion) -> Array:
    """The default target, which is empty if the terms share nothing."""
    parameters = expansion.likelihood.parameters
    if len(expansion.likelihood.terms) == 1:
        return parameters.with_role(COEFFICIENT, USER)
    counts = informing_terms(expansion)
    # Of a user's parameters, those that the most terms have in common.
    for role, least in (COEFFICIENT, 2), (DEPENDENCE, 2), (USER, max(counts.max(), 2)):
        chosen = parameters.with_role(role)
        chosen = chosen[(counts[chosen] >= least) & expansion.free[chosen]]
        if chosen.size:
            break
    return chosen


def named_target(likelihood: Likelihood, target: Any) -> Array:
    names = (
        [target] if isinstance(target, str) or not np.iterable(target) else list(target)
    )
    position = {name: j for j, name in enumerate(likelihood.parameters.names)}
    unknown = [name for name in names if name not in position]
    if unknown or not names or len(set(names)) < len(names):
        raise ValueError(
            f"target must name distinct parameters, but has {listing(unknown or names) or 'none'}. "
            f"The parameters are {listing(position, 8)}."
        )
    return np.array([position[name] for name in names])


def resolve_target(expansion: Expansion, target: Any) -> Array:
    parameters = expansion.likelihood.parameters
    if len(expansion.likelihood.terms) == 1:
        raise ValueError(
            "The model has one term, and a target must be a parameter that terms share. "
            "List several responses or, for long data, give time= as well as groups=."
        )
    if target is None:
        chosen = shared_parameters(expansion)
        if not chosen.size:
            raise ValueError(
                "Selection and comparing terms need a target parameter that terms share, "
                "and this model has no shared coefficient or dependence parameter among "
                "two or more terms. Add a shared covariate, use a structured correlation, "
                "or name a target=."
            )
        return chosen
    chosen = named_target(expansion.likelihood, target)
    alone = chosen[(informing_terms(expansion)[chosen] < 2) | ~expansion.free[chosen]]
    if alone.size:
        raise ValueError(
            f"The target {listing(parameters.named(alone))} is on its boundary or is "
            "identified by one term at most. The target must be a parameter that terms "
            "share."
        )
    return chosen


def _entangled(expansion: Expansion, target: Array) -> Array:
    """The shared nuisance parameters that terms mix with the target in different ways.

    A far pair, for one, informs the scale but hardly the correlation.
    """
    likelihood, roles = expansion.likelihood, expansion.likelihood.parameters.roles
    of_mean = np.isin(roles[target], [COEFFICIENT, SPECIFIC])
    kinds = [COEFFICIENT, SCALE, DEPENDENCE, USER]
    if likelihood.mean_is_orthogonal:
        varying_covariates = len(likelihood.panel.x) > 1
        kinds = [COEFFICIENT] * bool(of_mean.any() and varying_covariates)
        kinds += [SCALE, DEPENDENCE] * (not of_mean.all())
    found = np.isin(roles, kinds) & expansion.free
    found[target] = False
    return np.flatnonzero(
        found & (informing_terms(expansion) > 1) if found.any() else found
    )


def _coordinates(
    expansion: Expansion, weights: Array, target: Array
) -> tuple[Array, Array]:
    """Return directions, (P, q), for the target and the nuisance carried with it.

    Other nuisance parameters follow as they do under all terms, which is exact for
    a term's own. Too many scales to carry are held, lest they pass for the target.
    """
    carried = _entangled(expansion, target)
    if len(carried) > _MOST_CARRIED:
        free, roles = expansion.free.copy(), expansion.likelihood.parameters.roles
        free[carried[roles[carried] == SCALE]] = False
        expansion, carried = replace(expansion, free=free), carried[free[carried]]
        carried = carried[: 0 if len(carried) > _MOST_CARRIED else None]
    solver = positive_solver(expansion, weights)
    directions, basis = profile_directions(solver, np.r_[target, carried])
    return directions, basis[: len(target), : len(target)]


def term_scores(
    expansion: Expansion, weights: Array, target: Array, groups: Groups
) -> TermScores:
    """Compute, in one pass, all that selection needs of the terms with weight."""
    likelihood, p = expansion.likelihood, len(target)
    directions, basis = _coordinates(expansion, weights, target)
    row = np.cumsum(weights > 0) - 1
    shape = row[-1] + 1, directions.shape[1], likelihood.panel.n_rows
    score, sensitivity = np.empty(shape), np.empty((*shape[:2], *shape[1:]))
    theta = sums.local(likelihood, expansion.params)
    for piece in sums.unit_pieces(likelihood, theta, weights > 0):
        index = likelihood.index[piece.terms, : piece.width]
        own = profiled(
            piece, piece.tile.scores(), directions, index, expansion.sensitivity
        )
        weight = weights[piece.terms, None, None]
        score[row[piece.terms], :, piece.place] = own[0] * weight
        sensitivity[row[piece.terms], :, :, piece.place] = own[1] * weight[..., None]
    score, sensitivity = groups.total(score), groups.total(sensitivity)
    total = score[:, :p].sum(axis=0)
    variances, turn = np.linalg.eigh(total @ total.T)
    # An eigenvalue's rounding error is relative to the largest one.
    size = max(variances[-1], np.einsum("mpg,mpg->", score[:, :p], score[:, :p]))
    if not variances[0] > NEGLIGIBLE_SHARE * size:
        raise single_unit_error()
    if p > 1:
        turn = linalg.block_diag(turn, np.eye(shape[1] - p))
        # Uncorrelated coordinates, which do not depend on how the target is coded.
        for start in range(0, len(score), step := max(2**18 // groups.size, 1)):
            part = slice(start, start + step)
            score[part] = turn.T @ score[part]
            sensitivity[part] = np.einsum(
                "ac,mabg,bd->mcdg", turn, sensitivity[part], turn, optimize=True
            )
    spread = np.sqrt(variances.mean())
    score /= spread
    return TermScores(
        np.ascontiguousarray(score),
        np.ascontiguousarray(sensitivity),
        basis @ turn[:p, :p] * spread,
    )
