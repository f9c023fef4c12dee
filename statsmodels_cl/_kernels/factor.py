"""Confirmatory factors: rho[a,b] = l_a' Phi l_b, plus any residual covariance."""

import copy
import re
from collections.abc import Sequence
from difflib import get_close_matches
from itertools import combinations
from typing import Any, Self

import numpy as np

from .._checks import as_list, check_option, listing
from .._data.assembly.unit_covariates import UnitFormula, read_by
from .._data.geometry.labels import find
from .._data.moments import pair_moments
from .._parameters.base import (
    COEFFICIENT,
    DEPENDENCE,
    PAIR,
    SCALE,
    SPECIFIC,
    THRESHOLD,
    UNUSED,
    Parameters,
    against_convention,
    gather,
)
from .._parameters.parameter_map import ParameterMap
from .._terms.pairs import Pairs
from .._typing import Array, State
from ..exceptions import EstimationError
from .algebra import Correlations
from .base import Kernel, undetermined
from .factor_solution import FactorSolution
from .factor_start import start_matrices
from .factor_syntax import QUOTING, Statements, read_statements, refusal

_LARGEST_BETWEEN = 0.9999  # where a fit stops two factors' correlation
# What groups can share, in lavaan's words, and the role of each kind of parameter.
EQUALITIES = {
    "thresholds": THRESHOLD,
    "loadings": DEPENDENCE,
    "intercepts": SPECIFIC,
    "residuals": SCALE,
    "residual.covariances": PAIR,
    "means": COEFFICIENT,
    "lv.variances": DEPENDENCE,
    "lv.covariances": DEPENDENCE,
    "regressions": COEFFICIENT,  # but an item's own are SPECIFIC
}


def _read_names(argument: str, given: Any) -> tuple[str, ...]:
    names = [] if given is None else as_list(argument, given)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} takes text or a list of it, not {given!r:.60}.")
    return tuple(map(str, names))


def not_identified(where: str, names: list[str]) -> EstimationError:
    return EstimationError(
        f"The factor model is not identified{where}: the pairs determine only "
        f"a combination of {listing(names, 8)}. A factor "
        "needs three items, or two and another factor, and each cross-loading, direct "
        "effect or residual covariance needs more. Add items, or give constraints=."
    )


