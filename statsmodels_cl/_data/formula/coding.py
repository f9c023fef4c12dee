"""Patsy's coding of the factors as plain data. Its own objects refuse to be pickled."""

from collections import OrderedDict

import patsy

from ..._state.labels import decode_labels, encode_labels
from ..._typing import State


def coding_state(info: patsy.DesignInfo) -> State:
    return {
        "columns": list(info.column_names),
        "factors": {
            factor.name(): {
                "type": found.type,
                "num_columns": found.num_columns,
                "categories": encode_labels(found.categories),
            }
            for factor, found in info.factor_infos.items()
        },
        "terms": [
            {
                "factors": [factor.name() for factor in term.factors],
                "parts": [_encode_part(part) for part in parts],
            }
            for term, parts in info.term_codings.items()
        ],
    }


def _encode_part(part: patsy.SubtermInfo) -> State:
    return {
        "factors": [factor.name() for factor in part.factors],
        "contrasts": {
            factor.name(): (contrast.matrix, list(contrast.column_suffixes))
            for factor, contrast in part.contrast_matrices.items()
        },
        "num_columns": part.num_columns,
    }


def coding_from_state(state: State) -> patsy.DesignInfo:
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
    return patsy.DesignInfo(state["columns"], infos, codings)
