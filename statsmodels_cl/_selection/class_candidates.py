"""The candidates among rows of one response, where each term is a class of many cases."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from .._covariance.inference import Inference
from .._data.arrangement import NamedResponses
from .._data.groups import OneGroup, OutcomeRows, RowGroups
from .._estimation.fit import Estimate
from .._terms.rows import FLOATS_PER_PAIR
from .._typing import Array
from . import simulation
from .candidates import Candidates
from .sampler import tuning
from .sampler.criteria.moments import Moments
from .sampler.criteria.sources import SampleSource, ScoreSource
from .sampler.selection import Selection
from .sampler.settings import Settings
from .term_scores import Coordinates


class ClassCandidates(Candidates):
    """In groups, which may differ in size."""

    @property
    def _n_responses(self) -> int:
        """Rows have one response, so their classes of terms stand in."""
        return self._n_terms

    @property
    def loss_errors(self) -> float:
        return tuning.GROUP_LOSS_ERRORS

    def milder(self, proposal: Selection) -> Selection | None:
        """In large groups, the best weights on margins nearly cancel those on pairs.

        The real groups may then leave too little information, and weights a little nearer
        one are tried. A choice on the data is judged by repeating it in folds, which make
        no such step.
        """
        if proposal.settings.criterion != "model" or (proposal.weights >= 0).all():
            return None
        weights = proposal.weights + tuning.GROUP_RETREAT * (1 - proposal.weights)
        value = self.criterion(proposal.settings)(weights)
        return replace(proposal, weights=weights, value=value)

    @cached_property
    def _data_source(self) -> ScoreSource:
        """Denoising would take classes that few groups have for terms like the others."""
        return SampleSource(self._scores(self._classes))

    @property
    def _needs_model(self) -> bool:
        """The data's criterion cannot judge a class that only a few groups have."""
        return True

    @property
    def _ridge(self) -> float:
        return tuning.GROUP_RIDGE

    @property
    def _n_simulated(self) -> int:
        """Groups differ in size, so each is drawn equally often if all can be."""
        likelihood = self.full.likelihood
        n_units = likelihood.panel.n_units
        size = simulation.within_limits(
            tuning.SIMULATED_PAIRS * n_units // likelihood.n_cases
        )
        return size - size % n_units or size

    @property
    def _floats_per_unit(self) -> float:
        likelihood = self.full.likelihood
        n_pairs = likelihood.n_cases / likelihood.panel.n_units
        return super()._floats_per_unit + FLOATS_PER_PAIR * n_pairs


class UnreplicatedCandidates(ClassCandidates):
    """In one series, field or crossed design, which is simulated whole."""

    def is_trusted(self, settings: Settings) -> bool:
        """There is nothing to test the model against."""
        return settings.criterion == "model" or super().is_trusted(settings)

    def _prefers_model(self) -> bool:
        return True

    def _moments(self, coordinates: Coordinates) -> Moments:
        full = self.full
        return simulation.unreplicated_moments(
            full.likelihood, full.estimate.params, self._weights, coordinates
        )


_BY_ARRANGEMENT = {
    NamedResponses: Candidates,
    RowGroups: ClassCandidates,
    OutcomeRows: Candidates,
    OneGroup: UnreplicatedCandidates,
}


def candidates_for(
    full: Inference, fit: Callable[[Array], Estimate], memory_limit: float
) -> Candidates:
    return _BY_ARRANGEMENT[type(full.likelihood.panel.groups)](full, fit, memory_limit)