class Factor(Kernel):
    """A confirmatory factor model, in one group or in several.

    The factors have variance 1 and are correlated. The parameters are standardised:
    ``loading[A,a1]``, ``rho[A,B]``, and ``residual[a1,a2]``, a covariance on that
    scale. A factor's first loading is positive, unless constraints decide its sign.

    Parameters
    ----------
    statements : str
        In lavaan's syntax, each ending at a semicolon or a new line.
        ``A =~ a1 + a2 + a3`` gives a factor its items, and ``a1 ~~ a2`` gives two
        items a residual covariance. ``A ~ age + sex`` gives a factor covariates, and
        ``a1 ~ sex`` is a direct effect on an item. Every response must load on some
        factor. To fix or tie parameters, use the model's ``constraints``. ``#`` and ``!``
        start a comment. Any name can be written in backticks, with a backtick in it doubled.
    by : str, optional
        The column that gives each unit's group. Its first level, in sorted order or that
        of its categories, is the reference.
    equal : str or list of str, optional
        What the groups share, in the words of lavaan's ``group.equal``: ``"thresholds"``,
        ``"loadings"``, ``"intercepts"``, ``"residuals"``, ``"residual.covariances"``,
        ``"means"``, ``"lv.variances"``, ``"lv.covariances"`` and ``"regressions"``.
    partial : str or list of str, optional
        The exceptions to `equal`: parameters, named as here or as in lavaan
        (``"a1:Intercept"`` or ``"a1 ~ 1"``), or whole items.

    Notes
    -----
    With `by`, or with covariates in the statements, the items must be Gaussian or ordinal
    probit, and the parameters are those of lavaan with ``std.lv=TRUE``. A continuous item
    then keeps its units, and always has its own intercept and residual variance. With `by`,
    an ordinal item has residual variance 1 in the first group, as under lavaan's
    ``parameterization="theta"``. A group's own parameter has a name such as
    ``g=2:mean[A]``. The results' ``standardized()`` gives the standardised solution.

    References
    ----------
    Katsikatsou, M., Moustaki, I., Yang-Wallentin, F. and Jöreskog, K. G. (2012).
    Pairwise likelihood estimation for factor analysis models with ordinal data.
    *Computational Statistics & Data Analysis* 56, 4243-4258.

    Wu, H. and Estabrook, R. (2016). Identification of confirmatory factor analysis models
    of different levels of invariance for ordered categorical outcomes. *Psychometrika* 81,
    1014-1045.

    Examples
    --------
    >>> from statsmodels_cl import CompositeLikelihoodModel, correlations, families
    >>> data = {"a": [1, 2, 2, 1], "b": [1, 1, 2, 2], "c": [2, 1, 2, 1]}
    >>> family = families.Ordinal(correlation=correlations.Factor("F =~ a + b + c"))
    >>> CompositeLikelihoodModel(data, family=family, terms="pairwise").param_names
    ['a:1/2', 'b:1/2', 'c:1/2', 'loading[F,a]', 'loading[F,b]', 'loading[F,c]']
    """

    __module__ = "statsmodels_cl.correlations"
    _saved_kind = "factor"
    _range_of_rho = (-1.0, 1.0), (-_LARGEST_BETWEEN, _LARGEST_BETWEEN)
    # For a structure that was pickled without them.
    by: str | None = None
    equal: tuple[str, ...] = ()
    partial: tuple[str, ...] = ()

    def __init__(
        self,
        statements: str,
        by: str | None = None,
        equal: str | Sequence[str] | None = None,
        partial: str | Sequence[str] | None = None,
    ) -> None:
        self.statements = statements
        self._read_alone()
        self.by = read_by(by)
        self.equal = _read_names("equal", equal)
        self.partial = _read_names("partial", partial)
        for kind in self.equal:
            check_option("equal", kind, tuple(EQUALITIES))
        if by is None and (self.equal or self.partial):
            raise ValueError("equal= and partial= compare groups, so they need by=.")

    def __repr__(self) -> str:
        given = {
            "by": self.by,
            "equal": list(self.equal),
            "partial": list(self.partial),
        }
        options = "".join(f", {name}={own!r}" for name, own in given.items() if own)
        return f"Factor({self.statements!r}{options})"

    def _read_alone(self) -> Statements:
        try:
            return read_statements(self.statements)
        except ValueError:
            # Only the responses can tell a name such as Help! from a comment.
            if not re.search(r"\w!", self.statements):
                raise
            return Statements()

    @property
    def _unit_formula(self) -> UnitFormula | None:
        return None if self.by is None else UnitFormula.of_groups(self.by)

    @property
    def _formulas(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._read_alone().formulas.values()))

    @property
    def _moves_margins(self) -> bool:
        return self.by is not None or bool(self._formulas)

    def _in_one_group(self) -> "Factor":
        own = copy.copy(self)
        own.by = None
        return own

    @property
    def _names_responses(self) -> bool:
        return True

    @property
    def _title(self) -> str:
        count = len(self._factors)
        return "1 factor" if count == 1 else f"{count} factors"

    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        read = read_statements(self.statements, pairs.panel.responses)
        self._items = pairs.panel.responses
        self._factors = read.factors
        self._sources: dict[int, list[str]] = {}  # each parameter's statements
        first = len(parameters)
        self._add_loadings(parameters, read.loadings)
        self._add_factor_correlations(parameters)
        self._add_residuals(parameters, read.residuals)
        self._read_regressions(read)
        unloaded = np.flatnonzero((self._loadings == UNUSED).all(axis=1))
        if unloaded.size:
            raise ValueError(
                f"The response {listing(self._items[j] for j in unloaded)} loads on no "
                f"factor in '{self.statements}'. Add it to a statement, or leave it out "
                "of the responses."
            )
        # Each item's factors come first in its row, and UNUSED fills the rest.
        is_absent = self._loadings == UNUSED
        width = (~is_absent).sum(axis=1).max()
        self._factors_of = np.argsort(is_absent, axis=1, kind="stable")[:, :width]
        self._loadings_of = np.take_along_axis(self._loadings, self._factors_of, 1)
        return np.arange(first, len(parameters))

    def _add_loadings(
        self, parameters: Parameters, loadings: dict[tuple[str, str], str]
    ) -> None:
        self._loadings = np.full((len(self._items), len(self._factors)), UNUSED)
        items = self._find([(item, text) for (_, item), text in loadings.items()])
        for ((factor, _), statement), item in zip(loadings.items(), items):
            if factor in self._items:
                raise refusal(
                    statement, f"The factor {factor!r} has a response's name."
                )
            name = f"loading[{factor},{self._items[item]}]"
            (position,) = parameters.add([name], DEPENDENCE)
            self._loadings[item, self._factors.index(factor)] = position
            self._sources[position] = [statement]

    def _add_factor_correlations(self, parameters: Parameters) -> None:
        self._between = np.full((len(self._factors),) * 2, UNUSED)
        for f, g in combinations(range(len(self._factors)), 2):
            name = f"rho[{self._factors[f]},{self._factors[g]}]"
            (position,) = parameters.add([name], DEPENDENCE, *self._range_of_rho)
            self._between[f, g] = self._between[g, f] = position
            self._sources[position] = [
                self._sources[self._in_order(own)[0]][0] for own in (f, g)
            ]

    def _add_residuals(
        self, parameters: Parameters, residuals: dict[tuple[str, str], str]
    ) -> None:
        self._residuals = np.full((len(self._items),) * 2, UNUSED)
        self._residual_pairs = []
        for pair, statement in residuals.items():
            a, b = self._find([(item, statement) for item in pair])
            name = f"residual[{self._items[a]},{self._items[b]}]"
            (position,) = parameters.add([name], PAIR)
            self._residuals[a, b] = self._residuals[b, a] = position
            self._residual_pairs.append((a, b))
            self._sources[position] = [statement]

    def _read_regressions(self, read: Statements) -> None:
        """Keep the formula of each factor or response that has one."""
        self._regressions = {}
        formulas, in_panel = read.formulas, self._formulas
        for (outcome, _), statement in read.regressions.items():
            formula = formulas[outcome]
            if formula not in in_panel:
                raise refusal(statement, QUOTING)
            if outcome not in self._factors:
                outcome = self._items[self._find([(outcome, statement)])[0]]
            self._regressions[outcome] = formula

    def _find(self, named: list[tuple[str, str]]) -> Array:
        """The responses that these items are; each comes with its statement."""
        found = find([item for item, _ in named], self._items)
        for (item, statement), response in zip(named, found):
            if response < 0:
                alike = get_close_matches(item, self._items, 1)
                hint = f" Did you mean {alike[0]!r}?" if alike else ""
                if any(re.search(r"[#+;]", name) for name in self._items):
                    hint += f" {QUOTING}"
                raise refusal(
                    statement,
                    f"{item!r} is not among the responses, {listing(self._items, 8)}.{hint}",
                )
        return found

    def _in_order(self, factor: int) -> Array:
        """A factor's loadings, as its statements list them."""
        column = self._loadings[:, factor]
        return np.sort(column[column != UNUSED])

    def _index(self, pairs: Pairs) -> Array:
        """The loadings of a, those of b, their factors' correlations, and a residual."""
        a = pairs.a
        b = pairs.b
        between = self._between[self._factors_of[a, :, None], self._factors_of[b, None]]
        are_used = (self._loadings_of[a, :, None] != UNUSED) & (
            self._loadings_of[b, None] != UNUSED
        )
        between = np.where(are_used, between, UNUSED).reshape(len(a), -1)
        index = np.c_[self._loadings_of[a], self._loadings_of[b], between]
        return np.c_[index, self._residuals[a, b]] if self._residual_pairs else index

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        """Return rho = l_a' Phi l_b plus any residual covariance, with two derivatives."""
        m, size = theta.shape
        width = self._factors_of.shape[1]
        # The slots of the three numbers in each product l_a[f] Phi[f,g] l_b[g].
        f, g = np.indices((width, width)).reshape(2, -1)
        slots = f, width + g, 2 * width + np.arange(width**2)
        is_same = self._factors_of[pairs.a][:, f] == self._factors_of[pairs.b][:, g]
        parts = theta[:, slots[0]], theta[:, slots[1]], theta[:, slots[2]] + is_same
        second = np.zeros((m, size, size))
        for i, j, other in (0, 1, 2), (0, 2, 1), (1, 2, 0):
            second[:, slots[i], slots[j]] = second[:, slots[j], slots[i]] = parts[other]
        value = (parts[0] * parts[1] * parts[2]).sum(axis=1)
        first = np.zeros((m, size))
        first[:, :width] = (parts[1] * parts[2]).reshape(m, width, width).sum(axis=2)
        first[:, width : 2 * width] = (
            (parts[0] * parts[2]).reshape(m, width, width).sum(axis=1)
        )
        first[:, slots[2]] = parts[0] * parts[1]
        if self._residual_pairs:
            value += theta[:, -1]
            first[:, -1] = 1
        return Correlations(value[:, None], first[..., None], second[..., None])

    def _start(self, pairs: Pairs, scores: Array) -> Array:
        """Start from the principal axes of the normal scores' correlation matrix."""
        every = Pairs.every(pairs.panel)
        r = np.zeros(self._residuals.shape)
        counts = np.zeros(r.shape)
        r[every.a, every.b], counts[every.a, every.b] = pair_moments(
            scores, every.a, every.b
        )
        is_fitted = (counts + counts.T > 0) & (self._residuals == UNUSED)
        pattern = self._loadings != UNUSED
        loadings, phi = start_matrices(r + r.T, pattern, is_fitted)
        params = np.zeros(self._positions[-1] + 1)
        params[self._loadings[pattern]] = loadings[pattern]
        params[self._between[self._between != UNUSED]] = phi[self._between != UNUSED]
        for positions in against_convention(self._symmetries, params):
            params[positions] *= -1
        return params[self._positions]

    @property
    def _symmetries(self) -> list[Array]:
        """Sets of parameters whose signs can change together, to no effect."""
        return [
            np.r_[self._in_order(factor), between[between != UNUSED]]
            for factor, between in enumerate(self._between)
        ]

    def _merged(self, params: Array, smaller: Kernel, known: Array) -> Array | None:
        """Factors whose items share one of the smaller model's correlate at 1 or -1."""
        if not isinstance(smaller, Factor):
            return None
        given = smaller._solution(known)
        pattern = self._loadings != UNUSED
        source = (pattern.T @ np.abs(given.loadings)).argmax(axis=1)
        loadings = given.loadings[:, source] * pattern
        agreement = (loadings * gather(params, self._loadings)).sum(axis=0)
        signs = np.where(agreement < 0, -1, 1)
        phi = given.factor_correlations[np.ix_(source, source)] * np.outer(signs, signs)
        merged = params.copy()
        for index, values in (
            (self._loadings, loadings * signs),
            (self._between, phi),
            (self._residuals, given.residual_covariances),
        ):
            merged[index[index != UNUSED]] = values[index != UNUSED]
        return merged

    def _check_identified(self, pairs: Pairs, parameter_map: ParameterMap) -> None:
        loose = undetermined(self, pairs, parameter_map)
        if not loose.size:
            return
        # A factor's correlations are unidentified whenever its loadings are.
        own = np.setdiff1d(loose, self._between)
        blamed = (
            text for j in (own if own.size else loose) for text in self._sources[j]
        )
        quoted = "; ".join(dict.fromkeys(blamed))
        raise not_identified(f" in '{quoted}'", parameter_map.reported.named(loose))

    def _solution(self, params: Array) -> FactorSolution:
        return FactorSolution(
            self._items,
            self._factors,
            gather(params, self._loadings),
            gather(params, self._between) + np.eye(len(self._factors)),
            gather(params, self._residuals),
        )

    def _faults(self, params: Array) -> list[str]:
        return self._solution(params).faults()

    def _state(self) -> State:
        return {
            "kind": self._saved_kind,
            "statements": str(self.statements),
            "by": self.by,
            "equal": list(self.equal),
            "partial": list(self.partial),
        }

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return cls(state["statements"], *map(state.get, ["by", "equal", "partial"]))
