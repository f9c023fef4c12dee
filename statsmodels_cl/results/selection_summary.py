"""What the summary of a selection adds to that of a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import listing
from .._selecting import cautions
from ..families import Gaussian, Ordinal
from ..likelihood.parameters import COEFFICIENT, DEPENDENCE, SCALE
from ..selection import tuning, verdict
from ..terms import MARGINAL
from .rendering import Report, Table
from .summaries import FEW_ROWS, number, short, two_columns

if TYPE_CHECKING:
    from .selection import SelectionResults

_HOMOGENEITY_LEVEL = 0.05
_LARGEST_RHAT = 1.1
_FEW_FOR_DEPENDENCE = 300


def outcome(results: "SelectionResults") -> str:
    """The verdict in a few words."""
    found = results._selection.verdict
    if found is None:
        return "not checked"
    return {
        None: "accepted",
        verdict.NO_GAIN: "did not help",
        verdict.LOSS: "did not help",
        verdict.SHIFT: "shifts the estimate",
        verdict.UNFITTED: "cannot be fitted",
    }[found.refusal]


def add_selection(
    report: Report, results: "SelectionResults", max_rows: int | None, details: bool
) -> Report:
    stable = results.stable_set()
    tables = [*report.tables, _comparison_table(results)]
    notes = [*_verdict(results), *_warnings(results), *report._notes]
    if details or len(stable) <= FEW_ROWS:
        tables.append(_stable_table(results, stable, max_rows))
        hidden = len(stable) - (len(tables[-1]) - 1)
        if hidden:
            notes.append(f"{hidden:,} more terms are not shown; see stable_set().")
    elif not np.isin(results._selection.weights, (0, 1)).all():
        notes.append("The terms have unequal weights; see weights.")
    elif not results._selection.keeps_all:
        notes.append(f"The terms kept are {listing(results.selected, FEW_ROWS)}.")
    if details:
        tables.append(_diagnostics_table(results))
        notes.append(_stability_note(stable.attrs))
    else:
        notes.append(
            "Stable set, diagnostics and all other parameters: summary(details=True)."
        )
    return Report(tables, notes)


def _comparison_table(results: "SelectionResults") -> Table:
    full, rows = results.full, []
    for name in results.target:
        error, full_error = results.bse[name], full.bse[name]
        values = results.params[name], error, full.params[name], full_error
        rows.append([name, *map(number, values), short((error / full_error) ** 2, 2)])
    header = ["", "selected", "std err", "all terms", "std err", "var. ratio"]
    return Table("Selected against all terms", header, rows)


def _stable_table(
    results: "SelectionResults", stable: Any, max_rows: int | None
) -> Table:
    order = np.lexsort((-stable["frequency"], ~stable["selected"]))
    shown = np.sort(order[: None if max_rows is None else max(max_rows // 2, 1)])
    is_real = results._selection.sample.settings.weighting == "real"
    weights, rows = results.weights, []
    for name, frequency, error, is_stable, kept in stable.iloc[shown].itertuples():
        use = short(weights[name]) if is_real else _yes_or_no(kept)
        rows.append(
            [str(name), short(frequency), short(error), _yes_or_no(is_stable), use]
        )
    last = "weight" if is_real else "selected"
    return Table("Stable set", ["term", "frequency", "MC error", "stable", last], rows)


def _yes_or_no(answer: bool) -> str:
    return "yes" if answer else "no"


def _diagnostics_table(results: "SelectionResults") -> Table:
    settings, found = results._selection.sample.settings, results.diagnostics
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
        ("Criterion, selected:", short(results.criterion)),
        ("Criterion, all terms:", short(results._selection.value_of_all)),
        ("Control chart:", control),
        ("R-hat:", short(found["rhat"])),
        ("Effective size:", short(found["ess"], 0)),
        ("Homogeneity p-value:", short(results.homogeneity_test().pvalue)),
        ("Hausman p-value:", short(results._selection.hausman_pvalue)),
    ]
    return two_columns("Selection diagnostics", left, right)


def _verdict(results: "SelectionResults") -> list[str]:
    found = results._selection.verdict
    if found is None:
        return []
    if found.refusal == verdict.SHIFT:
        return [
            "The proposed terms estimate something else than all terms do (Hausman "
            f"test, p = {results._selection.hausman_pvalue:.2g}), so all terms are kept. "
            "The model for the mean is probably wrong: see resid and term_estimates()."
        ]
    if found.refusal is not None:
        reason = {
            verdict.NO_GAIN: "it showed no clear gain that held up",
            verdict.LOSS: "it made a parameter of the target clearly less precise",
            verdict.UNFITTED: "the proposed terms cannot be fitted on their own",
        }[found.refusal]
        return [
            f"Selection did not help: {reason}, so all terms are kept. "
            f"{_what_might_help(results)}"
        ]
    units = "held-out units"
    if results._selection.sample.settings.criterion == "model":
        units = "the real units, after choosing on simulated ones"
    ratio = np.exp(-found.gain)
    return [
        f"Selection was checked on {units}. There it multiplied the variance by "
        f"{ratio:.2f} (standard error {ratio * found.error:.2f})."
    ]


def _what_might_help(results: "SelectionResults") -> str:
    spec, settings = results.model._spec, results._selection.sample.settings
    family, ideas = spec.family, []
    has_pairs = isinstance(family, Gaussian) or (
        isinstance(family, Ordinal) and family.link == "probit"
    )
    if settings.weighting == "binary":
        ideas.append("weighting='real'")
    has_margins = spec.terms.kind == MARGINAL
    if has_pairs and (has_margins.all() or not has_margins.any()):
        ideas.append(
            "terms='marginal+pairwise' with a correlation that fits, for a covariate "
            "that varies within units"
        )
    if len(results.target) > 1:
        ideas.append("one coefficient as target=")
    if not ideas:
        return "Equal weights are about as good as any here, so report fit()."
    return f"What might: {'; '.join(ideas)}."


def _warnings(results: "SelectionResults") -> list[str]:
    selection, record = results._selection, results._record
    parameters = results.model._likelihood.parameters
    found = cautions(selection, parameters, record)
    pvalue, diagnostics = results.homogeneity_test().pvalue, results.diagnostics
    if pvalue < _HOMOGENEITY_LEVEL:
        found.append(
            f"The terms disagree about the target (homogeneity test, p = {pvalue:.2g}), so "
            "dropping terms changes what is estimated. See term_estimates(), and "
            "consider specific=."
        )
    if not selection.keeps_all:
        found += _side_effects(results)
    if diagnostics["share_above_limit"] > 0.1 or diagnostics["rhat"] > _LARGEST_RHAT:
        found.append(
            "The sampler has not settled, so the frequencies are rough. Raise sweeps or "
            "lower tau."
        )
    return [f"Warning: {text}" for text in found]


def _side_effects(results: "SelectionResults") -> list[str]:
    """What leaving equal weights may have done, besides gaining precision."""
    selection, target, full = results._selection, results._record.target, results.full
    roles, found = results.model._likelihood.parameters.roles, []
    pvalue = results._selection.hausman_pvalue
    if pvalue < tuning.SUSPECT_SHIFT and not selection.shifts_clearly(len(target)):
        found.append(
            "The selected terms may estimate something else than all terms do (Hausman "
            f"test, p = {pvalue:.2g}). Report both estimates."
        )
    on_data = selection.sample.settings.criterion != "model"
    few = results._counts.independent < _FEW_FOR_DEPENDENCE
    if on_data and few and DEPENDENCE in roles[target]:
        found.append(
            "In a sample this small, selecting on the units' own scores for a "
            "dependence parameter can bias it. Compare the estimate with that from all "
            "terms."
        )
    names = results.params.index
    outside = ~names.isin(results.target)
    worse = (results.bse / full.bse) ** 2 > tuning.CLEAR_LOSS
    worse &= outside & (roles == COEFFICIENT)
    if worse.any():
        found.append(
            f"Outside the target, {listing(names[worse])} is less precise than with all "
            "terms. Leave target= out to protect every coefficient."
        )
    # However they are correlated, two estimates' gap varies by less than this sum.
    moved = (results.params - full.params).abs() > 2 * (results.bse + full.bse)
    moved &= outside & np.isin(roles, [SCALE, DEPENDENCE])
    if moved.any():
        found.append(
            f"The terms disagree about {listing(names[moved])}, so its value depends on "
            "their weights. The coefficients do not rely on it."
        )
    return found


def _stability_note(stable: dict[Any, Any]) -> str:
    capped = ", capped at 1" if stable["capped"] else ""
    return (
        f"The stability threshold is {stable['threshold']:.3f} (alpha = {stable['alpha']:g}"
        f"{capped}). The bound of {stable['false_selection_bound']:.3g} expected false "
        "selections is a rough guide, not proved for Gibbs frequencies."
    )
