"""The estimators of the covariance, an object for each."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from .._checks import check_option, listing
from .._data.panel import Panel
from .._inference.variability import variability_of
from .._likelihood.base import Likelihood
from .._typing import State
from .base import Estimator
from .bootstrap import Bootstrap
from .crossfit import CrossFit
from .jackknife import Jackknife
from .model import KENWARD_ROGER, SATTERTHWAITE, FromModel, ModelSandwich
from .sandwich import Sandwich

_ESTIMATORS: dict[str, type[Estimator]] = {
    "sandwich": Sandwich,
    "jackknife": Jackknife,
    "bootstrap": Bootstrap,
    "crossfit": CrossFit,
    "model": FromModel,
}


_SANDWICHES: dict[str, type[Estimator]] = {"sandwich": Sandwich, "model": ModelSandwich}


def sandwich_for(panel: Panel) -> Estimator:
    return _kind("sandwich", panel)()


def read_estimator(
    cov_type: Any, cov_kwds: Any, selecting: bool, panel: Panel
) -> Estimator:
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
    kind = _kind(cov_type, panel)
    allowed = kind.allowed_keywords(selecting)
    unknown = [key for key in cov_kwds or {} if key not in allowed]
    if unknown:
        raise ValueError(
            f"cov_kwds has {listing(unknown)}, but cov_type={cov_type!r} takes "
            f"{listing(allowed) or 'no keywords'}."
        )
    estimator = kind(**(cov_kwds or {}))
    if cov_type not in ("sandwich", "model"):
        reselects = selecting and estimator.repeats_selection
        variability_of(panel).check_resampling(
            panel, cov_type, estimator.grouping.is_consecutive, reselects
        )
    return estimator


def estimator_of_fit(
    cov_type: Any, cov_kwds: Any, sensitivity: str, reml: bool, likelihood: Likelihood
) -> Estimator:
    """Under REML the covariance is the model's unless one is named, and it uses t.

    So does the whole likelihood of crossed effects, as one level often has few values.
    """
    panel = likelihood.panel
    is_crossed = likelihood.terms.is_joint and not panel.has_replicates
    if cov_type is None:
        cov_type = "model" if reml else "sandwich"
    estimator = read_estimator(cov_type, cov_kwds, False, panel)
    df = estimator.keywords.get("df") or (SATTERTHWAITE if reml or is_crossed else None)
    if df == KENWARD_ROGER and not reml:
        raise ValueError("Kenward and Roger's adjustment needs reml=True.")
    if df is not None and sensitivity == "opg":
        raise ValueError(
            "REML, and a mixed model's degrees of freedom, use the observed information. "
            "Leave sensitivity='opg' out."
        )
    if is_crossed and cov_type == "sandwich":
        return ModelSandwich(df)
    return FromModel(df) if cov_type == "model" else estimator


def _kind(cov_type: str, panel: Panel) -> type[Estimator]:
    if cov_type == "sandwich":
        return _SANDWICHES[variability_of(panel).sandwich]
    return _ESTIMATORS[cov_type]


def estimator_from_state(state: State, panel: Panel) -> Estimator:
    kind = _kind(state["cov_type"], panel)
    return kind(
        **{own.name: state[own.name] for own in fields(kind) if own.name in state}
    )
