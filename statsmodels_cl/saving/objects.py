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
from .packer import Packer, with_additions
from .specifications import (
    decode_specification,
    encode_specification,
    fields_of,
    packer_for,
)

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
_RECORD = ("method", "sensitivity", "effective_params", "target", "seed", "lone")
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


def _additions(value: Any, base: type, packer: Packer) -> dict[str, Any]:
    """The user's subclass, and the attributes that they have put on an object."""
    plain: Any = object.__new__(base)
    ours = [n for n in vars(value) if n == "model" or n.startswith("_")]
    vars(plain).update(dict.fromkeys(set(ours) - {"__class__"}))
    return packer.additions(value, plain)


def encode(saved: Any) -> dict[str, Any]:
    is_model = isinstance(saved, CompositeLikelihoodModel)
    model = saved if is_model else saved.model
    packer = packer_for(model._spec)
    state = {
        "model": encode_specification(model._spec, model.param_names, packer),
        "model_additions": _additions(model, CompositeLikelihoodModel, packer),
    }
    if not is_model:
        saved._settle()
        state["results"] = _encode_results(saved, packer)
        if isinstance(saved, SelectionResults):
            state["selection"] = _encode_selection(saved, packer)
    return state


def _encode_results(
    results: CompositeLikelihoodResults, packer: Packer
) -> dict[str, Any]:
    record = results._record
    is_selection = isinstance(results, SelectionResults)
    base = SelectionResults if is_selection else CompositeLikelihoodResults
    return {
        "estimate": fields_of(record.estimate, _ESTIMATE),
        "options": fields_of(record.options, _OPTIONS),
        "covariance": fields_of(record.covariance, _COVARIANCE),
        "record": {**fields_of(record, _RECORD), "use_t": results.use_t},
        "counts": fields_of(results._counts, _COUNTS),
        "homogeneity": _optional(results._homogeneity, _TEST),
        "additions": _additions(results, base, packer),
    }


def _encode_selection(results: SelectionResults, packer: Packer) -> dict[str, Any]:
    selection = results._selection
    sample = selection.sample
    return {
        "outcome": fields_of(selection, _SELECTION),
        "verdict": _optional(selection.verdict, _VERDICT),
        "settings": fields_of(sample.settings, _SETTINGS),
        "compositions": np.packbits(sample.compositions, axis=2),
        "values": sample.values,
        "full": _encode_results(results.full, packer),
        "jackknife": _optional(results._jackknife, _COVARIANCE),
    }


def decode(state: dict[str, Any]) -> Any:
    spec = decode_specification(state["model"])
    model = CompositeLikelihoodModel._from_specification(spec)
    if model.param_names != state["model"]["param_names"]:
        raise ValueError(
            "The saved model's family no longer gives the saved parameters."
        )
    model = with_additions(model, state["model_additions"])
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
    return with_additions(results, state["additions"])
