"""A kernel that is given by its parameters and its covariance.

The rest follows from those: names, ranges, a start, derivatives and the saved state.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from math import prod
from typing import Self

import numpy as np
import pandas as pd

from .._data.panel import Panel
from .._derivatives.differences import differenced
from .._parameters.base import DEPENDENCE, Parameter, Parameters
from .._terms.pairs import Pairs
from .._typing import Array, State
from .algebra import Correlations
from .base import Kernel, best_in_turns, best_of, check_on

_MOST_CANDIDATES = 400  # that are all tried for a start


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
        check_on(self, pairs.panel)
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
        return pairs.on(self.on).distances

    def _typical_distance(self, pairs: Pairs) -> float:
        return float(self._between(pairs.some()).mean()) or 1.0

    def _grids(self, pairs: Pairs) -> list[Array]:
        return [
            np.multiply(
                own.candidates, self._typical_distance(pairs) if own.has_units else 1
            )
            for own in self._parameters
        ]

    def _start(self, pairs: Pairs, scores: Array) -> Array:
        grids = self._grids(pairs)
        if prod(map(len, grids)) > _MOST_CANDIDATES:
            return best_in_turns(self, pairs, scores)
        return best_of(self, np.array(list(product(*grids))), pairs, scores)

    def _depends_on_time(self, panel: Panel) -> bool:
        return panel.groups.is_in_time

    def _check_part(self, panel: Panel, row_labels: pd.Index) -> None:
        return None

    def _state(self) -> State:
        return {"kind": self._saved_kind, "options": self._options()}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        kernel = object.__new__(cls)
        vars(kernel).update(state["options"])
        return kernel
