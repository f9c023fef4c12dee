"""Read the covariates of new rows the way that the fitted ones were read."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._typing import Array
from ..arrangement import NamedResponses
from ..formula.sides import named_responses
from ..geometry.labels import find
from ..geometry.sites import EUCLIDEAN, GREAT_CIRCLE
from ..groups import RowKey
from ..panel import Layout, Panel
from ..tables.frames import UserTable, as_frame, check_columns, has_row_labels
from ..tables.identifiers import read_groups, read_time
from ..tables.missing_codes import MissingCodes
from ..tables.responses import numeric_responses, positions
from .alignment import Extras, read_extras
from .assemble import Dataset
from .effects import combined_levels
from .grouped import new_coords, read_row_groups
from .long import check_unique_cells, spread, spread_limits
from .sources import as_array, exog_columns, exog_values
from .unit_covariates import by_unit

_MOST_ROWS_SHOWN = 2000  # in the correlation matrix of data without replicates


def new_table(exog: Any, dataset: Dataset) -> UserTable | None:
    """Return new data as a table, or None if they are a bare array."""
    if isinstance(exog, Mapping) and all(np.ndim(v) == 0 for v in exog.values()):
        frame = pd.DataFrame([dict(exog)])
    elif isinstance(exog, pd.Series):
        is_row = all(isinstance(label, str) for label in exog.index)
        frame = pd.DataFrame([exog.to_dict()]) if is_row else exog.to_frame()
    elif isinstance(exog, pd.DataFrame | Mapping) or hasattr(exog, "to_pandas"):
        frame = as_frame(exog, "exog")
    else:
        return None
    return UserTable(frame, dataset.codes, has_row_labels(exog))


def new_covariates(dataset: Dataset, exog: Any, transform: bool) -> Array:
    """Return (1 or d, k, rows) covariates, NaN in the rows that lack one."""
    table = new_table(exog, dataset)
    design = dataset.design
    panel = dataset.panel
    if design is not None and transform:
        if table is None:
            raise TypeError(
                "A model from a formula predicts from a DataFrame of its variables. To "
                "pass the design's own columns, use transform=False."
            )
        return design.new_matrix(table)[panel.columns].to_numpy().T[None]
    # The codes belong to the table's columns, not to those of a design.
    codes = dataset.codes if design is None else MissingCodes()
    if table is not None and _is_named(table.frame, panel):
        constant = {name: 1.0 for name in panel.columns if name == "Intercept"}
        frame = table.frame.rename(columns=str).assign(**constant)
        check_columns(frame, panel.columns, "covariate")
        return exog_values(dict(frame[panel.columns].items()), len(frame), codes)
    values = as_array(exog if table is None else table.frame, "exog")
    if values.ndim < 2:
        values = values.reshape((-1, 1) if len(panel.columns) == 1 else (1, -1))
    given = list(exog_columns(values, len(values), panel.n_responses).values())
    names = dataset.input_columns if len(given) != len(panel.columns) else panel.columns
    if len(given) != len(names):
        raise ValueError(
            f"exog has {len(given)} columns, but the model has {listing(panel.columns, 10)}."
        )
    named = {name: c for name, c in zip(names, given) if name in panel.columns}
    return exog_values(named, len(values), codes)


def _is_named(frame: pd.DataFrame, panel: Panel) -> bool:
    has_text = any(isinstance(name, str) for name in frame.columns)
    return has_text or set(panel.columns) <= set(map(str, frame.columns))


def _given_responses(
    dataset: Dataset, table: UserTable, response: Array | None
) -> Array:
    """For long data, `response` says which one each row holds."""
    fitted = dataset.panel
    names = fitted.responses if dataset.outcome is None else [dataset.outcome]
    as_text = replace(table, frame=table.frame.rename(columns=str))
    given = named_responses(list(names), as_text)
    if response is not None:
        return _at_own_levels(given.iloc[:, 0], fitted, response)[None]
    pairs = zip(given.items(), fitted.labels)
    return np.array([_codes(column, own) for (_, column), own in pairs])


def _codes(column: pd.Series, labels: list[Any]) -> Array:
    if labels:
        return positions(column, column.name, labels)
    return numeric_responses(column.to_frame())[0]


def _at_own_levels(column: pd.Series, fitted: Panel, response: Array) -> Array:
    """In long data each response has the levels that were seen in it."""
    y = np.empty(len(column))
    for j in np.unique(response):
        y[response == j] = _codes(column[response == j], fitted.labels[j])
    return y


def new_panel(
    dataset: Dataset,
    x: Array,
    table: UserTable,
    extras: Extras,
    with_responses: bool,
) -> tuple[Panel, Layout]:
    """Arrange new rows like the fitted ones; long rows without groups stand alone."""
    fitted = dataset.panel
    index = table.frame.index
    if np.isinf(x).any():
        raise ValueError(
            "exog has infinite values, or values that a transform makes so."
        )
    offset = None if extras.offset is None else extras.offset.T
    limits = None if extras.limits is None else extras.limits.T
    layout = Layout(index, index)
    y = np.full((fitted.n_responses, len(index)), np.nan)
    response = None
    if dataset.outcome is not None:
        response = _responses_of(extras.time, fitted, len(index))
    if with_responses:
        y = _given_responses(dataset, table, response)
    if response is not None:
        layout = Layout(index, index, np.arange(len(index)), response)
        if extras.groups is not None:
            unit, units = read_groups(extras.groups)
            check_unique_cells(unit, response, units, fitted.responses, extras)
            layout = Layout(index, units, unit, response)
            shape = (len(fitted.y), len(units))
            x = spread(x[0], layout, shape, np.nan)
            y = spread(y[0], layout, shape, np.nan)
            offset = None if offset is None else spread(offset[0], layout, shape)
            limits = spread_limits(limits, layout, shape)
    if limits is not None:
        y = y.clip(limits[:, 0], limits[:, 1])
    copies = np.ones(y.shape[1])
    panel = replace(
        fitted,
        y=y,
        x=x,
        offset=offset,
        copies=copies,
        cluster=None,
        trials=None,
        limits=limits,
        sample_weights=None,
        dropout=None,
        survey=None,
        unit_x=None,
        groups=NamedResponses(),
    )
    return panel, layout


def with_unit_covariates(
    dataset: Dataset, panel: Panel, table: UserTable, layout: Layout
) -> Panel:
    """Add those of the correlation, if it has any."""
    if dataset.unit_design is None:
        return panel
    values = dataset.unit_design.new_matrix(table).to_numpy().T
    return replace(panel, unit_x=by_unit(values, panel.unit_columns, layout))


def with_effect_columns(dataset: Dataset, panel: Panel, table: UserTable) -> Panel:
    """Add those of the random effects, if there are any."""
    if panel.effects is None:
        return panel
    z = np.vstack(
        [own.new_matrix(table).to_numpy().T for own in dataset.effect_designs]
    )
    return replace(panel, effects=replace(panel.effects, z=z))


def one_unit(dataset: Dataset, exog: Any) -> Panel:
    """The fitted panel, with the correlation's covariates of one new unit."""
    if dataset.unit_design is None:
        raise ValueError("The correlations depend on no covariate, so leave exog out.")
    table = new_table(exog, dataset)
    values = (
        None if table is None else dataset.unit_design.new_matrix(table).to_numpy().T
    )
    if values is None or values.shape[1] != 1 or np.isnan(values).any():
        raise ValueError("exog must be one complete row of a table, such as {'z': 1}.")
    return replace(dataset.panel, unit_x=values)


