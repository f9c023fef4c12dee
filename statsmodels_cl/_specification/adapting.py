"""The edge at which any kind of family becomes a `Distribution`."""

from collections.abc import Mapping
from typing import Any

from statsmodels.genmod import families as sm

from .._families.adapters import SubclassDistribution, TermListDistribution
from .._families.base import Distribution
from .._families.glm import SUPPORTED, GLMDistribution
from .._state.missing import Missing
from .._state.user_code import unpack
from .._terms.base import Term
from .._typing import State
from ..families import Copula, Family, Gaussian, _BuiltIn, _from_state


def adapt(family: Any, terms: Any, param_names: Any, start_params: Any) -> Distribution:
    written = (
        [isinstance(t, Term) for t in terms] if isinstance(terms, list | tuple) else []
    )
    if any(written):
        if not all(written) or family is not None:
            raise ValueError(
                "A list of Term objects stands alone: it cannot be mixed with a family "
                "or with built-in terms."
            )
        if param_names is None or start_params is None:
            raise ValueError("User-written terms need param_names= and start_params=.")
        return TermListDistribution(list(terms), param_names, start_params)
    if param_names is not None:
        raise ValueError("param_names is only for a list of Term objects in terms=.")
    return _adapt_family(Gaussian() if family is None else family)


def _adapt_family(family: Any) -> Distribution:
    if isinstance(family, Mapping):
        family = Copula(family)
    if isinstance(family, _BuiltIn):
        return type(family)._distribution(family)
    if isinstance(family, SUPPORTED):
        return GLMDistribution(family)
    if isinstance(family, Family):
        has_scores = type(family).score_obs is not Family.score_obs
        simulates = type(family).simulate is not Family.simulate
        return SubclassDistribution(family, has_scores, simulates, family)
    remedy = (
        "use families.Gaussian(), Ordinal(), Copula(...), Ising(), a Family subclass or a "
        "statsmodels GLM family"
    )
    if isinstance(family, type) and issubclass(family, Family | sm.Family):
        remedy = "add the parentheses"
    raise TypeError(f"family={family!r} is not an instance of a family; {remedy}.")


def distribution_from_state(state: State, param_names: list[str]) -> Distribution:
    kind = state["kind"]
    if kind == "terms":
        return TermListDistribution.from_state(state, param_names)
    if kind != "subclass":
        return _adapt_family(_from_state(state))
    code = unpack(state["code"])
    if isinstance(code, Missing):
        return SubclassDistribution(
            _UnloadedFamily(code, param_names), False, False, code
        )
    return _adapt_family(code)


class _UnloadedFamily(Family):
    """A user's family whose code is missing; the numbers still open."""

    def __init__(self, missing: Missing, names: list[str]) -> None:
        self.missing = missing
        self._names = names
        for method in "start_params", "loglikeobs", "predict", "simulate":
            setattr(self, method, missing)

    def __repr__(self) -> str:
        return str(self.missing.packed["label"])

    def param_names(self, responses: list[str], exog_names: list[str]) -> list[str]:
        return self._names
