"""What each plot of a selection shows. `graphics` draws them, so this needs matplotlib."""

from collections.abc import Mapping
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._data.terms import PAIR_CONDITIONAL, PAIRWISE, read_weights
from ..._selection.rules import progressive_solution
from ..._typing import Array
from ..._workflow.selection.selecting import SelectionRecord
from . import graphics, selection_tables
from .graphics import Axes, Figure

_MOST_POINTS = 200
_MOST_COMPOSITIONS = 2000


def trace(chosen: SelectionRecord, ax: Axes | None) -> Figure:
    limit = selection_tables.diagnostics(chosen)["control_limit"]
    return graphics.trace(
        chosen.selection.sample.penalized, chosen.settings.burn_in, limit, ax
    )


def frequencies(chosen: SelectionRecord, ax: Axes | None) -> Figure:
    table = selection_tables.stable_set(chosen)
    by_rule = chosen.settings.rule == "threshold"
    threshold = chosen.settings.threshold if by_rule else table.attrs["threshold"]
    return graphics.frequencies(table["frequency"], table["selected"], threshold, ax)


def pair_frequencies(chosen: SelectionRecord, ax: Axes | None) -> Figure:
    terms = chosen.fit.problem.spec.terms
    names = chosen.fit.problem.panel.responses
    pairs = terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)
    if not pairs.size:
        raise ValueError("The model has no pair terms; use plot_frequencies().")
    symmetric = terms.of_kind(PAIRWISE)
    values = selection_tables.frequencies(chosen).to_numpy()
    matrix = np.full((len(names), len(names)), np.nan)
    matrix[terms.second[symmetric], terms.first[symmetric]] = values[symmetric]
    matrix[terms.first[pairs], terms.second[pairs]] = values[pairs]
    return graphics.frequency_map(pd.DataFrame(matrix, names, names), ax)


def _solutions_so_far(chosen: SelectionRecord) -> tuple[Array, Array]:
    sweeps = np.unique(
        np.linspace(0, chosen.settings.sweeps - 1, _MOST_POINTS).astype(int)
    )
    return sweeps, progressive_solution(chosen.selection.sample, sweeps)


def progress(chosen: SelectionRecord, ax: Axes | None) -> Figure:
    settings = chosen.settings
    sweeps, solutions = _solutions_so_far(chosen)
    criterion = chosen.selector().criterion(settings)
    values = [
        criterion(weights) + settings.cost * weights.sum() for weights in solutions
    ]
    return graphics.by_sweep(
        sweeps, np.array(values), "Progressive solution", "criterion", ax
    )


def distance(chosen: SelectionRecord, reference: Any, ax: Axes | None) -> Figure:
    names = chosen.fit.problem.spec.terms.names
    is_mapping = isinstance(reference, Mapping | pd.Series)
    if not is_mapping and all(isinstance(entry, str) for entry in reference):
        reference = dict.fromkeys(names, 0) | dict.fromkeys(reference, 1)
    kept = read_weights(reference, names, signed=True) != 0
    sweeps, solutions = _solutions_so_far(chosen)
    hamming = np.abs(solutions - kept[chosen.is_candidate]).sum(axis=1)
    hamming += kept[~chosen.is_candidate].sum()
    return graphics.by_sweep(
        sweeps, hamming, "Distance from the reference", "Hamming distance", ax
    )


def estimates(chosen: SelectionRecord, target: str | None, ax: Axes | None) -> Figure:
    names = chosen.fit.target_names
    name = names[0] if target is None else target
    if name not in names:
        raise ValueError(f"target must be one of {listing(names)}, not {name!r}.")
    sample = chosen.selection.sample
    settled = np.s_[:, sample.settings.burn_in :]
    compositions = sample.compositions[settled][np.isfinite(sample.values[settled])]
    compositions = compositions[:: ceil(len(compositions) / _MOST_COMPOSITIONS)]
    scores = chosen.selector().source(sample.settings).scores
    shifts = scores.steps(compositions) @ scores.basis.T
    column = names.index(name)
    position = chosen.fit.target[column]
    one_step = chosen.all_terms.params[position] + shifts[:, column]
    return graphics.spread(one_step, name, chosen.fit.estimate.params[position], ax)


def overview(chosen: SelectionRecord, reference: Any) -> Figure:
    figure, panels = graphics.four_panels()
    trace(chosen, panels[0])
    frequencies(chosen, panels[1])
    progress(chosen, panels[2])
    if reference is None:
        estimates(chosen, None, panels[3])
    else:
        distance(chosen, reference, panels[3])
    return figure
