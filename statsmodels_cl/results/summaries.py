"""What the summaries say."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import check_count, listing
from .._fitting import on_boundary
from .._selecting import cautions
from ..families import Gaussian, Ordinal
from ..likelihood.parameters import COEFFICIENT, DEPENDENCE, PAIR, SCALE, SPECIFIC, USER
from .rendering import Report, Table

if TYPE_CHECKING:
    from .fit import CompositeLikelihoodResults
    from .selection import SelectionResults

_HOMOGENEITY_LEVEL = 0.05
_LARGEST_RHAT = 1.1
_FEW_UNITS = 30
_FEW_FOR_DEPENDENCE = 300


def number(value: float, decimals: int = 4) -> str:
    if np.isnan(value):
        return ""
    plain = value == 0 or 1e-3 <= abs(value) < 1e5
    return f"{value:.{decimals}f}" if plain else f"{value:.3e}"


def _short(value: float, decimals: int = 3) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.{decimals}f}" if abs(value) < 1e4 else f"{value:.1e}"


def _two_columns(title: str, left: list[Any], right: list[Any]) -> Table:
    blanks = [("", "")] * max(len(left), len(right))
    rows = [[*a, *b] for a, b, _ in zip(left + blanks, right + blanks, blanks)]
    return Table(title, [], rows)


def fit_summary(
    results: "CompositeLikelihoodResults",
    yname: str | None,
    xname: Sequence[str] | None,
    title: str,
    alpha: float,
    max_rows: int | None,
) -> Report:
    if max_rows is not None:
        check_count("max_rows", max_rows)
    names = list(results.params.index if xname is None else xname)
    if len(names) != len(results.params):
        raise ValueError(
            f"xname must have {len(results.params)} names, not {len(names)}."
        )
    coefficients, hidden = _coefficient_table(results, names, alpha, max_rows)
    notes = _fit_notes(results)
    if hidden:
        notes.append(
            f"{hidden:,} more parameters are not shown; summary_frame() and "
            "summary(max_rows=None) have them all."
        )
    return Report([_model_table(results, yname, title), coefficients], notes)


def _model_table(
    results: "CompositeLikelihoodResults", yname: str | None, title: str
) -> Table:
    spec, counts = results.model._spec, results._counts
    responses, family = spec.dataset.panel.responses, spec.family
    if yname is None:
        shown = (
            responses if len(responses) <= 5 else [responses[0], "...", responses[-1]]
        )
        yname = spec.dataset.outcome or ", ".join(shown)
    kinds = np.unique(spec.terms.kind)
    name = (
        type(family).__name__
        if isinstance(family, Gaussian | Ordinal)
        else repr(family)
    )
    left = [
        ("Dep. Variable:", yname),
        ("Family:", f"{name} ({family.link})" if isinstance(family, Ordinal) else name),
        ("Terms:", "+".join(kinds) if len(kinds) <= 2 else "mixed"),
        ("Terms used:", f"{np.count_nonzero(results.weights)} of {len(spec.terms)}"),
        ("Covariance Type:", results.cov_type),
        ("Sensitivity:", results._record.sensitivity),
        ("Converged:", "yes" if results.converged else "NO"),
    ]
    if getattr(results.model._likelihood, "structure", None) is not None:
        left.insert(2, ("Correlation:", str(family.correlation)))  # type: ignore[attr-defined]
    right = [
        ("No. Units:", str(counts.nobs)),
        ("No. Responses:", str(len(responses))),
    ]
    if not results._record.estimate.is_signed:
        right += [
            ("Composite Log-Lik.:", f"{results.llf:.2f}"),
            ("Effective Params:", f"{results.df_modelwc:.2f}"),
            ("Composite AIC:", f"{results.aic:.2f}"),
            ("Composite BIC:", f"{results.bic:.2f}"),
            ("Composite HQIC:", f"{results.hqic:.2f}"),
        ]
    if counts.independent != counts.nobs:
        right.insert(1, ("No. Clusters:", str(counts.independent)))
    return _two_columns(title, left, right)


def _coefficient_table(
    results: "CompositeLikelihoodResults",
    names: list[str],
    alpha: float,
    max_rows: int | None,
) -> tuple[Table, int]:
    parameters, frame = (
        results.model._likelihood.parameters,
        results.summary_frame(alpha),
    )
    roles = parameters.roles
    first = np.isin(roles, [COEFFICIENT, DEPENDENCE, USER]) | (
        np.array(parameters.names) == "scale"
    )
    rank = np.where(first, 0, np.where(np.isin(roles, [SPECIFIC, PAIR]), 1, 2))
    shown = np.sort(np.argsort(rank, kind="stable")[:max_rows])
    rows = []
    for j, (coef, error, z, p, low, high) in zip(shown, frame.to_numpy()[shown]):
        # Zero is not a value that a variance or a range can take.
        test = ["", ""] if parameters.lower[j] == 0 else [_short(z), _short(p)]
        rows.append(
            [
                str(names[j]),
                number(coef),
                number(error),
                *test,
                number(low),
                number(high),
            ]
        )
    letter = "t" if results.use_t else "z"
    header = [
        "",
        "coef",
        "std err",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    return Table("", header, rows), len(names) - len(shown)


def _fit_notes(results: "CompositeLikelihoodResults") -> list[str]:
    likelihood, record = results.model._likelihood, results._record
    notes = []
    if not results.converged:
        notes.append("Warning: the fit did not converge. Do not report these numbers.")
    held = on_boundary(likelihood, record.estimate)
    if held.size:
        notes.append(
            f"Warning: {listing(likelihood.parameters.named(held))} is on the boundary of "
            "its range. It has no standard error, and the others hold it fixed."
        )
    notes.append(results._describe_errors())
    if results.cov_type == "sandwich" and results._counts.independent < _FEW_UNITS:
        notes.append("With so few units it runs small; prefer cov_type='jackknife'.")
    if results.use_t:
        notes.append(
            f"Tests and intervals use t with {results.df_resid} degrees of freedom."
        )
    if np.isfinite(likelihood.parameters.lower).any():
        scale = "The scale is a variance. " * bool(
            likelihood.parameters.with_role(SCALE).size
            and isinstance(results.model._spec.family, Gaussian)
        )
        notes.append(
            f"{scale}Intervals of bounded parameters use a log or Fisher's z scale."
        )
    if record.estimate.is_signed:
        notes.append(
            "Some terms have negative weights, so there is no AIC or likelihood ratio."
        )
    if results._counts.dropped:
        notes.append(
            f"{results._counts.dropped:,} rows with missing values or no weight were left out."
        )
    return notes


def describe_errors(results: "CompositeLikelihoodResults") -> str:
    options = results._record.options
    blocks = "consecutive " * options.block
    return {
        "sandwich": "Standard errors are from the sandwich (Godambe) covariance",
        "jackknife": f"Standard errors are from the {'exact' if options.exact else 'one-step'} "
        f"delete-{options.delete} jackknife" + " of consecutive units" * options.block,
        "bootstrap": f"Standard errors are from {options.replicates} bootstrap samples"
        + f" of blocks of {options.delete} {blocks}units" * (options.delete > 1),
        "crossfit": "Standard errors are cross-fitted",
    }[options.cov_type]


def add_selection(
    report: Report, results: "SelectionResults", max_rows: int | None
) -> Report:
    stable = results.stable_set()
    order = np.lexsort((-stable["frequency"], ~stable["selected"]))
    shown = stable.iloc[
        np.sort(order[: None if max_rows is None else max(max_rows // 2, 1)])
    ]
    rows = [
        [
            str(name),
            f"{frequency:.3f}",
            _short(error),
            "yes" if is_stable else "no",
            "yes" if kept else "no",
        ]
        for name, frequency, error, is_stable, kept in shown.itertuples()
    ]
    tables = [
        _comparison_table(results),
        Table(
            "Stable set", ["term", "frequency", "MC error", "stable", "selected"], rows
        ),
        _diagnostics_table(results),
    ]
    notes = [
        *_selection_warnings(results),
        *report._notes,
        *_selection_notes(results, stable.attrs),
    ]
    if len(shown) < len(stable):
        notes.append(
            f"{len(stable) - len(shown):,} more terms are not shown; see stable_set()."
        )
    return Report([*report.tables, *tables], notes)


def _comparison_table(results: "SelectionResults") -> Table:
    full, rows = results.full, []
    for name in results.target:
        values = (
            results.params[name],
            results.bse[name],
            full.params[name],
            full.bse[name],
        )
        rows.append(
            [name, *map(number, values), _short((values[1] / values[3]) ** 2, 2)]
        )
    header = ["", "selected", "std err", "all terms", "std err", "var. ratio"]
    return Table("Selected against all terms", header, rows)


def _diagnostics_table(results: "SelectionResults") -> Table:
    settings, found = results._selection.sample.settings, results.diagnostics
    share = found["share_above_limit"]
    verdict = "in control" if found["in_control"] else "OUT OF CONTROL"
    left = [
        ("Method:", settings.method),
        (
            "Rule:",
            settings.rule + f" {settings.threshold:g}" * (settings.rule == "threshold"),
        ),
        ("Penalty:", str(settings.penalty or "none")),
        ("Tau:", f"{settings.tau:g}"),
        ("Chains:", str(settings.chains)),
        ("Sweeps (burn-in):", f"{settings.sweeps} ({settings.burn_in})"),
    ]
    right = [
        ("Criterion, selected:", _short(results.criterion)),
        ("Criterion, all terms:", _short(results._selection.value_of_all)),
        ("Control chart:", "too few sweeps" if np.isnan(share) else verdict),
        ("R-hat:", _short(found["rhat"])),
        ("Effective size:", _short(found["ess"], 0)),
        ("Homogeneity p-value:", _short(results.homogeneity_test().pvalue)),
    ]
    return _two_columns("Selection diagnostics", left, right)


def _selection_warnings(results: "SelectionResults") -> list[str]:
    found = cautions(results._selection, results._record.covariance.n_groups)
    pvalue, diagnostics = results.homogeneity_test().pvalue, results.diagnostics
    roles = results.model._likelihood.parameters.roles[results._record.target]
    few = results._counts.independent < _FEW_FOR_DEPENDENCE
    if few and DEPENDENCE in roles and (results._selection.weights != 1).any():
        found.append(
            "In a sample this small, selecting for a dependence parameter can bias it. "
            "Compare the estimate with that from all terms."
        )
    if pvalue < _HOMOGENEITY_LEVEL:
        found.append(
            f"The terms disagree about the target (homogeneity test, p = {pvalue:.2g}), so "
            "dropping terms changes what is estimated. See term_estimates(), and "
            "consider specific=."
        )
    if diagnostics["share_above_limit"] > 0.1 or diagnostics["rhat"] > _LARGEST_RHAT:
        found.append(
            "The sampler has not settled, so the frequencies are rough. Raise sweeps or "
            "lower tau."
        )
    return [f"Warning: {text}" for text in found]


def _selection_notes(results: "SelectionResults", stable: dict[Any, Any]) -> list[str]:
    notes, check = [], results._selection.check
    if check is not None and not check.passed:
        notes.append(
            "Selection did not help: it showed no clear gain that held up on held-out "
            "units, so all terms are kept."
        )
    elif check is not None:
        notes.append(
            f"Selection was checked on held-out units, where it multiplied the variance by "
            f"{np.exp(-check.gain):.2f} (standard error {np.exp(-check.gain) * check.error:.2f})."
        )
    capped = ", capped at 1" * stable["capped"]
    notes.append(
        f"The stability threshold is {stable['threshold']:.3f} (alpha = {stable['alpha']:g}"
        f"{capped}). The bound of {stable['false_selection_bound']:.3g} expected false "
        "selections is a rough guide, not proved for Gibbs frequencies."
    )
    return notes
