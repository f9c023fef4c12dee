"""A likelihood as a function of its free parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import optimize, sparse

from .._derivatives.composed import ChainedTile
from .._derivatives.tiles import Tile
from .._parameters.base import DEPENDENCE, PAIR, UNUSED, gather
from .._parameters.parameter_map import ParameterMap
from .._parameters.restrictions import Restriction
from .._typing import Array, Rows
from .base import Block, Form, Likelihood
from .signed_starts import signed_starts

# The least gaps between a start's thresholds. The first that can be met is used.
_LEAST_GAPS = (0.1, 1e-3, 1e-6)


def restrict(likelihood: Likelihood, restrictions: Sequence[Restriction]) -> Likelihood:
    leftover = likelihood.parameters.leftover
    if not (restrictions or (leftover and leftover.replaceable)):
        return likelihood
    return mapped(likelihood, ParameterMap.of(likelihood.parameters, restrictions))


def mapped(likelihood: Likelihood, parameter_map: ParameterMap) -> Likelihood:
    return _Restricted(likelihood, parameter_map)


class _RestrictedTile(ChainedTile):
    """Each slot becomes one for each free parameter in it, by (m, q, width) factors."""

    def __init__(self, tile: Tile, factors: Array) -> None:
        super().__init__(tile)
        self._factors = factors

    def _spread(self, values: Array) -> Array:
        spread = np.einsum("mqw,mq...->mqw...", self._factors, values)
        return spread.reshape(len(values), -1, *values.shape[2:])

    def _in_slots(self, directions: Array) -> Array:
        by_slot = directions.reshape(*self._factors.shape, -1)
        return np.einsum("mqw,mqwp->mqp", self._factors, by_slot)


class _RestrictedBlock(Block):
    def __init__(self, block: Block, parameter_map: ParameterMap) -> None:
        self._block = block
        self._constants = gather(parameter_map.constants, block.index)
        self._factors = gather(parameter_map.factors, block.index)
        sources = np.where(
            self._factors == 0, UNUSED, parameter_map.sources[block.index]
        )
        self.terms = block.terms
        self.index = sources.reshape(len(sources), -1)
        self.is_user_code = block.is_user_code

    @property
    def n_cells(self) -> int | None:
        return self._block.n_cells

    @property
    def cases_by_unit(self) -> Array | None:
        return self._block.cases_by_unit

    def _reported(self, theta: Array, which: Array) -> Array:
        factors = self._factors[which]
        return (factors * theta.reshape(factors.shape)).sum(axis=2) + self._constants[
            which
        ]

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        tile = self._block.tile(self._reported(theta, which), which, rows)
        return _RestrictedTile(tile, self._factors[which])

    def table(self, theta: Array, which: Array) -> Tile:
        table = self._block.table(self._reported(theta, which), which)
        return _RestrictedTile(table, self._factors[which])


class _Restricted(Likelihood):
    def __init__(self, likelihood: Likelihood, parameter_map: ParameterMap) -> None:
        self._likelihood = likelihood
        self.map = parameter_map
        self.panel = likelihood.panel
        self.terms = likelihood.terms
        self.parameters = parameter_map.free
        self.blocks = [_RestrictedBlock(b, parameter_map) for b in likelihood.blocks]
        self.unbounded_at_boundary = likelihood.unbounded_at_boundary
        self.mean_is_orthogonal = likelihood.mean_is_orthogonal
        self.kernel = likelihood.kernel
        self.needs_every_term = likelihood.needs_every_term

    @property
    def unrestricted(self) -> Likelihood:
        return self._likelihood

    @property
    def is_joint(self) -> bool:
        return self._likelihood.is_joint

    @property
    def latest_responses(self) -> Array:  # type: ignore[override]
        return self._likelihood.latest_responses

    @property
    def floats_to_simulate(self) -> float:
        return self._likelihood.floats_to_simulate

    @cached_property
    def lone_parameters(self) -> Array:
        """A free parameter rests on one unit if all that it stands for do."""
        sources = self.map.sources
        others = np.delete(sources, self._likelihood.lone_parameters, axis=0)
        return np.setdiff1d(sources, np.append(others, UNUSED))

    @property
    def factor_parameters(self) -> Array:
        sources = np.setdiff1d(
            self.map.sources[self._likelihood.factor_parameters], UNUSED
        )
        # A constraint may tie a loading to a coefficient, which stays a coefficient.
        return np.intersect1d(sources, self.parameters.with_role(DEPENDENCE, PAIR))

    def forms(self, are_constrained: Array) -> Iterator[Form]:
        own = self.map
        sources = np.where(own.factors != 0, own.sources, UNUSED)
        is_shared = np.bincount(sources.ravel() + 1)[sources + 1] > 1
        is_tied = own.is_fixed | (is_shared & (sources != UNUSED)).any(axis=1)
        return map(self._restricted_form, self._likelihood.forms(is_tied))

    def _restricted_form(self, form: Form) -> Form:
        own = self.map
        reported = form.likelihood.parameters
        matrix = form.semidefinite
        return replace(
            form,
            likelihood=_Restricted(form.likelihood, own.of_same_places(reported)),
            enter=lambda params: own.reduce(form.enter(own.expand(params))),
            leave=lambda params: own.reduce(form.leave(own.expand(params))),
            semidefinite=matrix and (lambda params: matrix(own.expand(params))),
        )

    def are_at_limit(self, params: Array) -> Array:
        reported = self._likelihood.are_at_limit(self.map.expand(params))
        return self.parameters.are_at_limit(params) | reported[self.map.kept]

    def are_smooth_at_limit(self, params: Array) -> Array:
        return self._likelihood.are_smooth_at_limit(self.map.expand(params))[
            self.map.kept
        ]

    def initial_values(self) -> Array:
        return self.map.reduce(self._likelihood.start)

    @cached_property
    def starts(self) -> list[Array]:
        if self._likelihood.symmetries:
            found = signed_starts(self._likelihood, self.map)
        else:
            found = [self.initial_values()]
        limits = self.parameters.floor, self.parameters.ceiling
        return [_with_ordered_thresholds(own.clip(*limits), self.map) for own in found]

    def spare_starts(self) -> list[Array]:
        limits = self.parameters.floor, self.parameters.ceiling
        return [
            self.map.reduce(own).clip(*limits)
            for own in self._likelihood.spare_starts()
        ]

    def units_in(self, kept: Array, params: Array | None = None) -> Array:
        reported = None if params is None else self.map.expand(params)
        return self._likelihood.units_in(kept, reported)

    def has_correlations(self, params: Array, kept: Array) -> bool:
        return self._likelihood.has_correlations(self.map.expand(params), kept)

    def dead_end(self, params: Array, kept: Array, is_slow: bool) -> str | None:
        return self._likelihood.dead_end(self.map.expand(params), kept, is_slow)

    def check_estimate(self, params: Array) -> None:
        self._likelihood.check_estimate(self.map.expand(params))

    def explain(self, params: Array) -> None:
        self._likelihood.explain(self.map.expand(params))

    def simulate(self, params: Array, rng: np.random.Generator) -> Array:
        return self._likelihood.simulate(self.map.expand(params), rng)

    def remoteness(self, params: Array, terms: Array) -> Array | None:
        return self._likelihood.remoteness(self.map.expand(params), terms)


def _with_ordered_thresholds(start: Array, parameter_map: ParameterMap) -> Array:
    """Return the L1 projection of `start` onto the set of increasing thresholds.

    As a linear program, the move is split into its positive and negative parts.
    """
    below, above = parameter_map.reported.order
    reported = parameter_map.expand(start)
    gaps = reported[above] - reported[below]
    if (gaps > _LEAST_GAPS[-1]).all():
        return start
    every = np.arange(len(reported))
    contrasts = (above[:, None] == every).astype(float) - (below[:, None] == every)
    slopes = sparse.csr_matrix(parameter_map.reduce_columns(contrasts))
    for least in _LEAST_GAPS:
        found = optimize.linprog(
            np.ones(2 * len(start)), sparse.hstack([-slopes, slopes]), gaps - least
        )
        if found.success:
            positive, negative = found.x.reshape(2, -1)
            return start + positive - negative
    worst = gaps.argmin()
    lower, upper = parameter_map.reported.named(np.array([below[worst], above[worst]]))
    raise ValueError(
        f"The constraints are contradictory: the threshold {lower!r} must stay below {upper!r}."
    )
