"""A model as plain data. The keys here are the file format: never rename one."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families as sm

from .._specification import Specification, WrittenTerms
from ..correlations import Exponential, Matern
from ..data.assemble import Dataset
from ..data.panel import Layout, Panel
from ..families import Family, Gaussian, Ising, Ordinal
from ..families.glm import GLM, SUPPORTED
from ..families.ising import read_edges
from ..terms import Term, TermSet
from .designs import decode_design, encode_design
from .user_code import Missing, pack, unpack

_PANEL = (
    "y",
    "x",
    "offset",
    "freq",
    "cluster",
    "responses",
    "columns",
    "specific",
    "times",
    "levels",
)
_TERMS = ("names", "kind", "first", "second")
_SETTINGS = ("weights", "memory_limit", "formula", "columns", "offset_columns", "start")


def fields_of(value: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(value, name) for name in names}


def encode_specification(spec: Specification, param_names: list[str]) -> dict[str, Any]:
    dataset, layout = spec.dataset, spec.dataset.layout
    return {
        "panel": fields_of(dataset.panel, _PANEL),
        "rows": _encode_index(layout.index),
        "units": _encode_index(layout.units) if layout.is_long else None,
        "row_unit": layout.unit,
        "row_response": layout.response,
        "design": None if dataset.design is None else encode_design(dataset.design),
        "input_columns": dataset.input_columns,
        "outcome": dataset.outcome,
        "n_dropped": dataset.n_dropped,
        "family": _encode_family(spec.family, dataset.panel),
        "terms": fields_of(spec.terms, _TERMS),
        "param_names": param_names,
        "settings": fields_of(spec, _SETTINGS),
    }


def decode_specification(state: dict[str, Any]) -> Specification:
    rows = _decode_index(state["rows"])
    units = rows if state["units"] is None else _decode_index(state["units"])
    dataset = Dataset(
        Panel(**state["panel"]),
        Layout(rows, units, state["row_unit"], state["row_response"]),
        None if state["design"] is None else decode_design(state["design"]),
        state["input_columns"],
        state["outcome"],
        state["n_dropped"],
    )
    family = _decode_family(state["family"], state["param_names"])
    return Specification(
        dataset, family, TermSet(**state["terms"]), **state["settings"]
    )


def _encode_index(index: pd.Index) -> dict[str, Any]:
    levels = []
    for i in range(index.nlevels):
        level = index.get_level_values(i)
        zone = getattr(level, "tz", None)
        values = (level.tz_convert(None) if zone else level).to_numpy()
        levels.append({"values": values, "zone": str(zone) if zone else None})
    return {"levels": levels, "names": list(index.names)}


def _decode_index(state: dict[str, Any]) -> pd.Index:
    levels = []
    for saved, name in zip(state["levels"], state["names"]):
        level = pd.Index(saved["values"], name=name, tupleize_cols=False)
        levels.append(
            level.tz_localize("UTC").tz_convert(saved["zone"])
            if saved["zone"]
            else level
        )
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


class _UnloadedFamily(Family):
    """A user's family whose code is missing; the numbers still open."""

    def __init__(self, missing: Missing, names: list[str]) -> None:
        self.missing, self._names = missing, names
        for method in "start_params", "loglikeobs", "predict", "simulate":
            setattr(self, method, missing)

    def __repr__(self) -> str:
        return str(self.missing.packed["label"])

    def param_names(self, responses: list[str], exog_names: list[str]) -> list[str]:
        return self._names


def _encode_family(family: Family, panel: Panel) -> dict[str, Any]:
    if isinstance(family, Gaussian):
        return {
            "kind": "gaussian",
            "scale": family.scale,
            **_encode_correlation(family.correlation),
        }
    if isinstance(family, Ordinal):
        correlation = _encode_correlation(family.correlation)
        return {
            "kind": "ordinal",
            "link": family.link,
            "levels": family.levels,
            **correlation,
        }
    if isinstance(family, Ising):
        names, edges = panel.responses, None
        if family.neighbors is not None:
            edges = [
                (names[a], names[b])
                for a, b in zip(*read_edges(family.neighbors, panel))
            ]
        return {"kind": "ising", "coupling": family.coupling, "neighbors": edges}
    if isinstance(family, GLM):
        return _encode_glm(family.family)
    if isinstance(family, WrittenTerms):
        terms = [
            (
                t.name,
                pack(t.loglikeobs, t.name),
                t.score_obs and pack(t.score_obs, t.name),
            )
            for t in family.terms
        ]
        return {"kind": "terms", "terms": terms, "start": np.array(family.start, float)}
    code = family.missing if isinstance(family, _UnloadedFamily) else family
    return {"kind": "subclass", "code": pack(code, repr(family))}


def _decode_family(state: dict[str, Any], param_names: list[str]) -> Family:
    kind = state["kind"]
    if kind == "gaussian":
        return Gaussian(state["scale"], _decode_correlation(state))
    if kind == "ordinal":
        return Ordinal(state["link"], _decode_correlation(state), state["levels"])
    if kind == "ising":
        return Ising(state["coupling"], state["neighbors"])
    if kind == "glm":
        return GLM(_decode_glm(state))
    if kind == "terms":
        terms = [
            Term(name, unpack(value), score and unpack(score))
            for name, value, score in state["terms"]
        ]
        return WrittenTerms(terms, param_names, state["start"])
    family = unpack(state["code"])
    return (
        _UnloadedFamily(family, param_names) if isinstance(family, Missing) else family
    )


def _encode_correlation(spec: Any) -> dict[str, Any]:
    if not isinstance(spec, Matern):
        return {"correlation": spec}
    name = "exponential" if isinstance(spec, Exponential) else "matern"
    return {
        "correlation": name,
        "coords": spec.coords,
        "sites": spec._sites,
        "nu": spec.nu,
        "nugget": spec.nugget,
    }


def _decode_correlation(state: dict[str, Any]) -> Any:
    if "coords" not in state:
        return state["correlation"]
    coords = (
        state["coords"]
        if state["sites"] is None
        else pd.DataFrame(state["coords"], state["sites"])
    )
    if state["correlation"] == "exponential":
        return Exponential(coords, state["nugget"])
    return Matern(coords, state["nu"], state["nugget"])


def _encode_glm(family: sm.Family) -> dict[str, Any]:
    link, link_name = family.link, type(family.link).__name__
    standard = (
        getattr(sm.links, link_name, None) is type(link) and link_name != "CDFLink"
    )
    arguments = {"Power": ["power"], "NegativeBinomial": ["alpha"]}.get(link_name, [])
    return {
        "kind": "glm",
        "name": next(c.__name__ for c in type(family).__mro__ if c in SUPPORTED),
        "options": {
            n: getattr(family, n) for n in ("alpha", "var_power") if hasattr(family, n)
        },
        "link": (link_name, [getattr(link, name) for name in arguments])
        if standard
        else None,
        "link_code": None if standard else pack(link, link_name),
    }


def _decode_glm(state: dict[str, Any]) -> sm.Family:
    family = getattr(sm, state["name"])(**state["options"])
    # Set past the property, which would repeat any warning about the link.
    if state["link"] is None:
        family._link = unpack(state["link_code"])
    else:
        family._link = getattr(sm.links, state["link"][0])(*state["link"][1])
    return family
