"""Argument checks, and the wording that their messages share."""

import math
import numbers
import sys
import threading
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

import numpy as np

from ._numerics import NEGLIGIBLE_SHARE
from ._typing import Array
from .exceptions import BoundaryWarning, MemoryLimitError


def listing(items: Iterable[Any], most: int = 5) -> str:
    """Quote the first few items and count the rest."""
    shown = [x.item() if isinstance(x, np.generic) else x for x in items]
    text = ", ".join(repr(item) for item in shown[:most])
    return text if len(shown) <= most else f"{text} and {len(shown) - most} more"


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == __package__:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def warnings_silenced() -> Iterator[None]:
    """Ignore the warnings of this thread alone.

    ``catch_warnings`` swaps the filters of the whole process, and two threads that
    do so together can leave them swapped.
    """
    threads = {threading.get_ident()}

    class OfThisThread(type):
        def __subclasscheck__(cls, category: type) -> bool:
            return threading.get_ident() in threads

    silenced: Any = OfThisThread("Silenced", (Warning,), {})
    warnings.simplefilter("ignore", silenced)
    try:
        yield
    finally:
        threads.clear()  # another thread may have copied the filters meanwhile
        filters: Any = warnings.filters
        with suppress(ValueError):
            filters.remove(("ignore", None, silenced, None, 0))


def warn_if_indefinite(correlation: Array) -> None:
    if np.isnan(correlation).any():
        return
    least = np.linalg.eigvalsh(correlation)[0]
    if least < -NEGLIGIBLE_SHARE:
        warn(
            "The correlation matrix is not positive definite (its least eigenvalue "
            f"is {least:.3g}). statsmodels' corr_nearest finds one that is.",
            BoundaryWarning,
        )


def check_option(name: str, value: Any, allowed: Collection[Any]) -> None:
    if not (isinstance(value, str | bool | None) and value in allowed):
        raise ValueError(
            f"{name}={value!r} is not an option; use one of {listing(allowed, 20)}."
        )


def check_count(name: str, value: Any, least: int = 1) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < least:
        raise ValueError(
            f"{name} must be a whole number of at least {least}, not {value!r}."
        )
    return int(value)


def is_number(value: Any) -> bool:
    if isinstance(value, bool | np.timedelta64):  # Python counts these as integers
        return False
    return isinstance(value, numbers.Real) and math.isfinite(value)


def check_positive(name: str, value: Any) -> float:
    if not is_number(value) or value <= 0:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def check_level(name: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value!r}.")
    return float(value)


def as_floats(name: str, value: Any) -> Array:
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers, in rows of one length.") from None


def as_list(name: str, value: Any) -> list[Any]:
    """Return one label, or several, as a list."""
    try:
        labels = [value] if isinstance(value, str) else list(value)
        set(labels)
    except TypeError:
        raise ValueError(
            f"{name} must be a label or a list of labels, not {value!r:.60}."
        ) from None
    return labels


def check_memory_limit(value: Any) -> float:
    is_infinite = isinstance(value, float) and value == np.inf
    return value if is_infinite else check_positive("memory_limit", value)


def gigabytes(n_floats: float) -> float:
    return 8 * n_floats / 1e9


def check_memory(n_floats: float, limit: float, job: str, remedy: str) -> None:
    """Refuse a job that would hold more than `limit` gigabytes."""
    needed = gigabytes(n_floats)
    if needed > limit:
        raise MemoryLimitError(
            f"{job} would need about {needed:.3g} GB of memory, above the limit of "
            f"{limit:g} GB. {remedy}, or give a higher memory_limit=."
        )


def make_rng(rng: Any) -> np.random.Generator:
    """Return a generator that can spawn independent streams."""
    if isinstance(rng, np.random.RandomState):
        rng = rng.randint(2**31, size=4)
    try:
        source = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ValueError(
            "rng must be None, a non-negative integer or a numpy Generator, "
            f"not {rng!r}."
        ) from None
    return np.random.default_rng(source.integers(2**63, size=2))


class _Unavailable(NotImplementedError, AttributeError):
    """Also an AttributeError, so that tools which list an object's members go on."""


class _Meaningless(_Unavailable, ValueError):
    """The member exists, but not for these results."""


def refuse_signed(is_signed: bool, name: str, instead: str) -> None:
    """Refuse what holds only where no term has a negative weight."""
    if is_signed:
        raise _Meaningless(
            f"{name} has no meaning with negative weights, under which a worse fit "
            f"can have a higher log-likelihood; use {instead}."
        )


def unavailable(name: str, instead: str) -> Any:
    """A method to put in place of an inherited one that would be wrong."""

    def refuse(self: Any, *args: Any, **kwargs: Any) -> Any:
        raise _Unavailable(
            f"{name} does not hold for a composite likelihood; use {instead}."
        )

    refuse.__doc__ = f"Not available; use {instead}."
    return refuse
