"""The stand-in for a saved object of the user's that could not be loaded."""

from typing import Any


class Missing:
    """Says why it is missing when it is used."""

    def __init__(self, packed: dict[str, Any], reason: str) -> None:
        self.packed = packed
        self.message = (
            f"The saved model's own code ({packed['label']}) could not be loaded: "
            f"{reason}. Define or import it, then load the file again."
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise RuntimeError(self.message)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("packed", "message"):
            raise AttributeError(name)
        return self
