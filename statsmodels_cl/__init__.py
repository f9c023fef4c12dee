"""Composite likelihood for statsmodels, with Gibbs selection of the terms.

The public interface is the names in ``__all__``. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._saving.former_paths import forward_former_paths as _forward_former_paths
from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import correlations, exceptions, families
    from ._data.tables.genotypes import allele_counts
    from ._fitting.polychoric import polychoric
    from ._results.fit import CompositeLikelihoodResults
    from ._results.hypotheses.chi_square import ChiSquareTest
    from ._results.means.tables import MarginalMeans, MeanContrasts
    from ._results.predictions.marginal_effects import MarginalEffects
    from ._results.predictions.prediction import Prediction
    from ._results.selection import SelectionResults
    from ._terms.base import Term
    from .model import CompositeLikelihoodModel


__all__ = [
    "ChiSquareTest",
    "CompositeLikelihoodModel",
    "CompositeLikelihoodResults",
    "MarginalEffects",
    "MarginalMeans",
    "MeanContrasts",
    "Prediction",
    "SelectionResults",
    "Term",
    "allele_counts",
    "correlations",
    "exceptions",
    "families",
    "polychoric",
]

# Loaded on first use, as statsmodels loads its own models.
_HOMES = {
    "ChiSquareTest": "_results.hypotheses.chi_square",
    "CompositeLikelihoodModel": "model",
    "CompositeLikelihoodResults": "_results.fit",
    "MarginalEffects": "_results.predictions.marginal_effects",
    "MarginalMeans": "_results.means.tables",
    "MeanContrasts": "_results.means.tables",
    "Prediction": "_results.predictions.prediction",
    "SelectionResults": "_results.selection",
    "Term": "_terms.base",
    "allele_counts": "_data.tables.genotypes",
    "polychoric": "_fitting.polychoric",
}

_forward_former_paths()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
