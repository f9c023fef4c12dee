"""The criterion of a model's terms: from the units' scores, or from simulated units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from .._checks import check_memory
from .._covariance.inference import Inference
from .._estimation.fit import Estimate
from .._inference.homogeneity import homogeneity_statistic
from .._inference.influence import Groups
from .._likelihood.base import Likelihood
from .._parameters.base import COEFFICIENT, DEPENDENCE, PAIR, SCALE, Parameters
from .._terms.base import MARGINAL
from .._typing import Array
from ..exceptions import EstimationError
from . import simulation
from .pair_scores import pair_criterion, suits_pair_criterion
from .sampler import tuning
from .sampler.criteria.criterion import Criterion
from .sampler.criteria.moments import Moments
from .sampler.criteria.regularization import COMMUNITY_SIZE
from .sampler.criteria.sandwich_criterion import SandwichCriterion
from .sampler.criteria.sources import JackknifeSource, ScoreSource, data_source
from .sampler.scores import TermScores
from .sampler.selection import Selection
from .sampler.settings import Settings, read_settings
from .term_classes import alike_terms
from .term_scores import (
    Coordinates,
    confounded_coordinates,
    pooled_source,
    shared_nuisance,
    term_scores,
)

# Of a number for each term and unit: the pooled scores and sensitivities, the folds' copies
# of those scores, and the held-out effects.
_POOLED_ARRAYS = 6


@dataclass(frozen=True, eq=False)
class Candidates:
    """The terms to choose from, at the fit with all of them.

    They give the criterion that a search minimises, and the fit of what it proposes.
    """

    full: Inference  # with a row for each unit, and the target of selection
    fit: Callable[[Array], Estimate]  # maximises the likelihood under any weights
    memory_limit: float

    @property
    def _weights(self) -> Array:
        return self.full.candidates / self.full.candidates.max()

    @property
    def _n_terms(self) -> int:
        return int(np.count_nonzero(self._weights))

    @property
    def _n_responses(self) -> int:
        """The paper's d."""
        return self.full.likelihood.panel.n_responses

    @property
    def loss_errors(self) -> float:
        """The standard errors by which a trusted choice must lose, to be refused."""
        return 0.0

    def milder(self, proposal: Selection) -> Selection | None:
        """What to try if the proposal turns out imprecise on the real units."""
        return None

    def settings(self, method: str, **given: Any) -> Settings:
        """Check the options, and decide on the criterion where they leave it open."""
        panel = self.full.likelihood.panel
        settings = read_settings(
            method, panel.n_independent, self._n_responses, **given
        )
        if self.full.rests_on_model and (
            not settings.is_auto or settings.criterion == "data"
        ):
            raise ValueError(
                "The paper's methods and criterion='data' need independent units, and one "
                "series, field or crossed design has none. Use the default, which takes its "
                "criterion from the model. In a series or field, blocks can stand in for "
                "units, as with cov_kwds={'block': True, 'delete': 50}."
            )
        check_memory(
            settings.chains * settings.sweeps * (self._n_terms / 4 + 4),
            self.memory_limit,
            f"Keeping {settings.sweeps:,} sweeps over {self._n_terms:,} terms",
            "Lower sweeps= or chains=",
        )
        if settings.is_auto and settings.criterion is None:
            return replace(
                settings, criterion="model" if self._prefers_model() else "data"
            )
        return settings

    def criterion(self, settings: Settings) -> Criterion:
        """Return the function of the weights that the sampler is to minimise."""
        if settings.criterion == "model":
            return self._model_criterion.under(settings)
        every_group = np.ones(self.full.groups.size, bool)
        return self.source(settings).criterion(every_group).under(settings)

    def source(self, settings: Settings) -> ScoreSource:
        """Return the units' scores, from which a criterion is built on any of the groups."""
        return self._data_source if settings.is_auto else self._jackknife_source

    def release_scores(self) -> None:
        """Free the sources, which are the largest arrays of a large job."""
        for name in "_data_source", "_jackknife_source":
            vars(self).pop(name, None)

    def observed_scores(self, settings: Settings) -> TermScores:
        """Return the real data's scores, whose totals give one-step estimates."""
        if self.full.rests_on_model:
            return self._scores(
                self._classes, Groups(self.full.likelihood.panel.copies)
            )
        return self.source(settings).scores

    def is_trusted(self, settings: Settings) -> bool:
        """Whether the gain that the criterion predicts is nearly unbiased."""
        if settings.criterion == "model":
            # The simulated units have the real weights, but do not leave as the real ones do.
            return self._structure_fits and self.full.likelihood.panel.dropout is None
        # A dependence parameter's scores are skewed, and its Hessians noisy.
        roles = self.full.likelihood.parameters.roles[self.full.target]
        return self.source(settings).is_denoised and DEPENDENCE not in roles

    @cached_property
    def have_own_parameter(self) -> Array:
        """Mark the terms that alone inform a parameter. They may not get a negative weight."""
        full = self.full
        own = np.flatnonzero(full.expansion.informing_terms == 1)
        slots = np.isin(full.likelihood.index[self._weights > 0], own)
        return slots.sum(axis=1) > 0

    @cached_property
    def _classes(self) -> Array:
        full = self.full
        return alike_terms(full.likelihood, full.estimate.params, self._weights > 0)

    @cached_property
    def _jackknife_source(self) -> ScoreSource:
        return JackknifeSource(self._scores(np.arange(self._n_terms)))

    @cached_property
    def _data_source(self) -> ScoreSource:
        if self._has_alike_coefficients:
            return self._pooled_source()
        kinds = np.unique(self.full.likelihood.terms.kind[self._weights > 0])
        # If the classes are only the kinds of term, they leave nothing to choose.
        by_distance = self._classes.max() + 1 > len(kinds)
        banded = by_distance and self._n_terms > tuning.MOST_SEPARATE_SCORES
        classes = self._classes if banded else np.arange(self._n_terms)
        return data_source(self._scores(classes))

    def _scores(self, classes: Array, groups: Groups | None = None) -> TermScores:
        """Compute each class of terms' score and sensitivity in each group of units."""
        full = self.full
        coordinates = confounded_coordinates(full.expansion, self._weights, full.target)
        q = coordinates.size
        self._check_scores_fit(3 * (classes.max() + 1) * q * (q + 1), q)
        return term_scores(
            full.expansion, self._weights, coordinates, groups or full.groups, classes
        )

    @property
    def _has_alike_coefficients(self) -> bool:
        """Whether the terms are many margins, and the target is a unit's covariates."""
        full = self.full
        likelihood = full.likelihood
        return bool(
            self._n_terms > COMMUNITY_SIZE
            and len(full.target) > 1
            and (likelihood.terms.kind[self._weights > 0] == MARGINAL).all()
            and (likelihood.parameters.roles[full.target] == COEFFICIENT).all()
            and not likelihood.panel.covariates_vary
            and len(full.groups.counts) == likelihood.panel.n_units
        )

    def _pooled_source(self) -> ScoreSource:
        full = self.full
        coordinates = Coordinates.of(
            full.expansion, self._weights, full.target, full.target[:0]
        )
        q = coordinates.size
        self._check_scores_fit(self._n_terms * (q + _POOLED_ARRAYS), q)
        return pooled_source(full.expansion, self._weights, coordinates, full.groups)

    def _check_scores_fit(self, floats_per_unit: float, q: int) -> None:
        full = self.full
        other_way = "thin the pairs with max_lag= or max_distance="
        if self._uses_pair_criterion:
            other_way = "use criterion='model'"
        check_memory(
            floats_per_unit * full.likelihood.panel.n_units,
            self.memory_limit,
            f"Selecting among {self._n_terms:,} terms for {len(full.target)} target "
            f"parameter(s), with {q - len(full.target)} more that the terms mix with them,",
            f"Name fewer parameters in target=, {other_way}",
        )

    @cached_property
    def _uses_pair_criterion(self) -> bool:
        full = self.full
        return suits_pair_criterion(
            full.likelihood, self._weights, full.estimate.free, full.target
        )

    @cached_property
    def _model_criterion(self) -> Criterion:
        """The sandwich criterion, with H and K from units simulated from the fit."""
        full = self.full
        weights = self._weights
        classes = self._classes
        params = full.estimate.params
        if not full.likelihood.is_joint:
            raise ValueError(
                "criterion='model' needs a joint distribution of the responses, and "
                "these terms define none. Use terms='pairwise' or 'marginal+pairwise', "
                "give your own Family a simulate method, or use criterion='data'."
            )
        carried = shared_nuisance(full.expansion, full.target)
        if len(carried) <= tuning.MOST_CARRIED:
            coordinates = Coordinates.of(full.expansion, weights, full.target, carried)
        else:
            coordinates = confounded_coordinates(full.expansion, weights, full.target)
        if self._uses_pair_criterion:
            simulated = self._simulated(coordinates, self._n_terms)
            free = full.estimate.free
            return pair_criterion(
                simulated, params, weights, free, full.target, self._n_units
            )
        moments = self._moments(coordinates)
        return SandwichCriterion(classes, moments.basis, moments, tuning.NUISANCE_SHARE)

    def _moments(self, coordinates: Coordinates) -> Moments:
        classes = self._classes
        simulated = self._simulated(coordinates, (classes.max() + 1) * coordinates.size)
        return simulation.simulated_moments(
            simulated,
            self.full.estimate.params,
            self._weights,
            coordinates,
            classes,
            self._n_units,
            self._ridge,
        )

    @property
    def _n_units(self) -> int:
        return int(self.full.likelihood.panel.unit_copies.sum())

    @property
    def _ridge(self) -> float:
        """It allows for the noise in the simulated moments."""
        return (self._classes.max() + 1) / self._n_simulated

    @property
    def _n_simulated(self) -> int:
        """As many units as take a few seconds."""
        n_terms = self._n_terms
        if self.full.likelihood.factor_parameters.size:
            # Fewer units than pairs would make the pairs' correlation matrix singular.
            return simulation.within_limits(
                max(tuning.SIMULATED_PAIRS // n_terms, n_terms)
            )
        return simulation.within_limits(tuning.SIMULATED_SCORES // n_terms)

    @property
    def _floats_per_unit(self) -> float:
        """What one simulated unit holds."""
        panel = self.full.likelihood.panel
        per_row = 4 * panel.n_responses + panel.x[..., 0].size
        return per_row * panel.n_rows / panel.n_units

    def _simulated(self, coordinates: Coordinates, n_scores: int) -> Likelihood:
        """Simulate units from the fit, if there is memory for `n_scores` scores of each."""
        full = self.full
        panel = full.likelihood.panel
        check_memory(
            self._n_simulated * (2 * n_scores + self._floats_per_unit)
            + full.likelihood.floats_to_simulate
            + 3 * n_scores**2
            + 8 * panel.n_responses**2,
            self.memory_limit,
            f"Simulating {self._n_terms:,} terms",
            "Use criterion='data'",
        )
        params = full.estimate.params
        try:
            return simulation.simulated_likelihood(
                full.bind,
                full.likelihood,
                params,
                self._weights,
                coordinates,
                self._n_simulated,
            )
        except ValueError as error:
            raise EstimationError(
                f"criterion='model' cannot simulate from this fit. {error}"
            ) from None

    def _prefers_model(self) -> bool:
        """Whether the default takes its criterion from the model."""
        likelihood = self.full.likelihood
        target = self.full.target
        parameters = likelihood.parameters
        n_classes = self._classes.max() + 1
        # Ising models are slow to draw from, and a user's structure cannot be tested.
        if likelihood.kernel is None:
            return False
        most = (
            tuning.MOST_SEPARATE_SCORES
            if self._uses_pair_criterion
            else tuning.MOST_SEPARATE_TERMS
        )
        if not 1 < n_classes <= most:
            return False
        # For the effect of a unit's own covariate it matters where a pair lies, which
        # bands of distance cannot tell.
        is_dependence = DEPENDENCE in parameters.roles[target]
        of_units = not likelihood.panel.covariates_vary and not is_dependence
        if of_units and n_classes < self._n_terms:
            return False
        if not has_parsimonious_covariance(parameters, self.full.groups.size):
            return False
        return (self._needs_model or self._structure_fits) and self.can_simulate

    @property
    def _needs_model(self) -> bool:
        """The data's criterion cannot follow all of a factor model.

        The model is then the better guide even if it fits badly, and the verdict ignores
        its predicted gain.
        """
        return self._uses_pair_criterion

    @property
    def can_simulate(self) -> bool:
        """False if no distribution has the fitted correlations, or memory is short."""
        try:
            return bool(np.isfinite(self._model_criterion(np.ones(self._n_terms))))
        except ValueError:
            return False

    @cached_property
    def _structure_fits(self) -> bool:
        """Whether the terms agree about the scale and dependence that they share."""
        full = self.full
        none = np.empty(0, int)
        shared = shared_nuisance(full.expansion, none, (DEPENDENCE,))
        scales = full.likelihood.parameters.with_role(SCALE)
        if len(scales) == 1:
            shared = np.r_[scales, shared]
        if not shared.size:
            return True
        test = homogeneity_statistic(full.expansion, full.estimate, shared)
        return bool(stats.chi2.sf(*test) > tuning.DOUBT_LEVEL)


def has_parsimonious_covariance(parameters: Parameters, n_groups: int) -> bool:
    """Whether the units far outnumber the parameters that shape the model's criterion."""
    # A common factor in the variances changes no weight.
    count = parameters.with_role(SCALE, DEPENDENCE, PAIR).size - 1
    return n_groups >= tuning.UNITS_PER_PARAMETER * count
