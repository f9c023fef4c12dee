"""Several outcomes in the same rows, each with its own margin and its own random effects.

All the effects are correlated. A pair term is the likelihood of two outcomes, as in Fieuws and
Verbeke (2006). They fit each pair by itself and average. Here the pairs are summed, so that
each parameter has one estimate, and the effects' covariance is positive semi-definite.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..._data.panel import Panel
from ..._kernels.random_effects import RandomEffects, nullity
from ..._margins.base import MarginMaker
from ..._parameters.base import gather
from ..._terms.base import Terms
from ..._typing import Array
from ..base import Form
from .blocks import quadrature_rule
from .integrands import outcome_modes
from .likelihood import LAST_STEP, NEAR, ShiftedMargins
from .outcome_terms import OutcomeBlock, SeenRows
from .responses import MixedOutcomes, MixedResponses


class OutcomesLikelihood(ShiftedMargins):
    """Given which parameters `are_constrained`, the root's entries replace the others."""

    needs_every_term = True

    def __init__(
        self,
        panel: Panel,
        terms: Terms,
        makers: Sequence[MarginMaker],
        are_constrained: Array | None = None,
        is_rough: bool = False,
    ) -> None:
        super().__init__(
            panel, terms, [(np.array([j]), own) for j, own in enumerate(makers)]
        )
        self._in_form = partial(OutcomesLikelihood, panel, terms, makers)
        design = panel.effect_design.for_each(panel.responses)
        self.kernel = RandomEffects(design, self.parameters)
        if are_constrained is not None:
            self.kernel = self.kernel.by_entries(are_constrained, self.parameters)
        effects = np.split(np.arange(len(design.names)), len(makers))
        self.outcomes = list(map(SeenRows, self.margins, effects))
        self.mean_is_orthogonal = self._are_normal
        rule_for = partial(quadrature_rule, is_rough=is_rough)
        self.blocks = [
            OutcomeBlock(term, own, self.kernel, rule_for)
            for term, own in enumerate(self._by_term())
        ]

    @property
    def _are_normal(self) -> bool:
        return all(own.is_normal for own in self.outcomes)

    def _by_term(self) -> list[list[SeenRows]]:
        if self.terms.is_joint:
            return [self.outcomes]
        ends = zip(self.terms.first, self.terms.second)
        return [[self.outcomes[j] for j in sorted(set(own))] for own in ends]

    def integrated_effects(self) -> list[Array]:
        """For each term, those that take quadrature."""
        none = np.empty(0, int)
        return [
            np.concatenate(
                [none, *(own.effects for own in outcomes if not own.is_normal)]
            )
            for outcomes in self._by_term()
        ]

    def noise(self, params: Array) -> Array:
        found = [own.noise(params[own.index[0]]) for own in self.margins]
        return np.repeat(found, len(self.panel.effect_design.names))

    def forms(self, are_constrained: Array) -> Iterator[Form]:
        for is_rough in [False] if self._are_normal else [True, False]:
            own = self._in_form(are_constrained, is_rough)
            enough = NEAR if is_rough else LAST_STEP
            yield Form(
                own, own.from_reported, own.to_reported, not is_rough, enough, False
            )

    def initial_values(self) -> Array:
        params = np.zeros(len(self.parameters))
        count = len(self.panel.effect_design.names)
        variances = [self._start_of(margin, params)[0] for margin in self.margins]
        params[self.kernel.positions] = self.kernel.adding(
            np.repeat(variances, count) / count
        )
        return params

    def has_correlations(self, params: Array, kept: Array) -> bool:
        """Under constraints the steps are in the correlations, and a pair sees only its own."""
        return bool(np.isfinite(self.lower(params)).all())

    def _correlation(self, params: Array) -> Array:
        return self.kernel.correlation(params[self.kernel.positions])

    def correlation(self, params: Array, panel: Panel) -> Array:
        """That of the effects. One without variance has none."""
        has_variance = np.any(self.lower(params), axis=1)
        return np.where(
            np.outer(has_variance, has_variance), self._correlation(params), np.nan
        )

    def are_smooth_at_limit(self, params: Array) -> Array:
        """Unless its own effects are degenerate, a correlation of a singular matrix is."""
        kernel = self.kernel
        correlation = self._correlation(params)
        has_variance = np.any(self.lower(params), axis=1)
        is_smooth = np.outer(has_variance, has_variance)
        for own in [*self.integrated_effects(), *np.c_[kernel.rows, kernel.columns]]:
            own = np.unique(own[has_variance[own]])
            if own.size and nullity(correlation[np.ix_(own, own)]):
                is_smooth[np.ix_(own, own)] = False
        marks = np.zeros(len(params), bool)
        marks[kernel.positions] = is_smooth[kernel.rows, kernel.columns]
        return marks

    def faults(self, params: Array) -> list[str]:
        correlation = self._correlation(params)
        if not (lacking := nullity(correlation)):
            return []
        return [
            f"The covariance of the {len(correlation)} random effects is singular: the data "
            f"support {lacking} dimension{'s' * (lacking > 1)} fewer. It is a valid estimate. "
            "The errors that are given ignore this bound, and so tend to be a little large."
        ]

    def posterior(self, params: Array) -> tuple[Array, Array]:
        """Each group's modes of the effects given all outcomes, and roots of their covariance."""
        lower = self.lower(params)
        groups = np.arange(self.panel.n_units)
        roots = np.broadcast_to(lower, (len(groups), *lower.shape))
        modes, axes = outcome_modes(
            [
                own.shifted(
                    gather(params, own.margin.index[0]),
                    groups,
                    own.effects,
                    None,
                    roots,
                )
                for own in self.outcomes
            ]
        )
        return modes @ lower.T, lower @ axes

    def given_groups(self, params: Array, panel: Panel, group: Array) -> MixedOutcomes:
        """The outcomes of some rows. Nothing has been seen of a `group` that is negative."""
        modes, roots = self.posterior(params)
        modes = np.vstack([modes, 0 * modes[0]])
        roots = np.concatenate([roots, [self.lower(params)]])
        z = panel.effect_design.at(panel.x[0])
        parts = []
        for j, own in enumerate(self.outcomes):
            mean = np.einsum("qn,nq->n", z, modes[:, own.effects][group])
            loadings = np.einsum("qn,nqk->nk", z, roots[:, own.effects][group])
            rows = panel.of_responses(np.array([j]))
            variance = (loadings**2).sum(axis=1)
            parts.append(
                MixedResponses(own.margin.uncensored, params, rows, mean, variance)
            )
        return MixedOutcomes(parts)

    def simulate(self, params: Array, rng: np.random.Generator) -> Array:
        panel = self.panel
        lower = self.lower(params)
        effects = lower @ rng.standard_normal((len(lower), panel.n_units))
        draws = []
        for own in self.outcomes:
            shifts = (
                effects[own.effects][:, panel.row_groups.group] * panel.effect_design.z
            )
            draws.append(
                own.margin.on_rows(own.margin.panel, shifts.sum(axis=0)).draw(
                    params, rng
                )
            )
        return np.vstack(draws)
