"""Sets of rows that load on a few standard normals: a margin, a pair or a whole group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ..._data.runs import ranges
from ..._derivatives.chain_rule import Derivatives
from ..._gaussian.quadrature import (
    AtNodes,
    Integrals,
    Integrand,
    Nodes,
    Rule,
    integrate,
    posterior_modes,
)
from ..._margins.base import Cases, Margin, Observed
from ..._typing import Array, Rows

_THE_RESPONSE = np.zeros(1, int)
_SEEN = np.ones((1, 1), bool)
_PADDING = 1.5  # sets whose sizes are within this factor are evaluated side by side
# Up to so many rows times nodes, padding all sets to one size costs less than more calls.
_SMALL_JOB = 2**16
_USUAL_NODES = 10


@dataclass(frozen=True, eq=False)
class GivenEffects:
    """The margin of some observations, given what the effects add to their predictors."""

    margin: Margin
    theta: Array  # (1, W) the margin's parameters
    rows: Array | None = None  # of the panel, unless the observations are all of those
    y: Array | None = None  # in place of those rows' own responses

    @property
    def spread(self) -> float:
        """About a row's own standard deviation, on the scale of its predictor."""
        return float(np.sqrt(self.margin.noise(self.theta[0])))

    def _observed(self, which: Rows, shift: Array | None) -> Observed:
        rows = which if self.rows is None else self.rows[which]
        y = (
            self.margin.values(_THE_RESPONSE, rows)
            if self.y is None
            else self.y[None, which]
        )
        return self.margin.observe(
            self.theta, Cases(_THE_RESPONSE, rows, y, _SEEN, shift)
        )

    def log_density(self, which: Rows, shift: Array) -> Derivatives:
        """At (K, n) shifts, by the margin's channels."""
        return self._observed(which, shift).log_density()

    def designs(self, which: Rows, count: int) -> dict[str, tuple[slice, Array]]:
        """Each channel's slots among the margin's parameters, and its (n, slots) derivatives."""
        channels = self._observed(which, None).channels
        return {
            name: (
                own.slots,
                np.broadcast_to(own.first[0].T, (count, own.first.shape[1])),
            )
            for name, own in channels.items()
        }


@dataclass(frozen=True)
class Level:
    """Effects that add z' L u to the predictors. The variables are some entries of L."""

    z: Array  # (observations, q)
    loadings: Array  # (observations, q) z' L
    entry_rows: Array
    entry_columns: Array
    codes: Array | None = None  # of each observation's value, if a level lies above


@dataclass(frozen=True)
class Sets:
    """Observations, set after set, and within a set in the order of the lower levels."""

    members: Array
    sizes: Array
    shift: Array  # what the effects of higher levels add to each member's predictor
    covariates: Array  # (members, E) how it moves with further variables

    @classmethod
    def of(cls, members: Array, sizes: Array) -> "Sets":
        return cls(members, sizes, np.zeros(len(members)), np.empty((len(members), 0)))

    @cached_property
    def starts(self) -> Array:
        return self.sizes.cumsum() - self.sizes

    def take(self, sets: Array) -> "Sets":
        own = ranges(self.starts[sets], self.sizes[sets])
        return Sets(
            self.members[own], self.sizes[sets], self.shift[own], self.covariates[own]
        )


def set_integrals(
    given: GivenEffects,
    sets: Sets,
    levels: Sequence[Level],
    rule: Rule,
    is_bare: bool = False,
) -> Integrals:
    """Integrate nested levels out, the first of which has one value in each set.

    The variables are the margin's parameters, the `covariates`, and each level's entries.
    If `is_bare`, they are the covariates alone.
    """
    if len(levels) > 1:
        return integrate(_Subsets(given, sets, levels, rule, is_bare), rule)
    return _by_size(
        sets.sizes,
        lambda own: _Rows.of(given, sets, levels[0], is_bare, own),
        rule,
        levels[0].z.shape[1],
    )


# The rows of one outcome in each set, where the outcomes share a level's effects.
Outcome = tuple[GivenEffects, Sets, Level]


