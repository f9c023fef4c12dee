"""What the summary of a fit says."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import as_list, check_count, check_option, listing
from ..._covariance.mixed_model import MixedFreedom
from ..._covariance.model import IGNORED_DEPENDENCE, ignores_dependence
from ..._data.panel import Panel
from ..._fitting.assumptions.checking import failed_checks
from ..._fitting.fitting import (
    describe_lone_parameters,
    describe_singular_fit,
    faults,
    on_boundary,
)
from ..._fitting.record import FitRecord
from ..._likelihood.factors.likelihood import FactorLikelihood
from ..._parameters.base import (
    COEFFICIENT,
    DEPENDENCE,
    INFLATION,
    NOMINAL,
    PAIR,
    SPECIFIC,
    THRESHOLD,
    USER,
)
from ..._specification.problem import Problem
from ..._typing import Array
from .layouts import report_on
from .ratios import on_ratios, with_ratios
from .rendering import Report, Table, df_range

FEW_ROWS = 10  # these fit on the screen with the rest
_MOST_RESPONSES_NAMED = 5


def number(value: float, decimals: int = 4) -> str:
    if np.isnan(value):
        return ""
    plain = value == 0 or 1e-3 <= abs(value) < 1e5
    return f"{value:.{decimals}f}" if plain else f"{value:.3e}"


def short(value: float, decimals: int = 3) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.{decimals}f}" if abs(value) < 1e4 else f"{value:.1e}"


def two_columns(title: str, left: list[Any], right: list[Any]) -> Table:
    blanks = [("", "")] * max(len(left), len(right))
    rows = [[*a, *b] for a, b, _ in zip(left + blanks, right + blanks, blanks)]
    return Table(title, [], rows)


@dataclass(frozen=True)
class SummaryOptions:
    """The arguments of ``summary``."""

    yname: str | None
    xname: Sequence[str] | None
    title: str
    alpha: float
    max_rows: int | None
    details: bool = True
    exp: bool = False

    def __post_init__(self) -> None:
        check_option("exp", self.exp, (True, False))
        if self.max_rows is not None:
            check_count("max_rows", self.max_rows)


def fit_summary(
    record: FitRecord,
    frame: pd.DataFrame,
    options: SummaryOptions,
    on_errors: str,
    more_rows: Sequence[tuple[str, str]] = (),
) -> Report:
    """`frame` is the whole coefficient table, and `on_errors` says where they are from."""
    names = as_list("xname", frame.index if options.xname is None else options.xname)
    if len(names) != len(frame):
        raise ValueError(f"xname must have {len(frame)} names, not {len(names)}.")
    wanted = _by_interest(record.problem, options.details)
    shown = np.sort(wanted[: options.max_rows])
    notes = _notes(record, on_errors)
    if options.exp:
        frame = with_ratios(record.problem, frame)
        notes.append(on_ratios(record.problem))
    if len(shown) < len(wanted):
        if record.problem.likelihood.unrestricted.factor_parameters.size:
            # The first few items' thresholds would only bury the loadings.
            shown = shown[record.problem.parameters.roles[shown] != THRESHOLD]
        notes.append(
            f"{len(wanted) - len(shown):,} more parameters are not shown; summary_frame() and "
            "summary(max_rows=None) have them all."
        )
    model = two_columns(
        options.title,
        _model_rows(record, options.yname),
        [*_fit_rows(record), *more_rows],
    )
    coefficients = _coefficient_table(record, frame, names, shown, options)
    return Report([model, coefficients], notes)


def _model_rows(record: FitRecord, yname: str | None) -> list[tuple[str, str]]:
    problem = record.problem
    spec = problem.spec
    if yname is None:
        responses = problem.panel.responses
        if len(responses) > _MOST_RESPONSES_NAMED:
            responses = [responses[0], "...", responses[-1]]
        yname = problem.dataset.outcome or ", ".join(responses)
    sensitivity = record.options.sensitivity
    is_simulated = record.covariance.simulation is not None
    is_expected = (record.rests_on_model or is_simulated) and sensitivity == "hessian"
    is_expected &= not isinstance(record.freedom, MixedFreedom)
    return [
        ("Dep. Variable:", yname),
        *spec.family.summary_rows(problem.likelihood),
        ("Terms:", spec.terms.description),
        (
            "Terms used:",
            f"{np.count_nonzero(record.estimate.weights)} of {len(spec.terms)}",
        ),
        ("Covariance Type:", _covariance_name(record)),
        ("Sensitivity:", "expected" if is_expected else sensitivity),
        ("Converged:", "yes" if record.estimate.converged else "NO"),
    ]


def _fit_rows(record: FitRecord) -> list[tuple[str, str]]:
    rows = report_on(record).size_rows()
    if record.srmr is not None:
        rows.append(("SRMR:", short(record.srmr, 4) or "none"))
    if record.estimate.is_signed:
        return rows
    kind = "REML" if record.estimate.is_reml else "Composite"
    rows.append((f"{kind} Log-Lik.:", f"{record.estimate.llf:.2f}"))
    rows.append(("Effective Params:", f"{record.effective_params:.2f}"))
    for name in "aic", "bic", "hqic":
        rows.append(
            (f"{kind} {name.upper()}:", f"{record.information_criterion(name):.2f}")
        )
    return rows


def _by_interest(problem: Problem, details: bool) -> Array:
    """The parameters to show, those that an abridged table should keep first."""
    parameters = problem.parameters
    roles = parameters.roles
    is_shared = np.isin(roles, [COEFFICIENT, INFLATION, DEPENDENCE, USER])
    is_shared |= np.array(parameters.names) == "scale"
    is_shared |= roles == problem.likelihood.unrestricted.target_role
    rank = np.select([is_shared, np.isin(roles, [SPECIFIC, NOMINAL, PAIR])], [0, 1], 2)
    wanted = np.argsort(rank, kind="stable")
    if details:
        return wanted
    many_pairs = np.sum(roles == PAIR) > FEW_ROWS
    left_out = [THRESHOLD, PAIR] if many_pairs else [THRESHOLD]
    return wanted[~np.isin(roles[wanted], left_out)]


def _coefficient_table(
    record: FitRecord,
    frame: pd.DataFrame,
    names: list[str],
    shown: Array,
    options: SummaryOptions,
) -> Table:
    rows = []
    for j, (coef, error, z, p, low, high) in zip(shown, frame.to_numpy()[shown]):
        # Zero is not a value that a variance or a range can take.
        test = (
            ["", ""]
            if record.problem.parameters.lower[j] == 0
            else [short(z), short(p)]
        )
        limits = [number(low), number(high)]
        rows.append([str(names[j]), number(coef), number(error), *test, *limits])
    name = "exp(coef)" if options.exp else "coef"
    return Table("", ["", name, *inference_header(record.use_t, options.alpha)], rows)


def inference_header(uses_t: bool, alpha: float) -> list[str]:
    letter = "t" if uses_t else "z"
    return [
        "std err",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]


def _notes(record: FitRecord, on_errors: str) -> list[str]:
    problem = record.problem
    notes = [f"Warning: {text}" for text in warnings_of_fit(record)]
    if problem.panel.binary_labels:
        notes.append(_on_binary_labels(problem.panel))
    if restrictions := problem.spec.restrictions:
        shown = "; ".join(map(str, restrictions[:FEW_ROWS]))
        more = (
            f"; and {len(restrictions) - FEW_ROWS} more"
            if restrictions[FEW_ROWS:]
            else ""
        )
        notes.append(f"Constraints: {shown}{more}.")
    report = report_on(record)
    if problem.spec.terms.is_sequential:
        notes += report.on_sequential_terms()
    if problem.panel.sample_weights is not None and problem.panel.dropout is None:
        notes.append(
            "The sampling weights are scaled to a mean of one, and taken as known."
        )
    if record.estimate.is_reml:
        notes.append(
            "The fit is by REML. Compare its log-likelihood and AIC only with those of "
            "another REML fit with the same mean."
        )
    notes.append(on_errors)
    notes += report.on_variability()
    notes += problem.dataset.remarks
    if record.use_t:
        notes.append(_on_degrees_of_freedom(record))
    remarks = problem.spec.family.summary_remarks(problem.likelihood.unrestricted)
    if np.isfinite(problem.parameters.lower).any():
        remarks.append("Intervals of bounded parameters use a log or Fisher's z scale.")
    if remarks:
        notes.append(" ".join(remarks))
    if record.srmr is not None:
        on_srmr = (
            "The SRMR is missing, as the unstructured model cannot be fitted."
            if np.isnan(record.srmr)
            else "The SRMR compares the correlations with the unstructured model's, and "
            "goodness_of_fit() tests the difference."
        )
        notes.append(f"{_on_loadings(problem)} {on_srmr}")
    if record.estimate.is_signed:
        notes.append(
            "Some terms have negative weights, so there is no AIC or likelihood ratio."
        )
    if record.counts.dropped:
        notes.append(
            f"{record.counts.dropped:,} rows with missing values or {report.unused} were "
            "left out."
        )
    return notes


def _on_loadings(problem: Problem) -> str:
    whole = problem.likelihood.unrestricted
    if not isinstance(whole, FactorLikelihood):
        return "Loadings are standardised."
    cells = whole.cells
    others = "Loadings are not standardised; standardized() has those that are."
    if not cells.has_groups:
        return f"Given its covariates, each factor has variance 1. {others}"
    counts = (
        f"{label} ({part.panel.nobs:,} units)" if problem.has_data else label
        for label, part in zip(cells.labels, whole.parts)
    )
    residuals = ", and ordinal items residual variance 1" * bool(cells.is_ordinal.any())
    return (
        f"The groups are {', '.join(counts)}. In the first, the factors have mean 0 and "
        f"variance 1{residuals}. A parameter without a group's name is shared. {others}"
    )


def _on_degrees_of_freedom(record: FitRecord) -> str:
    df = record.df_params[record.is_estimated]
    text = df_range(df if df.size else record.df_params)
    each = "; df_params has each parameter's" if " to " in text else ""
    return f"Tests and intervals use t with {text}{whose_df(record)}{each}."


def whose_df(record: FitRecord) -> str:
    """Name the method of the degrees of freedom, where a report must."""
    if record.counts.strata:
        return " (the design's)"
    freedom = record.freedom
    if not isinstance(freedom, MixedFreedom):
        return ""
    return " (Kenward-Roger)" if freedom.is_kenward_roger else " (Satterthwaite)"


def _covariance_name(record: FitRecord) -> str:
    """Cross-fitting is the jackknife wherever no unit had to be held out."""
    estimator = record.estimator
    if estimator.ignored_selection(record.covariance):
        return estimator.for_all_terms().name
    return estimator.name


def _on_binary_labels(panel: Panel) -> str:
    labels = zip(panel.responses, panel.binary_labels or [])
    ones = {name: own[1] for name, own in labels if own}
    first = next(iter(ones.values()))
    if list(ones.values()) == [first] * panel.n_responses:
        return f"A response counts as 1 if it is {listing([first])}, and else as 0."
    each = (f"{name} = {listing([one])}" for name, one in ones.items())
    return f"These count as 1, and the other labels as 0: {', '.join(each)}."


def warnings_of_fit(record: FitRecord) -> list[str]:
    likelihood = record.problem.likelihood
    found = []
    if not record.estimate.converged:
        found.append("the fit did not converge. Do not report these numbers.")
    held = on_boundary(likelihood, record.estimate)
    if held.size and likelihood.panel.effects is not None:
        found.append(describe_singular_fit(likelihood, record.estimate))
    elif held.size:
        found.append(
            f"{listing(likelihood.parameters.named(held))} is on the boundary of "
            "its range. It has no standard error, and the others hold it fixed."
        )
    if record.estimator.is_from_model and ignores_dependence(
        likelihood.panel, likelihood.terms
    ):
        found.append(IGNORED_DEPENDENCE)
    if record.lone.size:
        found.append(describe_lone_parameters(record))
    return found + faults(likelihood, record.estimate) + failed_checks(record)
