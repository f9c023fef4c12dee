"""The likelihood of terms that the user writes, as functions or as a Family."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._data.panel import Panel
from .._derivatives.tiles import Tile
from .._likelihood import sums
from .._likelihood.base import Block, Likelihood
from .._parameters.base import USER, Parameters
from .._terms.base import CONDITIONAL, MARGINAL, Term, Terms
from .._typing import Array, Rows
from .numerical import Differentiated, UserTile


class _UserLikelihood(Likelihood):
    mean_is_orthogonal = False

    def __init__(self, panel: Panel, terms: Terms, names: Sequence[str]) -> None:
        self.panel = panel
        self.terms = terms
        if isinstance(names, str) or not len(names):
            raise ValueError(f"param_names must be a list of names, not {names!r}.")
        self.parameters = Parameters()
        self.parameters.add([str(name) for name in names], USER)
        self.blocks = [_UserBlock(self)]

    @cached_property
    def arrays(self) -> tuple[Array, Array]:
        return _read_only(self.panel.y.T), user_exog(self.panel)

    @abstractmethod
    def counted(self, term: int) -> Rows:
        """The rows that have the term's responses."""

    @abstractmethod
    def function(self, term: int, name: str) -> Callable[..., Any] | None:
        """The term's ``loglikeobs`` or ``score_obs``."""

    def caller(self, term: int, name: str) -> Callable[[Array], Array] | None:
        """Wrap the user's function: it takes params, and its shape is checked."""
        function = self.function(term, name)
        rows = self.counted(term)
        if function is None:
            return None
        endog, exog = (_read_only(array[rows]) for array in self.arrays)
        tail = (len(self.parameters),) if name == "score_obs" else ()

        def call(params: Array) -> Array:
            with np.errstate(all="ignore"):
                given = np.asarray(function(params.copy(), endog, exog), dtype=float)
            if tail == (1,) and given.ndim == 1:
                given = given[:, None]
            if given.shape != (len(endog), *tail):
                raise ValueError(
                    f"{name} of term {self.terms.names[term]!r} returned shape "
                    f"{given.shape}; it must be {(len(endog), *tail)}, with a row for "
                    "each unit."
                )
            values = np.zeros((self.panel.n_rows, *tail))
            values[rows] = given
            return values.T

        return call

    def checked_start(self, start: Any) -> Array:
        names = self.parameters.names
        if isinstance(start, dict | pd.Series) and set(start.keys()) == set(names):
            start = [start[name] for name in names]
        try:
            values = np.atleast_1d(np.array(start, dtype=float))
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != (len(self.parameters),) or not np.isfinite(values).all():
            raise ValueError(
                f"start_params must be {len(self.parameters)} finite numbers, one for "
                f"each of {listing(self.parameters.names)}."
            )
        return values

    def explain(self, params: Array) -> None:
        for term, label in enumerate(self.terms.names):
            for name in ("loglikeobs", "score_obs"):
                call = self.caller(term, name)
                broken = ~np.isfinite(call(params)) if call else np.zeros(1, bool)
                if broken.any():
                    raise ValueError(
                        f"{name} of term {label!r} returned NaN or infinite values "
                        f"({broken.sum()} of them) at params {params.tolist()}. Choose "
                        "start_params inside the parameter space, and return 0 for "
                        "units whose responses are missing."
                    )


class TermListLikelihood(_UserLikelihood):
    def __init__(
        self,
        panel: Panel,
        terms: Terms,
        written: Sequence[Term],
        names: Sequence[str],
        start: Any,
    ) -> None:
        super().__init__(panel, terms, names)
        self._written = written
        self._start = self.checked_start(start)

    def initial_values(self) -> Array:
        return self._start

    def units_in(self, kept: Array, params: Array | None = None) -> Array:
        """A term leaves out an incomplete unit by returning 0, whatever `params`."""
        counted: Array = np.all(self.panel.observed, axis=0)
        if params is None or counted.all():
            return np.ones_like(counted)
        for point in params, self._start:
            counted |= sums.unit_values(self, point, kept * 1.0) != 0
        return counted

    def counted(self, term: int) -> Rows:
        return slice(None)

    def function(self, term: int, name: str) -> Callable[..., Any] | None:
        return getattr(self._written[term], name)


class FamilyLikelihood(_UserLikelihood):
    def __init__(
        self,
        family: Any,
        panel: Panel,
        terms: Terms,
        analytic: bool,
        simulates: bool,
    ) -> None:
        names = family.param_names(list(panel.responses), list(panel.columns))
        super().__init__(panel, terms, names)
        self._family = family
        self._analytic = analytic
        self._simulates = simulates

    @property
    def is_joint(self) -> bool:
        return self._simulates

    def initial_values(self) -> Array:
        return self.checked_start(self._family.start_params(*self.arrays))

    def _members(self, term: int) -> tuple[int, ...]:
        a = int(self.terms.first[term])
        b = int(self.terms.second[term])
        if self.terms.kind[term] == CONDITIONAL:
            return a, *(j for j in range(self.panel.n_responses) if j != a)
        return (a,) if self.terms.kind[term] == MARGINAL else (a, b)

    def counted(self, term: int) -> Rows:
        complete: Array = np.all(self.panel.observed[list(self._members(term))], axis=0)
        return slice(None) if complete.all() else complete

    def function(self, term: int, name: str) -> Callable[..., Any] | None:
        if name == "score_obs" and not self._analytic:
            return None
        method = getattr(self._family, name)
        members = self._members(term)
        return lambda params, endog, exog: method(params, members, endog, exog)

    def predict(self, params: Array, panel: Panel, which: str) -> Array:
        if which != "mean":
            raise ValueError("A Family subclass predicts only which='mean'.")
        means = self._family.predict(params.copy(), user_exog(panel))
        return _by_response(means, panel, "predict")

    def simulate(self, params: Array, rng: np.random.Generator) -> Array:
        draws = self._family.simulate(params.copy(), self.arrays[1], rng)
        return _by_response(draws, self.panel, "simulate")


def user_exog(panel: Panel) -> Array:
    """The covariates as (n, k) or, where they differ by response, (n, d, k)."""
    return _read_only(panel.x[0].T if len(panel.x) == 1 else panel.x.transpose(2, 0, 1))


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _by_response(values: Any, panel: Panel, method: str) -> Array:
    if np.shape(values) != panel.y.T.shape:
        raise ValueError(
            f"The family's {method} returned shape {np.shape(values)}, not "
            f"{panel.y.T.shape}."
        )
    return np.asarray(values, float).T


class _UserBlock(Block):
    is_user_code = True

    def __init__(self, likelihood: _UserLikelihood) -> None:
        self._likelihood = likelihood
        self.terms = np.arange(len(likelihood.terms))
        self.index = np.tile(
            np.arange(len(likelihood.parameters)), (len(self.terms), 1)
        )

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        return UserTile([self._differentiated(m) for m in which], theta, rows)

    def _differentiated(self, term: int) -> Differentiated:
        values = self._likelihood.caller(term, "loglikeobs")
        assert values is not None
        return Differentiated(values, self._likelihood.caller(term, "score_obs"))
