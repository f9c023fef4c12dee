"""Labels and indexes as plain data."""

import datetime
import pickle
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .missing import Missing
from .user_code import pack, unpack

# Labels from these open wherever this package does.
_ALWAYS_AT_HAND = {
    "builtins",
    "datetime",
    "decimal",
    "fractions",
    "numpy",
    "pandas",
    "uuid",
}


def encode_labels(labels: Any) -> Any:
    """Those of the user's own class, such as an Enum, also get their text."""
    if labels is None or (isinstance(labels, np.ndarray) and labels.dtype != object):
        return labels
    homes = {kind.__module__.split(".")[0] for kind in set(map(type, labels))}
    if homes <= _ALWAYS_AT_HAND:
        return labels
    return {"code": pack(labels, "labels"), "text": [str(label) for label in labels]}


def decode_labels(saved: Any) -> Any:
    if not isinstance(saved, dict):
        return saved
    with suppress(Exception):  # the class itself, if it exists, rather than a copy
        return pickle.loads(saved["code"]["by_name"])
    labels = unpack(saved["code"])
    return saved["text"] if isinstance(labels, Missing) else labels


def encode_index(index: pd.Index) -> dict[str, Any]:
    levels = [_encode_level(index.get_level_values(i)) for i in range(index.nlevels)]
    return {"levels": levels, "names": list(index.names)}


def _encode_level(level: pd.Index) -> dict[str, Any]:
    zone = getattr(level, "tz", None)
    # An index without rows must not bring the ids along as its categories.
    has_categories = isinstance(level, pd.CategoricalIndex) and len(level) > 0
    return {
        "values": encode_labels((level.tz_convert(None) if zone else level).to_numpy()),
        "zone": str(zone) if zone else None,
        "zone_code": pack(zone, "time zone") if zone else None,
        "categories": encode_labels(level.categories.tolist())
        if has_categories
        else None,
        "ordered": has_categories and bool(level.ordered),
    }


def decode_index(state: dict[str, Any]) -> pd.Index:
    levels = [_decode_level(*pair) for pair in zip(state["levels"], state["names"])]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _decode_level(saved: dict[str, Any], name: Any) -> pd.Index:
    level = pd.Index(decode_labels(saved["values"]), name=name, tupleize_cols=False)
    if saved["categories"] is not None:
        categories = decode_labels(saved["categories"])
        return pd.CategoricalIndex(level, categories, saved["ordered"], name=name)
    if saved["zone"] is None:
        return level
    level = level.tz_localize("UTC")
    zone = saved["zone_code"] and unpack(saved["zone_code"])
    if isinstance(zone, Missing | None):
        zone = _zone_named(saved["zone"])
    with suppress(Exception):  # this machine lacks the zone; UTC has the same moments
        level = level.tz_convert(zone)
    return level


def _zone_named(text: str) -> Any:
    """Read how dateutil and pytz print their zones."""
    if path := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", text):
        return f"dateutil/{path[1]}"
    if offset := re.fullmatch(r"(tzoffset\(.*, |pytz.FixedOffset\()(-?\d+)\)", text):
        unit = "seconds" if text.startswith("tzoffset") else "minutes"
        return datetime.timezone(datetime.timedelta(**{unit: int(offset[2])}))
    return text
