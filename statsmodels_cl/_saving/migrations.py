"""Bring the plain data of an older format up to the present one."""

import re
from collections.abc import Callable

import numpy as np

from .._data.formula import readings, syntax
from .._kernels.factor_syntax import quoted
from .._state.user_code import pack
from .._typing import State


def migrate(state: State) -> State:
    steps = (
        _from_format_1,
        _from_format_2,
        _from_format_3,
        _from_format_4,
        _from_format_5,
        _from_format_6,
        _from_format_7,
        _from_format_8,
        _from_format_9,
        _from_format_10,
        _from_format_11,
        _from_format_12,
        _from_format_13,
    )
    for step in steps[state["format"] - 1 :]:
        state = step(state)
    return state


def _with_results(state: State, change: Callable[[State], State]) -> State:
    """Change any results, and those of all terms that a selection holds."""
    state = dict(state)
    if "results" in state:
        state["results"] = change(state["results"])
    if "selection" in state:
        selection = state["selection"]
        state["selection"] = {**selection, "full": change(selection["full"])}
    return state


def _from_format_1(state: State) -> State:
    """Selections had one criterion, 0/1 weights, and a check that gave no reason."""
    if "selection" not in state:
        return state
    selection = dict(state["selection"])
    check = selection.pop("check")
    settings = selection["settings"]
    selection["verdict"] = check and {
        "predicted": check["predicted"],
        "gain": check["gain"],
        "error": check["error"],
        "refusal": None if check["passed"] else "no gain",
    }
    selection["outcome"] = {**selection["outcome"], "hausman": None}
    selection["settings"] = {
        **settings,
        "criterion": "data" if settings["method"] == "auto" else None,
        "weighting": "binary",
    }
    return {**state, "selection": selection}


def _from_format_2(state: State) -> State:
    """There were no trials, missing codes or metrics, and only a model kept its class."""
    additions = dict(state["model_attributes"])
    if state["model_class"] is not None:
        additions["__class__"] = state["model_class"]
    model = state["model"]
    n_removed = 0
    state = {**state, "model_additions": additions}
    state = _with_results(state, _results_of_format_2)
    if not model["panel"]["y"].shape[1]:
        # A model alone did not record its size, so anything long may be its table.
        n_removed = (
            state["results"]["counts"]["independent"] if "results" in state else 2
        )
    state["model"] = {
        **model,
        "panel": {**model["panel"], "trials": None, "binary_labels": None},
        "rows": _index_of_format_2(model["rows"]),
        "units": model["units"] and _index_of_format_2(model["units"]),
        "design": model["design"] and _design_of_format_2(model["design"]),
        "missing_codes": {"everywhere": None, "by_column": {}},
        "family": _family_of_format_2(model["family"]),
        "settings": {**model["settings"], "n_removed": n_removed},
    }
    return state


def _results_of_format_2(results: State) -> State:
    record = {**results["record"], "lone": np.empty(0, int)}
    return {**results, "record": record, "additions": results["attributes"]}


def _index_of_format_2(index: State) -> State:
    added = {"zone_code": None, "categories": None, "ordered": False}
    return {**index, "levels": [level | added for level in index["levels"]]}


def _family_of_format_2(family: State) -> State:
    family = {**family, "additions": {}}
    if family["kind"] == "ordinal":
        by_response = isinstance(family["levels"], dict)
        family["levels_by_response"] = family["levels"] if by_response else {}
        family["levels"] = None if by_response else family["levels"]
    if "coords" in family:
        family["correlation"] = {
            "kind": family["correlation"],
            "nu": family["nu"],
            "nugget": family["nugget"],
            "values": family["coords"],
            "labelings": [] if family["sites"] is None else [family["sites"]],
            "columns": None,
            "metric": "euclidean",
            "additions": {},
        }
    return family


def _design_of_format_2(design: State) -> State:
    """All factors shared their inputs, and each table of new data was guessed afresh."""
    factors = {}
    for code, factor in design["factors"].items():
        names = syntax.references(syntax.parse(code), code)
        factors[code] = {
            **factor,
            "readings": {
                name: (_reading_of_format_2(name, design), None, False)
                for name in names
                if name in design["variables"]
            },
            "objects": {n: v for n, v in design["namespace"].items() if n in names},
            "learned": {n: pack(v, code) for n, v in factor["learned"].items()},
            "skips_gaps": False,
            "uses_other_rows": False,
        }
    return {**design, "factors": factors}


def _reading_of_format_2(name: str, design: State) -> str:
    """A column that was a factor by itself shows how the fit read it."""
    factor = design["factors"].get(name)
    if factor is not None and factor["type"] == "numerical":
        return readings.WHOLE
    if factor is not None and all(isinstance(c, str) for c in factor["categories"]):
        return readings.LABELS
    return readings.GUESSED_LABELS if name in design["labelled"] else readings.GUESSED


