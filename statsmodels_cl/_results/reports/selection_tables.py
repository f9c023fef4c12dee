"""The tables that report on a selection."""

from typing import Any

import numpy as np
import pandas as pd

from ..._checks import warn
from ..._estimation.fit import scale_candidates
from ..._parallel import Runner
from ..._selection import diagnostics as checks
from ..._selection.settings import PENALTIES
from ..._typing import Array
from ..._workflow.selection.selecting import SelectionRecord, run
from ...exceptions import SelectionWarning
from ..hypotheses.comparisons import with_errors

_ROUNDING = 1e-12  # a frequency may equal the threshold


def _by_term(chosen: SelectionRecord, of_candidates: Array) -> pd.Series:
    values = scale_candidates(of_candidates, chosen.is_candidate.astype(float))
    return pd.Series(values, chosen.fit.problem.term_names)


def frequencies(chosen: SelectionRecord) -> pd.Series:
    return _by_term(chosen, chosen.selection.sample.frequencies).rename("frequency")


def trace(chosen: SelectionRecord) -> pd.DataFrame:
    sample = chosen.selection.sample
    chain, sweep = np.indices(sample.values.shape).reshape(2, -1)
    compositions = np.zeros((len(sweep), len(chosen.is_candidate)), bool)
    compositions[:, chosen.is_candidate] = sample.compositions.reshape(len(sweep), -1)
    return pd.DataFrame(
        {
            "chain": chain,
            "sweep": sweep,
            "burn_in": sweep < sample.settings.burn_in,
            "criterion": sample.values.ravel(),
            "penalized": sample.penalized.ravel(),
            "n_terms": sample.sizes.ravel(),
            "composition": list(compositions),
        }
    )


def diagnostics(chosen: SelectionRecord) -> pd.Series:
    found: dict[str, Any] = checks.diagnose(chosen.selection.sample)
    verdict = chosen.selection.verdict
    if verdict is not None:
        found["held_out_gain"] = verdict.gain
        found["held_out_error"] = verdict.error
        found["helped"] = verdict.passed
    return pd.Series(found, dtype=object)


def stable_set(chosen: SelectionRecord) -> pd.DataFrame:
    sample = chosen.selection.sample
    table = frequencies(chosen).to_frame()
    table["mc_error"] = _by_term(chosen, checks.frequency_errors(sample))
    table["stable"] = table["frequency"] >= sample.stable_threshold - _ROUNDING
    table["selected"] = chosen.fit.estimate.weights != 0
    table.attrs = {
        "threshold": sample.stable_threshold,
        "capped": sample.uncapped_threshold > 1,
        "alpha": sample.settings.alpha,
        "false_selection_bound": sample.false_selection_bound,
    }
    return table


def compare_penalties(chosen: SelectionRecord, runner: Runner) -> pd.DataFrame:
    selector = chosen.selector()
    options = chosen.options(runner)
    runs = {}
    for penalty in (None, *PENALTIES):
        settings = chosen.settings.with_penalty(penalty)
        runs[penalty or "none"] = run(chosen.fit.problem, selector, settings, options)
    failed = [name for name, other in runs.items() if other.selection.fell_back]
    if failed:
        warn(
            f"With the penalty {', '.join(failed)} the rule kept no usable term, so "
            "the best composition visited is shown.",
            SelectionWarning,
        )
    target = chosen.fit.target
    fits = [other.fit for other in runs.values()]
    estimates = np.array([fit.estimate.params[target] for fit in fits])
    variances = np.array([fit.covariance.variances[target] for fit in fits])
    columns = {
        "n_terms": [np.count_nonzero(fit.estimate.weights) for fit in fits],
        "criterion": [other.selection.value for other in runs.values()],
        **with_errors(chosen.fit.target_names, estimates, np.sqrt(variances)),
    }
    return pd.DataFrame(columns, pd.Index(runs, name="penalty"))
