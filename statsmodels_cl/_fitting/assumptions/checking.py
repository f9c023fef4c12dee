"""Run the checks of a fit, and say what those that fail mean."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from ..._data.assembly.sample_weights import vary_within_units
from ..._inference.variability import variability_of
from ..._likelihood.effects.likelihood import EffectsLikelihood
from ..._likelihood.with_margins import MarginLikelihood
from ..._specification.problem import Problem
from ..._terms.base import MARGINAL
from ..record import Checks, FitRecord, Record
from .attendance import Residuals, dropout_pvalue, size_pvalue
from .extra_zeros import share_of_extra_zeros
from .margins import hausman_against_margins
from .model_errors import (
    clear_overdispersion,
    count_patches,
    on_few_patches,
    on_overdispersion,
)

# The level at which the summary warns. A fit meets Hausman's test and one of the others
# at most, so together they keep false alarms below 1%.
_ATTENDANCE_LEVEL = 0.002
# Weights for dropout give Hausman's statistic a long tail.
_LONG_TAILED_HAUSMAN_LEVEL = 0.0005
# Dropout at random parts the margins from sequential terms, which are then the right ones.
# So even weak evidence of it explains a Hausman test away.
_EXPLAINS = 0.2
# With 20 patches, intervals for a field's mean cover about 90%, and with 4 under 80%.
_FEWEST_PATCHES = 10


def with_checks(record: Record) -> Record:
    """Check the fit with all terms, unless that has been done or the data are gone."""
    problem = record.problem
    if record.checks is not None or not problem.has_data:
        return record
    likelihood = problem.likelihood.unrestricted
    if isinstance(likelihood, EffectsLikelihood):
        return replace(record, checks=_checks_of_effects(record, likelihood))
    has_margins = MARGINAL in problem.spec.family.kinds and not likelihood.has_user_code
    if not (has_margins and record.all_terms.converged):
        return replace(record, checks=Checks())
    hausman = None
    with suppress(ValueError):  # hausman_test() gives the reason
        hausman = hausman_against_margins(record)
    params = problem.map.expand(record.all_terms.params)
    residuals = partial(likelihood.pearson_residuals, params)
    names = variability_of(problem.panel).checks
    if record.estimator.is_from_model:
        names = tuple(dict.fromkeys([*names, "dispersion"]))
    found = {name: _CHECKS[name](record, residuals) for name in names}
    if found.get("dispersion", 1) > 1 and isinstance(likelihood, MarginLikelihood):
        found["inflation"] = max(
            share_of_extra_zeros(own, params) for own in likelihood.margins
        )
    return replace(record, checks=Checks(hausman, **found))


def _checks_of_effects(record: FitRecord, likelihood: EffectsLikelihood) -> Checks:
    """Errors from the model are too small if counts vary more than their margin allows."""
    if not (
        record.estimator.is_from_model
        and likelihood.knows_noise(likelihood.margin)
        and record.all_terms.converged
    ):
        return Checks()
    margin, residuals = likelihood.given_effects(record.params)
    dispersion = clear_overdispersion(record, residuals)
    inflation = share_of_extra_zeros(margin, record.params) if dispersion > 1 else 0.0
    return Checks(dispersion=dispersion, inflation=inflation)


def _dropout(record: FitRecord, residuals: Residuals) -> float:
    """The user's own weights may be the remedy, and nothing is known of how they were made."""
    panel = record.problem.panel
    if panel.dropout is None and vary_within_units(panel):
        return 1.0
    return dropout_pvalue(record.problem.dataset, residuals)


def _size(record: FitRecord, residuals: Residuals) -> float:
    panel = record.problem.panel
    return size_pvalue(panel, residuals) if panel.sample_weights is None else 1.0


_CHECKS: dict[str, Callable[[FitRecord, Residuals], float]] = {
    "dropout": _dropout,
    "size": _size,
    "patches": lambda record, _: count_patches(record),
    "dispersion": lambda record, residuals: clear_overdispersion(record, residuals()),
}