def outcome_integrals(outcomes: Sequence[Outcome], rule: Rule) -> Integrals:
    """The variables are each margin's parameters, the `covariates`, and the level's entries."""

    def integrand(own: Array) -> Integrand:
        return _Product([_Rows.of(*outcome, False, own) for outcome in outcomes])

    sizes = np.max([sets.sizes for _, sets, _ in outcomes], axis=0)
    return _by_size(sizes.clip(1), integrand, rule, outcomes[0][2].z.shape[1])


def outcome_modes(outcomes: Sequence[Outcome]) -> tuple[Array, Array]:
    """The modes of the level's standard normals, and roots of their covariances there."""
    return posterior_modes(_Product([_Rows.of(*own, True) for own in outcomes], True))


def _by_size(
    sizes: Array, integrand: Callable[[Array], Integrand], rule: Rule, n_effects: int
) -> Integrals:
    if len(sizes) * sizes.max() * _USUAL_NODES**n_effects <= _SMALL_JOB:
        return integrate(integrand(np.arange(len(sizes))), rule)
    bands = np.ceil(np.log(sizes) / np.log(_PADDING))
    parts = [np.flatnonzero(bands == band) for band in np.unique(bands)]
    found = [integrate(integrand(own), rule) for own in parts]
    whole = Integrals.empty(len(bands), found[0].first.shape[1])
    for own, part in zip(parts, found):
        whole.put(own, part)
    return whole


