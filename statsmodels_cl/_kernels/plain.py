"""A kernel that is given by its parameters and its covariance.

The rest follows from those: names, ranges, a start, derivatives and the saved state.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Self

import numpy as np
import pandas as pd

from .._data.panel import Panel
from .._derivatives.differences import differenced
from .._parameters.base import DEPENDENCE, Parameter, Parameters
from .._terms.pairs import Pairs
from .._typing import Array, State
from .base import Correlations, Kernel, best_of


class PlainKernel(Kernel):
    """Its attributes are its options, and must be plain data."""

    _has_unit_variance = False  # then the diagonal need not be computed

    @property
    @abstractmethod
    def _parameters(self) -> Sequence[Parameter]: ...

    @abstractmethod
    def _covariance(self, pairs: Pairs, *values: Array) -> Array:
        """That of each pair's latent normals, given a column for each parameter.

        It must hold for an observation with itself too. The margin sets an observation's
        variance, so the covariance is then divided by the roots of that diagonal.
        """

    def __repr__(self) -> str:
        options = (f"{name}={value!r}" for name, value in self._options().items())
        return f"{type(self).__name__}({', '.join(options)})"

    def _options(self) -> State:
        return {name: own for name, own in vars(self).items() if name[0] != "_"}

    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        return np.concatenate(
            [own.add_to(parameters, DEPENDENCE) for own in self._parameters]
        )

    def _values(self, theta: Array, pairs: Pairs) -> Array:
        values = theta.T[..., None]
        covariance = self._covariance(pairs, *values)
        if self._has_unit_variance:
            return covariance
        of_a = self._covariance(replace(pairs, b=pairs.a), *values)
        of_b = self._covariance(replace(pairs, a=pairs.b), *values)
        return covariance / np.sqrt(of_a * of_b)

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        values = list(theta.T[..., None])
        units = [own.unit_at(value) for own, value in zip(self._parameters, values)]
        found = differenced(
            lambda *at: self._values(np.hstack(at), pairs), values, units
        )
        return Correlations(
            found[0], np.moveaxis(found[1], 0, 1), np.moveaxis(found[2], 2, 0)
        )

    def _between(self, pairs: Pairs) -> Array:
        return pairs.distances

    def _start(self, pairs: Pairs, scores: Array) -> Array:
        grids = [
            np.multiply(own.candidates, self._between(pairs.some()).mean() or 1)
            if own.has_units
            else own.candidates
            for own in self._parameters
        ]
        return best_of(self, np.array(list(product(*grids))), pairs, scores)

    def _depends_on_time(self, panel: Panel) -> bool:
        return panel.groups.n_axes == 1

    def _check_rows(self, panel: Panel, row_labels: pd.Index) -> None:
        return None

    def _state(self) -> State:
        return {"kind": self._saved_kind, "options": self._options()}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        kernel = object.__new__(cls)
        vars(kernel).update(state["options"])
        return kernel
