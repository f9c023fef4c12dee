"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

from .cache import KernelCache, NoCache

# No kernel allocates, so counting references to arrays would only cost time.
OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,  # none is passed as a value, and it takes time to compile
}
INLINED: Any = {**OPTIONS, "forceinline": True}

helper = register_jitable(**OPTIONS)
inlined = register_jitable(**INLINED)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that Python calls. Other threads run meanwhile."""
    kernel: Any = numba.njit(nogil=True, **OPTIONS)(function)
    try:
        kernel._cache = KernelCache(function)
    except (RuntimeError, OSError):
        kernel._cache = NoCache()
    return kernel
