"""Coordinates, or distances, as people keep them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import check_option, listing, warn
from ..._state.fields import SavedFields
from ..._typing import Array
from ...exceptions import DataWarning
from ..distances import Distances, Euclidean, GreatCircle, Precomputed
from ..tables import columns
from ..tables.dates import read_dates, read_periods
from ..tables.frames import as_frame
from .labels import Entries, find, is_numbering, read_square
from .rounding import first_at_each_site, on_exact_grid

EUCLIDEAN, GREAT_CIRCLE, PRECOMPUTED = METRICS = (
    "euclidean",
    "great-circle",
    "precomputed",
)


def _word(*spellings: str) -> re.Pattern[str]:
    """Matches a name that has one of these as a whole word."""
    return re.compile(rf"(?<![a-z])({'|'.join(spellings)})(?![a-z])")


_LATITUDE = _word("lat", "latitude")
_LONGITUDE = _word("lon", "long", "lng", "longitude")
_AXIS = _word("[xyz]", "east(ing)?", "north(ing)?", "row", "col(umn)?", "depth", "time")
_ID = _word("f?id", "site(id)?", "station(id)?", "index", "name", "code", "unnamed")
_ROW_NUMBER = _word("fid", "index", "unnamed")  # these give way to another id
_SYMMETRY = 1e-6  # of the largest distance; a matrix may come from single precision
_GEOMETRY_AS_TEXT = re.compile(
    r"\s*(MULTI)?(POINT|LINESTRING|POLYGON)\b", re.IGNORECASE
)
_MOST_AXES = 3  # with more, a table may be a matrix of the sites against one another
ON_NEIGHBOURS = (
    "coords looks like an adjacency matrix, which says who the neighbours are but not "
    "where they lie. Give two columns of coordinates, such as the regions' centroids."
)


def _is(kind: re.Pattern[str], name: Any) -> bool:
    spaced = re.sub(r"([a-z])([A-Z])", r"\1 \2", str(name))
    return bool(kind.search(spaced.lower()))


def _is_axis(name: Any) -> bool:
    return any(_is(kind, name) for kind in (_AXIS, _LATITUDE, _LONGITUDE))


@dataclass(frozen=True, eq=False)
class Sites(SavedFields):
    """A row of `values` for each site, before they are matched to the responses."""

    values: Array
    labelings: list[list[str]]  # id columns, and then the index
    columns: list[str] | None
    metric: str

    def entries(self) -> Entries:
        return Entries("coords", len(self.values), self.labelings)

    def for_responses(self, responses: list[str]) -> "Sites":
        """Find an id column that only its values, the responses' names, give away."""
        if self.columns is None or self.values.shape[1] <= 2:
            return self
        for j, name in enumerate(self.columns):
            ids = list(map(str, self.values[:, j]))
            is_id = len(set(ids)) == len(ids) and (find(responses, ids) >= 0).all()
            if is_id and not _is_axis(name):
                return replace(
                    self,
                    values=np.delete(self.values, j, axis=1),
                    labelings=[ids, *self.labelings],
                    columns=self.columns[:j] + self.columns[j + 1 :],
                )
        return self

    def distances(self, responses: list[str], have_order: bool) -> Distances:
        sites = self.for_responses(responses)
        rows = sites.entries().positions(responses, have_order)
        if self.metric == PRECOMPUTED:
            return Precomputed(sites.values[np.ix_(rows, rows)])
        if self.metric == GREAT_CIRCLE:
            return GreatCircle(*sites.degrees()[:, rows])
        return Euclidean(sites.values[rows])

    def _named(self, kind: re.Pattern[str]) -> list[int]:
        return [j for j, name in enumerate(self.columns or []) if _is(kind, name)]

    @property
    def has_degrees(self) -> bool:
        return len(self._named(_LATITUDE)) == len(self._named(_LONGITUDE)) == 1

    def degrees(self) -> Array:
        """The latitudes and the longitudes."""
        return self.values.T[self._named(_LATITUDE) + self._named(_LONGITUDE)]


def in_order_of_degrees(names: list[str]) -> list[str]:
    """The name of the latitude, and then that of the longitude."""
    return [n for kind in (_LATITUDE, _LONGITUDE) for n in names if _is(kind, n)]


