"""Models and results as plain data. The keys here are the file format."""

from typing import Any

import numpy as np

from .._fitting import FitRecord
from .._selecting import SelectionRecord
from ..estimation.covariance import Covariance, CovarianceOptions
from ..estimation.fit import Estimate
from ..model import CompositeLikelihoodModel
from ..results.fit import CompositeLikelihoodResults, Counts
from ..results.hypotheses import ChiSquareTest
from ..results.selection import SelectionResults
from ..selection.rules import Sample
from ..selection.search import Selection
from ..selection.settings import Settings
from ..selection.verdict import Verdict
from .specifications import decode_specification, encode_specification, fields_of
from .user_code import Missing, pack, unpack

_ESTIMATE = (
    "params",
    "weights",
    "working",
    "free",
    "term_values",
    "converged",
    "iterations",
)
_OPTIONS = ("cov_type", "delete", "block", "exact", "replicates", "folds", "reselect")
_COVARIANCE = ("root", "n_groups", "most_df")
_RECORD = ("method", "sensitivity", "effective_params", "target", "seed")
_COUNTS = ("nobs", "independent", "dropped")
_TEST = ("name", "statistic", "df")
_SELECTION = ("weights", "value", "value_of_all", "fell_back", "hausman")
_VERDICT = ("predicted", "gain", "error", "refusal")
_SETTINGS = (
    "method",
    "penalty",
    "rule",
    "tau",
    "sweeps",
    "burn_in",
    "threshold",
    "alpha",
    "chains",
    "n_units",
    "n_responses",
    "criterion",
    "weighting",
)


def _optional(value: Any, names: tuple[str, ...]) -> dict[str, Any] | None:
    return None if value is None else fields_of(value, names)


def _added(value: Any) -> dict[str, Any]:
    """The attributes that the user has put on an object."""
    own = {
        n: v for n, v in vars(value).items() if not n.startswith("_") and n != "model"
    }
    return {name: pack(attribute, name) for name, attribute in own.items()}


def _with_added(value: Any, added: dict[str, Any]) -> Any:
    vars(value).update({name: unpack(packed) for name, packed in added.items()})
    return value


def encode(saved: Any) -> dict[str, Any]:
    is_model = isinstance(saved, CompositeLikelihoodModel)
    model = saved if is_model else saved.model
    subclass = type(model) is not CompositeLikelihoodModel
    state = {
        "model": encode_specification(model._spec, model.param_names),
        "model_class": pack(type(model), type(model).__name__) if subclass else None,
        "model_attributes": _added(model),
    }
    if not is_model:
        saved._settle()
        state["results"] = _encode_results(saved)
        if isinstance(saved, SelectionResults):
            state["selection"] = _encode_selection(saved)
    return state


def _encode_results(results: CompositeLikelihoodResults) -> dict[str, Any]:
    record = results._record
    return {
        "estimate": fields_of(record.estimate, _ESTIMATE),
        "options": fields_of(record.options, _OPTIONS),
        "covariance": fields_of(record.covariance, _COVARIANCE),
        "record": {**fields_of(record, _RECORD), "use_t": results.use_t},
        "counts": fields_of(results._counts, _COUNTS),
        "homogeneity": _optional(results._homogeneity, _TEST),
        "attributes": _added(results),
    }


def _encode_selection(results: SelectionResults) -> dict[str, Any]:
    selection = results._selection
    sample = selection.sample
    return {
        "outcome": fields_of(selection, _SELECTION),
        "verdict": _optional(selection.verdict, _VERDICT),
        "settings": fields_of(sample.settings, _SETTINGS),
        "compositions": np.packbits(sample.compositions, axis=2),
        "values": sample.values,
        "full": _encode_results(results.full),
        "jackknife": _optional(results._jackknife, _COVARIANCE),
    }


def decode(state: dict[str, Any]) -> Any:
    subclass = state["model_class"] and unpack(state["model_class"])
    kind = (
        CompositeLikelihoodModel if isinstance(subclass, Missing | None) else subclass
    )
    model = kind._from_specification(decode_specification(state["model"]))
    if model.param_names != state["model"]["param_names"]:
        raise ValueError(
            "The saved model's family no longer gives the saved parameters."
        )
    _with_added(model, state["model_attributes"])
    if "results" not in state:
        return model
    if "selection" not in state:
        return _decode_results(model, state["results"])
    saved = state["selection"]
    full = _decode_results(model, saved["full"])
    count = len(saved["outcome"]["weights"])
    compositions = np.unpackbits(saved["compositions"], axis=2, count=count).astype(
        bool
    )
    selection = Selection(
        sample=Sample(compositions, saved["values"], Settings(**saved["settings"])),
        verdict=saved["verdict"] and Verdict(**saved["verdict"]),
        **saved["outcome"],
    )
    results = _decode_results(
        model, state["results"], SelectionRecord(selection, full._record.estimate)
    )
    results._full = full
    results._jackknife = saved["jackknife"] and Covariance(**saved["jackknife"])
    return results


def _decode_results(
    model: CompositeLikelihoodModel,
    state: dict[str, Any],
    chosen: SelectionRecord | None = None,
) -> Any:
    record = FitRecord(
        estimate=Estimate(**state["estimate"]),
        options=CovarianceOptions(**state["options"]),
        covariance=Covariance(**state["covariance"]),
        **state["record"],
    )
    counts = Counts(**state["counts"])
    results = (
        CompositeLikelihoodResults(model, record, counts)
        if chosen is None
        else SelectionResults(model, record, chosen, counts)
    )
    results._homogeneity = state["homogeneity"] and ChiSquareTest(
        **state["homogeneity"]
    )
    return _with_added(results, state["attributes"])
