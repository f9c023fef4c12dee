"""The user's own functions and classes, kept so that a file opens without them."""

import pickle
import sys
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any

import cloudpickle

from .missing import Missing


def pack(value: Any, label: str) -> dict[str, Any]:
    if isinstance(value, Missing):
        return value.packed
    if isinstance(value, ModuleType):
        return {"label": label, "module": value.__name__}
    by_name = None
    with suppress(Exception):  # lambdas and local classes have no importable name
        by_name = pickle.dumps(value, protocol=4)
    try:
        by_value = cloudpickle.dumps(value, protocol=4)
    except Exception as error:
        raise TypeError(f"{label!r} cannot be saved: {error}.") from error
    return {
        "label": label,
        "python": tuple(sys.version_info[:2]),
        "by_name": by_name,
        "by_value": None if by_value == by_name else by_value,
    }


def unpack(packed: dict[str, Any]) -> Any:
    if "module" in packed:
        try:
            return import_module(packed["module"])
        except ImportError as error:
            return Missing(packed, str(error))
    # Bytecode is safe to run only under the Python version that wrote it.
    same_python = packed["python"] == tuple(sys.version_info[:2])
    reason = "it was saved under Python {}.{}".format(*packed["python"])
    if packed.get("held_data"):
        reason = "it held a table, which remove_data left out of the file"
    for stored in packed["by_value"] if same_python else None, packed["by_name"]:
        if stored is not None:
            try:
                return pickle.loads(stored)
            except Exception as error:
                reason = reason if packed.get("held_data") else str(error)
    return Missing(packed, reason)
