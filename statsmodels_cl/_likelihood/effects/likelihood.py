"""A margin whose linear predictor has random effects, under any terms."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from ..._checks import listing
from ..._data.effects import EffectDesign
from ..._data.panel import Panel
from ..._kernels.random_effects import RandomEffects, analysis_of_variance
from ..._margins.base import Margin, MarginMaker
from ..._margins.normal import NormalMargin
from ..._parameters.base import SCALE, gather
from ..._terms.base import Terms
from ..._terms.rows import TermClasses
from ..._typing import Array, Rows
from ..base import Form
from ..latent import EVERY_RESPONSE
from ..model_scores import ModelScores
from ..with_margins import MarginLikelihood
from .blocks import MOST_NODES, EffectBlock, Parts
from .laplace import Posterior, effect_places
from .model_scores import JointScores, SimulatedSets
from .responses import MixedResponses
from .small_sets import SmallSets
from .whole_groups import LaplaceGroups, QuadratureGroups

_START = 0.5  # the variance that the effects start with, beside a row's own of one
# Where a larger one would take up extra zeros, and make the first steps overshoot.
_CAUTIOUS_START = 0.1
# Newton's decrements that end a form: one whose maximum is only near, one whose steps square
# the decrement, and one whose Hessian is rough, so that they only shrink it.
NEAR = 0.1
LAST_STEP = 1e-6
_LAST_ROUGH_STEP = 1e-7
LATENT_NOISE = {
    "probit": 1.0,
    "logit": np.pi**2 / 3,
    "cloglog": np.pi**2 / 6,
    "loglog": np.pi**2 / 6,
}


def allows_quadrature(design: EffectDesign) -> bool:
    return design.nesting is not None and len(design.names) in MOST_NODES


class EffectParameters(MarginLikelihood):
    """A likelihood with random effects, whose fit moves the entries of their root."""

    @property
    @abstractmethod
    def effects(self) -> RandomEffects: ...

    @abstractmethod
    def noise(self, params: Array) -> Array | float:
        """About a row's own variance on the scale of its predictor, for all effects or each."""

    def from_reported(self, params: Array) -> Array:
        own = self.effects.positions
        moved = params.copy()
        moved[own] = self.effects.to_entries(params[own], self.noise(params))
        return moved

    def to_reported(self, params: Array) -> Array:
        own = self.effects.positions
        moved = params.copy()
        moved[own] = self.effects.from_entries(params[own], self.noise(params))
        return moved

    def are_at_limit(self, params: Array) -> Array:
        marks = super().are_at_limit(params)
        own = self.effects.positions
        if not self.effects.is_entry.any():
            marks[own] |= self.effects.are_at_limit(params[own])
        return marks

    def lower(self, params: Array) -> Array:
        """The root of the effects' covariance."""
        return self.effects.lower(params[self.effects.positions])


class ShiftedMargins(EffectParameters):
    """Given the effects, the observations are independent. Each margin has one response."""

    kernel: RandomEffects

    @property
    def effects(self) -> RandomEffects:
        return self.kernel

    def effects_of(self, own: Rows) -> slice:
        """Those of one margin's response, among all."""
        count = len(self.panel.effect_design.names)
        first = count * int(np.arange(self.panel.n_responses)[own][0])
        return slice(first, first + count)

    def knows_noise(self, margin: Margin) -> bool:
        """Whether the margin fixes a row's own variance, and the data could contradict that."""
        trials = margin.panel.trials
        if margin.link_name in LATENT_NOISE:
            return trials is not None and bool(trials.max() > 1)
        return not np.isin(margin.index, self.parameters.with_role(SCALE)).any()

    def _averaged(
        self, margin: Margin, own: Rows, params: Array, panel: Panel
    ) -> MixedResponses:
        """Rows of which nothing is known but their covariates."""
        z = panel.effect_design.at(panel.x[0])
        variance = ((self.lower(params)[self.effects_of(own)].T @ z) ** 2).sum(axis=0)
        return MixedResponses(margin, params, panel, 0 * variance, variance)

    def _of_margin(
        self, margin: Margin, own: Rows, params: Array, panel: Panel, which: str
    ) -> Array:
        if isinstance(margin, NormalMargin):
            return margin.mean(params, panel)
        responses = self._averaged(margin, own, params, panel)
        return responses.probabilities if which == "prob" else responses.expected

    def check_changed_covariates(self, which: str) -> None:
        design = self.panel.effect_design
        is_linear = which == "linear" or (
            which == "mean"
            and all(isinstance(own.uncensored, NormalMargin) for own in self.margins)
        )
        if design.from_covariates is None and not is_linear:
            slopes = [
                name
                for name in design.names
                if name not in [*self.panel.columns, "Intercept"]
            ]
            raise ValueError(
                f"A mean over the random effects depends on the slope {listing(slopes)}, "
                "which is not among the fixed effects, and so has no value here. Add it to "
                "them, or predict from a table that has it."
            )

    def residuals(self, params: Array) -> Array:
        def of_margin(margin: Margin, own: Rows) -> Array:
            responses = self._averaged(margin, own, params, margin.panel)
            gain = responses.expected - margin.recorded_mean(params, margin.panel)
            return margin.residuals(params) - responses.trials * gain

        return self.margins.by_response(of_margin)

    def variance(self, params: Array) -> Array:
        def of_margin(margin: Margin, own: Rows) -> Array:
            responses = self._averaged(margin, own, params, margin.panel)
            return responses.moments[1:] * responses.trials**2

        return self.margins.by_response(of_margin)

    def _start_of(self, margin: Margin, params: Array) -> Array:
        """Write a margin's start, and return the variances that the levels add to a row's."""
        margin.fill_start(params)
        margin.refine_start(params)
        normal = margin.uncensored
        if isinstance(normal, NormalMargin) and normal.known_variance is None:
            (seen,) = margin.panel.observed
            params[margin.index[0, -1]], variances, _ = analysis_of_variance(
                self.panel if seen.all() else self.panel.take(seen),
                normal.residuals(params)[0, seen],
            )
            return variances
        n_levels = len(self.kernel.design.level_names)
        noise = margin.noise(gather(params, margin.index[0]))
        start = _START if margin.is_log_concave else _CAUTIOUS_START
        return np.full(n_levels, start * noise / n_levels)


