"""The logistic model of leaving, as a panel holds it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._state.fields import SavedFields
from .._typing import Array, Rows


@dataclass(frozen=True, eq=False)
class Leaving(SavedFields):
    """A unit is at risk of leaving after each visit that it attends, but the last scheduled."""

    formula: str
    columns: list[str]
    x: Array  # (d, c, n) the covariates of each visit; zero where the unit is not at risk
    coefficients: Array  # (c,)

    def take(self, units: Rows) -> "Leaving":
        return replace(self, x=self.x[..., units])

    def hazards(self) -> Array:
        """The (d, n) chances of leaving after each visit, for a unit that is at risk."""
        return special.expit(np.einsum("c,dcn->dn", self.coefficients, self.x))
