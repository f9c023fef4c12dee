"""Numba's cache of compiled code, made to follow every source file and never to fail."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

from .._parallel import explain_wait
from .._version import __version__


@cache
def _source_digest() -> str:
    """Numba watches only a kernel's own file, but compiles helpers and constants in."""
    digest = hashlib.sha256(__version__.encode())  # a zipped package has no files
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


@cache
def _announce(outlook: str) -> None:
    """Once in a process, however many kernels it compiles."""
    explain_wait(
        f"statsmodels_cl is compiling code, which takes a few seconds. {outlook}"
    )


class NoCache(NullCache):
    """For when there is nowhere to keep a cache."""

    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce(
            "To reuse it in later runs, set NUMBA_CACHE_DIR to a writable folder."
        )


class KernelCache(FunctionCache):
    """Its files have the digest in their names, so that no other source can load them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = f"{self._impl.filename_base}.{_source_digest()}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, _source_digest())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file may raise anything
            found = None
            with suppress(OSError):
                self.flush()
        if found is None:
            _announce("Later runs will reuse it.")
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        # A full disk, or damage that cannot be overwritten, only costs the next compile.
        with suppress(Exception):
            super().save_overload(sig, data)
            self._remove_older_files()

    def _remove_older_files(self) -> None:
        kernel = self._impl.filename_base.rpartition("-")[0]
        for file in Path(self.cache_path).glob(f"{kernel}-*.nb[ic]"):
            if _source_digest() not in file.name:
                file.unlink()