def row_extras(
    table: UserTable,
    dataset: Dataset,
    groups: Any = None,
    coords: Any = None,
    needs_places: bool = True,
) -> Extras:
    """Read new rows' levels and, unless they are given, coordinates from the fitted columns."""
    fitted = dataset.panel.row_groups
    names = fitted.coord_names
    frame = table.frame
    if coords is None and "coords" in dataset.computed and needs_places:
        raise ValueError(
            f"The model's coords were computed, and are not its columns {listing(names)} as "
            "they stand. In predict(), pass those of the new rows as coords=. Or store them "
            "as columns, and give the model their names."
        )
    if coords is None and names and needs_places:
        are_index = set(names) <= set(frame.index.names) - set(frame.columns)
        own = replace(table, frame=frame.index.to_frame()) if are_index else table
        coords = own.columns(names, "coordinate")
    metric = GREAT_CIRCLE if fitted.is_on_sphere else EUCLIDEAN
    effects = dataset.panel.effects
    by_level = (
        [[name] for name in fitted.level_names]
        if effects is None
        else effects.level_columns
    )
    columns = list(dict.fromkeys(name for own in by_level for name in own))
    ids = fitted.relation_names
    extras = read_extras(
        table, [], groups, coords=coords, levels=columns, metric=metric, ids=ids
    )
    if extras.levels is not None:
        extras = replace(extras, levels=combined_levels(extras.levels, by_level))
    if extras.coords is None:
        return extras
    if extras.coords.shape[1] != len(names):
        raise ValueError(
            f"coords has {extras.coords.shape[1]} columns, but the model has {len(names)}."
        )
    found = extras.coords
    in_order = (
        found[names] if set(found) == set(names) else found.set_axis(names, axis=1)
    )
    return replace(extras, coords=in_order)


