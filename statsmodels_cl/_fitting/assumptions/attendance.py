"""Whether the responses have a bearing on which of them are seen."""

from collections.abc import Callable

import numpy as np

from ..._data.assembly.assemble import Dataset
from ..._data.dropout import at_risk_and_left, hazards
from ..._data.panel import Panel
from ..._inference.association import Occasions, association_pvalue
from ..._typing import Array

_MOST_STRATA = 20  # of irregular times

# Gives the (d, n) Pearson residuals. They can be large, and most data do not need them.
Residuals = Callable[[], Array]


def dropout_pvalue(dataset: Dataset, get_residuals: Residuals) -> float:
    """Test that leaving does not depend on the last residual, or on its last change.

    It may depend on the visit and the covariates, and on what a model of leaving has in it.
    The p-value is 1 if the data are not visits from which units drop out.
    """
    panel = dataset.panel
    if panel.groups.is_in_time:
        return _of_rows(panel, get_residuals()[0])
    if panel.observed.all():
        return 1.0
    at_risk, left = at_risk_and_left(panel)
    has_visits = dataset.layout.is_long and panel.times is not None
    if not (left.any() and (has_visits or _is_mostly_dropout(panel, left))):
        return 1.0
    residuals = get_residuals()
    order = panel.in_order_of_time
    changes = np.zeros(residuals.shape)
    changes[order[1:]] = np.nan_to_num(np.diff(residuals[order], axis=0))
    visit, unit = np.nonzero(at_risk)
    outcome = 1.0 * left
    covariates = panel.x[visit % len(panel.x), :, unit]
    if panel.dropout is not None:
        outcome -= hazards(panel)
        covariates = np.c_[covariates, panel.dropout.x[visit, :, unit]]
    occasions = _occasions(panel, unit, outcome[at_risk], covariates, visit)
    return association_pvalue(occasions, np.c_[residuals[at_risk], changes[at_risk]])


def _is_mostly_dropout(panel: Panel, left: Array) -> bool:
    """Whether most gaps last to the end. Those of a questionnaire's items do not."""
    ends_early = ~panel.observed[panel.in_order_of_time[-1]]
    return bool(2 * ends_early @ panel.copies >= left.sum(axis=0) @ panel.copies)


def _of_rows(panel: Panel, residuals: Array) -> float:
    """A group leaves after its last row. At the end of the study all do, which tells nothing."""
    groups = panel.row_groups
    ranks = groups.ranks
    is_last = ranks == groups.sizes[groups.group] - 1
    times = groups.coords[:, 0]
    ends = np.unique(times)
    if len(ends) > _MOST_STRATA:
        shares = np.arange(1, _MOST_STRATA + 1) / _MOST_STRATA
        ends = np.quantile(times, shares, method="higher")
    strata = np.searchsorted(ends, times)
    rows = np.arange(panel.n_rows)
    occasions = _occasions(panel, rows, 1.0 * is_last, panel.x[0].T, strata)
    changes = np.diff(residuals, prepend=0) * (ranks > 0)
    return association_pvalue(occasions, np.c_[residuals, changes])


def size_pvalue(panel: Panel, get_residuals: Residuals) -> float:
    """Test that a group's size does not depend on its mean residual.

    The p-value is 1 unless the data are groups of rows without times.
    """
    group = panel.groups.sets_of_rows(panel.cluster)
    if group is None or panel.groups.is_in_time or panel.n_responses > 1:
        return 1.0
    sizes = np.bincount(group, panel.copies)
    columns = [get_residuals()[0], *panel.x[0]]
    means = np.array(
        [np.bincount(group, own * panel.copies) / sizes for own in columns]
    )
    assert panel.cluster is not None
    occasions = Occasions(
        outcome=np.log(sizes),
        covariates=means[1:].T,
        stratum=np.zeros(len(sizes), int),
        group=panel.cluster[np.unique(group, return_index=True)[1]],
        copies=np.ones(len(sizes)),
        copies_are_independent=True,
    )
    return association_pvalue(occasions, means[:1].T)


def _occasions(
    panel: Panel, columns: Array, outcome: Array, covariates: Array, strata: Array
) -> Occasions:
    """For occasions that belong to these columns of the panel."""
    cluster = panel.cluster
    group = columns if cluster is None else cluster[columns]
    copies = panel.copies[columns]
    return Occasions(outcome, covariates, strata, group, copies, cluster is None)
