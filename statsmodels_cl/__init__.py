"""Composite likelihood for statsmodels, with Gibbs selection of the terms.

The public interface is the names in ``__all__``. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import correlations, exceptions, families
    from .data.genotypes import allele_counts
    from .model import CompositeLikelihoodModel
    from .results.fit import CompositeLikelihoodResults
    from .results.hypotheses import ChiSquareTest
    from .results.marginal_effects import MarginalEffects
    from .results.prediction import Prediction
    from .results.selection import SelectionResults
    from .terms import Term

__version__ = "0.1.0"

__all__ = [
    "ChiSquareTest",
    "CompositeLikelihoodModel",
    "CompositeLikelihoodResults",
    "MarginalEffects",
    "Prediction",
    "SelectionResults",
    "Term",
    "allele_counts",
    "correlations",
    "exceptions",
    "families",
]

# Loaded on first use, as statsmodels loads its own models.
_HOMES = {
    "ChiSquareTest": "results.hypotheses",
    "CompositeLikelihoodModel": "model",
    "CompositeLikelihoodResults": "results.fit",
    "MarginalEffects": "results.marginal_effects",
    "Prediction": "results.prediction",
    "SelectionResults": "results.selection",
    "Term": "terms",
    "allele_counts": "data.genotypes",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
