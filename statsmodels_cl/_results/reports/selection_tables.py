"""The tables that report on a selection."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import warn
from ..._estimation.fit import scale_candidates
from ..._parallel import Runner
from ..._selection.record import SelectionRecord
from ..._selection.sampler import diagnostics as checks
from ..._selection.sampler.settings import PENALTIES
from ..._selection.selecting import candidates_behind, choose
from ..._typing import Array
from ...exceptions import SelectionWarning
from ..hypotheses.comparisons import with_errors

_ROUNDING = 1e-12  # a frequency may equal the threshold


def _by_term(record: SelectionRecord, of_candidates: Array) -> pd.Series:
    values = scale_candidates(of_candidates, record.is_candidate.astype(float))
    return pd.Series(values, record.problem.term_names)


def frequencies(record: SelectionRecord) -> pd.Series:
    return _by_term(record, record.selection.trace.frequencies).rename("frequency")


def trace(record: SelectionRecord) -> pd.DataFrame:
    chains = record.selection.trace
    chain, sweep = np.indices(chains.values.shape).reshape(2, -1)
    compositions = np.zeros((len(sweep), len(record.is_candidate)), bool)
    compositions[:, record.is_candidate] = chains.compositions.reshape(len(sweep), -1)
    return pd.DataFrame(
        {
            "chain": chain,
            "sweep": sweep,
            "burn_in": sweep < chains.settings.burn_in,
            "criterion": chains.values.ravel(),
            "penalized": chains.penalized.ravel(),
            "n_terms": chains.sizes.ravel(),
            "composition": list(compositions),
        }
    )


def diagnostics(record: SelectionRecord) -> pd.Series:
    found: dict[str, Any] = checks.diagnose(record.selection.trace)
    verdict = record.selection.verdict
    if verdict is not None:
        found["held_out_gain"] = verdict.gain
        found["held_out_error"] = verdict.error
        found["helped"] = verdict.passed
    return pd.Series(found, dtype=object)


def stable_set(record: SelectionRecord) -> pd.DataFrame:
    chains = record.selection.trace
    table = frequencies(record).to_frame()
    table["mc_error"] = _by_term(record, checks.frequency_errors(chains))
    table["stable"] = table["frequency"] >= chains.stable_threshold - _ROUNDING
    table["selected"] = record.estimate.weights != 0
    table.attrs = {
        "threshold": chains.stable_threshold,
        "capped": chains.uncapped_threshold > 1,
        "alpha": chains.settings.alpha,
        "false_selection_bound": chains.false_selection_bound,
    }
    return table


def compare_penalties(record: SelectionRecord, runner: Runner) -> pd.DataFrame:
    candidates = candidates_behind(record)
    runs = {}
    for penalty in (None, *PENALTIES):
        settings = replace(record.settings, penalty=penalty)
        runs[penalty or "none"] = choose(
            record.problem, candidates, settings, record.options, runner
        )
    failed = [name for name, other in runs.items() if other.selection.fell_back]
    if failed:
        warn(
            f"With the penalty {', '.join(failed)} the rule kept no usable term, so "
            "the best composition visited is shown.",
            SelectionWarning,
        )
    target = record.target
    fits = runs.values()
    estimates = np.array([fit.estimate.params[target] for fit in fits])
    variances = np.array([fit.covariance.variances[target] for fit in fits])
    columns = {
        "n_terms": [np.count_nonzero(fit.estimate.weights) for fit in fits],
        "criterion": [fit.selection.value for fit in fits],
        **with_errors(record.target_names, estimates, np.sqrt(variances)),
    }
    return pd.DataFrame(columns, pd.Index(runs, name="penalty"))
