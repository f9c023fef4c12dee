"""A formula's right side as plain data. Patsy's own objects refuse to be pickled."""

from collections import OrderedDict
from typing import Any

import patsy

from ..data.design import Design, Inputs
from .user_code import Missing, pack, unpack


def encode_design(design: Design) -> dict[str, Any]:
    inputs, info = design.inputs, design.info
    return {
        "variables": inputs.variables,
        "labelled": inputs.labelled,
        "required": inputs.required,
        "namespace": {
            name: pack(value, name) for name, value in inputs.namespace.items()
        },
        "columns": list(info.column_names),
        "factors": {
            factor.code: _encode_factor(found)
            for factor, found in info.factor_infos.items()
        },
        "terms": [
            {
                "factors": [factor.code for factor in term.factors],
                "parts": [_encode_part(part) for part in parts],
            }
            for term, parts in info.term_codings.items()
        ],
    }


def _encode_factor(found: patsy.FactorInfo) -> dict[str, Any]:
    transforms = found.state["transforms"]
    return {
        "type": found.type,
        "num_columns": found.num_columns,
        "categories": found.categories,
        "learned": found.state.get("unplaced")
        or {name: dict(vars(t)) for name, t in transforms.items()},
    }


def _encode_part(part: patsy.SubtermInfo) -> dict[str, Any]:
    return {
        "factors": [factor.code for factor in part.factors],
        "contrasts": {
            factor.code: (contrast.matrix, list(contrast.column_suffixes))
            for factor, contrast in part.contrast_matrices.items()
        },
        "num_columns": part.num_columns,
    }


def decode_design(state: dict[str, Any]) -> Design:
    namespace = {name: unpack(packed) for name, packed in state["namespace"].items()}
    factors = {code: patsy.EvalFactor(code) for code in state["factors"]}
    infos = {
        factors[code]: _decode_factor(factors[code], saved, namespace)
        for code, saved in state["factors"].items()
    }
    codings = OrderedDict()
    for term in state["terms"]:
        codings[patsy.Term([factors[code] for code in term["factors"]])] = [
            patsy.SubtermInfo(
                [factors[code] for code in part["factors"]],
                {
                    factors[c]: patsy.ContrastMatrix(*m)
                    for c, m in part["contrasts"].items()
                },
                part["num_columns"],
            )
            for part in term["parts"]
        ]
    inputs = Inputs(state["variables"], state["labelled"], state["required"], namespace)
    return Design(inputs, patsy.DesignInfo(state["columns"], infos, codings))


def _decode_factor(
    factor: patsy.EvalFactor, saved: dict[str, Any], namespace: dict[str, Any]
) -> patsy.FactorInfo:
    state: dict[str, Any] = {}
    environment = patsy.EvalEnvironment([namespace]).with_outer_namespace(
        vars(patsy.builtins)
    )
    factor.memorize_passes_needed(state, environment)
    if set(state["transforms"]) == set(saved["learned"]):
        for name, learned in saved["learned"].items():
            vars(state["transforms"][name]).update(learned)
    elif any(isinstance(value, Missing) for value in namespace.values()):
        state["unplaced"] = saved["learned"]  # kept for when the file is saved again
    else:
        raise ValueError(f"This version of patsy cannot restore {factor.code!r}.")
    return patsy.FactorInfo(
        factor, saved["type"], state, saved["num_columns"], saved["categories"]
    )
