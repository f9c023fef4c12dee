"""The delta method, for the errors and degrees of freedom of predictions and effects."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._covariance.freedom import Freedom
from ..._covariance.mixed_model import MixedFreedom
from ..._fitting.record import FitRecord
from ..._typing import Array

_STEP = 1e-3  # of the central difference, in standard errors

Function = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class DeltaMethod:
    params: Array
    root: Array  # a factor of their covariance
    freedom: Freedom | MixedFreedom | None  # None for normal quantiles
    directions: Array | None

    @classmethod
    def of(cls, record: FitRecord, root: Array) -> "DeltaMethod":
        if not record.use_t:
            return cls(record.params, root, None, None)
        return cls(record.params, root, record.freedom, record.freedom_directions)

    @property
    def uses_t(self) -> bool:
        return self.freedom is not None

    def changes(self, function: Function) -> Iterator[Array]:
        """Yield arrays whose squares add up to the function's variances."""
        return self._slopes(function, self.root)

    def df(self, function: Function, errors: Array) -> Array:
        """Return the degrees of freedom of each of the function's values."""
        if self.freedom is None or self.directions is None:
            return np.full(errors.shape, np.inf)
        slopes = np.array(list(self._slopes(function, self.directions)))
        slopes = np.nan_to_num(slopes).reshape(len(slopes), errors.size)
        return self.freedom(slopes.T, errors.ravel() ** 2).reshape(errors.shape)

    def _slopes(self, function: Function, directions: Array) -> Iterator[Array]:
        for step in _STEP * directions.T:
            change = function(self.params + step) - function(self.params - step)
            yield change / (2 * _STEP)