@dataclass(eq=False)
class _Rows(Integrand):
    """Sets of independent rows, padded to m each.

    A variable moves a channel by its design, times one of 1, u_1, ..., u_q: its `factor`.
    """

    given: GivenEffects
    members: Array  # (g, m)
    counts: Array  # (g, m) one, or zero in the padding
    shift: Array  # (g, m)
    loadings: Array  # (g, m, q)
    designs: dict[str, Array]  # (g, m, P + q)
    factor: Array  # (P + q,)

    def __post_init__(self) -> None:
        self.n_effects = self.loadings.shape[2]
        self.n_variables = len(self.factor) - self.n_effects
        self.sizes = np.full(*self.members.shape)
        self.is_log_concave = self.given.margin.is_log_concave

    @classmethod
    def of(
        cls,
        given: GivenEffects,
        sets: Sets,
        level: Level,
        is_bare: bool,
        which: Rows = slice(None),
    ) -> "_Rows":
        """A set without rows is padded with another's."""
        sizes = sets.sizes[which, None]
        ranks = np.arange(sizes.max(initial=1))
        counts = 1.0 * (ranks < sizes)
        places = sets.starts[which, None] + ranks.clip(max=sizes - 1)
        members = sets.members[places]
        loadings = level.loadings[members]
        entries = slice(0 if is_bare else None)
        columns = level.entry_columns[entries]
        by_entry = level.z[members][..., level.entry_rows[entries]]
        of_predictor = np.concatenate(
            [sets.covariates[places], by_entry, loadings], axis=2
        )
        slopes = given.margin.predictor_slopes
        designs = {name: slope * of_predictor for name, slope in slopes.items()}
        if not is_bare:
            for name, (slots, own) in given.designs(
                members.ravel(), members.size
            ).items():
                of_margin = np.zeros((*members.shape, given.theta.shape[1]))
                of_margin[..., slots] = own.reshape(*members.shape, own.shape[1])
                designs[name] = np.concatenate(
                    [of_margin, slopes.get(name, 0) * of_predictor], axis=2
                )
        designs = {name: own * counts[..., None] for name, own in designs.items()}
        q = loadings.shape[2]
        before = next(iter(designs.values())).shape[2] - len(columns) - q
        factor = np.r_[np.zeros(before, int), 1 + columns, np.zeros(q, int)]
        return cls(
            given, members, counts, sets.shift[places], loadings, designs, factor
        )

    def take(self, integrals: Array) -> "_Rows":
        if len(integrals) == len(self.members):
            return self
        parts = self.members, self.counts, self.shift, self.loadings
        members, counts, shift, loadings = (part[integrals] for part in parts)
        designs = {name: own[integrals] for name, own in self.designs.items()}
        return _Rows(self.given, members, counts, shift, loadings, designs, self.factor)

    def bare(self) -> "_Rows":
        own = slice(self.n_variables, None)
        names = self.given.margin.predictor_slopes
        designs = {name: self.designs[name][..., own] for name in names}
        return replace(self, designs=designs, factor=self.factor[own])

    def reach(self, axes: Array) -> Array:
        moves = np.abs(self.loadings @ axes) * self.counts[..., None]
        return moves.max(axis=1) / self.given.spread

    def at(self, nodes: Nodes) -> AtNodes:
        g, m = self.members.shape
        on_points = self.loadings @ nodes.maps[:, 1:]
        on_points[..., 0] += self.shift
        run = nodes.run_length(on_points)
        shift = on_points.reshape(g * m, -1) @ nodes.points[:, ::run]
        k = shift.shape[1]
        term = self.given.log_density(self.members.ravel(), shift.T)

        def by_set(values: Array) -> Array:
            return np.broadcast_to(values, (k, g * m)).T.reshape(g, m, k)

        scores = reduce(
            np.add,
            (
                own.swapaxes(1, 2) @ by_set(term.first[name])
                for name, own in self.designs.items()
            ),
        )
        value = (self.counts[:, None] @ by_set(term.value))[:, 0]
        if run > 1:
            value, scores = value.repeat(run, axis=1), scores.repeat(run, axis=2)
        for variable in np.flatnonzero(self.factor):
            scores[:, variable] *= nodes.u[:, self.factor[variable] - 1]

        def mean_hessian(weights: Array) -> Array:
            hessian = np.zeros((g, len(self.factor), len(self.factor)))
            for (a, b), values in term.second().items():
                if a in self.designs and b in self.designs:
                    part = self._products(
                        nodes, by_set(values), weights, str(a), str(b)
                    )
                    hessian += part if a == b else part + part.swapaxes(1, 2)
            return hessian

        return AtNodes(value, scores, mean_hessian)

    def _products(
        self, nodes: Nodes, values: Array, weights: Array, a: str, b: str
    ) -> Array:
        """Sum weighted values times the moves of two channels by each two variables."""
        left, right = self.designs[a].swapaxes(1, 2), self.designs[b]
        if not self.factor.any():
            by_run = weights.reshape(len(values), values.shape[2], -1).sum(
                axis=2, keepdims=True
            )
            return left @ (right * (values @ by_run))
        moments = nodes.moments(values, weights)
        found = np.empty((len(values), len(self.factor), len(self.factor)))
        for factor in range(1 + self.n_effects):
            own = self.factor == factor
            found[:, own] = left[:, own] @ (right * moments[:, :, factor, self.factor])
        return found


@dataclass(eq=False)
class _Product(Integrand):
    """The rows of several margins, which have all variables in common but their own."""

    parts: list[_Rows]
    is_bare: bool = False

    def __post_init__(self) -> None:
        first = self.parts[0]
        self.n_effects = first.n_effects
        self.sizes = sum((part.sizes for part in self.parts[1:]), first.sizes)
        self.is_log_concave = all(part.is_log_concave for part in self.parts)
        widths = [part.given.theta.shape[1] * (not self.is_bare) for part in self.parts]
        ends = np.cumsum(widths)
        self.n_variables = ends[-1] + first.n_variables - widths[0]
        common = np.arange(ends[-1], self.n_variables + self.n_effects)
        self._n_common = len(common)
        self.factor = np.r_[np.zeros(ends[-1], int), first.factor[widths[0] :]]
        self._places = [
            np.r_[end - width : end, common] for width, end in zip(widths, ends)
        ]

    def take(self, integrals: Array) -> "_Product":
        return _Product([part.take(integrals) for part in self.parts], self.is_bare)

    def bare(self) -> "_Product":
        return _Product([part.bare() for part in self.parts], True)

    def reach(self, axes: Array) -> Array:
        return np.max([part.reach(axes) for part in self.parts], axis=0)

    def at(self, nodes: Nodes) -> AtNodes:
        found = [part.at(nodes) for part in self.parts]
        if len(found) == 1:
            return found[0]
        size = self.n_variables + self.n_effects
        n_common = self._n_common
        scores = np.concatenate(
            [
                *(own.scores[:, :-n_common] for own in found),
                reduce(np.add, (own.scores[:, -n_common:] for own in found)),
            ],
            axis=1,
        )

        def mean_hessian(weights: Array) -> Array:
            hessian = np.zeros((len(weights), size, size))
            for own, places in zip(found, self._places):
                hessian[:, places[:, None], places] += own.mean_hessian(weights)
            return hessian

        return AtNodes(
            reduce(np.add, (own.value for own in found)), scores, mean_hessian
        )