def failed_checks(record: FitRecord) -> list[str]:
    """Return a warning for each assumption that the data clearly contradict."""
    checks = record.checks or Checks()
    problem = record.problem
    panel = problem.panel
    found = []
    if checks.patches < _FEWEST_PATCHES:
        found.append(on_few_patches(checks.patches, panel))
    if checks.dispersion > 1:
        found.append(on_overdispersion(checks.dispersion, checks.inflation))
    if checks.dropout < _ATTENDANCE_LEVEL and not _is_valid_under_dropout(problem):
        found.append(_on_dropout(checks.dropout, panel.dropout is not None))
    is_sequential = problem.spec.terms.is_sequential
    if checks.size < _ATTENDANCE_LEVEL and not is_sequential:
        found.append(
            f"Larger groups have other responses than smaller ones (p = {checks.size:.2g}). "
            "With such informative group size, the coefficients describe a typical row and "
            "not a typical group. Add the size as a covariate, or give sample_weights= of "
            "one over it. If the size comes from dropout, give the times as time= or coords=."
        )
    pvalue = 1.0 if checks.hausman is None else stats.chi2.sf(*checks.hausman)
    variability = variability_of(panel)
    level = variability.hausman_level
    if vary_within_units(panel):
        level = _LONG_TAILED_HAUSMAN_LEVEL
    if pvalue < level and not (is_sequential and checks.dropout < _EXPLAINS):
        subject = "With all terms, the" if record.was_selected else "The"
        found.append(
            f"{subject} coefficients differ from those of the margins alone (Hausman test, "
            f"p = {pvalue:.2g}), so they depend on the model of dependence. Likely causes "
            f"are {variability.hausman_causes}."
        )
    return found


def _on_dropout(pvalue: float, is_weighted: bool) -> str:
    if is_weighted:
        return (
            "Dropout depends on earlier responses in a way that the formula of dropout= "
            f"misses (p = {pvalue:.2g}), so the estimates may be biased. Give it 'previous' "
            "and its interactions or, for Gaussian responses, use terms='sequential'."
        )
    return (
        f"Dropout depends on earlier responses (p = {pvalue:.2g}), but these terms assume "
        "that it does not, so the estimates may be biased. For Gaussian responses use "
        "terms='sequential', without neighbors=. For any responses at scheduled visits, "
        "give a model of leaving, such as dropout='~ previous * arm'."
    )


def _is_valid_under_dropout(problem: Problem) -> bool:
    """Whether each term is a response given all of the past that matters to it."""
    terms = problem.spec.terms
    if not terms.is_sequential:
        return False
    kernel = problem.likelihood.kernel
    return terms.is_full_likelihood or bool(kernel and kernel._is_markov(problem.panel))


def on_sequential_terms(record: FitRecord) -> list[str]:
    """Say what a fit of sequential terms is, and whether it is valid under dropout."""
    panel = record.problem.panel
    if not _is_valid_under_dropout(record.problem):
        caveat = "" if panel.dropout else ", and is not exactly valid under dropout"
        return [
            f"With neighbors=, the sum only approximates the full likelihood{caveat}."
        ]
    if np.ptp(record.estimate.weights) > 0:
        return [
            "With these weights the terms are not the full likelihood. Each is still given "
            "all earlier responses, so dropout may depend on those, but gaps may no longer "
            "depend on later ones."
        ]
    if record.has_clusters:
        return [
            "The terms multiply to the full likelihood of each unit, but the units of a "
            "cluster are fitted as independent. So a response may be missing by the others "
            "of its own unit, and not by those of another, such as an earlier row."
        ]
    if panel.sample_weights is not None:
        return []
    return [
        "The terms multiply to the full likelihood, so responses may be missing at random."
    ]


def on_unreplicated_sequence(record: FitRecord) -> list[str]:
    """As `on_sequential_terms`, in one series, field or crossed design."""
    if np.ptp(record.estimate.weights) > 0:
        return []
    if _is_valid_under_dropout(record.problem):
        return ["The terms multiply to the full likelihood."]
    return [
        "With neighbors=, the sum is Vecchia's likelihood. It is the full one only if "
        "farther rows add nothing."
    ]
