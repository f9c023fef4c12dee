"""The modules in which public classes once lived.

A pickle names a class by its module, and a saved file holds the pickle of a user's
subclass, which names its base. So these paths must still lead to the classes.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_PACKAGE = "statsmodels_cl"
_FAMILIES = "statsmodels_cl.families"
_FORMER = {  # path: the public module that has its names now, and those names
    "_results.marginal_effects": (_PACKAGE, ["MarginalEffects"]),
    "_results.prediction": (_PACKAGE, ["Prediction"]),
    "_workflow": (_PACKAGE, []),
    "_workflow.polychoric": (_PACKAGE, ["polychoric"]),
    "data": (_PACKAGE, []),
    "data.genotypes": (_PACKAGE, ["allele_counts"]),
    "families.base": (_FAMILIES, ["Family"]),
    "families.gaussian": (_FAMILIES, ["Gaussian"]),
    "families.ising": (_FAMILIES, ["Ising"]),
    "families.ordinal": (_FAMILIES, ["Ordinal"]),
    "results": (_PACKAGE, []),
    "results.fit": (_PACKAGE, ["CompositeLikelihoodResults"]),
    "results.hypotheses": (_PACKAGE, ["ChiSquareTest"]),
    "results.selection": (_PACKAGE, ["SelectionResults"]),
    "terms": (_PACKAGE, ["Term"]),
}


class _Forwarder(ModuleType):
    def __getattr__(self, name: str) -> Any:
        home, names = _FORMER[self.__name__.removeprefix(f"{_PACKAGE}.")]
        if name not in names:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module(home), name)


def forward_former_paths() -> None:
    for path in _FORMER:
        name = f"{_PACKAGE}.{path}"
        sys.modules.setdefault(name, _Forwarder(name))
