"""Locate a restricted fit within a larger model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from .._checks import listing, warn
from .._data.survey import have_one_design
from .._estimation.fit import Estimate
from .._estimation.linear import Solver, damped_solver, informed
from .._estimation.newton import within_range
from .._likelihood import sums
from .._likelihood.base import Likelihood
from .._likelihood.factors.likelihood import FactorLikelihood
from .._numerics import NEGLIGIBLE_SHARE
from .._parameters.base import (
    COEFFICIENT,
    DEPENDENCE,
    INFLATION,
    NOMINAL,
    PAIR,
    SPECIFIC,
)
from .._typing import Array
from ..exceptions import BoundaryWarning

_AT_THE_EDGE = 1e-7
_NO_GAIN = 1e-6  # in log-likelihood; two fits of one maximum differ by less
_NOT_NESTED = (
    "The restricted fit is not nested in this one: no value of this model's "
    "parameters reproduces it. Check that both use the same data, covariate values "
    "and family, and call the test on the larger fit."
)


def embed(
    likelihood: Likelihood,
    fit: Estimate,
    smaller: Likelihood,
    restricted_fit: Estimate,
) -> tuple[Array, Array, Array]:
    """Return the larger model's parameters at the restricted fit, and the constraints.

    Last come the idle parameters, which have no effect at that point, as the range of a
    part has none where its share is zero. The constraints leave them out.

    Matching the terms themselves, unit by unit, covers any kind of restriction
    and proves that the models are nested. There are no constraints if the larger fit
    is itself held on the boundary that the restriction puts it on.
    """
    _check_comparable(likelihood, fit, smaller, restricted_fit)
    match_at = partial(
        _Match.at,
        likelihood,
        smaller=smaller,
        known=restricted_fit.params,
        kept=fit.weights != 0,
    )
    guesses = _guesses(likelihood, fit, smaller, restricted_fit)
    parameters = likelihood.parameters
    is_new = ~np.isin(parameters.names, smaller.map.reported.names)
    point, match = _exact_match(match_at, guesses, is_new, parameters.ranges)
    is_on_edge = (point <= parameters.floor + _AT_THE_EDGE) | (
        point >= parameters.ceiling - _AT_THE_EDGE
    )
    has_more = len(point) > len(restricted_fit.params)
    gains = fit.llf - restricted_fit.llf > _NO_GAIN * fit.weights.max()
    if has_more and not gains and (is_on_edge & ~fit.free).any():
        # The larger fit is the restricted one.
        return point, np.empty((len(point), 0)), np.empty(0, int)
    idle = parameters.with_role(DEPENDENCE)
    if len(idle) < 2 or likelihood.factor_parameters.size:
        idle = idle[:0]
    else:
        at_fit = match_at(fit.params).outer.diagonal()[idle]
        idle = idle[match.outer.diagonal()[idle] < NEGLIGIBLE_SHARE * at_fit]
    free = fit.free & ~np.isin(np.arange(len(point)), idle)
    if idle.size:
        fault = (
            f"Under the restriction, {listing(parameters.named(idle))} has no effect"
        )
        if free.sum() <= restricted_fit.free.sum():
            raise ValueError(f"{fault}, so no test applies. Compare the fits' AIC.")
        warn(f"{fault}, so the p-value is approximate.", BoundaryWarning)
    on_edge = np.flatnonzero(free & is_on_edge)
    if on_edge.size:
        warn(
            f"The restriction puts {listing(parameters.named(on_edge))} on its boundary, "
            "so the p-value is conservative.",
            BoundaryWarning,
        )
    return point, match.constraints(free, restricted_fit.free), idle


def _exact_match(
    match_at: Callable[[Array], "_Match"],
    guesses: Iterator[Array],
    is_new: Array,
    ranges: Array,
) -> tuple[Array, "_Match"]:
    """Take Gauss-Newton steps from each guess, the best first, until one leaves no misfit.

    At first only the parameters that the smaller model lacks are moved. One field gives
    few values to match, and the others could wander off.
    """
    tried = [(guess, match_at(guess)) for guess in guesses]
    usable = (own for own in tried if np.isfinite(own[1].misfit))
    in_order = sorted(usable, key=lambda own: own[1].misfit)
    for (point, match), is_moved in product(in_order, [is_new, True]):
        for _ in range(100):
            if match.misfit <= 1e-22 * match.size:
                break
            solver = damped_solver(match.outer, is_moved & informed(match.outer))[0]
            step = solver.solve(match.gradient)
            for halvings in range(20):
                trial = within_range(point, point + step / 2**halvings, ranges)
                found = match_at(trial)
                if found.misfit < match.misfit:
                    break
            if not found.misfit < 0.999 * match.misfit:
                break
            point = trial
            match = found
        if match.misfit <= 1e-12 * match.size:
            return point, match
    raise ValueError(_NOT_NESTED)


def _check_comparable(
    likelihood: Likelihood, fit: Estimate, smaller: Likelihood, restricted_fit: Estimate
) -> None:
    a = likelihood.panel
    b = smaller.panel
    same_clusters = a.cluster is b.cluster or np.array_equal(a.cluster, b.cluster)  # type: ignore[arg-type]
    if not (
        np.array_equal(a.y, b.y, equal_nan=True)
        and np.array_equal(a.copies, b.copies)
        and a.row_weights.shape == b.row_weights.shape
        and np.allclose(a.row_weights, b.row_weights, NEGLIGIBLE_SHARE, 0)
        and np.array_equal(a.trials, b.trials)  # type: ignore[arg-type]
        and np.array_equal(a.limits, b.limits)  # type: ignore[arg-type]
        and same_clusters
        and have_one_design(a.survey, b.survey)
    ):
        raise ValueError(
            f"The fits are on different data ({a.nobs} and {b.nobs} units). Fit both to "
            "the same responses, rows, groups, strata and weights; a covariate with missing values "
            "drops rows from one model only."
        )
    if likelihood.terms.names != smaller.terms.names or not np.allclose(
        fit.weights, restricted_fit.weights, rtol=1e-12, atol=0
    ):
        raise ValueError(
            "The fits have different compositions. Use the same terms, and fit the "
            "restricted model with weights=results.weights."
        )
    if not (fit.converged and restricted_fit.converged):
        raise ValueError("Both fits must have converged to be compared.")


def _guesses(
    likelihood: Likelihood, fit: Estimate, smaller: Likelihood, restricted_fit: Estimate
) -> Iterator[Array]:
    """Take values by name: ``y1:x`` from ``x``, ``rho[a,b]`` from ``rho``."""
    reported = smaller.map.expand(restricted_fit.params)
    whole = likelihood.unrestricted
    if isinstance(whole, FactorLikelihood):
        start = likelihood.map.expand(fit.params)
        yield likelihood.map.reduce(
            whole.reproducing(smaller.unrestricted, reported, start)
        )
        return
    known = dict(zip(smaller.map.reported.names, reported))
    guess = fit.params.copy()
    roles = likelihood.parameters.roles
    guess[np.isin(roles, [COEFFICIENT, SPECIFIC, NOMINAL, INFLATION])] = 0
    unnamed = np.ones(len(guess), bool)
    for j, name in enumerate(likelihood.parameters.names):
        for key in name, name.partition(":")[2], name.partition("[")[0]:
            if key in known:
                guess[j] = known[key]
                unnamed[j] = False
                break
    # A nominal effect that is the same at each threshold is minus a coefficient.
    position = {name: j for j, name in enumerate(likelihood.parameters.names)}
    for name, value in _as_nominal_effects(likelihood.unrestricted, known).items():
        if name in position and name not in known:
            guess[position[name]] = value
    yield guess
    parameters = likelihood.parameters
    of_kernel = np.isin(parameters.roles, [DEPENDENCE, PAIR])
    if not likelihood.factor_parameters.size:
        # What only the larger correlation has may vanish, as a share, or be one, as a ratio.
        is_new = of_kernel & ~np.isin(parameters.names, list(known))
        for value in (0, 1) if is_new.any() else ():
            is_inside = (parameters.lower < value) & (value < parameters.upper)
            is_allowed = is_inside | (parameters.floor == value)
            yield np.where(is_new & is_allowed, value, guess)
    else:
        # A loading or covariance that is not named is zero, unless a factor was renamed.
        yield np.where(unnamed & of_kernel, 0, guess)
        yield np.where(of_kernel, fit.params, guess)
        if smaller.kernel is None:
            return
        merged = likelihood.kernel._merged(
            likelihood.map.expand(np.where(of_kernel, fit.params, guess)),
            smaller.kernel,
            reported,
        )
        if merged is not None:
            yield likelihood.map.reduce(merged)


def _as_nominal_effects(
    likelihood: Likelihood, known: dict[str, float]
) -> dict[str, float]:
    panel = likelihood.panel
    found: dict[str, float] = {}
    for response, name in enumerate(panel.responses if panel.formulas else []):
        positions, signs = likelihood.predictors(response)
        for j in np.flatnonzero(signs < 0):
            column = panel.columns[j]
            value = -known.get(f"{name}:{column}", known.get(column, 0))
            found |= dict.fromkeys(likelihood.parameters.named(positions[:, j]), value)
    return found


@dataclass(frozen=True)
class _Match:
    """Least squares between two models' term values, over terms and units."""

    misfit: float
    size: float
    gradient: Array
    outer: Any  # score products: the larger model's,
    cross: Any  # its with the smaller's,
    inner: Any  # and the smaller's

    @classmethod
    def at(
        cls,
        likelihood: Likelihood,
        params: Array,
        smaller: Likelihood,
        known: Array,
        kept: Array,
    ) -> "_Match":
        size = len(params)
        total = len(params) + len(known)
        theta = sums.local(likelihood, params)
        other_theta = sums.local(smaller, known)
        misfit = scale = 0.0
        gradient = np.zeros(total)
        rows = []
        columns = []
        values = []
        block_of = {
            m: (block, i) for block in smaller.blocks for i, m in enumerate(block.terms)
        }
        with np.errstate(all="ignore"):
            for piece in sums.plain_pieces(likelihood, theta, kept):
                block = block_of[piece.terms[0]][0]
                which = np.array([block_of[m][1] for m in piece.terms])
                other_index = block.index[which]
                other = block.tile(
                    other_theta[piece.terms, : other_index.shape[1]], which, piece.place
                )
                index = np.c_[
                    likelihood.index[piece.terms, : piece.width],
                    np.where(other_index >= 0, other_index + size, -1),
                ]
                gap = other.value * other.share - piece.tile.value * piece.tile.share
                scores = np.concatenate([piece.tile.scores(), other.scores()], axis=1)
                scores *= piece.tile.share[:, None]
                misfit += (gap**2).sum()
                scale += piece.tile.share.sum()
                gradient += sums.add_up(
                    index, np.einsum("mqn,mn->mq", scores, gap), total
                )
                products = scores @ scores.swapaxes(1, 2)
                rows.append(
                    np.broadcast_to(index[:, :, None] + 1, products.shape).ravel()
                )
                columns.append(
                    np.broadcast_to(index[:, None] + 1, products.shape).ravel()
                )
                values.append(products.ravel())
        entries = (
            np.concatenate(values),
            (np.concatenate(rows), np.concatenate(columns)),
        )
        both = sparse.csc_array(entries, (total + 1, total + 1))[1:, 1:]
        parts = both[:size, :size], both[:size, size:], both[size:, size:]
        return cls(float(misfit), float(scale), gradient[:size], *parts)

    def constraints(self, free: Array, restricted_free: Array) -> Array:
        """A basis of the directions that the smaller model's scores do not span."""
        larger = Solver(self.outer, free & informed(self.outer))
        smaller = Solver(self.inner, restricted_free & informed(self.inner))
        r = int(larger.free.sum() - smaller.free.sum())
        if r < 1:
            raise ValueError(
                "The restricted fit must have fewer parameters than this one, not counting "
                "those on a boundary; call the test on the larger fit."
            )
        # Any r + 1 generic directions will do; the tests do not depend on the basis.
        rng = np.random.default_rng(0)
        probe = smaller.solve(
            np.sqrt(self.inner.diagonal()) * rng.standard_normal(len(smaller.free))
        )
        shared = self.cross @ probe
        if shared @ larger.solve(shared) < (1 - 1e-6) * probe @ (self.inner @ probe):
            raise ValueError(_NOT_NESTED)
        draws = (
            rng.standard_normal((len(free), r + 5))
            * np.sqrt(self.outer.diagonal())[:, None]
        )
        draws *= larger.free[:, None]
        basis = draws - self.cross @ smaller.solve(self.cross.T @ larger.solve(draws))
        basis *= larger.free[:, None]
        values, vectors = np.linalg.eigh(basis.T @ larger.solve(basis))
        return basis @ vectors[:, -r:] / np.sqrt(values[-r:])
