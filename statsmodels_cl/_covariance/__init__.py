"""The estimators of the covariance, an object for each."""

from collections.abc import Mapping
from typing import Any

from .._checks import check_option, listing
from .._typing import State
from .base import Estimator
from .bootstrap import Bootstrap
from .crossfit import CrossFit
from .jackknife import Jackknife
from .sandwich import Sandwich

_ESTIMATORS: dict[str, type[Estimator]] = {
    "sandwich": Sandwich,
    "jackknife": Jackknife,
    "bootstrap": Bootstrap,
    "crossfit": CrossFit,
}


def read_estimator(cov_type: Any, cov_kwds: Any, selecting: bool) -> Estimator:
    names = [
        name for name, kind in _ESTIMATORS.items() if selecting or not kind.holds_out
    ]
    if isinstance(cov_type, str) and cov_type in _ESTIMATORS.keys() - names:
        raise ValueError(
            f"cov_type={cov_type!r} counts the cost of selecting, so it belongs to "
            f"select(). In fit(), use one of {listing(names)}."
        )
    check_option("cov_type", cov_type, names)
    if not isinstance(cov_kwds, Mapping | None):
        raise TypeError(f"cov_kwds must be a dict, not {cov_kwds!r}.")
    kind = _ESTIMATORS[cov_type]
    allowed = kind.allowed_keywords(selecting)
    unknown = [key for key in cov_kwds or {} if key not in allowed]
    if unknown:
        raise ValueError(
            f"cov_kwds has {listing(unknown)}, but cov_type={cov_type!r} takes "
            f"{listing(allowed) or 'no keywords'}."
        )
    return kind(**(cov_kwds or {}))


def estimator_from_state(state: State) -> Estimator:
    kind = _ESTIMATORS[state["cov_type"]]
    return kind(**{name: state[name] for name in kind.allowed_keywords(selecting=True)})
