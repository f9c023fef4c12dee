"""Propose a composition, fit it, and judge it on the real units."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._covariance.base import Estimator, HeldOut
from ..._covariance.crossfit import held_out_effects
from ..._covariance.inference import Inference
from ..._estimation.fit import estimate, oriented, scale_candidates
from ..._estimation.hausman import hausman_statistic
from ..._likelihood.base import Likelihood
from ..._parallel import Runner
from ..._selection import tuning, verdict
from ..._selection.folds import selection_bias
from ..._selection.search import Searcher, Selection
from ..._selection.settings import Settings
from ..._selection.verdict import Verdict
from ..._typing import Array
from ...exceptions import EstimationError
from .candidates import Selector
from .pair_scores import of_factor_structure


@dataclass(frozen=True, eq=False)
class Choice:
    """A composition, with the inference on its fit."""

    selection: Selection
    inference: Inference
    held_out: HeldOut | None = None

    def effects(self, positions: Array) -> Array:
        """Each group's effect on these parameters; held out, if that is known."""
        if self.held_out is None:
            return self.inference.effects(positions)
        return self.held_out.effects[positions]


@dataclass(frozen=True, eq=False)
class Chooser:
    selector: Selector
    likelihood: Likelihood  # on the model's own rows, to give what fit() gives
    start: Array | None
    settings: Settings
    estimator: Estimator
    runner: Runner

    def choose(self, rng: np.random.Generator, report: bool = True) -> Choice:
        """Unless the choice is to be `report`ed, do only what decides the weights."""
        (search_rng,) = rng.spawn(1)
        searcher = Searcher(self.settings, self.selector.sole_informants)
        criterion = self.selector.criterion(self.settings)
        proposal = searcher.search(criterion, search_rng, self.runner)
        if self.settings.is_checked:
            return self._checked(proposal)
        choice = self._fitted(proposal)
        return self._unchecked(choice) if report else choice

    def _checked(self, proposal: Selection) -> Choice:
        """Use the proposal only if it estimates the same thing, and better."""
        full = self.selector.full
        p = len(full.target)
        predicted = proposal.predicted_gain(p)
        found = Verdict(predicted, refusal=verdict.NO_GAIN)
        if not verdict.is_worthwhile(predicted, p):
            return Choice(proposal.refused(found), full)
        try:
            choice = self._tested(self._fitted(proposal))
            if self._shifts(choice.selection):
                found = Verdict(predicted, refusal=verdict.SHIFT)
                return Choice(choice.selection.refused(found), full)
            choice = self._cross_fitted(choice, strict=True)
            found = self._judge(choice, predicted)
        except EstimationError:
            found = Verdict(predicted, refusal=verdict.UNFITTED)
        if not found.passed:
            return Choice(proposal.refused(found), full)
        return replace(choice, selection=replace(choice.selection, verdict=found))

    def _unchecked(self, choice: Choice) -> Choice:
        choice = self._tested(choice)
        if self.estimator.holds_out:
            choice = self._cross_fitted(choice, strict=False)
        suspect = choice.selection.hausman_pvalue < tuning.SUSPECT_SHIFT
        if self.settings.is_auto or not suspect:
            return choice
        # The paper's criterion fits noise, so its choice flatters its own variance
        # and the test rejects too often. Held-out effects must confirm a rejection.
        with suppress(EstimationError):
            if choice.held_out is None:
                choice = self._cross_fitted(choice, strict=True)
        return self._tested(choice)

    def _tested(self, choice: Choice) -> Choice:
        if choice.selection.keeps_all:
            return choice
        hausman = hausman_test(choice, self.selector.full)
        return replace(choice, selection=replace(choice.selection, hausman=hausman))

    def _shifts(self, selection: Selection) -> bool:
        if self.selector.is_trusted(self.settings):
            return selection.shifts_clearly(len(self.selector.full.target))
        # Here a wrong model is the rule and the gains are modest, so less evidence does.
        return selection.hausman_pvalue < tuning.SUSPECT_SHIFT

    def _judge(self, choice: Choice, predicted: float) -> Verdict:
        target = self.selector.full.target
        bias = choice.held_out.bias if choice.held_out else np.zeros(len(target))
        trusted = self.selector.is_trusted(self.settings)
        effects = self.selector.full.effects(target), choice.effects(target), bias
        found = verdict.judge(predicted, trusted, *effects)
        # For one parameter chosen on the data, the gain has already judged this. Asking
        # twice would give up the selection just where skewed data need its wider error.
        may_lose = len(target) > 1 or self.settings.criterion == "model"
        if found.passed and may_lose and verdict.has_clear_loss(*effects):
            return replace(found, refusal=verdict.LOSS)
        if found.passed and self._loses_loadings(choice.inference):
            return replace(found, refusal=verdict.LOSS)
        return found

    def _loses_loadings(self, selected: Inference) -> bool:
        """All of a factor model is reported, so none of it is given up for the target."""
        full = self.selector.full
        guarded = of_factor_structure(full.likelihood, full.estimate.free)
        return bool(guarded.size) and verdict.has_clear_loss(
            full.effects_on(guarded),
            selected.effects_on(guarded),
            limit=tuning.LOADING_LOSS,
        )

    def _fitted(self, selection: Selection) -> Choice:
        full = self.selector.full
        if selection.keeps_all:
            return Choice(selection, full)
        weights = scale_candidates(selection.weights, full.candidates)
        try:
            fit = estimate(self.likelihood, weights, self.start)
        except EstimationError as error:
            raise EstimationError(
                f"The {np.count_nonzero(weights)} selected terms cannot be fitted "
                f"on their own; use a weaker penalty or rule='frequency'. {error}"
            ) from None
        fit = oriented(self.likelihood, fit)
        interior = fit.converged and fit.free[full.estimate.free].all()
        if self.settings.is_checked and not interior:
            raise EstimationError("The selected terms have no interior maximum.")
        return Choice(selection, replace(full, estimate=fit))

    def _cross_fitted(self, choice: Choice, strict: bool) -> Choice:
        if self.settings.criterion == "model":
            return choice  # no real unit's score took part in the choice
        full = self.selector.full
        source = self.selector.source(self.settings)
        # The sample's settings have the temperature that the search chose.
        settings = choice.selection.sample.settings
        folds = Searcher(settings, self.selector.sole_informants).search_folds(
            source, min(self.estimator.n_folds, full.groups.size), self.runner
        )
        effects = held_out_effects(
            choice.inference.deletion,
            full.candidates,
            full.groups,
            folds,
            strict,
        )
        bias = selection_bias(source.scores, folds, choice.selection.weights)
        return replace(choice, held_out=HeldOut(effects, bias))


def hausman_test(choice: Choice, full: Inference) -> tuple[float, int]:
    """Compare every shared coefficient, and the target, with those of all terms."""
    selected = choice.inference
    free = selected.estimate.free & full.estimate.free
    compared = (
        full.compared if len(full.compared) + 3 <= full.groups.size else full.target
    )
    compared = compared[free[compared]]
    if not compared.size:
        return 0.0, 1
    gap = selected.estimate.params - full.estimate.params
    return hausman_statistic(
        gap[compared], choice.effects(compared), full.effects(compared)
    )
