"""Store the user's objects without the table that they may hold."""

import io
import pickle
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from .._checks import warn
from ..exceptions import DataWarning
from .missing import Missing
from .user_code import pack, unpack

# The dicts and tuples that make up a pickled function or class are shorter.
_LONGER_THAN_CODE = 40


@dataclass(frozen=True)
class Packer:
    """Packs for one model. If its data were removed, `n_rows` is how many it had."""

    n_rows: int
    columns: frozenset[str]  # those of the table that the model used

    def pack(self, value: Any, label: str) -> dict[str, Any]:
        if not self.n_rows or isinstance(value, Missing):
            return pack(value, label)
        packed = pack(value, label)
        if "module" in packed or not self._holds_table(value, cloudpickle.Pickler):
            return packed
        by_name = packed["by_name"]
        if by_name is not None and self._holds_table(value, pickle.Pickler):
            by_name = None
        where = "only where it is defined" if by_name else "nowhere"
        warn(
            f"{label!r} holds or refers to a table of data, so it is left out of this "
            f"file, and will be available {where}. To keep it, let it use only the "
            "numbers that it needs.",
            DataWarning,
        )
        return {**packed, "by_name": by_name, "by_value": None, "held_data": True}

    def _holds_table(self, value: Any, pickler: Any) -> bool:
        found = []

        class Searching(pickler):
            def persistent_id(_, part: Any) -> str | None:
                if not self._is_table(part):
                    return None
                found.append(True)
                return "table"

        Searching(io.BytesIO(), protocol=4).dump(value)
        return bool(found)

    def _is_table(self, part: Any) -> bool:
        """Whether it has one of the model's columns, or an entry for every unit."""
        if isinstance(part, list | tuple | dict | set):
            return len(part) >= max(self.n_rows, _LONGER_THAN_CODE)
        home = type(part).__module__.split(".")[0]
        is_foreign = home in ("polars", "pyarrow") and hasattr(part, "__len__")
        if not (is_foreign or isinstance(part, np.ndarray | pd.Series | pd.DataFrame)):
            return False
        names = getattr(part, "column_names", None) if is_foreign else None
        if names is None and not isinstance(part, pd.Series):
            names = getattr(part, "columns", None)
        has_column = names is not None and bool(self.columns & set(map(str, names)))
        shape = part.shape if hasattr(part, "shape") else [len(part)]
        return has_column or max(shape, default=0) >= self.n_rows

    def additions(self, value: Any, plain: Any) -> dict[str, Any]:
        """The subclass and the attributes by which `value` exceeds `plain`."""
        added = {n: v for n, v in vars(value).items() if n not in vars(plain)}
        return self._packed(added, type(value), type(plain))

    def public_additions(self, value: Any, plain_class: type) -> dict[str, Any]:
        """As `additions`, for a model or results, whose own attributes are private."""
        added = {
            name: part
            for name, part in vars(value).items()
            if name == "__class__" or not (name.startswith("_") or name == "model")
        }
        return self._packed(added, type(value), plain_class)

    def _packed(
        self, added: dict[str, Any], actual: type, plain: type
    ) -> dict[str, Any]:
        if actual is not plain:
            added["__class__"] = actual
        return {name: self.pack(part, name) for name, part in added.items()}


def with_additions(plain: Any, additions: dict[str, Any]) -> Any:
    """A subclass that cannot be loaded stays among the attributes, to be saved again."""
    added = {name: unpack(packed) for name, packed in additions.items()}
    value = plain
    if isinstance(added.get("__class__"), type):
        value = object.__new__(added.pop("__class__"))
    vars(value).update({**vars(plain), **added})
    return value