class EffectsLikelihood(ShiftedMargins):
    """Given which parameters `are_constrained`, the root's entries replace the others."""

    terms: TermClasses

    def __init__(
        self,
        panel: Panel,
        terms: Terms,
        make: MarginMaker,
        are_constrained: Array | None = None,
        is_rough: bool = False,
    ) -> None:
        super().__init__(panel, terms, [(EVERY_RESPONSE, make)])
        self._make = make
        (self.margin,) = self.margins
        self.kernel = RandomEffects(panel.effect_design, self.parameters)
        if are_constrained is not None:
            self.kernel = self.kernel.by_entries(are_constrained, self.parameters)
        self.parts = Parts(self.margin, self.kernel, self.terms, is_rough)
        self.mean_is_orthogonal = self.parts.is_normal
        kind: type[EffectBlock] = SmallSets
        if terms.is_joint:
            kind = LaplaceGroups if self.uses_mode else QuadratureGroups
        self.blocks = [kind(self.parts, term) for term in range(len(terms))]

    @property
    def uses_mode(self) -> bool:
        """Whether whole groups are integrated by the normal at the effects' mode."""
        is_needed = self.parts.is_normal or not allows_quadrature(self.kernel.design)
        return self.terms.is_joint and is_needed

    @property
    def is_approximate(self) -> bool:
        return self.uses_mode and not self.parts.is_normal

    def noise(self, params: Array) -> float:
        return self.margin.noise(params[self.margin.index[0]])

    def forms(self, are_constrained: Array) -> Iterator[Form]:
        for is_rough in True, False:
            own = EffectsLikelihood(
                self.panel, self.terms, self._make, are_constrained, is_rough
            )
            # At the mode only the Hessian is rough. A normal's quadrature is never so.
            is_exact = not is_rough or self.uses_mode or self.parts.is_normal
            has_rough_hessian = is_rough and self.uses_mode
            enough = _LAST_ROUGH_STEP if has_rough_hessian else LAST_STEP
            yield Form(
                own,
                own.from_reported,
                own.to_reported,
                is_exact,
                enough if is_exact else NEAR,
                has_rough_hessian,
            )

    def initial_values(self) -> Array:
        params = np.zeros(len(self.parameters))
        variances = self._start_of(self.margin, params)
        params[self.kernel.positions] = self.kernel.start(variances)
        return params

    def posterior(self, params: Array) -> Posterior:
        block = self.blocks[0]
        if not isinstance(block, LaplaceGroups):
            block = LaplaceGroups(self.parts, 0)
        return block.posterior(gather(params, block.index[0]), self.lower(params))

    def given_effects(self, params: Array) -> tuple[Margin, Array]:
        """The margin at the effects' modes, and Pearson's residuals scaled for their leverage."""
        posterior = self.posterior(params)
        mode, _, variance = posterior.of_new_rows(posterior.z, posterior.places.index)
        given = self.margin.on_rows(self.panel, mode)
        left = 1 - posterior.precision.weights * variance
        return given, given.residuals(params) / np.sqrt(given.variance(params) * left)

    def simulate(self, params: Array, rng: np.random.Generator) -> Array:
        places = effect_places(self.panel)
        loadings = self.lower(params).T @ self.panel.effect_design.z
        shift = (loadings * rng.standard_normal(places.size)[places.index]).sum(axis=0)
        return self.margin.on_rows(self.panel, shift).draw(params, rng)

    def model_scores(self, params: Array, with_margins: bool = False) -> ModelScores:
        if self.terms.is_joint:
            return JointScores(self, params)
        blocks = [block for block in self.blocks if isinstance(block, SmallSets)]
        return SimulatedSets(self, blocks, params)

    def correlation(self, params: Array, panel: Panel) -> Array:
        """Of normal responses, or of the latent variable behind binary or ordinal ones."""
        link = self.margin.link_name
        if link == "log":
            raise ValueError(
                "Under a log link no latent variable has the rows' correlations. See the "
                "parameters sd and corr, or simulate()."
            )
        design = panel.effect_design
        groups = panel.row_groups
        loadings = self.lower(params).T @ design.z
        covariance = LATENT_NOISE.get(link, self.noise(params)) * np.eye(panel.n_rows)
        for own, level in zip(loadings, design.level):
            codes = groups.level_codes(level)
            covariance += np.outer(own, own) * (codes[:, None] == codes)
        sds = np.sqrt(covariance.diagonal())
        return covariance / np.outer(sds, sds)
