"""Propose a composition, fit it, and judge it on the real units.

The steps pass on a `Selection`, which has the weights and the verdict, and the
`Inference` on the fit with those weights.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._covariance.base import Estimator
from .._covariance.inference import Inference
from .._estimation.fit import scale_candidates
from .._inference.hausman import hausman_statistic
from .._parallel import Runner
from ..exceptions import EstimationError
from .candidates import Candidates
from .held_out import held_out_effects
from .pair_scores import free_factor_parameters
from .sampler import tuning, verdict
from .sampler.folds import selection_bias
from .sampler.search import search, search_folds
from .sampler.selection import Selection
from .sampler.settings import Settings
from .sampler.verdict import Verdict

# The clusters of a stratum are measured from their own mean, so in a small one a held-out
# cluster would mirror those that made the choice. It is held out whole. With 15 strata of two,
# intervals otherwise cover 89% in place of 95%.
_MOST_TIED_CLUSTERS = 10


def propose(
    candidates: Candidates, settings: Settings, rng: np.random.Generator, runner: Runner
) -> Selection:
    """Run the sampler on the candidates' criterion."""
    criterion = candidates.criterion(settings)
    (stream,) = rng.spawn(1)
    return search(criterion, settings, candidates.have_own_parameter, stream, runner)


def refit(candidates: Candidates, proposal: Selection) -> Inference:
    """Maximise the likelihood of the proposed terms."""
    full = candidates.full
    if proposal.keeps_all:
        return full
    weights = scale_candidates(proposal.weights, full.candidates)
    try:
        fit = candidates.fit(weights)
    except EstimationError as error:
        raise EstimationError(
            f"The {np.count_nonzero(weights)} selected terms cannot be fitted "
            f"on their own; use a weaker penalty or rule='frequency'. {error}"
        ) from None
    interior = fit.converged and fit.free[full.estimate.free].all()
    if proposal.settings.is_checked and not interior:
        raise EstimationError("The selected terms have no interior maximum.")
    return replace(full, estimate=fit)


def accept_or_refuse(
    candidates: Candidates, proposal: Selection, n_folds: int, runner: Runner
) -> tuple[Selection, Inference]:
    """Use the proposal only if it estimates what all terms do, and more precisely."""
    selection, inference = _checked(candidates, proposal, n_folds, runner)
    assert selection.verdict is not None
    is_imprecise = selection.verdict.refusal not in (None, verdict.SHIFT)
    if is_imprecise and (milder := candidates.milder(proposal)) is not None:
        return _checked(candidates, milder, n_folds, runner)
    return selection, inference


def _checked(
    candidates: Candidates, proposal: Selection, n_folds: int, runner: Runner
) -> tuple[Selection, Inference]:
    """Return the proposal with its fit, or all terms with the reason for refusing it."""
    full = candidates.full
    predicted = proposal.predicted_gain(len(full.target))
    if not verdict.is_worthwhile(predicted, len(full.target)):
        return proposal.refused(Verdict(predicted, refusal=verdict.NO_GAIN)), full
    try:
        selected = refit(candidates, proposal)
        tested = with_hausman_test(proposal, selected, full)
        if _shifts(candidates, tested):
            return tested.refused(Verdict(predicted, refusal=verdict.SHIFT)), full
        is_trusted = candidates.is_trusted(proposal.settings)
        selected = _cross_fit(candidates, proposal, selected, n_folds, runner)
        found = _judge(candidates, proposal.settings, selected, predicted, is_trusted)
    except EstimationError:
        found = Verdict(predicted, refusal=verdict.UNFITTED)
    if not found.passed:
        return proposal.refused(found), full
    return replace(tested, verdict=found), selected


def accept(
    candidates: Candidates, proposal: Selection, estimator: Estimator, runner: Runner
) -> tuple[Selection, Inference]:
    """Use the proposal whatever it gains, as the paper does, but test it for a shift."""
    full = candidates.full
    n_folds = estimator.n_folds
    selected = refit(candidates, proposal)
    tested = with_hausman_test(proposal, selected, full)
    if estimator.holds_out:
        selected = _cross_fit(
            candidates, proposal, selected, n_folds, runner, strict=False
        )
    is_suspect = tested.hausman_pvalue < tuning.DOUBT_LEVEL
    if proposal.settings.is_auto or not is_suspect:
        return tested, selected
    # The paper's criterion fits noise, so its choice flatters its own variance
    # and the test rejects too often. Held-out effects must confirm a rejection.
    if selected.held_out is None:
        with suppress(EstimationError):
            selected = _cross_fit(candidates, proposal, selected, n_folds, runner)
    return with_hausman_test(proposal, selected, full), selected