@dataclass(eq=False)
class _Subsets(Integrand):
    """Given its own level's effects, a set is a product of integrals over the lower levels."""

    given: GivenEffects
    sets: Sets
    levels: Sequence[Level]
    rule: Rule
    is_bare: bool

    def __post_init__(self) -> None:
        self.sizes = self.sets.sizes
        self.is_log_concave = self.given.margin.is_log_concave
        self.n_effects = self.levels[0].z.shape[1]
        self.n_variables = self.sets.covariates.shape[1]
        if not self.is_bare:
            self.n_variables += self.given.theta.shape[1]
            self.n_variables += sum(len(own.entry_rows) for own in self.levels)

    def take(self, integrals: Array) -> "_Subsets":
        return replace(self, sets=self.sets.take(integrals))

    def bare(self) -> "_Subsets":
        sets = replace(self.sets, covariates=self.sets.covariates[:, :0])
        return replace(self, sets=sets, is_bare=True)

    @property
    def _set(self) -> Array:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def reach(self, axes: Array) -> Array:
        moves = self.levels[0].loadings[self.sets.members, None] @ axes[self._set]
        return (
            np.maximum.reduceat(np.abs(moves[:, 0]), self.sets.starts)
            / self.given.spread
        )

    def at(self, nodes: Nodes) -> AtNodes:
        _, q, k = nodes.u.shape
        sets = self.sets
        level, *lower = self.levels
        assert lower[0].codes is not None
        is_first = np.diff(lower[0].codes[sets.members], prepend=-1) != 0
        is_first[sets.starts] = True
        sizes = np.diff(np.flatnonzero(is_first), append=len(is_first))
        # Every subset comes once for each node.
        members = np.tile(sets.members, k)
        u = nodes.u.transpose(2, 0, 1)[:, self._set].reshape(-1, q)
        loadings = level.loadings[members]
        entries = slice(0 if self.is_bare else None)
        by_entry = level.z[members][:, level.entry_rows[entries]]
        by_entry *= u[:, level.entry_columns[entries]]
        subsets = Sets(
            members,
            np.tile(sizes, k),
            np.tile(sets.shift, k) + (loadings * u).sum(axis=1),
            np.hstack([np.tile(sets.covariates, (k, 1)), by_entry, loadings]),
        )
        found = set_integrals(self.given, subsets, lower, self.rule, self.is_bare)
        every = np.arange(self.n_variables + q)
        n_lower = 0 if self.is_bare else sum(len(own.entry_rows) for own in lower)
        of_u = every[self.n_variables - n_lower :][:q]
        order = np.r_[np.delete(every, of_u), of_u]
        firsts = is_first.cumsum()[sets.starts] - 1

        def by_set(values: Array) -> Array:
            by_node = values.reshape(k, len(sizes), *values.shape[1:])
            return np.add.reduceat(by_node, firsts, axis=1).swapaxes(0, 1)

        def mean_hessian(weights: Array) -> Array:
            hessian = np.einsum("gk,gkab->gab", weights, by_set(found.second))
            return hessian[:, order[:, None], order]

        return AtNodes(
            by_set(found.value),
            by_set(found.first).swapaxes(1, 2)[:, order],
            mean_hessian,
        )
