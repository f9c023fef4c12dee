"""Bring the plain data of an older format up to the present one."""

from typing import Any

State = dict[str, Any]


def migrate(state: State) -> State:
    return _from_format_1(state) if state["format"] == 1 else state


def _from_format_1(state: State) -> State:
    """Selections had one criterion, 0/1 weights, and a check that gave no reason."""
    if "selection" not in state:
        return state
    selection = dict(state["selection"])
    check, settings = selection.pop("check"), selection["settings"]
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
