"""A formula's right side as plain data. Patsy's own objects refuse to be pickled."""

from collections import OrderedDict
from typing import Any

import patsy

from ..data.design import Design
from ..data.expressions import Expression
from ..data.readings import Reading
from .labels import decode_labels, encode_labels
from .packer import Packer
from .user_code import unpack


def encode_design(design: Design, packer: Packer) -> dict[str, Any]:
    info = design.info
    found = {factor.name(): details for factor, details in info.factor_infos.items()}
    return {
        "required": design.required,
        "columns": list(info.column_names),
        "factors": {
            expression.code: _encode_factor(expression, found[expression.code], packer)
            for expression in design.expressions
        },
        "terms": [
            {
                "factors": [factor.name() for factor in term.factors],
                "parts": [_encode_part(part) for part in parts],
            }
            for term, parts in info.term_codings.items()
        ],
    }


def _encode_factor(
    expression: Expression, found: patsy.FactorInfo, packer: Packer
) -> dict[str, Any]:
    return {
        "type": found.type,
        "num_columns": found.num_columns,
        "categories": encode_labels(found.categories),
        "readings": {
            name: (reading.kind, encode_labels(reading.categories), reading.ordered)
            for name, reading in expression.readings.items()
        },
        "objects": {
            name: packer.pack(v, name) for name, v in expression.objects.items()
        },
        "learned": {
            name: packer.pack(state, expression.code)
            for name, state in expression.learned.items()
        },
        "skips_gaps": expression.skips_gaps,
        "uses_other_rows": expression.uses_other_rows,
    }


def _encode_part(part: patsy.SubtermInfo) -> dict[str, Any]:
    return {
        "factors": [factor.name() for factor in part.factors],
        "contrasts": {
            factor.name(): (contrast.matrix, list(contrast.column_suffixes))
            for factor, contrast in part.contrast_matrices.items()
        },
        "num_columns": part.num_columns,
    }


def decode_design(state: dict[str, Any]) -> Design:
    factors = {code: patsy.LookupFactor(code) for code in state["factors"]}
    infos = {
        factors[code]: patsy.FactorInfo(
            factors[code],
            saved["type"],
            {},
            saved["num_columns"],
            decode_labels(saved["categories"]),
        )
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
    return Design(
        [_decode_expression(code, saved) for code, saved in state["factors"].items()],
        patsy.DesignInfo(state["columns"], infos, codings),
        state["required"],
    )


def _decode_expression(code: str, saved: dict[str, Any]) -> Expression:
    return Expression(
        code,
        {
            name: Reading(kind, decode_labels(categories), ordered)
            for name, (kind, categories, ordered) in saved["readings"].items()
        },
        {name: unpack(packed) for name, packed in saved["objects"].items()},
        {name: unpack(packed) for name, packed in saved["learned"].items()},
        saved["skips_gaps"],
        saved["uses_other_rows"],
    )
