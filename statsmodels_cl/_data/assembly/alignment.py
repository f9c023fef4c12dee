"""Line up ``subset``, ``groups``, ``offset`` and their like with a table's rows."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._checks import as_list, listing
from ..._typing import Array
from ..geometry.labels import find, is_numbering
from ..geometry.sites import ON_NEIGHBOURS, refuse_matrix
from ..tables import columns
from ..tables.frames import UserTable, as_frame, is_polars
from ..tables.identifiers import id_key
from ..tables.likely_codes import likely_codes
from ..tables.missing_codes import blank
from .survey import Sample, read_sample

_FOR_ALL_ROWS = ("wide_times", "metric")
_LARGEST_COUNT = 2.0**53  # beyond it every float is whole


@dataclass(frozen=True)
class Extras:
    """The optional columns, each with a row for every row of the table."""

    groups: pd.Series | None = None
    time: pd.Series | None = None
    offset: Array | None = None  # (rows, 1 or d), the log of exposure included
    freq_weights: Array | None = None
    trials: Array | None = None  # (rows, 1 or d)
    wide_times: Array | None = None  # (d,), in place of `time`
    sample_weights: Array | None = None
    clusters: pd.Series | None = None
    coords: pd.DataFrame | None = None
    levels: pd.DataFrame | None = None  # the columns of random intercepts
    metric: str | None = None  # of `coords`
    sample: Sample | None = None  # a survey's design
    ids: pd.DataFrame | None = None  # the columns that label a relation's matrix
    limits: Array | None = None  # (rows, 2, 1 or d), infinite where there is none

    def take(self, rows: Array) -> "Extras":
        by_row = (f.name for f in fields(self) if f.name not in _FOR_ALL_ROWS)
        given = {name: getattr(self, name) for name in by_row}
        taken = {n: v.take(rows, axis=0) for n, v in given.items() if v is not None}
        return replace(self, **taken)


def read_extras(
    table: UserTable,
    responses: list[str],
    groups: Any = None,
    time: Any = None,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    trials: Any = None,
    sample_weights: Any = None,
    clusters: Any = None,
    coords: Any = None,
    levels: list[str] | None = None,
    metric: str | None = None,
    strata: Any = None,
    fpc: Any = None,
    ids: list[str] | None = None,
    limits: Any = None,
) -> Extras:
    shift = _numbers(offset, "offset", table, responses)
    exposed = _numbers(exposure, "exposure", table, responses)
    if exposed is not None:
        if (exposed <= 0).any():
            raise ValueError(
                "exposure must be positive; drop the rows where it is not."
            )
        shift = np.log(exposed) + (0 if shift is None else shift)
    freq = _numbers(freq_weights, "freq_weights", table, [])
    if freq is not None and not _are_counts(freq):
        raise ValueError(
            "freq_weights count units, so they must be whole numbers and not "
            "negative. For inverse probabilities, use sample_weights=."
        )
    sizes = _numbers(trials, "trials", table, responses)
    if sizes is not None and not _are_counts(sizes):
        raise ValueError("trials must be whole numbers, and not negative.")
    sampling = _numbers(sample_weights, "sample_weights", table, [])
    is_wide = len(responses) > 1
    extras = Extras(
        _labels(groups, "groups", table),
        None if is_wide else _labels(time, "time", table),
        shift,
        None if freq is None else freq[:, 0],
        sizes,
        _wide_times(time, responses) if is_wide and time is not None else None,
        None if sampling is None else sampling[:, 0],
        _labels(clusters, "clusters", table),
        _coords(coords, table),
        _levels(levels, table),
        metric,
        ids=_levels(ids, table),
        limits=None if limits is None else _limits(limits, table, responses),
    )
    if strata is None and fpc is None:
        return extras
    return _with_sample(extras, table, strata, fpc)


def _limits(value: Any, table: UserTable, responses: list[str]) -> Array:
    """Read a pair for all responses, or a mapping that gives some of them one."""
    if isinstance(value, Mapping):
        if unknown := [name for name in value if str(name) not in responses]:
            raise ValueError(
                f"limits names {listing(unknown)}, but the responses are {listing(responses)}."
            )
        pairs = {str(name): pair for name, pair in value.items()}
        each = (pairs.get(name, (None, None)) for name in responses)
        return np.dstack([_limits(pair, table, []) for pair in each])
    if not (isinstance(value, tuple | list) and len(value) == 2):
        raise ValueError(
            "limits must be (lower, upper), each a number, a column or None, as in "
            f"(0.5, None); not {value!r:.60}."
        )
    sides = []
    for given, none in zip(value, (-np.inf, np.inf)):
        own = _numbers(none if given is None else given, "limits", table, responses)
        assert own is not None
        sides.append(np.where(np.isnan(own), none, own))
    return np.stack(np.broadcast_arrays(*sides), axis=1)


def _with_sample(extras: Extras, table: UserTable, strata: Any, fpc: Any) -> Extras:
    sizes = _numbers(fpc, "fpc", table, [])
    if sizes is not None and table.frame.shape[1]:
        # One number for all rows must not make an empty row one that was drawn.
        sizes[table.frame.isna().all(axis=1).to_numpy()] = np.nan
    sample = read_sample(
        _labels(strata, "strata", table),
        None if sizes is None else sizes[:, 0],
        extras.groups if extras.clusters is None else extras.clusters,
        len(table),
    )
    clusters = None if extras.clusters is None else sample.nested(extras.clusters)
    return replace(extras, clusters=clusters, sample=sample)


def computed_arguments(table: UserTable, arguments: Mapping[str, Any]) -> list[str]:
    """Name the arguments that bear a column's name but hold other values, as ``data.x / 10``.

    That column of new data must then not stand in for them.
    """
    frame = table.frame
    found = []
    for argument in "groups", "time", "coords":
        value = arguments[argument]
        if not isinstance(value, pd.Series | pd.DataFrame) or len(value) < len(frame):
            continue
        given = table.matched(pd.DataFrame(value), argument)
        for name, column in given.items():
            is_named = list(frame.columns).count(name) == 1
            if is_named and not _are_alike(column, frame[name]):
                found.append(argument)
    return found


def _are_alike(given: pd.Series, stored: pd.Series) -> bool:
    """Whether they have the same values, if in another type."""
    if given.equals(stored):
        return True
    (codes, labels), (others, known) = map(columns.distinct, (given, stored))
    return np.array_equal(codes, others) and all(
        id_key(a) == id_key(b) for a, b in zip(labels, known)
    )


def _coords(value: Any, table: UserTable) -> pd.DataFrame | None:
    if value is None:
        return None
    with_own_codes = replace(table, codes=replace(table.codes, everywhere=None))
    value = list(value) if isinstance(value, tuple) else value
    if sparse.issparse(value):
        raise ValueError(ON_NEIGHBOURS)
    found = _aligned(value, "coords", with_own_codes)
    if all(columns.is_numeric(column) for _, column in found.items()):
        refuse_matrix(found.to_numpy(float, na_value=np.nan))
    if not found.shape[1] or found.columns.has_duplicates:
        raise ValueError("coords must be one or more distinct columns.")
    names = [n if isinstance(n, str) else f"coords[{n}]" for n in found.columns]
    values = (_without_codes(column, table).array for _, column in found.items())
    return pd.DataFrame(dict(zip(names, values)), table.frame.index)


def _levels(names: list[str] | None, table: UserTable) -> pd.DataFrame | None:
    if not names:
        return None
    found = {name: _labels(name, "level", table) for name in names}
    return pd.DataFrame({name: own.array for name, own in found.items()})  # type: ignore[union-attr]


def _are_counts(values: Array) -> bool:
    return not ((values < 0) | (values % 1 > 0) | (values > _LARGEST_COUNT)).any()


def _aligned(value: Any, argument: str, table: UserTable) -> pd.DataFrame:
    """Return column names, an array or a pandas object in the table's row order."""
    frame = table.frame
    names = [value] if isinstance(value, str) else value
    listed = isinstance(names, list) and all(isinstance(name, str) for name in names)
    if listed and (len(names) == 1 or len(names) != len(frame)):
        levels = [n for n in names if n not in frame.columns and n in frame.index.names]
        if len(levels) < len(names) or not names:
            return table.columns(names, argument)
        value = frame.index.to_frame()[levels]
    if isinstance(value, pd.Series | pd.DataFrame):
        return table.codes.blank_table(table.matched(pd.DataFrame(value), argument))
    if is_polars(value) or hasattr(value, "to_pandas"):
        value = as_frame(value)
    shape = np.shape(value if hasattr(value, "shape") else np.array(value, object))
    if len(shape) not in (1, 2) or shape[0] != len(frame):
        raise ValueError(
            f"{argument} has shape {shape}, but the data have {len(frame)} rows. Give a "
            "column name, or one value for each row."
        )
    return table.codes.blank_table(pd.DataFrame(value))