def with_hausman_test(
    selection: Selection, selected: Inference, full: Inference
) -> Selection:
    """Compare every shared coefficient, and the target, with those of all terms."""
    if selection.keeps_all:
        return selection
    has_enough_groups = len(full.compared) + 3 <= full.sample_size
    compared = full.compared if has_enough_groups else full.target
    free = selected.estimate.free & full.estimate.free
    compared = compared[free[compared]]
    if not compared.size:
        return replace(selection, hausman=(0.0, 1))
    gap = selected.estimate.params - full.estimate.params
    effects = selected.effects(compared), full.effects(compared)
    test = hausman_statistic(
        gap[compared], *effects, None, full.likelihood.panel.n_strata
    )
    return replace(selection, hausman=test)


def _shifts(candidates: Candidates, tested: Selection) -> bool:
    """Whether the Hausman test is evidence enough to refuse the proposal."""
    if candidates.is_trusted(tested.settings):
        return tested.shifts_clearly(len(candidates.full.target))
    # Here the model is often wrong and the gains are modest, so weaker evidence is enough.
    return tested.hausman_pvalue < tuning.DOUBT_LEVEL


def _cross_fit(
    candidates: Candidates,
    proposal: Selection,
    selected: Inference,
    n_folds: int,
    runner: Runner,
    strict: bool = True,
) -> Inference:
    """Add each group's effect under the composition that is chosen without its fold."""
    settings = proposal.settings
    if settings.criterion == "model":
        return selected  # no real unit's score took part in the choice
    full = candidates.full
    source = candidates.source(settings)
    strata = full.groups.strata
    tied = np.arange(full.groups.size)
    if strata is not None:
        tied = strata.tied_clusters(_MOST_TIED_CLUSTERS)
    folds = search_folds(
        source, settings, candidates.have_own_parameter, tied, n_folds, runner
    )
    bias = selection_bias(source.scores, folds, proposal.weights)
    del source
    candidates.release_scores()
    held_out = held_out_effects(
        selected.deletion, full.candidates, full.groups, folds, bias, strict
    )
    return selected.cross_fitted(held_out)


def _judge(
    candidates: Candidates,
    settings: Settings,
    selected: Inference,
    predicted: float,
    is_trusted: bool,
) -> Verdict:
    """Compare the target's variance on the real units with that of all terms."""
    full = candidates.full
    target = full.target
    bias = (
        selected.held_out.bias[target] if selected.held_out else np.zeros(len(target))
    )
    effects = full.effects(target), selected.effects(target), bias
    found = verdict.judge(predicted, is_trusted, *effects)
    # The effects of a stratum's clusters repeat one another in part.
    count = effects[0].shape[1]
    repeats = count / (count - full.likelihood.panel.n_strata + 1)
    found = replace(found, error=found.error * repeats**0.5)
    n_errors = candidates.loss_errors if is_trusted else 0.0
    # For one parameter chosen on the data, the gain has already judged this. Asking
    # twice would give up the selection just where skewed data need its wider error.
    may_lose = len(target) > 1 or settings.criterion == "model"
    if (
        found.passed
        and may_lose
        and verdict.has_clear_loss(*effects, n_errors=n_errors)
    ):
        return replace(found, refusal=verdict.LOSS)
    if found.passed and _loses_loadings(selected, full):
        return replace(found, refusal=verdict.LOSS)
    return found


def _loses_loadings(selected: Inference, full: Inference) -> bool:
    """Whether a factor model's parameter outside the target is clearly less precise."""
    of_factors = free_factor_parameters(full.likelihood, full.estimate.free)
    guarded = np.setdiff1d(of_factors, full.target)
    return bool(guarded.size) and verdict.has_clear_loss(
        full.effects_on(guarded),
        selected.effects_on(guarded),
        limit=tuning.LOADING_LOSS,
    )
