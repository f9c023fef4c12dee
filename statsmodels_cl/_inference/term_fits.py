"""Fit every term on its own, all at once."""

import numpy as np

from .._estimation.newton import FLATTENING, within_range
from .._likelihood import sums
from .._likelihood.base import Likelihood
from .._parameters.base import DEPENDENCE, gather
from .._typing import Array
from .influence import Expansion
from .variability import independent_groups

_ITERATIONS = 100
_SINGULAR = 1e-13  # an eigenvalue of a matrix with a unit diagonal


def term_fits(expansion: Expansion, target: Array) -> tuple[Array, Array]:
    """Return each term's estimates of the target and their sandwich errors, (M, p).

    A term that cannot identify all its parameters holds those that it shares,
    the target apart. Where it still gives no finite estimate, the result is NaN.
    """
    likelihood = expansion.likelihood
    index = expansion.likelihood.index
    # Slots that hold the same parameter move as one, led by the first of them.
    same = (index[:, :, None] == index[:, None]) & (index >= 0)[:, None]
    leads = same.argmax(axis=2) == np.arange(index.shape[1])
    tie = (same & leads[:, None]) * 1.0
    theta = sums.local(likelihood, expansion.params)
    outer = _tied(sums.local_totals(likelihood, theta, None, "opg").information, tie)
    free = (np.diagonal(outer, axis1=1, axis2=2) > 0) & (
        gather(expansion.free, index) > 0
    )
    held = (gather(expansion.informing_terms, index) > 1) & ~np.isin(index, target)
    free &= ~(held & _undetermined(outer, free).any(axis=1, keepdims=True))
    if likelihood.panel.effects is not None:
        # A margin, or one class of pairs, knows some variances only by the link's shape.
        free &= ~(held & np.isin(index, likelihood.parameters.with_role(DEPENDENCE)))
    picks = (index[:, :, None] == target) & (free & ~_undetermined(outer, free))[
        :, :, None
    ]
    theta, usable = _climb(likelihood, theta, tie, free, picks.any(axis=(1, 2)))

    information = _tied(sums.local_totals(likelihood, theta).information, tie)
    rows = (tie @ _inverse(information, free) @ picks).swapaxes(1, 2)
    influence = np.zeros((len(index), len(target), likelihood.panel.n_units))
    for piece in sums.unit_pieces(likelihood, theta, usable):
        own = rows[piece.terms, :, : piece.width] @ piece.tile.scores()
        influence[piece.terms, :, piece.place] = own * piece.share[:, None]
    groups = independent_groups(likelihood)
    errors = np.sqrt(groups.deviations(influence) ** 2 @ groups.counts)
    known = usable[:, None] & picks.any(axis=1)
    estimates = np.einsum("mq,mqp->mp", theta, picks)
    return np.where(known, estimates, np.nan), np.where(known, errors, np.nan)


def fit_separately(likelihood: Likelihood, theta: Array, wanted: Array) -> Array:
    """Move the (M, q) local parameters of the `wanted` marginal terms to their own maxima."""
    n_terms, width = theta.shape
    untied = np.broadcast_to(np.eye(width), (n_terms, width, width))
    return _climb(likelihood, theta, untied, likelihood.index >= 0, wanted)[0]


def _tied(matrices: Array, tie: Array) -> Array:
    """Return T' M T, which sums the slots that hold the same parameter."""
    return tie.swapaxes(1, 2) @ matrices @ tie


def _decomposed(matrices: Array, free: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues and vectors over the free slots, scaled to a unit diagonal."""
    diagonal = np.abs(np.diagonal(matrices, axis1=1, axis2=2))
    scale = free / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    outer = scale[:, :, None] * scale[:, None]
    values, vectors = np.linalg.eigh(
        matrices * outer + np.eye(free.shape[1]) * ~free[:, None]
    )
    return np.abs(values), vectors, outer


def _undetermined(matrices: Array, free: Array) -> Array:
    """Mark the slots that take part in a singular direction."""
    values, vectors, _ = _decomposed(matrices, free)
    return (vectors**2 * (values < _SINGULAR)[:, None]).sum(axis=2) > 1e-8


def _inverse(matrices: Array, free: Array) -> Array:
    """A pseudo-inverse, made positive so that a Newton step always climbs."""
    values, vectors, outer = _decomposed(matrices, free)
    values[values < _SINGULAR] = np.inf
    return vectors / values[:, None] @ vectors.swapaxes(1, 2) * outer


def _climb(
    likelihood: Likelihood, theta: Array, tie: Array, free: Array, active: Array
) -> tuple[Array, Array]:
    """Take Newton steps, each term with a step length of its own."""
    ranges = likelihood.parameters.ranges[:, likelihood.index]
    ranges[:, likelihood.index < 0] = np.array([-np.inf, np.inf] * 2)[:, None]
    n_terms = len(theta)
    best = theta.copy()
    value = np.full(n_terms, -np.inf)
    step = np.zeros_like(theta)
    curvature = np.zeros(n_terms)
    finishing = np.zeros(n_terms, bool)
    converged = np.zeros(n_terms, bool)
    for _ in range(_ITERATIONS):
        trial = within_range(best, best + step, ranges)
        totals = sums.local_totals(likelihood, trial, active)
        finite = np.isfinite(totals.value + totals.information.sum(axis=(1, 2)))
        better = active & finite & (totals.value >= value - 1e-9 * (1 + np.abs(value)))
        information = np.where(better[:, None, None], totals.information, 0)
        # A last step that changes the curvature is on its way to infinity.
        now = np.einsum("ma,mab,mb->m", step, information, step)
        converged |= (
            better & finishing & ((now >= FLATTENING * curvature) | (curvature < 1e-20))
        )
        active = active & ~(better & finishing)
        best[better] = trial[better]
        value[better] = totals.value[better]
        if not active.any():
            break
        gradient = np.where(better[:, None], totals.gradient, 0)
        inverse = tie @ _inverse(_tied(information, tie), free) @ tie.swapaxes(1, 2)
        step = np.where(
            better[:, None], np.einsum("mab,mb->ma", inverse, gradient), step / 2
        )
        curvature = np.einsum("ma,mab,mb->m", step, information, step)
        finishing = better & (
            np.einsum("ma,ma->m", (best + step) - best, gradient) < 1e-9
        )
    return best, converged