def read_sites(coords: Any, metric: str | None) -> Sites:
    check_option("metric", metric, (None, *METRICS))
    if isinstance(coords, Mapping):
        coords = _by_site(coords)
    elif isinstance(coords, pd.Series) or hasattr(coords, "to_pandas"):
        coords = (
            pd.DataFrame(coords) if isinstance(coords, pd.Series) else as_frame(coords)
        )
    if metric == PRECOMPUTED:
        return _checked_distances(_read_matrix(coords))
    sites = _read_points(coords, metric or EUCLIDEAN)
    if metric != GREAT_CIRCLE:
        _refuse_distances(coords, sites)
        refuse_matrix(sites.values)
    elif unused := _beside_degrees(pd.DataFrame(sites.values, columns=sites.columns)):
        warn(f"{_on_unused_axes(unused)} It is not used.", DataWarning)
    return without_rounding_error(checked_points(sites, metric))


def without_rounding_error(sites: Sites) -> Sites:
    """Put the sites of a grid exactly on it, and give those at one place one row."""
    is_known = np.isfinite(sites.values).all(axis=0)
    values = sites.values.copy()
    values[:, is_known] = on_exact_grid(values[:, is_known])
    sites = replace(sites, values=values)
    if sites.metric != GREAT_CIRCLE:
        return replace(sites, values=values[first_at_each_site(values)])
    firsts = first_at_each_site(GreatCircle(*sites.degrees()).points)
    degrees = sites._named(_LATITUDE) + sites._named(_LONGITUDE)
    values[:, degrees] = values[firsts][:, degrees]
    return sites


def check_axes(table: pd.DataFrame, metric: str | None) -> None:
    """Refuse columns of the rows' coordinates that would be ignored, or are no distance."""
    _refuse_geometries(table)
    _refuse_times(table)
    if metric == GREAT_CIRCLE and (unused := _beside_degrees(table)):
        raise ValueError(f"{_on_unused_axes(unused)} Give just those two columns.")


def _beside_degrees(table: pd.DataFrame) -> list[str]:
    """The columns, beside a latitude and a longitude, in which the sites differ."""
    is_degree = np.array([_is(_LATITUDE, n) or _is(_LONGITUDE, n) for n in table])
    if is_degree.sum() != 2:
        return []
    return [name for name, own in table.loc[:, ~is_degree].items() if own.nunique() > 1]


def _on_unused_axes(names: list[str]) -> str:
    return (
        "With metric='great-circle', distances come from latitude and longitude alone, "
        f"but coords also has {listing(names)}."
    )


def _refuse_times(table: pd.DataFrame) -> None:
    for name, column in table.items() if table.shape[1] > 1 else []:
        known = column[~columns.is_missing(column)]
        if len(known) and (read_dates(known) or read_periods(known) is not None):
            raise ValueError(
                f"The coordinate {name!r} holds dates, and beside other coordinates a day "
                "would count as one unit of distance. If the dates are independent, give "
                f"groups={name!r}. Else give them a part of the correlation to themselves, as "
                f"in Exponential(on=[...]) * AR1(on={name!r})."
            )


def _refuse_geometries(table: pd.DataFrame) -> None:
    for name, column in table.items():
        first = column.iloc[0]
        is_text = isinstance(first, str) and _GEOMETRY_AS_TEXT.match(first)
        if is_text or isinstance(first, tuple) or hasattr(first, "__geo_interface__"):
            raise ValueError(
                f"coords has the column {name!r}, which holds a geometry in each row. Give "
                "a column for each axis, as from geopandas' "
                "GeoSeries.centroid.get_coordinates()."
            )


def refuse_matrix(values: Array) -> None:
    """Refuse a table of neighbours or distances that would pass for many coordinates."""
    if values.shape[1] <= _MOST_AXES:
        return
    is_square = len(values) == values.shape[1] and not np.ptp(np.diag(values))
    if np.isin(values, (0, 1)).all() or (is_square and np.mean(values == 0) > 0.5):
        raise ValueError(ON_NEIGHBOURS)
    if is_square:
        raise ValueError(
            "coords is a square matrix, like one of distances, and not a few coordinates "
            "for each row. Give those, or find some by multidimensional scaling."
        )


def checked_points(sites: Sites, metric: str | None) -> Sites:
    """`metric` is None if the user left it at its default."""
    if metric == GREAT_CIRCLE:
        _check_degrees(sites)
        return sites
    if not np.isfinite(sites.values).all():
        raise ValueError("coords must hold finite numbers, a row for each site.")
    if metric is None and sites.has_degrees:
        warn(
            "coords has latitude and longitude, and a degree of one is not as long as a "
            "degree of the other. Give metric='great-circle', or metric='euclidean' to "
            "treat them as a plane.",
            DataWarning,
        )
    return sites


def _by_site(coords: Mapping[Any, Any]) -> pd.DataFrame:
    try:
        return pd.DataFrame(list(coords.values()), index=list(coords))
    except (TypeError, ValueError, AttributeError):
        raise ValueError("coords must map each site to its coordinates.") from None