def _labels(value: Any, argument: str, table: UserTable) -> pd.Series | None:
    if value is None:
        return None
    own_codes = replace(table.codes, everywhere=None)
    found = _aligned(value, argument, replace(table, codes=own_codes))
    if found.shape[1] != 1:
        raise ValueError(f"{argument} must be one column, not {found.shape[1]}.")
    column = _without_codes(found.iloc[:, 0], table)
    return column.rename(column.name if isinstance(column.name, str) else argument)


def _without_codes(column: pd.Series, table: UserTable) -> pd.Series:
    """Blank the codes for missing that were declared for all columns."""
    if column.dtype.kind == "O":
        columns.distinct(column)  # refuses lists
    # Among many ids, 99 is an id, even if it is a missing code for all columns.
    apart = likely_codes(columns.floats(column)) if columns.is_numeric(column) else []
    everywhere = table.codes.everywhere or []
    codes = [c for c in everywhere if isinstance(c, str) or c[0] in apart]
    return blank(column, codes)


def _numbers(
    value: Any, argument: str, table: UserTable, responses: list[str]
) -> Array | None:
    if value is None:
        return None
    if isinstance(value, Mapping) and responses:
        entries = list(value.values())
        order = _by_response(list(value), argument, responses)
        return np.hstack([_numbers(entries[j], argument, table, []) for j in order])  # type: ignore[misc]
    if isinstance(value, Real) and not isinstance(value, bool):
        table = replace(table, codes=replace(table.codes, everywhere=None))
        value = np.full(len(table), float(value))
    found = _aligned(value, argument, table)
    if found.shape[1] not in (1, max(len(responses), 1)):
        raise ValueError(
            f"{argument} has {found.shape[1]} columns; give one"
            + (", or one for each response." if responses else ".")
        )
    is_labelled = isinstance(value, pd.DataFrame | list) or is_polars(value)
    if (
        is_labelled
        and found.shape[1] > 1
        and _names_responses(found.columns, responses)
    ):
        found = found.iloc[:, _by_response(list(found.columns), argument, responses)]
    values = np.column_stack(
        [columns.as_numbers(c, argument) for _, c in found.items()]
    )
    if np.isinf(values).any() and argument != "limits":
        raise ValueError(f"{argument} has infinite values; correct or drop those rows.")
    return values


