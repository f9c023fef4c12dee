"""The class that every family derives from."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from .._typing import Array
from ..data.labels import Entries
from ..data.panel import Panel
from ..data.responses import Encoded, numeric_responses
from ..likelihood.base import Likelihood
from ..terms import KINDS, TermSet
from .user import FamilyLikelihood


class Family:
    """Base class for a family of your own.

    Define :meth:`param_names`, :meth:`start_params` and :meth:`loglikeobs`, and
    set `kinds`. The model then builds the terms, leaves out the units that lack
    a term's responses, and supplies every covariance and selection method.

    Attributes
    ----------
    kinds : tuple of str
        The values of ``terms=`` that the family supports.

    Notes
    -----
    The methods get read-only NumPy arrays. `term` is a tuple of column positions
    in `endog`: ``(a,)`` for a marginal term, ``(a, b)`` for the pair ``a,b`` or
    for ``a|b``, and ``(a, ...)`` with all the others for ``a|rest``.
    """

    __module__ = "statsmodels_cl.families"  # saved subclasses refer to it by this name

    kinds: tuple[str, ...] = KINDS
    _built_in = False
    _absorbs_intercept = False
    _needs_variation = False

    def __init_subclass__(cls) -> None:
        if cls._built_in and "loglikeobs" in vars(cls):
            raise TypeError(
                "A built-in family would not use this loglikeobs. Derive "
                f"{cls.__name__} from families.Family instead."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def param_names(self, responses: list[str], exog_names: list[str]) -> Sequence[str]:
        """Return the parameters' names, given those of the data's columns."""
        raise self._undefined("param_names")

    def start_params(self, endog: Array, exog: Array) -> Any:
        """Return values at which every term is finite."""
        raise self._undefined("start_params")

    def loglikeobs(
        self, params: Array, term: tuple[int, ...], endog: Array, exog: Array
    ) -> Array:
        """Return the term's log-likelihood for each row of `endog`."""
        raise self._undefined("loglikeobs")

    def score_obs(
        self, params: Array, term: tuple[int, ...], endog: Array, exog: Array
    ) -> Array:
        """Optional: return the derivatives of `loglikeobs`, rows by parameters."""
        raise self._undefined("score_obs")

    def predict(self, params: Array, exog: Array) -> Array:
        """Optional: return the means, rows of `exog` by responses."""
        raise self._undefined("predict")

    def simulate(self, params: Array, exog: Array, rng: Any) -> Array:
        """Optional: draw responses, rows of `exog` by responses."""
        raise self._undefined("simulate")

    def _undefined(self, method: str) -> NotImplementedError:
        remedy = "call it on the model or results" if self._built_in else "define it"
        return NotImplementedError(
            f"The family {type(self).__name__} has no {method} method; {remedy}."
        )

    def _encode(self, table: pd.DataFrame) -> Encoded:
        return Encoded(numeric_responses(table))

    def _entries(self, panel: Panel) -> Entries | None:
        """The rows of an argument that must be matched to the responses, if any."""
        return None

    def _check(self, panel: Panel, terms: TermSet) -> None:
        """Refuse data that the family cannot describe."""
        if not self._built_in and (panel.offset is not None or panel.specific.any()):
            raise ValueError(
                "offset, exposure and specific apply to the built-in families. For "
                "your own terms, add the column to the covariates and use it there."
            )

    def _bind(self, panel: Panel, terms: TermSet) -> Likelihood:
        analytic = type(self).score_obs is not Family.score_obs
        simulates = type(self).simulate is not Family.simulate
        return FamilyLikelihood(self, panel, terms, analytic, simulates)
