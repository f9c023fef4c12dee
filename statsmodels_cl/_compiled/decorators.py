"""How every kernel is compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.extending import register_jitable

from .cache import KernelCache

# No kernel allocates, so counting references to arrays would only cost time.
OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "_nrt": False,
}
INLINED: Any = {**OPTIONS, "forceinline": True}

helper = register_jitable(**OPTIONS)
inlined = register_jitable(**INLINED)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that Python calls. Other threads run meanwhile."""
    kernel: Any = numba.njit(nogil=True, **OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # there is nowhere to keep a cache
        kernel._cache = KernelCache(function)
    return kernel