def _names_responses(labels: pd.Index, responses: list[str]) -> bool:
    matches = find(responses, labels) >= 0
    return bool(matches.all() if is_numbering(labels) else matches.any())


def _by_response(labels: list[Any], argument: str, responses: list[str]) -> Array:
    order = find(responses, labels)
    if (order < 0).any() or len(labels) != len(responses):
        raise ValueError(
            f"{argument} has the labels {listing(labels)}, which must be the responses, "
            f"{listing(responses)}."
        )
    return order


def _wide_times(times: Any, responses: list[str]) -> Array:
    if isinstance(times, Mapping):
        times = pd.Series(times)
    if isinstance(times, pd.Series) and len(times) == len(responses):
        is_bare = times.index.dtype.kind in "iu"
        if _names_responses(times.index, responses) or not is_bare:
            times = times.iloc[_by_response(list(times.index), "time", responses)]
    values = pd.Series(as_list("time", times) if np.iterable(times) else []).to_numpy()
    d = len(responses)
    if (
        values.shape != (d,)
        or values.dtype.kind not in "iuf"
        or not np.isfinite(values).all()
        or len(np.unique(values)) < d
    ):
        raise ValueError(
            f"With {d} response columns, time must be {d} distinct numbers. For long "
            "data, put one response on the left side."
        )
    return values.astype(float)


def subset_rows(subset: Any, table: UserTable) -> Array:
    """Return the positions that a mask or a list of index labels picks."""
    frame = table.frame
    if subset is None:
        return np.arange(len(frame))
    if isinstance(subset, slice) or callable(subset):
        positions = pd.Series(np.arange(len(frame)), frame.index)
        try:
            picked = subset(frame) if callable(subset) else subset
            return np.atleast_1d(positions.loc[picked])
        except Exception as error:
            raise ValueError(f"subset does not pick rows: {error!r}.") from error
    if isinstance(subset, str) or not np.iterable(subset):
        raise ValueError(
            f"subset must be a boolean mask or a list of index labels, not {subset!r}."
        )
    labels = pd.Index(as_list("subset", subset), dtype=object, tupleize_cols=False)
    if pd.api.types.infer_dtype(labels, skipna=True) == "boolean":
        mask = _aligned(subset, "subset", table).iloc[:, 0]
        return np.flatnonzero(columns.as_numbers(mask, "subset") == 1)
    if len(labels) == len(frame) > 2 and labels.isin([0, 1]).all():
        raise ValueError(
            "subset holds 0s and 1s, which would be labels of rows. For a mask, write "
            "subset=(... == 1)."
        )
    labels = pd.Index(labels.tolist())
    absent = labels[~labels.isin(frame.index)]
    if len(absent):
        raise ValueError(f"subset has the label {listing(absent)}, not in the index.")
    return frame.index.get_indexer_for(
        labels if frame.index.is_unique else labels.unique()
    )
