"""Run the checks of a fit, and say what those that fail mean."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from ..._data.assembly.sample_weights import vary_within_units
from ..._specification.problem import Problem
from ..._terms.base import MARGINAL
from ..record import Checks, FitRecord, Record
from .attendance import dropout_pvalue, size_pvalue
from .margins import hausman_against_margins
from .unreplicated import (
    clear_overdispersion,
    count_patches,
    on_few_patches,
    on_overdispersion,
)

# The levels at which the summary warns. A fit meets Hausman's test and one of the others
# at most, so together they keep false alarms below 1%.
_HAUSMAN_LEVEL = 0.005
_ATTENDANCE_LEVEL = 0.002
# Weights for dropout give the statistic a long tail, and so does a variance that rests on
# the fitted range of one field.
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
    has_margins = MARGINAL in problem.spec.family.kinds and not likelihood.has_user_code
    if not (has_margins and record.all_terms.converged):
        return replace(record, checks=Checks())
    hausman = None
    with suppress(ValueError):  # hausman_test() gives the reason
        hausman = hausman_against_margins(record)
    params = problem.map.expand(record.all_terms.params)
    residuals = partial(likelihood.pearson_residuals, params)
    panel = problem.panel
    checks = Checks(hausman)
    if not panel.has_replicates:
        patches = count_patches(record)
        dispersion = clear_overdispersion(record, residuals()[0])
        checks = replace(checks, patches=patches, dispersion=dispersion)
        return replace(record, checks=checks)
    # The user's own weights may be the remedy, and nothing is known of how they were made.
    if panel.dropout is not None or not vary_within_units(panel):
        checks = replace(checks, dropout=dropout_pvalue(problem.dataset, residuals))
    if panel.sample_weights is None:
        checks = replace(checks, size=size_pvalue(panel, residuals))
    return replace(record, checks=checks)


def failed_checks(record: FitRecord) -> list[str]:
    """Return a warning for each assumption that the data clearly contradict."""
    checks = record.checks or Checks()
    problem = record.problem
    panel = problem.panel
    found = []
    if checks.patches < _FEWEST_PATCHES:
        found.append(on_few_patches(checks.patches, panel))
    if checks.dispersion > 1:
        found.append(on_overdispersion(checks.dispersion))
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
    is_long_tailed = vary_within_units(panel) or not panel.has_replicates
    level = _LONG_TAILED_HAUSMAN_LEVEL if is_long_tailed else _HAUSMAN_LEVEL
    if pvalue < level and not (is_sequential and checks.dropout < _EXPLAINS):
        subject = "With all terms, the" if record.was_selected else "The"
        causes = (
            "effects that differ within and between units (add the unit's mean of the "
            "covariate), a covariate that reacts to the response, informative group size or "
            "dropout, and a wrong mean or copula"
        )
        if not panel.has_replicates:
            causes = (
                "an effect that differs between near and far rows (add the covariate's "
                "local mean, or its mean by level), and a wrong mean or correlation"
            )
        found.append(
            f"{subject} coefficients differ from those of the margins alone (Hausman test, "
            f"p = {pvalue:.2g}), so they depend on the model of dependence. Likely causes "
            f"are {causes}."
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
    return terms.is_full_likelihood or kernel._is_markov(problem.panel)


def on_sequential_terms(record: FitRecord) -> list[str]:
    """Say what a fit of sequential terms is, and whether it is valid under dropout."""
    if not record.problem.spec.terms.is_sequential:
        return []
    panel = record.problem.panel
    if not panel.has_replicates:
        return _on_unreplicated_sequence(record)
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


def _on_unreplicated_sequence(record: FitRecord) -> list[str]:
    if np.ptp(record.estimate.weights) > 0:
        return []
    if _is_valid_under_dropout(record.problem):
        return ["The terms multiply to the full likelihood."]
    return [
        "With neighbors=, the sum is Vecchia's likelihood. It is the full one only if "
        "farther rows add nothing."
    ]
