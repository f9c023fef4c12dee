"""What the summary of a selection adds to that of a fit."""

from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._fitting.record import FitRecord
from ..._parameters.base import COEFFICIENT, DEPENDENCE, SCALE
from ..._selection.record import SelectionRecord, cautions
from ..._selection.sampler import tuning, verdict
from ..._selection.sampler.selection import Selection
from ..._typing import Array
from . import selection_tables
from .layouts import report_on
from .rendering import Report, Table
from .summaries import FEW_ROWS, SummaryOptions, fit_summary, number, short, two_columns

_HOMOGENEITY_LEVEL = 0.05
_LARGEST_RHAT = 1.1
_MOST_ABOVE_LIMIT = 0.1  # the share of sweeps that the control chart allows
_FEW_FOR_DEPENDENCE = 300
_NOTABLE_SHIFT = 0.25  # standard errors; a smaller bias costs under 1% of coverage


def selection_summary(
    record: SelectionRecord,
    full: FitRecord,
    frame: pd.DataFrame,
    homogeneity_pvalue: float,
    options: SummaryOptions,
) -> Report:
    selection = record.selection
    on_errors = record.estimator.describe_after_selection(
        record.covariance, selection.keeps_all
    )
    report = fit_summary(
        record, frame, options, on_errors, [("Selection:", _outcome(selection))]
    )
    tables = [*report.tables, _comparison_table(record, full)]
    notes = [
        *_verdict(record),
        *_on_shifts(record, full),
        *_on_power(record),
        *_warnings(record, full, homogeneity_pvalue),
        *report._notes,
    ]
    if options.exp:
        notes.append("The comparison with all terms is on the link's scale.")
    stable = selection_tables.stable_set(record)
    shows_stable_set = options.details or len(stable) <= FEW_ROWS
    if shows_stable_set:
        tables.append(_stable_table(record, stable, options.max_rows))
        hidden = len(stable) - (len(tables[-1]) - 1)
        if hidden:
            notes.append(f"{hidden:,} more terms are not shown; see stable_set().")
    elif not np.isin(selection.weights, (0, 1)).all():
        notes.append("The terms have unequal weights; see weights.")
    elif not selection.keeps_all:
        notes.append(f"The terms kept are {listing(record.kept_terms, FEW_ROWS)}.")
    if options.details:
        tables.append(_diagnostics_table(record, homogeneity_pvalue))
        notes.append(_stability_note(stable.attrs))
    else:
        more = "Diagnostics" if shows_stable_set else "Stable set, diagnostics"
        notes.append(f"{more} and all other parameters: summary(details=True).")
    return Report(tables, notes)


def _outcome(selection: Selection) -> str:
    """The verdict in a few words."""
    if selection.verdict is None:
        return "not checked"
    return {
        None: "accepted",
        verdict.NO_GAIN: "did not help",
        verdict.LOSS: "did not help",
        verdict.SHIFT: "shifts the estimate",
        verdict.UNFITTED: "cannot be fitted",
    }[selection.verdict.refusal]


def _ratios_and_shifts(record: FitRecord, full: FitRecord) -> tuple[Array, Array]:
    """Each variance over that of all terms, and each gap in their standard errors."""
    unit = np.where(full.errors > 0, full.errors, np.nan)  # a fixed parameter has none
    return (record.errors / unit) ** 2, (record.params - full.params) / unit


def _on_shifts(record: SelectionRecord, full: FitRecord) -> list[str]:
    """Point out a shift that could undo the gain.

    If the shift were all bias, the squared error relative to all terms would be the
    variance ratio plus the square of the shift.
    """
    if record.selection.keeps_all:
        return []
    names = record.problem.names
    ratios, shifts = _ratios_and_shifts(record, full)
    undone = (ratios + shifts**2 > 1) & (np.abs(shifts) > _NOTABLE_SHIFT)
    undone &= names.isin(record.target_names)
    notes = ["A shift is the change from all terms, in their standard errors."]
    if undone.any():
        notes.append(
            f"The shift in {listing(names[undone])} could undo the gain, so the "
            "weights may estimate a somewhat different effect."
        )
    return notes


def _on_power(record: SelectionRecord) -> list[str]:
    """Terms that cancel each other's noise also cancel an effect that they do not share."""
    if record.selection.keeps_all:
        return []
    note = "A smaller variance is more power only if the terms share the effect."
    roles = record.problem.likelihood.parameters.roles[record.target]
    has_covariate = COEFFICIENT in roles and record.problem.df_model
    return [note + report_on(record).on_set_test if has_covariate else note]


