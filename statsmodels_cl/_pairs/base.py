"""What a pair density provides. It knows nothing of margins or kernels."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Self

from .._derivatives.chain_rule import Derivatives
from .._latent import Elliptical
from .._typing import Array

Latent = Mapping[str, Array]  # a response's "point", or its "low" and "high" limits


class PairDensity(ABC):
    largest_correlation = 0.9999  # where a fit stops and reports a boundary
    is_unbounded = False  # whether it is infinite where the correlation reaches 1 or -1
    # Whether a missing response is an unlimited interval, so that the other counts.
    takes_missing = False
    row_length: int | None = None  # if the cases are the cells of tables, row by row

    def __init__(self, copula: Elliptical) -> None:
        self.copula = copula

    def on_tables(self, row_length: int | None) -> Self:
        own = copy.copy(self)
        own.row_length = row_length
        return own

    @abstractmethod
    def log_density(self, a: Latent, b: Latent, rho: Array) -> Derivatives:
        """With derivatives by (0, name) for `a`, by (1, name) for `b`, and by "rho"."""

    def log_value(self, a: Latent, b: Latent, rho: Array) -> Array:
        return self.log_density(a, b, rho).value
