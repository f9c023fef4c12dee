"""Families as plain data. The keys here are the file format: never rename one."""

from typing import Any

import numpy as np
from statsmodels.genmod import families as sm

from .._missing import Missing
from .._specification import WrittenTerms
from ..correlations import Exponential, Matern
from ..data.graphs import read_edges
from ..data.panel import Panel
from ..data.sites import Sites
from ..families import Family, Gaussian, Ising, Ordinal
from ..families.glm import GLM, SUPPORTED
from ..terms import Term
from .labels import decode_labels, encode_labels
from .packer import Packer, with_additions
from .user_code import unpack

State = dict[str, Any]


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


def encode_family(
    family: Family, panel: Panel, param_names: list[str], packer: Packer
) -> State:
    if isinstance(family, WrittenTerms):
        return _encode_terms(family, param_names, packer)
    if not family._built_in:
        code = family.missing if isinstance(family, _UnloadedFamily) else family
        return {"kind": "subclass", "code": packer.pack(code, repr(family))}
    if isinstance(family, GLM):
        state = _encode_glm(family.family, packer)
        return {
            **state,
            "additions": packer.additions(family.family, _plain_glm(state)),
        }
    state = _encode_built_in(family, panel, packer)
    return {**state, "additions": packer.additions(family, _plain_built_in(state))}


def decode_family(state: State, param_names: list[str]) -> Family:
    if state["kind"] == "terms":
        terms = [
            Term(name, unpack(value), score and unpack(score))
            for name, value, score in state["terms"]
        ]
        return WrittenTerms(terms, param_names, state["start"])
    if state["kind"] == "subclass":
        family = unpack(state["code"])
        is_missing = isinstance(family, Missing)
        return _UnloadedFamily(family, param_names) if is_missing else family
    if state["kind"] == "glm":
        return GLM(with_additions(_plain_glm(state), state["additions"]))
    return with_additions(_plain_built_in(state), state["additions"])


def _encode_terms(family: WrittenTerms, names: list[str], packer: Packer) -> State:
    terms = [
        (
            term.name,
            packer.pack(term.loglikeobs, term.name),
            term.score_obs and packer.pack(term.score_obs, term.name),
        )
        for term in family.terms
    ]
    start = family.start
    if hasattr(start, "keys") and set(start.keys()) == set(names):
        start = [start[name] for name in names]
    return {"kind": "terms", "terms": terms, "start": np.array(start, float)}


def _encode_built_in(family: Family, panel: Panel, packer: Packer) -> State:
    if isinstance(family, Gaussian):
        correlation = _encode_correlation(family.correlation, packer)
        return {"kind": "gaussian", "scale": family.scale, "correlation": correlation}
    if isinstance(family, Ordinal):
        declared = family.levels
        by_response = declared if isinstance(declared, dict) else {}
        return {
            "kind": "ordinal",
            "link": family.link,
            "levels": None if by_response else encode_labels(declared or None),
            "levels_by_response": {n: encode_labels(v) for n, v in by_response.items()},
            "correlation": _encode_correlation(family.correlation, packer),
        }
    assert isinstance(family, Ising)
    names, edges = panel.responses, None
    if family.neighbors is not None:
        ends = read_edges(family.neighbors, panel)
        edges = [(names[a], names[b]) for a, b in zip(*ends)]
    return {"kind": "ising", "coupling": family.coupling, "neighbors": edges}


def _plain_built_in(state: State) -> Family:
    if state["kind"] == "ising":
        return Ising(state["coupling"], state["neighbors"])
    correlation = _decode_correlation(state["correlation"])
    if state["kind"] == "gaussian":
        return Gaussian(state["scale"], correlation)
    by_response = {n: decode_labels(v) for n, v in state["levels_by_response"].items()}
    return Ordinal(
        state["link"], correlation, by_response or decode_labels(state["levels"])
    )


def _encode_correlation(spec: Any, packer: Packer) -> State | str:
    if not isinstance(spec, Matern):
        return str(spec)
    state = {
        "kind": "exponential" if isinstance(spec, Exponential) else "matern",
        "nu": spec.nu,
        "nugget": spec.nugget,
        "values": spec._sites.values,
        "labelings": spec._sites.labelings,
        "columns": spec._sites.columns,
        "metric": spec._sites.metric,
    }
    return {**state, "additions": packer.additions(spec, _plain_spatial(state))}


def _decode_correlation(state: State | str) -> Any:
    if isinstance(state, str):
        return state
    return with_additions(_plain_spatial(state), state["additions"])


def _plain_spatial(state: State) -> Matern:
    # Past the constructor, whose checks may have grown since the file was saved.
    spec = object.__new__(Exponential if state["kind"] == "exponential" else Matern)
    spec.nu = state["nu"]
    spec.nugget = state["nugget"]
    spec._sites = Sites(
        state["values"], state["labelings"], state["columns"], state["metric"]
    )
    return spec


def _encode_glm(family: sm.Family, packer: Packer) -> State:
    link, link_name = family.link, type(family.link).__name__
    standard = (
        getattr(sm.links, link_name, None) is type(link) and link_name != "CDFLink"
    )
    arguments = {"Power": ["power"], "NegativeBinomial": ["alpha"]}.get(link_name, [])
    return {
        "kind": "glm",
        "name": next(c.__name__ for c in type(family).__mro__ if c in SUPPORTED),
        "options": {
            n: getattr(family, n)
            for n in ("alpha", "var_power", "eql")
            if hasattr(family, n)
        },
        "link": (link_name, [getattr(link, name) for name in arguments])
        if standard
        else None,
        "link_code": None if standard else packer.pack(link, link_name),
    }


def _plain_glm(state: State) -> sm.Family:
    family = getattr(sm, state["name"])(**state["options"])
    # Set past the property, which would repeat any warning about the link.
    if state["link"] is None:
        family._link = unpack(state["link_code"])
    else:
        family._link = getattr(sm.links, state["link"][0])(*state["link"][1])
    return family
