"""Write and read saved files."""

import os
import pickle
import secrets
import shutil
import stat
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from .._typing import State
from .._version import __version__
from .migrations import migrate

FORMAT_VERSION = 14
_READER = "statsmodels_cl.saving:restore"  # the one name that a file holds
_WRITE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


class _NewerFormat(ValueError):
    """The file is from a later release."""


def in_present_format(state: State) -> State:
    if state["format"] > FORMAT_VERSION:
        raise _NewerFormat(
            f"This file has format version {state['format']}, from statsmodels_cl "
            f"{state.get('written_by')}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade statsmodels_cl to open it."
        )
    return migrate(state)


def reduce(state: State) -> tuple[Any, ...]:
    """What ``__reduce__`` returns, for an object with this state."""
    stamped = {"format": FORMAT_VERSION, "written_by": __version__, **state}
    return resolve_name(_READER), (stamped,)


def save(saved: Any, fname: Any) -> None:
    if hasattr(fname, "write"):
        fname.write(pickle.dumps(saved, protocol=4))
        return
    path = Path(fname).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to save in.")
    if path.exists() and not path.is_file():  # a device or a pipe is not to be replaced
        path.write_bytes(pickle.dumps(saved, protocol=4))
        return
    # Renaming needs no right to the old file, and root has every right.
    if path.exists() and not (
        os.access(path, os.W_OK) and path.stat().st_mode & _WRITE
    ):
        raise PermissionError(f"{fname} is read-only, so it is not replaced.")
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    # The old file may be private, so the draft is until it takes that file's place.
    opener = partial(os.open, mode=0o600 if path.exists() else 0o666)
    try:
        with open(draft, "xb", opener=opener) as stream:
            pickle.dump(saved, stream, protocol=4)
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def load(fname: Any, expected: type) -> Any:
    try:
        if hasattr(fname, "read"):
            loaded = pickle.load(fname)
        else:
            with open(fname, "rb") as stream:
                loaded = pickle.load(stream)
    except (_NewerFormat, OSError):
        raise
    except Exception as error:  # pickle runs whatever a foreign file seems to say
        raise ValueError(
            f"{fname} is damaged, or is not a saved model or result: {error}"
        ) from error
    if not isinstance(loaded, expected):
        raise TypeError(
            f"{fname} holds a {type(loaded).__name__}, not a {expected.__name__}."
        )
    return loaded