def _numbers(values: Any) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError("coords must hold numbers, a row for each site.") from None
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError("coords must hold finite numbers, a row for each site.")
    return array.reshape(len(array), -1)


def _is_numeric(column: pd.Series) -> bool:
    try:
        np.array(column, dtype=float)
    except (TypeError, ValueError):
        return column.dtype.kind in "iuf"
    return True


def _read_points(coords: Any, metric: str) -> Sites:
    if not isinstance(coords, pd.DataFrame):
        return Sites(_numbers(coords), [], None, metric)
    is_id = np.array(
        [
            not _is_numeric(column) or (_is(_ID, name) and not _is_axis(name))
            for name, column in coords.items()
        ],
        bool,
    )
    _check_site_table(coords, coords.loc[:, ~is_id])
    if is_id.all():
        is_id[:] = False
    damaged = [name for name in coords.columns[is_id] if _is_axis(name)]
    if damaged:
        raise ValueError(f"coords must hold numbers, but {listing(damaged)} does not.")
    ids = sorted(
        coords.loc[:, is_id].items(), key=lambda item: _is(_ROW_NUMBER, item[0])
    )
    labelings = [list(map(str, column)) for _, column in ids]
    index = list(map(str, coords.index))
    if not labelings or not is_numbering(index):
        labelings.append(index)
    distinct = [labels for labels in labelings if len(set(labels)) == len(labels)]
    if not distinct:
        twice = pd.Index(labelings[0])[pd.Index(labelings[0]).duplicated()]
        raise ValueError(f"coords has a duplicate row for the site {listing(twice)}.")
    points = coords.loc[:, ~is_id]
    return Sites(_numbers(points), distinct, list(map(str, points.columns)), metric)


def _check_site_table(table: pd.DataFrame, axes: pd.DataFrame) -> None:
    """Beside two named axes, a geometry only repeats them."""
    if sum(map(_is_axis, axes)) < 2:
        _refuse_geometries(table)
    _refuse_times(axes)
    if any(kind.kind in "mM" for kind in axes.dtypes):
        warn(
            "coords holds dates, so the range is in the unit that they are stored in, such "
            "as nanoseconds. Convert them to numbers of days.",
            DataWarning,
        )


def _read_matrix(coords: Any) -> Sites:
    if not isinstance(coords, pd.DataFrame):
        return Sites(_numbers(coords), [], None, PRECOMPUTED)
    values, labels = read_square(coords, "coords")
    return Sites(values, [labels], None, PRECOMPUTED)


def _is_distance_matrix(values: Array) -> bool:
    if not 0 < values.shape[0] == values.shape[1] or not np.isfinite(values).all():
        return False
    errors = np.maximum(np.abs(values - values.T), np.abs(np.diag(values)))
    return bool((values >= 0).all() and errors.max() <= _SYMMETRY * values.max())


def _checked_distances(sites: Sites) -> Sites:
    if not _is_distance_matrix(sites.values):
        raise ValueError(
            "With metric='precomputed', coords must be a square, symmetric matrix of "
            "finite distances, none negative, with zeros on its diagonal."
        )
    _refuse_adjacency(sites.values)
    return replace(sites, values=(sites.values + sites.values.T) / 2)


def _refuse_adjacency(matrix: Array) -> None:
    """As distances, its zeros would put the sites that are no neighbours at one place."""
    is_sparse = len(matrix) > 2 and np.mean(matrix == 0) > 0.5
    if is_sparse and np.isin(matrix, (0, 1)).all():
        raise ValueError(ON_NEIGHBOURS)


def _refuse_distances(coords: Any, sites: Sites) -> None:
    try:
        values = _read_matrix(coords).values
    except ValueError:
        values = sites.values
    # Two sites at (0, 1) and (1, 0) are no such mistake.
    if len(values) > 2 and _is_distance_matrix(values):
        _refuse_adjacency(values)
        raise ValueError(
            "coords looks like a matrix of distances, not a row of coordinates for each "
            "site. Give metric='precomputed'."
        )


def _check_degrees(sites: Sites) -> None:
    if not sites.has_degrees:
        raise ValueError(
            "With metric='great-circle', coords must be a table with one column named "
            "'latitude' or 'lat' and one named 'longitude' or 'lon', as their order "
            "cannot be guessed."
        )
    latitude, longitude = sites.degrees()
    if not ((np.abs(latitude) <= 90) & (np.abs(longitude) <= 360)).all():
        raise ValueError(
            "coords must hold degrees: latitudes from -90 to 90 and longitudes from "
            "-360 to 360. Check that they are not swapped, projected or missing."
        )
