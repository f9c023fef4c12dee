"""The one-step change in the estimate from deleting a unit.

Without unit i, one Newton step moves the estimate by -inv(H - H_i) s_i, where s_i
and H_i are the unit's own score and sensitivity.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._estimation.fit import needs_dropped_terms
from .._estimation.linear import Solver
from .._inference.influence import Expansion, Groups, profile_directions
from .._inference.target import shared_parameters, single_unit_error
from .._likelihood import sums
from .._numerics import NEGLIGIBLE_SHARE
from .._parameters.base import COEFFICIENT, DEPENDENCE, SPECIFIC, gather
from .._terms.base import CONDITIONAL, PAIR_CONDITIONAL, SEQUENTIAL
from .._typing import Array

_AFFORDABLE = 1e8  # second derivatives to compute, or to hold: about a second or a GB
_NUMBERS_AT_ONCE = 2**16  # these stay in cache


def leveraged_parameters(expansion: Expansion) -> Array:
    """The parameters for which a unit's own H_i is deleted, not the average.

    They depend on the model alone, so an estimate has one error whatever the
    target. Scales are left out, as one outlier can make their H - H_i vanish.
    """
    likelihood = expansion.likelihood
    # A factor model has too many loadings for each unit's H_i to be affordable.
    shared = np.setdiff1d(shared_parameters(expansion), likelihood.factor_parameters)
    coefficients = likelihood.parameters.with_role(COEFFICIENT, SPECIFIC)
    both = np.union1d(shared, coefficients)
    if likelihood.n_cases * len(both) ** 2 <= _AFFORDABLE:
        return both
    if len(shared) ** 2 * likelihood.panel.n_units <= _AFFORDABLE:
        return shared
    return shared[:0]


@dataclass(frozen=True, eq=False)
class Deletion:
    """Deletes groups from the fit under `weights`, whose H `solver` has factored."""

    expansion: Expansion
    weights: Array
    solver: Solver
    leveraged: Array
    target: Array  # no single group may determine these
    # The `information` of all units, once a pass has found it on its way.
    _found: list[Array] = field(default_factory=list, init=False)

    @cached_property
    def _leveraged(self) -> Array:
        if not needs_dropped_terms(self.weights):
            return self.leveraged
        # Where the kept terms are curved along a direction that they do not identify, one
        # unit's curvature would swamp the information that the tiny weights give. That is
        # so for correlations and, as a conditional mean mixes them in, for everything there.
        likelihood = self.expansion.likelihood
        if likelihood.terms.of_kind(CONDITIONAL, PAIR_CONDITIONAL, SEQUENTIAL).size:
            return self.leveraged[:0]
        roles = likelihood.parameters.roles
        return self.leveraged[roles[self.leveraged] != DEPENDENCE]

    @cached_property
    def moved(self) -> Array:
        """The leveraged parameters that are not on a boundary."""
        return self._leveraged[self.expansion.free[self._leveraged]]

    @cached_property
    def directions(self) -> Array:
        """(P, p) moves of those, which the others follow; orthonormal under H."""
        return profile_directions(self.solver, self.moved)[0]

    @property
    def information(self) -> Array:
        """Each unit's H_i along the `directions`, (p, p, units)."""
        if not self.moved.size:
            return np.empty((0, 0, self.expansion.likelihood.panel.n_units))
        if not self._found:
            self._unit_derivatives(None, False)
        return self._found[0]

    def effects(
        self, groups: Groups, rows: Array | None = None, is_strict: bool = True
    ) -> Array:
        """Return the change in every parameter, (P, groups).

        With `rows`, only the groups of those rows are returned. If `is_strict`, a target
        that one group determines is an error.
        """
        n_groups = groups.size
        if rows is not None and groups.labels is not None and groups.strata is not None:
            # A cluster's score is measured from its stratum's mean, which needs all rows.
            clusters = np.unique(groups.labels[rows])
            return self.effects(groups, None, is_strict)[:, clusters]
        if rows is not None:
            groups = groups.take(rows)
        scores, information = self._unit_derivatives(rows)
        scores, information = groups.scores(scores), groups.total(information)
        along = self.directions.T @ scores
        # With the average H_i, the change is -inv(H) (s_i - mean s) times this.
        inflation = n_groups / (n_groups - 1)
        mean = self._gradient[:, None] / n_groups
        step = self.solver.solve(mean)
        correction = self._steps(along, information, is_strict)
        correction += inflation * (along - self.directions.T @ mean)
        effects = self.solver.solve(scores, overwrite=True)
        at_once = max(_NUMBERS_AT_ONCE // effects.shape[1], 1)
        for start in range(0, len(effects), at_once):
            part = slice(start, start + at_once)
            effects[part] -= step[part]
            effects[part] *= -inflation
            effects[part] += self.directions[part].dot(correction)
        return effects

    def effects_on(self, positions: Array, groups: Groups) -> Array:
        """Some rows of `effects`. Those of leveraged parameters need no others.

        They serve to compare estimates, so a coefficient of one group is no error.
        """
        if not np.isin(positions, self._leveraged).all():
            return self.effects(groups, is_strict=False)[positions]
        along, information = self._unit_derivatives(None, False)
        steps = self._steps(groups.scores(along), groups.total(information), False)
        return self.directions[positions] @ steps

    @cached_property
    def _gradient(self) -> Array:
        """The composition's score at the expansion; not zero unless that is its maximum."""
        return self.expansion.gradient(self.weights)

    def _steps(self, along: Array, information: Array, is_strict: bool) -> Array:
        """Return the Newton step from deleting each group, along the leveraged directions."""
        offset = (self.directions.T @ self._gradient)[:, None]
        remaining = self.remaining_information(
            information.transpose(2, 0, 1), is_strict
        )
        steps = np.linalg.solve(remaining, (offset - along).T[..., None])
        return steps[..., 0].T - offset

    def _unit_derivatives(
        self, rows: Array | None, by_parameter: bool = True
    ) -> tuple[Array, Array]:
        """Each row's scores, and its information along the directions.

        The scores are along them too, unless `by_parameter`.
        """
        expansion = self.expansion
        weights = self.weights
        directions = self.directions
        likelihood = expansion.likelihood
        n = likelihood.panel.n_units if rows is None else len(rows)
        n_params, p = directions.shape
        scores = np.zeros((n_params if by_parameter else p, n))
        information = np.zeros((p, p, n))

        def along(piece: sums.Piece) -> tuple[sums.Piece, Array | float, Array | float]:
            if not p:
                return piece, 0.0, 0.0
            tile = piece.tile
            local = gather(directions, likelihood.index[piece.terms, : piece.width])
            shares = weights[piece.terms, None] * piece.share
            score = 0.0 if by_parameter else tile.total_scores_along(local, shares)
            if expansion.sensitivity == "hessian":
                return piece, score, -tile.total_curvature(local, shares)
            return piece, score, tile.total_outer_along(local, shares)

        theta = sums.local(likelihood, expansion.params)
        for piece, score, part in sums.map_units(
            along, likelihood, theta, weights != 0, rows
        ):
            information[..., piece.place] += part
            if by_parameter:
                index = likelihood.index[piece.terms, : piece.width]
                piece.add_scores(scores, index, weights)
            else:
                scores[:, piece.place] += score
        if rows is None:
            self._found[:] = [information]
        return scores, information

    def remaining_information(self, information: Array, is_strict: bool) -> Array:
        """H - H_i for each of the (groups, p, p) H_i, where H is the identity.

        A direction that one group alone informs gets H's information back, which
        leaves the other directions as a refit without that coefficient would.
        """
        remaining = np.eye(information.shape[1]) - information
        suspects = np.abs(np.linalg.det(remaining)) < np.sqrt(NEGLIGIBLE_SHARE)
        for group in np.flatnonzero(suspects):
            values, vectors = np.linalg.eigh(remaining[group])
            lost = vectors[:, np.abs(values) < NEGLIGIBLE_SHARE]
            target = self.directions[self.target]
            moved = ((target @ lost) ** 2).sum(axis=1)
            is_lone = moved > NEGLIGIBLE_SHARE * (target**2).sum(axis=1)
            if is_strict and is_lone.any():
                raise single_unit_error()
            remaining[group] += lost @ lost.T
        return remaining
