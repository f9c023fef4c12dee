"""What each plot shows. `graphics` draws it."""

from __future__ import annotations

from collections.abc import Mapping
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._checks import check_option, listing
from ..._data.panel import INTERCEPTS
from ..._data.runs import evenly_spaced
from ..._fitting.record import FitRecord
from ..._selection.record import SelectionRecord
from ..._selection.sampler.rules import progressive_solution
from ..._selection.selecting import candidates_behind
from ..._terms.base import PAIR_CONDITIONAL, PAIRWISE, read_weights
from ..._typing import Array
from ..hypotheses import comparisons, intervals
from . import graphics, selection_tables
from .layouts import report_on

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 200
_MOST_COMPOSITIONS = 2000


def terms(record: FitRecord, target: Any, alpha: float, ax: Axes | None) -> Figure:
    every = comparisons.term_estimates(record, target)
    names = list(every.columns[::2])
    name = next((own for own in names if own not in INTERCEPTS), names[0])
    error = f"se({name})"
    is_drawn = every[name].notna().to_numpy()
    if not is_drawn.any():
        raise ValueError(f"No term alone estimates {name!r}; name another target.")
    table = every[is_drawn]
    margin = intervals.critical_value(alpha, np.inf) * table[error]
    estimate = record.by_parameter(record.params)[name]
    joint = estimate, *intervals.conf_int(record, alpha).loc[name]
    kept = pd.Series(record.estimate.weights[is_drawn] != 0)
    return graphics.forest(table[name], margin, kept, joint, ax)


def trace(record: SelectionRecord, ax: Axes | None) -> Figure:
    limit = selection_tables.diagnostics(record)["control_limit"]
    return graphics.trace(
        record.selection.trace.penalized, record.settings.burn_in, limit, ax
    )


def frequencies(record: SelectionRecord, ax: Axes | None) -> Figure:
    table = selection_tables.stable_set(record)
    by_rule = record.settings.rule == "threshold"
    threshold = record.settings.threshold if by_rule else table.attrs["threshold"]
    return graphics.frequencies(table["frequency"], table["selected"], threshold, ax)


def pair_frequencies(record: SelectionRecord, ax: Axes | None) -> Figure:
    terms = record.problem.spec.terms
    pairs = terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)
    if not pairs.size:
        raise ValueError("The model has no pair terms; use plot_frequencies().")
    table = report_on(record).pair_table(selection_tables.frequencies(record), pairs)
    return graphics.frequency_map(table, ax)


def _solutions_so_far(record: SelectionRecord) -> tuple[Array, Array]:
    sweeps = evenly_spaced(record.settings.sweeps, _MOST_POINTS)
    return sweeps, progressive_solution(record.selection.trace, sweeps)


def progress(record: SelectionRecord, ax: Axes | None) -> Figure:
    settings = record.settings
    sweeps, solutions = _solutions_so_far(record)
    criterion = candidates_behind(record).criterion(settings)
    values = [
        criterion(weights) + settings.cost * weights.sum() for weights in solutions
    ]
    return graphics.by_sweep(
        sweeps, np.array(values), "Progressive solution", "criterion", ax
    )


def distance(record: SelectionRecord, reference: Any, ax: Axes | None) -> Figure:
    names = record.problem.spec.terms.names
    is_mapping = isinstance(reference, Mapping | pd.Series)
    if not is_mapping and all(isinstance(entry, str) for entry in reference):
        reference = dict.fromkeys(names, 0) | dict.fromkeys(reference, 1)
    kept = read_weights(reference, names, signed=True) != 0
    sweeps, solutions = _solutions_so_far(record)
    hamming = np.abs(solutions - kept[record.is_candidate]).sum(axis=1)
    hamming += kept[~record.is_candidate].sum()
    return graphics.by_sweep(
        sweeps, hamming, "Distance from the reference", "Hamming distance", ax
    )


def estimates(record: SelectionRecord, target: str | None, ax: Axes | None) -> Figure:
    """Draw the one-step estimates under the compositions sampled after the burn-in."""
    names = record.target_names
    name = names[0] if target is None else target
    if name not in names:
        raise ValueError(f"target must be one of {listing(names)}, not {name!r}.")
    chains = record.selection.trace
    settled = np.s_[:, chains.settings.burn_in :]
    compositions = chains.compositions[settled][np.isfinite(chains.values[settled])]
    compositions = compositions[:: ceil(len(compositions) / _MOST_COMPOSITIONS)]
    scores = candidates_behind(record).observed_scores(chains.settings)
    shifts = scores.steps(compositions) @ scores.basis.T
    column = names.index(name)
    position = record.target[column]
    one_step = record.all_terms.params[position] + shifts[:, column]
    return graphics.spread(one_step, name, record.estimate.params[position], ax)


def overview(record: SelectionRecord, reference: Any) -> Figure:
    figure, panels = graphics.four_panels()
    trace(record, panels[0])
    frequencies(record, panels[1])
    progress(record, panels[2])
    if reference is None:
        estimates(record, None, panels[3])
    else:
        distance(record, reference, panels[3])
    return figure


def random_effects(
    modes: dict[str, pd.DataFrame],
    errors: dict[str, pd.DataFrame],
    level: str | None,
    effect: str | None,
    alpha: float,
    ax: Axes | None,
) -> Figure:
    if not modes:
        raise ValueError(
            "The formula has no random effects, such as (1 | id), to draw."
        )
    level = next(iter(modes)) if level is None else level
    check_option("level", level, list(modes))
    names = list(modes[level])
    if effect is not None:
        check_option("effect", effect, names)
        names = [effect]
    if ax is not None and len(names) > 1:
        raise ValueError(
            f"One ax takes one effect; name one of {listing(names)} as effect=."
        )
    margins = intervals.critical_value(alpha, np.inf) * errors[level]
    return graphics.caterpillars(modes[level][names], margins, ax)