def rows_to_correlate(
    dataset: Dataset, exog: Any, group_name: str | None, needs_places: bool
) -> tuple[Panel, pd.Index]:
    """Return a panel of rows and their labels. They are one group unless they name theirs.

    Without `exog` it is a fitted group, of the median size among those with a pair.
    Data without replicates are their one group.
    """
    fitted = dataset.panel
    groups = fitted.row_groups
    if exog is None:
        if not fitted.n_rows:
            raise ValueError("The data were removed; pass the rows of a group as exog.")
        by_size = np.argsort(groups.sizes, kind="stable")
        by_size = by_size[groups.sizes[by_size] >= min(2, groups.sizes.max())]
        shown = groups.rows_of(by_size[[len(by_size) // 2]])
        if not fitted.has_replicates:
            shown = np.arange(fitted.n_rows)
        if len(shown) == fitted.n_rows > _MOST_ROWS_SHOWN:
            raise ValueError(
                f"All {fitted.n_rows:,} rows are correlated. Pass a few of them as exog."
            )
        return fitted.take(shown), dataset.layout.units[shown]
    table = new_table(exog, dataset)
    if table is None or not len(table):
        raise ValueError("exog must be a table with the rows of one group.")
    index = table.frame.index
    is_named = group_name in {*table.frame.columns, *index.names} - {None}
    extras = row_extras(
        table, dataset, group_name if is_named else None, None, needs_places
    )
    rows = read_row_groups(replace(extras, coords=None), len(index))[0]
    coords = rows.coords
    if needs_places:
        # Only distances matter, so without the fitted key any row will do as the anchor.
        columns = [] if extras.coords is None else extras.coords.items()
        anchors = [pd.Index(column.iloc[:1]) for _, column in columns]
        key = dataset.row_key or RowKey(None, [], anchors, np.zeros(groups.n_axes))
        coords = new_coords(fitted, key, extras, len(index))
    panel = replace(
        fitted,
        y=np.full((1, len(index)), np.nan),
        groups=replace(groups, group=rows.group, coords=coords, levels=rows.levels),
    )
    if dataset.unit_design is None:
        return with_effect_columns(dataset, panel, table), index
    values = dataset.unit_design.new_matrix(table).to_numpy().T
    of_groups = Layout(index, pd.Index(np.unique(rows.group)), rows.group)
    by_unit(values, panel.unit_columns, of_groups)  # as a check
    return replace(panel, unit_x=values), index


def _responses_of(time: pd.Series | None, fitted: Panel, n_rows: int) -> Array:
    if time is None:
        return np.zeros(n_rows, int)
    codes, names, _ = read_time(time)
    position = find(names, fitted.responses)
    if (position < 0).any():
        raise ValueError(
            f"Column {time.name!r} has the value {listing(np.array(names)[position < 0])}, "
            f"for which the model has no parameters. It knows {listing(fitted.responses)}."
        )
    return position[codes]
