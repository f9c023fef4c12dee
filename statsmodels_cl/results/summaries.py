"""What the summaries say."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import as_list, check_count, listing
from .._fitting import describe_lone_parameters, on_boundary
from ..families import Gaussian, Ordinal
from ..likelihood.parameters import (
    COEFFICIENT,
    DEPENDENCE,
    PAIR,
    SCALE,
    SPECIFIC,
    THRESHOLD,
    USER,
)
from .rendering import Report, Table

if TYPE_CHECKING:
    from .fit import CompositeLikelihoodResults

_FEW_UNITS = 30
FEW_ROWS = 10  # these fit on the screen with the rest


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


def fit_summary(
    results: "CompositeLikelihoodResults",
    yname: str | None,
    xname: Sequence[str] | None,
    title: str,
    alpha: float,
    max_rows: int | None,
    details: bool = True,
) -> Report:
    if max_rows is not None:
        check_count("max_rows", max_rows)
    names = as_list("xname", results.params.index if xname is None else xname)
    if len(names) != len(results.params):
        raise ValueError(
            f"xname must have {len(results.params)} names, not {len(names)}."
        )
    coefficients, hidden = _coefficient_table(results, names, alpha, max_rows, details)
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
    right += results._header_rows()
    if counts.independent != counts.nobs:
        right.insert(1, ("No. Clusters:", str(counts.independent)))
    return two_columns(title, left, right)


def _coefficient_table(
    results: "CompositeLikelihoodResults",
    names: list[str],
    alpha: float,
    max_rows: int | None,
    details: bool,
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
    wanted = np.argsort(rank, kind="stable")
    if not details:
        many_pairs = np.sum(roles == PAIR) > FEW_ROWS
        left_out = [THRESHOLD, PAIR] if many_pairs else [THRESHOLD]
        wanted = wanted[~np.isin(roles[wanted], left_out)]
    shown = np.sort(wanted[:max_rows])
    rows = []
    for j, (coef, error, z, p, low, high) in zip(shown, frame.to_numpy()[shown]):
        # Zero is not a value that a variance or a range can take.
        test = ["", ""] if parameters.lower[j] == 0 else [short(z), short(p)]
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
    return Table("", header, rows), len(wanted) - len(shown)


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
    if record.lone.size:
        notes.append(f"Warning: {describe_lone_parameters(likelihood, record)}")
    if likelihood.panel.binary_labels:
        ones = dict.fromkeys(one for _, one in likelihood.panel.binary_labels)
        notes.append(f"A response counts as 1 if it is {listing(ones)}, and else as 0.")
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
