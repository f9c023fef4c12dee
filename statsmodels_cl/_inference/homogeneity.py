"""Test that every term estimates the same value of the target."""

from dataclasses import replace

import numpy as np

from .._estimation.fit import Estimate
from .._likelihood import sums
from .._parameters.base import (
    COEFFICIENT,
    DEPENDENCE,
    SCALE,
    SPECIFIC,
    THRESHOLD,
    gather,
)
from .._terms.base import CONDITIONAL, SEQUENTIAL
from .._typing import Array
from .influence import Expansion, positive_solver, profile_directions, scores_along
from .variability import independent_groups

_NUMBERS_AT_ONCE = 2**16  # these stay in cache


def homogeneity_statistic(
    expansion: Expansion, fit: Estimate, target: Array
) -> tuple[float, float]:
    """Return a chi-square statistic and its degrees of freedom.

    At the common estimate each term's score should be near zero. Their sum of
    squares, less each unit's products with itself, has mean zero however many
    terms there are (as in Chen and Qin, 2010), and needs no inverse of their
    covariance. It is matched to a chi-square by the variance and skewness that
    it has when the units' signs are flipped at random.
    """
    likelihood = expansion.likelihood
    panel = expansion.likelihood.panel
    groups = independent_groups(likelihood)
    contrasts = _score_contrasts(expansion, fit, target)
    counts = groups.counts
    # Each response's own coefficients take their share of the residuals' variance.
    absorbed = panel.specific.sum() + bool(
        likelihood.parameters.with_role(THRESHOLD).size
    )
    total = ((contrasts @ counts) ** 2).sum() * (1 - absorbed / panel.nobs)
    own = np.einsum("cg,cg->g", contrasts, contrasts)
    if (counts != 1).any():
        contrasts *= np.sqrt(counts)
    if len(contrasts) <= len(counts):
        gram = contrasts @ contrasts.T
        with_all = np.einsum("cg,cg->g", gram @ contrasts, contrasts)
    else:
        gram = contrasts.T @ contrasts
        with_all = (gram**2).sum(axis=0)
    variance = 2 * ((gram**2).sum() - counts @ own**2)
    third = 8 * (
        ((gram @ gram.T) * gram).sum() - 3 * own @ with_all + 2 * counts @ own**3
    )
    if not variance > 1e-12 * (counts @ own) ** 2:
        return 0.0, 1.0
    df = 8 * variance**3 / max(third, 1e-2 * variance**1.5) ** 2
    statistic = df + (total - counts @ own) * np.sqrt(2 * df / variance)
    return max(float(statistic), 0.0), float(df)


def _score_contrasts(expansion: Expansion, fit: Estimate, target: Array) -> Array:
    """Each group's share in each term's score, net of estimating the parameters."""
    likelihood = expansion.likelihood
    groups = independent_groups(expansion.likelihood)
    weights = fit.working
    wanted = fit.weights != 0
    roles = likelihood.parameters.roles
    if np.isin(roles[target], [COEFFICIENT, SPECIFIC]).all():
        # No scale biases a coefficient's score, and allowing for one only adds noise.
        expansion = replace(expansion, free=expansion.free & (roles != SCALE))
    solver = positive_solver(expansion, weights)
    directions = gather(
        profile_directions(solver, target)[0], likelihood.index
    ).swapaxes(1, 2)
    is_of_pairs = not likelihood.terms.of_kind(CONDITIONAL, SEQUENTIAL).size
    of_factors = np.isin(target, likelihood.factor_parameters)
    if is_of_pairs and (of_factors & (roles[target] == DEPENDENCE)).all():
        # A pair sees one combination of the many loadings: its own correlation.
        directions = np.linalg.qr(directions)[1]  # the same span, in few rows
        information = (
            directions @ expansion.totals.information @ directions.swapaxes(1, 2)
        )
        directions = np.linalg.eigh(information)[1][:, None, :, -1] @ directions
    influence = solver.solve(
        sums.unit_scores(likelihood, expansion.params, weights), overwrite=True
    )
    contrasts = np.zeros((*directions.shape[:2], likelihood.panel.n_units))

    def fill(piece: sums.Piece) -> float:
        """Write the piece's contrasts, and return its scores' sum of squares."""
        terms = piece.terms
        own = scores_along(piece, directions[terms, :, : piece.width].swapaxes(1, 2))
        # An unused slot has no information, so the row that it picks does not count.
        sensitivity = directions[terms] @ expansion.totals.information[terms]
        sensitivity *= likelihood.index[terms, None] >= 0
        contrasts[terms, :, piece.place] = (
            own - sensitivity @ influence[likelihood.index[terms], piece.place]
        )
        return float(np.vdot(own, own))

    theta = sums.local(likelihood, expansion.params)
    size = sum(sums.map_units(fill, likelihood, theta, wanted))
    return _whitened(groups.scores(contrasts), groups.counts, size)


def _whitened(contrasts: Array, counts: Array, size: float) -> Array:
    """Make the (M, p, groups) contrasts uncorrelated in place, and return them as rows."""
    step = max(_NUMBERS_AT_ONCE // contrasts[0].size, 1)
    parts = [
        contrasts[start : start + step] for start in range(0, len(contrasts), step)
    ]
    products = [((own * counts) @ own.swapaxes(1, 2)).sum(axis=0) for own in parts]
    values, vectors = np.linalg.eigh(np.sum(products, axis=0))
    whitening = (vectors / np.sqrt(np.where(values > 1e-16 * size, values, np.inf))).T
    for own in parts:
        own[:] = whitening @ own
    return contrasts.reshape(-1, contrasts.shape[2])
