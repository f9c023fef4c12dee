"""Terms that the user writes, as functions or in a Family subclass."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._typing import Array, Rows
from ..data.panel import Panel
from ..likelihood import sums
from ..likelihood.base import Block, Likelihood
from ..likelihood.parameters import USER, Parameters
from ..likelihood.tiles import Tile, differenced_curvature
from ..terms import CONDITIONAL, MARGINAL, Term, TermSet

if TYPE_CHECKING:
    from .base import Family

# Steps, in units over which one unit's log-likelihood bends by about one.
_SCORE_STEP = 1e-5
_HESSIAN_STEP = 2e-4


class _UserLikelihood(Likelihood):
    mean_is_orthogonal = False

    def __init__(self, panel: Panel, terms: TermSet, names: Sequence[str]) -> None:
        self.panel, self.terms = panel, terms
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
        function, rows = self.function(term, name), self.counted(term)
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
        terms: TermSet,
        written: Sequence[Term],
        names: Sequence[str],
        start: Any,
    ) -> None:
        super().__init__(panel, terms, names)
        self._written, self._start = written, self.checked_start(start)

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
        family: "Family",
        panel: Panel,
        terms: TermSet,
        analytic: bool,
        simulates: bool,
    ) -> None:
        names = family.param_names(list(panel.responses), list(panel.columns))
        super().__init__(panel, terms, names)
        self._family, self._analytic = family, analytic
        self._simulates = simulates

    @property
    def is_joint(self) -> bool:
        return self._simulates

    def initial_values(self) -> Array:
        return self.checked_start(self._family.start_params(*self.arrays))

    def _members(self, term: int) -> tuple[int, ...]:
        a, b = int(self.terms.first[term]), int(self.terms.second[term])
        if self.terms.kind[term] == CONDITIONAL:
            return a, *(j for j in range(self.panel.n_responses) if j != a)
        return (a,) if self.terms.kind[term] == MARGINAL else (a, b)

    def counted(self, term: int) -> Rows:
        complete: Array = np.all(self.panel.observed[list(self._members(term))], axis=0)
        return slice(None) if complete.all() else complete

    def function(self, term: int, name: str) -> Callable[..., Any] | None:
        if name == "score_obs" and not self._analytic:
            return None
        method, members = getattr(self._family, name), self._members(term)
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
        return _UserTile(
            [_Differentiated(self._likelihood, m) for m in which], theta, rows
        )


class _Differentiated:
    """One term with its derivatives, numerical where none are given."""

    def __init__(self, likelihood: _UserLikelihood, term: int) -> None:
        values = likelihood.caller(term, "loglikeobs")
        assert values is not None
        self.values = values
        self._scores = likelihood.caller(term, "score_obs")
        self._scale: Array | None = None

    def scale(self, theta: Array) -> Array:
        """Each parameter's natural step; zero if the term does not use it."""
        if self._scale is None:
            centre = self.values(theta)
            self._scale = np.array(
                [self._natural_step(theta, j, centre) for j in range(len(theta))]
            )
        return self._scale

    def _natural_step(self, theta: Array, j: int, centre: Array) -> float:
        # Measured rather than guessed, so that units of measurement do not matter.
        step, move = 1e-3 * (abs(theta[j]) or 1.0), np.eye(len(theta))[j]
        for attempt in range(12):
            up, down = (
                self.values(theta + step * move),
                self.values(theta - step * move),
            )
            change = np.abs(up - centre).mean() + np.abs(down - centre).mean()
            bend = np.abs(up + down - 2 * centre).mean()
            size = max(change / 2, np.sqrt(bend)) if np.isfinite(change) else np.inf
            if size == 0 and attempt > 1:
                return 0.0
            if 1e-5 < size < 1e-1:
                return step / size
            step *= np.clip(1e-3 / max(size, 1e-12), 1e-2, 1e6)
        return step

    def _differences(
        self, function: Callable[[Array], Array], theta: Array, size: float, shape: Any
    ) -> Array:
        changes = np.zeros((len(theta), *shape))
        for j, step in enumerate(size * self.scale(theta)):
            if step:
                up, down = theta.copy(), theta.copy()
                up[j], down[j] = theta[j] + step, theta[j] - step
                changes[j] = (function(up) - function(down)) / (up[j] - down[j])
        return changes

    def scores(self, theta: Array, n_rows: int, size: float = _SCORE_STEP) -> Array:
        if self._scores is not None:
            return self._scores(theta)
        return self._differences(self.values, theta, size, (n_rows,))

    def hessian(self, theta: Array, weights: Array) -> Array:
        def gradient(point: Array) -> Array:
            return self.scores(point, len(weights), _HESSIAN_STEP) @ weights

        size = _HESSIAN_STEP if self._scores is None else _SCORE_STEP
        hessian = self._differences(gradient, theta, size, theta.shape)
        return (hessian + hessian.T) / 2


class _UserTile(Tile):
    """The user's functions always see every row, as they may hold their own data."""

    def __init__(self, terms: list[_Differentiated], theta: Array, rows: Rows) -> None:
        self._terms, self._theta, self._rows = terms, theta, rows
        values = np.array([term.values(at) for term, at in zip(terms, theta)])
        self._n_rows = values.shape[1]
        self.value = values[:, rows]
        self.share = np.ones_like(self.value)

    def _scores_at(self, theta: Array, size: float = _SCORE_STEP) -> Array:
        scores = [t.scores(at, self._n_rows, size) for t, at in zip(self._terms, theta)]
        return np.array(scores)[..., self._rows]

    def scores(self) -> Array:
        return self._scores_at(self._theta)

    def hessian(self, weights: Array) -> Array:
        spread = np.zeros((len(weights), self._n_rows))
        spread[:, self._rows] = weights
        return np.array(
            [t.hessian(at, w) for t, at, w in zip(self._terms, self._theta, spread)]
        )

    def curvature(self, directions: Array) -> Array:
        for term, at in zip(self._terms, self._theta):
            term.scale(at)
        return differenced_curvature(
            lambda theta: self._scores_at(theta, _HESSIAN_STEP), self._theta, directions
        )
