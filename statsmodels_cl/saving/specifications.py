"""A model as plain data. The keys here are the file format: never rename one."""

from typing import Any

from .._specification import Specification
from ..data.assemble import Dataset
from ..data.missing_codes import MissingCodes
from ..data.panel import Layout, Panel
from ..terms import TermSet
from .designs import decode_design, encode_design
from .families import decode_family, encode_family
from .labels import decode_index, decode_labels, encode_index, encode_labels
from .packer import Packer

_PANEL = (
    "y",
    "x",
    "offset",
    "trials",
    "freq",
    "cluster",
    "responses",
    "columns",
    "specific",
    "times",
)
_LABELS = ("levels", "binary_labels")  # of the panel, by response
_CODES = ("everywhere", "by_column")
_TERMS = ("names", "kind", "first", "second")
_SETTINGS = (
    "weights",
    "memory_limit",
    "formula",
    "columns",
    "offset_columns",
    "start",
    "n_removed",
)


def fields_of(value: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(value, name) for name in names}


def packer_for(spec: Specification) -> Packer:
    dataset = spec.dataset
    columns = {*dataset.panel.columns}
    columns |= {dataset.outcome} if dataset.outcome else {*dataset.panel.responses}
    for expression in dataset.design.expressions if dataset.design else []:
        columns |= set(expression.readings)
    return Packer(spec.n_removed, frozenset(columns))


def _each(convert: Any, by_response: list[Any] | None) -> list[Any] | None:
    return None if by_response is None else [convert(own) for own in by_response]


def encode_specification(
    spec: Specification, param_names: list[str], packer: Packer
) -> dict[str, Any]:
    dataset, layout, design = spec.dataset, spec.dataset.layout, spec.dataset.design
    labels = fields_of(dataset.panel, _LABELS)
    return {
        "panel": {
            **fields_of(dataset.panel, _PANEL),
            **{name: _each(encode_labels, labels[name]) for name in _LABELS},
        },
        "rows": encode_index(layout.index),
        "units": encode_index(layout.units) if layout.is_long else None,
        "row_unit": layout.unit,
        "row_response": layout.response,
        "design": None if design is None else encode_design(design, packer),
        "input_columns": dataset.input_columns,
        "outcome": dataset.outcome,
        "n_dropped": dataset.n_dropped,
        "missing_codes": fields_of(dataset.codes, _CODES),
        "family": encode_family(spec.family, dataset.panel, param_names, packer),
        "terms": fields_of(spec.terms, _TERMS),
        "param_names": param_names,
        "settings": fields_of(spec, _SETTINGS),
    }


def decode_specification(state: dict[str, Any]) -> Specification:
    rows = decode_index(state["rows"])
    units = rows if state["units"] is None else decode_index(state["units"])
    labels = {name: _each(decode_labels, state["panel"][name]) for name in _LABELS}
    dataset = Dataset(
        Panel(**state["panel"] | labels),
        Layout(rows, units, state["row_unit"], state["row_response"]),
        None if state["design"] is None else decode_design(state["design"]),
        state["input_columns"],
        state["outcome"],
        state["n_dropped"],
        MissingCodes(**state["missing_codes"]),
    )
    family = decode_family(state["family"], state["param_names"])
    return Specification(
        dataset, family, TermSet(**state["terms"]), **state["settings"]
    )
