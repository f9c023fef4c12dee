"""The user's own functions and classes, kept so that a file opens without them."""

import pickle
import sys
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any

import cloudpickle


class Missing:
    """Stands in for code that could not be loaded, and says so when it is used."""

    def __init__(self, packed: dict[str, Any], reason: str) -> None:
        self.packed, self.reason = packed, reason

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise RuntimeError(
            f"The saved model's own code ({self.packed['label']}) could not be loaded: "
            f"{self.reason}. Define or import it, then load the file again."
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("packed", "reason"):
            raise AttributeError(name)
        return self


def pack(value: Any, label: str) -> dict[str, Any]:
    if isinstance(value, Missing):
        return value.packed
    if isinstance(value, ModuleType):
        return {"label": label, "module": value.__name__}
    by_name = None
    with suppress(Exception):  # lambdas and local classes have no importable name
        by_name = pickle.dumps(value, protocol=4)
    by_value = cloudpickle.dumps(value, protocol=4)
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
    for stored in packed["by_value"] if same_python else None, packed["by_name"]:
        if stored is not None:
            try:
                return pickle.loads(stored)
            except Exception as error:
                reason = str(error)
    return Missing(packed, reason)