def _from_format_3(state: State) -> State:
    """There were no sampling weights, constraints, common thresholds or mixed margins."""
    model = state["model"]
    panel: State = {
        **model["panel"],
        "sample_weights": None,
        "common_levels": None,
        "absorbed_column": None,
        "unit_x": None,
        "unit_columns": [],
    }
    family = model["family"]
    if family["kind"] == "ordinal":
        family = {**family, "thresholds": "separate"}
    settings = {**model["settings"], "constraints": []}
    added = {
        "panel": panel,
        "family": family,
        "settings": settings,
        "unit_design": None,
    }
    return {**state, "model": model | added}


def _from_format_4(state: State) -> State:
    """There were no factor models."""

    def with_srmr(results: State) -> State:
        return {**results, "record": {**results["record"], "srmr": None}}

    return _with_results(state, with_srmr)


def _from_format_5(state: State) -> State:
    """A formula's variables were not kept, and factors had no "!" comments or quoting."""
    model: State = {**state["model"], "variables": None}
    correlation = model["family"].get("correlation")
    if isinstance(correlation, dict) and correlation["kind"] == "factor":
        statements = _statements_of_format_5(correlation["statements"])
        correlation = {**correlation, "statements": statements}
        model["family"] = {**model["family"], "correlation": correlation}
    return {**state, "model": model}


def _statements_of_format_5(text: str) -> str:
    """Quote each name that would now be read in another way."""

    def rewritten(match: re.Match[str]) -> str:
        name = match[0].strip()
        if name.startswith("#") or not re.search(r"^[^\w.]|[!`\N{SMALL TILDE}]", name):
            return match[0]
        return match[0].replace(name, quoted(name))

    return re.sub(r"#.*|(?:(?!=~)[^#~+;\n])+(?=[#~+;\n]|=~|$)", rewritten, text)


def _from_format_6(state: State) -> State:
    """There were no rows of one response, size weights or remarks on the layout."""
    model = state["model"]
    added = {
        "panel": {**model["panel"], "groups": None},
        "terms": {**model["terms"], "size_weights": False},
        "remarks": [],
    }
    return {**state, "model": model | added}


def _from_format_7(state: State) -> State:
    """There was no model of dropout, and results had no checks of their assumptions."""
    model = state["model"]
    state = {**state, "model": {**model, "panel": {**model["panel"], "dropout": None}}}
    return _with_results(state, lambda saved: {**saved, "checks": None})


def _from_format_8(state: State) -> State:
    """Rows always had replicates, K was never simulated, and rows' labels were not kept."""

    def covariance(saved: State | None) -> State | None:
        return saved and {**saved, "simulation": None}

    def results(saved: State) -> State:
        checks = saved["checks"] and saved["checks"] | {
            "patches": np.inf,
            "dispersion": 1.0,
        }
        return {
            **saved,
            "covariance": covariance(saved["covariance"]),
            "checks": checks,
        }

    model = state["model"]
    groups = model["panel"]["groups"]
    panel = {**model["panel"], "groups": groups and {**groups, "are_replicates": True}}
    state = {**state, "model": {**model, "panel": panel, "row_key": None}}
    if "results" in state:
        state["results"] = results(state["results"])
    if "selection" in state:
        selection = state["selection"]
        state["selection"] = {
            **selection,
            "full": results(selection["full"]),
            "jackknife": covariance(selection["jackknife"]),
        }
    return state


def _from_format_9(state: State) -> State:
    """All tests had the same degrees of freedom, and dates were always elapsed days."""

    def results(saved: State) -> State:
        return {**saved, "freedom": None}

    model = state["model"]
    added = {"panel": {**model["panel"], "clock": None}, "computed": []}
    return _with_results({**state, "model": model | added}, results)


def _from_format_10(state: State) -> State:
    """There was no REML, and there were no strata."""

    def results(saved: State) -> State:
        estimate = {**saved["estimate"], "reml_term": None}
        return {
            **saved,
            "estimate": estimate,
            "counts": {**saved["counts"], "strata": 0},
        }

    model = state["model"]
    state = {**state, "model": {**model, "panel": {**model["panel"], "survey": None}}}
    return _with_results(state, results)


def _from_format_11(state: State) -> State:
    """Formulas had no random effects."""
    model = state["model"]
    added = {"panel": {**model["panel"], "effects": None}, "effect_designs": []}
    return {**state, "model": model | added}


def _from_format_12(state: State) -> State:
    """One distance, in all the columns of coords, said which rows are near."""
    model = state["model"]
    groups = model["panel"]["groups"] and {**model["panel"]["groups"], "geometry": None}
    return {**state, "model": {**model, "panel": {**model["panel"], "groups": groups}}}


def _from_format_13(state: State) -> State:
    """Nothing was censored, and margins had no formulas. Only an intercept could be idle."""

    def results(saved: State) -> State:
        checks = saved["checks"] and {**saved["checks"], "inflation": 0.0}
        return {**saved, "checks": checks}

    model = state["model"]
    panel: State = {**model["panel"], "idle": None, "formulas": {}, "limits": None}
    if (absorbed := panel.pop("absorbed_column")) is not None:
        is_ordinal = np.array([bool(own) for own in panel["levels"]])
        panel["idle"] = np.outer(
            is_ordinal, np.arange(len(panel["columns"])) == absorbed
        )
    added = {"panel": panel, "settings": {**model["settings"], "limits": None}}
    return _with_results({**state, "model": model | added}, results)