def _comparison_table(record: FitRecord, full: FitRecord) -> Table:
    columns = np.column_stack([record.params, record.errors, full.params, full.errors])
    ratios, shifts = _ratios_and_shifts(record, full)
    rows = []
    for name in record.target_names:
        j = record.problem.names.get_loc(name)
        changes = short(shifts[j], 2), short(ratios[j], 2)
        rows.append([name, *map(number, columns[j]), *changes])
    header = ["", "selected", "std err", "all terms", "std err", "shift", "var. ratio"]
    return Table("Selected against all terms", header, rows)


def _stable_table(record: SelectionRecord, stable: Any, max_rows: int | None) -> Table:
    order = np.lexsort((-stable["frequency"], ~stable["selected"]))
    shown = np.sort(order[: None if max_rows is None else max(max_rows // 2, 1)])
    is_real = record.settings.weighting == "real"
    weights = record.estimate.weights[shown]
    rows = []
    for weight, row in zip(weights, stable.iloc[shown].itertuples()):
        use = short(weight) if is_real else _yes_or_no(row.selected)
        frequency = [short(row.frequency), short(row.mc_error)]
        rows.append([str(row.Index), *frequency, _yes_or_no(row.stable), use])
    last = "weight" if is_real else "selected"
    return Table("Stable set", ["term", "frequency", "MC error", "stable", last], rows)


def _yes_or_no(answer: bool) -> str:
    return "yes" if answer else "no"


def _diagnostics_table(record: SelectionRecord, homogeneity_pvalue: float) -> Table:
    settings = record.settings
    found = selection_tables.diagnostics(record)
    control = "in control" if found["in_control"] else "OUT OF CONTROL"
    if np.isnan(found["share_above_limit"]):
        control = "too few sweeps"
    rule = settings.rule
    if rule == "threshold":
        rule += f" {settings.threshold:g}"
    left = [
        ("Method:", settings.method),
        ("Criterion from:", settings.criterion or "jackknife"),
        ("Rule:", rule),
        ("Penalty:", str(settings.penalty or "none")),
        ("Tau:", f"{settings.tau:g}"),
        ("Chains:", str(settings.chains)),
        ("Sweeps (burn-in):", f"{settings.sweeps} ({settings.burn_in})"),
    ]
    right = [
        ("Criterion, selected:", short(record.selection.value)),
        ("Criterion, all terms:", short(record.selection.value_of_all)),
        ("Control chart:", control),
        ("R-hat:", short(found["rhat"])),
        ("Effective size:", short(found["ess"], 0)),
        ("Homogeneity p-value:", short(homogeneity_pvalue)),
        ("Hausman p-value:", short(record.selection.hausman_pvalue)),
    ]
    return two_columns("Selection diagnostics", left, right)


def _verdict(record: SelectionRecord) -> list[str]:
    found = record.selection.verdict
    if found is None:
        return []
    if found.refusal == verdict.SHIFT:
        evidence = report_on(record).evidence
        if record.is_for_factors:
            evidence = "goodness_of_fit()"
        return [
            "The proposed terms estimate something else than all terms do (Hausman "
            f"test, p = {record.selection.hausman_pvalue:.2g}), so all terms are kept. "
            f"{record.suspect} is probably wrong: see {evidence}."
        ]
    if found.refusal is not None:
        protected = "a parameter of the target"
        if record.problem.likelihood.factor_parameters.size:
            protected += ", or of the factor model,"
        reason = {
            verdict.NO_GAIN: "it showed no clear gain that held up",
            verdict.LOSS: f"it made {protected} clearly less precise",
            verdict.UNFITTED: "the proposed terms cannot be fitted on their own",
        }[found.refusal]
        return [
            f"Selection did not help: {reason}, so all terms are kept. "
            f"{_what_might_help(record)}"
        ]
    if record.settings.criterion == "model" and not record.rests_on_model:
        # The table's ratios are from the same units, so another figure would add nothing.
        return [
            "The terms were chosen on simulated units, and checked on the real ones."
        ]
    units = "held-out units"
    if record.rests_on_model:
        units = "other data sets from the fitted model"
    ratio = np.exp(-found.gain)
    variance = "variance" if len(record.target) == 1 else "target's average variance"
    return [
        f"Selection was checked on {units}. There it multiplied the {variance} by "
        f"{ratio:.2f} (standard error {ratio * found.error:.2f})."
    ]


def _what_might_help(record: SelectionRecord) -> str:
    spec = record.problem.spec
    if spec.terms.is_full_likelihood:
        return (
            "If the model is right, nothing beats the full likelihood, so report fit()."
        )
    ideas = []
    if record.settings.weighting == "binary":
        ideas.append("weighting='real'")
    is_of_one_kind = not (spec.terms.has_margins_and_pairs or spec.terms.is_sequential)
    if spec.family.has_pairs and is_of_one_kind and not record.is_for_factors:
        ideas.append(
            "terms='marginal+pairwise' with a correlation that fits, for a covariate "
            f"that varies {report_on(record).within}"
        )
    if len(record.target) > 1:
        kind = "loading" if record.is_for_factors else "coefficient"
        ideas.append(f"one {kind} as target=")
    if not ideas:
        return "Equal weights are about as good as any here, so report fit()."
    return f"What might: {'; '.join(ideas)}."


def _warnings(record: SelectionRecord, full: FitRecord, pvalue: float) -> list[str]:
    found = cautions(record)
    if pvalue < _HOMOGENEITY_LEVEL:
        advice = "See term_estimates(), and consider specific=."
        if record.is_for_factors:
            advice = "See goodness_of_fit()."
        found.append(
            f"The terms disagree about the target (homogeneity test, p = {pvalue:.2g}), so "
            f"dropping terms changes what is estimated. {advice}"
        )
    if not record.selection.keeps_all:
        found += _side_effects(record, full)
    return [f"Warning: {text}" for text in found + _on_the_search(record)]


def _on_the_search(record: SelectionRecord) -> list[str]:
    """Question only what the estimate rests on: the annealed chain, or else the others."""
    if record.settings.anneals:
        p = len(record.target)
        missed = record.selection.missed_gain(p)
        if not verdict.is_worthwhile(missed, 1):
            return []
        return [
            f"The search missed a composition with {-np.expm1(-missed):.0%} less variance. "
            "The estimate is valid, and more sweeps may make it more precise."
        ]
    diagnostics = selection_tables.diagnostics(record)
    if (
        diagnostics["share_above_limit"] > _MOST_ABOVE_LIMIT
        or diagnostics["rhat"] > _LARGEST_RHAT
    ):
        return [
            "The sampler has not settled, so the frequencies are rough. Raise sweeps or "
            "lower tau."
        ]
    return []


def _side_effects(record: SelectionRecord, full: FitRecord) -> list[str]:
    """What leaving equal weights may have done, besides gaining precision."""
    selection = record.selection
    names = record.problem.names
    roles = record.problem.parameters.roles
    outside = ~names.isin(record.target_names)
    found = []
    pvalue = record.selection.hausman_pvalue
    if pvalue < tuning.DOUBT_LEVEL and not selection.shifts_clearly(len(record.target)):
        found.append(
            "The selected terms may estimate something else than all terms do (Hausman "
            f"test, p = {pvalue:.2g}). Report both estimates."
        )
    on_data = selection.settings.criterion != "model"
    few = record.counts.independent < _FEW_FOR_DEPENDENCE
    if on_data and few and DEPENDENCE in roles[~outside]:
        found.append(
            "In a sample this small, selecting on the units' own scores for a "
            "dependence parameter can bias it. Compare the estimate with that from all "
            "terms."
        )
    worse = _ratios_and_shifts(record, full)[0] > tuning.CLEAR_LOSS
    worse &= outside & (roles == COEFFICIENT)
    if worse.any():
        found.append(
            f"Outside the target, {listing(names[worse])} is less precise than with all "
            "terms. Leave target= out to protect every coefficient."
        )
    # However they are correlated, two estimates' gap varies by less than this sum.
    moved = np.abs(record.params - full.params) > 2 * (record.errors + full.errors)
    moved &= outside & np.isin(roles, [SCALE, DEPENDENCE])
    if moved.any():
        comfort = " The coefficients do not rely on it."
        if record.is_for_factors:
            comfort = ""
        elif record.rests_on_model:
            comfort = (
                " The standard errors rely on it, so the correlation may be wrong."
            )
        found.append(
            f"The terms disagree about {listing(names[moved])}, so its value depends on "
            f"their weights.{comfort}"
        )
    return found


def _stability_note(stable: dict[Any, Any]) -> str:
    capped = ", capped at 1" if stable["capped"] else ""
    return (
        f"The stability threshold is {stable['threshold']:.3f} (alpha = {stable['alpha']:g}"
        f"{capped}). The bound of {stable['false_selection_bound']:.3g} expected false "
        "selections is a rough guide, not proved for Gibbs frequencies."
    )
