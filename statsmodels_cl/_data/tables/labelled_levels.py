"""Notice labels that do not belong on an ordered scale, or stand in the wrong order."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._checks import listing, warn
from ..._typing import Array
from ...exceptions import DataWarning
from . import columns

_NO_ANSWER = re.compile(
    r"\b(do ?n.?t know|dk|refus(ed|al|e to \w+)|declined to \w+|missing|unknown|skipped"
    r"|no (answer|response|reply)|n/a|iap|inapplicable|does ?n.?t apply"
    r"|not (applicable|answered|asked|ascertained|stated|known)"
    r"|(prefer|rather) not|can ?n?.?t (say|choose|remember)"
    r"|weiss nicht|keine angabe|ne sai[st] pas|no sabe|no contesta)\b|^na$"
)
# Between two answers these are a scale's middle.
_NO_OPINION = re.compile(r"\b(no opinion|not sure|unsure|undecided)\b")
_FIRST_NUMBER = re.compile(r"(?:(?<!\w)-)?\d+(?:\.\d+)?")
_LOW_POINTS = range(7)  # numerals that belong to a scale, as codes start at 7


def non_answers(levels: Sequence[Any]) -> list[Any]:
    """Return the labels such as "Don't know" among levels in their order."""
    words = [columns.word(level) if isinstance(level, str) else "" for level in levels]
    is_answer = np.array([not _NO_ANSWER.search(word) for word in words], bool)
    has_opinion = is_answer & [not _NO_OPINION.search(word) for word in words]
    is_answer &= _are_within(has_opinion)
    return [level for level, answers in zip(levels, is_answer) if not answers]


def _are_within(marks: Array) -> Array:
    """Mark the positions from the first mark to the last."""
    return (marks.cumsum() > 0) & (marks[::-1].cumsum()[::-1] > 0)


def scale_points(levels: Sequence[Any]) -> Array:
    """The number of each level. A label, as in ("low", 2, 3, "high", 99), is given one."""
    numbers = np.array([columns.number(level) for level in levels])
    is_label = np.isnan(numbers)
    if is_label.all() or not is_label.any():
        return np.arange(len(levels), dtype=float) if is_label.all() else numbers
    places = np.arange(len(levels))
    on_scale = ~is_label & (np.isin(numbers, _LOW_POINTS) | _are_within(is_label))
    if on_scale.any():
        first = on_scale.argmax()
        return np.where(is_label, places - first + numbers[first], numbers)
    return np.where(is_label, places - is_label.argmax() + 1, numbers)


def warn_of_non_answers(levels: Mapping[str, Sequence[Any]]) -> None:
    """Look through the levels that are in use, by column."""
    found = {name: odd for name, own in levels.items() if (odd := non_answers(own))}
    if found:
        labels = list(dict.fromkeys(label for odd in found.values() for label in odd))
        warn(
            f"Column {listing(found)} has {listing(labels)} among its ordered levels, "
            "where it counts as a point of the scale. If it is no answer, give "
            f"missing_values={labels}; if it belongs, missing_values=[] says so.",
            DataWarning,
        )


def is_sorted_as_text(levels: Sequence[Any]) -> bool:
    """Whether numerals stand in the order of a dictionary, as '1' < '10' < '2'."""
    if not all(isinstance(level, str) for level in levels):
        return False
    found = filter(None, map(_FIRST_NUMBER.search, levels))
    steps = np.diff([float(match[0]) for match in found])
    is_monotone = (steps >= 0).all() or (steps <= 0).all()
    return list(levels) == sorted(levels) and not is_monotone


def warn_of_text_order(levels: Mapping[Any, Sequence[Any]]) -> None:
    names = [name for name, own in levels.items() if is_sorted_as_text(own)]
    if names:
        warn(
            f"The levels of column {listing(names)} are in the order of text, not of "
            f"their numbers: {listing(levels[names[0]], 6)}. Convert the column with "
            "pandas.to_numeric, or reorder its categories.",
            DataWarning,
        )
