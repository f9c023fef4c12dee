"""Kernels with one correlation rho, which may be tanh(z'a) for a unit's covariates z."""

import copy
from abc import abstractmethod
from typing import Self

import numpy as np

from .._data.assembly.unit_covariates import UnitFormula
from .._parameters.base import DEPENDENCE, Parameters
from .._terms.pairs import Pairs
from .._typing import Array, State
from .algebra import Correlations
from .base import Kernel, best_of

_FINER_CANDIDATES = 12  # between the neighbours of the best; they save a Newton step


class OneCorrelation(Kernel):
    def __init__(self, formula: str | None = None) -> None:
        if formula is not None:
            UnitFormula.read(formula)
        self.formula = formula

    def __repr__(self) -> str:
        arguments = [] if self.formula is None else [repr(self.formula)]
        return f"{type(self).__name__}({', '.join(arguments + self._typed_on())})"

    @property
    def _unit_formula(self) -> UnitFormula | None:
        return None if self.formula is None else UnitFormula.read(self.formula)

    @abstractmethod
    def _limits(
        self, pairs: Pairs, largest: float
    ) -> tuple[float, tuple[float, float]]:
        """The lower bound of rho, and where a fit stops."""

    @abstractmethod
    def _of_rho(self, rho: Array, pairs: Pairs) -> tuple[Array, Array, Array]:
        """The pairs' correlations, with two derivatives by the (m, n or 1) rho."""

    @abstractmethod
    def _candidates(self, pairs: Pairs) -> Array:
        """Values of rho to start from."""

    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        lower, stops = self._limits(pairs, largest)
        if self.formula is None:
            return parameters.add(["rho"], DEPENDENCE, (lower, 1), stops)
        return parameters.add(
            [f"rho:{name}" for name in pairs.panel.unit_columns], DEPENDENCE
        )

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        if self.formula is None:
            value, slope, curvature = self._of_rho(theta, pairs)
            return Correlations(value, slope[:, None], curvature[:, None, None])
        z = pairs.unit_covariates
        rho = np.tanh(theta @ z)
        value, slope, curvature = self._of_rho(rho, pairs)
        tanh_slope = 1 - rho**2
        first = slope * tanh_slope
        second = curvature * tanh_slope**2 - 2 * rho * first
        return Correlations(
            value, first[:, None] * z, second[:, None, None] * z[:, None] * z
        )

    def _grids(self, pairs: Pairs) -> list[Array]:
        """As a part, it starts from a positive correlation."""
        rho = np.sort(self._candidates(pairs))
        if self.formula is None:
            return [rho[rho > 0]]
        z = pairs.unit_covariates.T
        constant = np.linalg.lstsq(z, np.ones(len(z)), rcond=None)[0]
        # Each coefficient moves in proportion to its part in a constant.
        return list(np.outer(constant, np.arctanh(rho[rho > 0])))

    def _start(self, pairs: Pairs, scores: Array) -> Array:
        constant = copy.copy(self)
        constant.formula = None
        grid = np.sort(self._candidates(pairs))
        best = np.searchsorted(grid, best_of(constant, grid[:, None], pairs, scores)[0])
        neighbours = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        finer = np.r_[grid[best], np.linspace(*neighbours, _FINER_CANDIDATES)]
        rho = best_of(constant, finer[:, None], pairs, scores)
        if self.formula is None:
            return rho
        z = pairs.unit_covariates.T
        return np.linalg.lstsq(z, np.full(len(z), np.arctanh(rho[0])), rcond=None)[0]

    def _state(self) -> State:
        return {"kind": self._saved_kind, "formula": self.formula, "on": self.on}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        kernel = cls(state["formula"])
        kernel.on = state.get("on")
        return kernel
