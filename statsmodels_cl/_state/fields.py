"""Save a dataclass as a dict of its fields."""

from dataclasses import Field, fields
from typing import Any, ClassVar, Self

from .._typing import State


class SavedFields:
    """A mixin for dataclasses whose fields are plain data.

    The names of the fields are then part of the saved format, and a test pins them.
    A field with ``metadata=UNSAVED`` is left out, and has its default after loading.
    """

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    @classmethod
    def _saved_names(cls) -> list[str]:
        return [field.name for field in fields(cls) if field.metadata != UNSAVED]

    def state(self) -> State:
        return {name: getattr(self, name) for name in self._saved_names()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(**{name: state[name] for name in cls._saved_names()})


UNSAVED = {"saved": False}
