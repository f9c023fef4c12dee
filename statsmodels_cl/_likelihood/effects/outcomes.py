"""Several outcomes in the same rows, each with its own margin and its own random effects.

All the effects are correlated. A pair term is the likelihood of two outcomes, as in Fieuws and
Verbeke (2006). They fit each pair by itself and average. Here the pairs are summed, so that
each parameter has one estimate, and the effects' covariance is positive semi-definite.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..._data.panel import Panel
from ..._kernels.random_effects import RandomEffects, analysis_of_variance, nullity
from ..._margins.base import Margin, MarginMaker
from ..._parameters.base import SCALE, SPECIFIC, UNUSED, gather
from ..._terms.base import Terms
from ..._typing import Array
from ..base import NOISY_GAIN, Form
from .integrands import outcome_modes
from .likelihood import LAST_STEP, LATENT_NOISE, NEAR, ShiftedMargins
from .outcome_terms import FEW_EFFECTS, OutcomeBlock, SeenRows, is_semidefinite
from .responses import MixedOutcomes, MixedResponses

_NOISY_GAIN = 2.0  # what the error of quadrature can hide
_LAST_COARSE_STEP = 0.2  # it leaves less to gain than a coarse rule can tell
_MOST_AT_THE_START = 0.85  # of a latent variance that the effects have


class OutcomesLikelihood(ShiftedMargins):
    """A fit steps `by_covariances`, which replace the sds and correlations."""

    needs_every_term = True
    target_role = SPECIFIC

    def __init__(
        self,
        panel: Panel,
        terms: Terms,
        makers: Sequence[MarginMaker],
        by_covariances: bool = False,
        is_rough: bool = False,
    ) -> None:
        super().__init__(
            panel, terms, [(np.array([j]), own) for j, own in enumerate(makers)]
        )
        self._in_form = partial(OutcomesLikelihood, panel, terms, makers)
        design = panel.effect_design.for_each(panel.responses)
        self.kernel = RandomEffects(design, self.parameters)
        self._by_covariances = by_covariances
        if by_covariances:
            self.parameters.ranges[:, self.kernel.positions] = [[-np.inf], [np.inf]] * 2
        effects = np.split(np.arange(len(design.names)), len(makers))
        z = np.linalg.solve(panel.effect_design.basis, panel.effect_design.z)
        self.outcomes = list(map(partial(SeenRows, z=z), self.margins, effects))
        self.mean_is_orthogonal = all(own.is_normal for own in self.outcomes)
        among = partial(self.kernel.covariance_among, are_covariances=by_covariances)
        self.blocks = [
            OutcomeBlock(term, own, among, is_rough)
            for term, own in enumerate(self._by_term())
        ]

    def _by_term(self) -> list[list[SeenRows]]:
        if self.terms.is_joint:
            return [self.outcomes]
        ends = zip(self.terms.first, self.terms.second)
        return [[self.outcomes[j] for j in sorted(set(own))] for own in ends]

    @property
    def most_integrated(self) -> int:
        """The most effects that take quadrature in one term."""
        return max(
            sum(len(own.effects) for own in outcomes if not own.is_normal)
            for outcomes in self._by_term()
        )

    def noise(self, params: Array) -> Array:
        found = [own.noise(params[own.index[0]]) for own in self.margins]
        return np.repeat(found, len(self.panel.effect_design.names))

    def forms(self, are_constrained: Array) -> Iterator[Form]:
        """Constraints are linear in the correlations, so under them those take the steps."""
        by_covariances = not are_constrained[self.kernel.positions].any()
        most = self.most_integrated
        last_step = LAST_STEP if most <= FEW_EFFECTS else _LAST_COARSE_STEP
        for is_rough in [True, False] if most else [False]:
            own = self._in_form(by_covariances, is_rough)
            yield Form(
                own,
                own.from_reported,
                own.to_reported,
                is_exact=not is_rough,
                enough=NEAR if is_rough else last_step,
                has_rough_hessian=False,
                semidefinite=own._matrix,
                noisy_gain=_NOISY_GAIN if most else NOISY_GAIN,
            )

    def from_reported(self, params: Array) -> Array:
        own = self.kernel.positions
        moved = params.copy()
        if self._by_covariances:
            moved[own] = self.kernel.to_covariances(params[own])
        return moved

    def to_reported(self, params: Array) -> Array:
        own = self.kernel.positions
        moved = params.copy()
        if self._by_covariances:
            moved[own] = self.kernel.from_covariances(params[own], self.noise(params))
        return moved

    def _matrix(self, params: Array) -> Array:
        """The effects' covariances or correlations, whichever the parameters are."""
        if self._by_covariances:
            return self.kernel.symmetric(params[self.kernel.positions])
        return self._correlation(params)

    def initial_values(self) -> Array:
        params = np.zeros(len(self.parameters))
        count = len(self.panel.effect_design.names)
        variances = [self._variance_at_start(margin, params) for margin in self.margins]
        # Those variances of a row still hold the slopes', and Newton's steps overshoot from above.
        params[self.parameters.with_role(SCALE)] /= count
        params[self.kernel.positions] = self.kernel.adding(
            np.repeat(variances, count) / count
        )
        return params

    def _variance_at_start(self, margin: Margin, params: Array) -> float:
        """Newton's steps raise a variance slowly, so a latent one starts from its moments."""
        (variance,) = self._start_of(margin, params)
        if margin.link_name not in LATENT_NOISE:
            return variance
        (seen,) = margin.panel.observed
        within, (between,), _ = analysis_of_variance(
            self.panel.take(seen), margin.residuals(params)[0, seen]
        )
        # For halves of a normal, the latent correlation is this sine of the observed one.
        share = min(
            np.sin(np.pi / 2 * between / (between + within)), _MOST_AT_THE_START
        )
        params[margin.index[margin.index != UNUSED]] /= np.sqrt(1 - share)
        return max(variance, LATENT_NOISE[margin.link_name] * share / (1 - share))

    def has_correlations(self, params: Array, kept: Array) -> bool:
        """A pair sees only its own."""
        return is_semidefinite(self._matrix(params))

    def _correlation(self, params: Array) -> Array:
        return self.kernel.correlation(params[self.kernel.positions])

    def correlation(self, params: Array, panel: Panel) -> Array:
        """That of the effects. One without variance has none."""
        has_variance = np.any(self.lower(params), axis=1)
        return np.where(
            np.outer(has_variance, has_variance), self._correlation(params), np.nan
        )

    def are_smooth_at_limit(self, params: Array) -> Array:
        """A correlation in a singular matrix is, unless it is 1 or -1 or has no variance."""
        kernel = self.kernel
        correlation = self._correlation(params)
        has_variance = np.any(self.lower(params), axis=1)
        is_smooth = np.outer(has_variance, has_variance)
        for own in np.c_[kernel.rows, kernel.columns][kernel.rows != kernel.columns]:
            if nullity(correlation[np.ix_(own, own)]):
                is_smooth[own[0], own[1]] = False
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
        roots = np.broadcast_to(
            self.kernel.design.basis.T @ lower, (len(groups), *lower.shape)
        )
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
