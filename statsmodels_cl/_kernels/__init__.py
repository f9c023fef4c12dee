"""The kernels, which give the latent normal its correlations; a file for each."""

from typing import Any

from .._checks import listing
from .._state.packer import Packer, with_additions
from .ar1 import AR1
from .base import Kernel, saved_class
from .combined import Combination
from .exchangeable import Exchangeable
from .factor import Factor
from .random_intercepts import RandomIntercepts
from .related import Areal, Known
from .spatial import Exponential, Matern
from .toeplitz import Toeplitz
from .unstructured import Unstructured
from .user import Kernel as UserKernel

__all__ = [
    "AR1",
    "Areal",
    "Exchangeable",
    "Exponential",
    "Factor",
    "Kernel",
    "Known",
    "Matern",
    "RandomIntercepts",
    "Unstructured",
    "UserKernel",
    "correlation_from_state",
    "correlation_state",
    "read_kernel",
]

# Those that need no set-up, by the string that asks for them.
BY_NAME: dict[str, type[Kernel]] = {
    "exchangeable": Exchangeable,
    "ar1": AR1,
    "toeplitz": Toeplitz,
    "unstructured": Unstructured,
}


def read_kernel(correlation: Any) -> Kernel:
    if isinstance(correlation, Kernel):
        return correlation
    if isinstance(correlation, str) and correlation in BY_NAME:
        return BY_NAME[correlation]()
    raise ValueError(
        f"correlation={correlation!r} is not an option; use one of {listing(BY_NAME, 20)}. "
        "For sites, use correlations.Exponential or Matern; for factors, correlations.Factor; "
        "for nested levels, correlations.RandomIntercepts."
    )


def correlation_state(correlation: Any, packer: Packer) -> Any:
    if isinstance(correlation, str):
        return str(correlation)
    state = correlation._state()
    if isinstance(correlation, Combination):
        return state | {
            "parts": [correlation_state(own, packer) for own in correlation.parts]
        }
    plain = saved_class(state)._from_state(state)
    return {**state, "additions": packer.additions(correlation, plain)}


def correlation_from_state(state: Any) -> Any:
    if isinstance(state, str):
        return state
    kind = saved_class(state)
    if issubclass(kind, Combination):
        return kind(*map(correlation_from_state, state["parts"]))
    return with_additions(kind._from_state(state), state["additions"])
