"""A survey's design: its strata, and how many clusters were drawn from each."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._state.fields import SavedFields
from .._typing import Array, Rows


@dataclass(frozen=True, eq=False)
class Survey(SavedFields):
    """The counts are of the whole sample, of which the rows may be a domain."""

    stratum: Array  # (n,) each row's code
    n_sampled: Array  # (strata,) the clusters or, without any, the units
    fractions: Array  # (strata,) of the population's; 0 if its size was not given

    def take(self, rows: Rows) -> Self:
        return replace(self, stratum=self.stratum[rows])


def have_one_design(first: Survey | None, second: Survey | None) -> bool:
    if first is None or second is None:
        return first is second
    return all(map(np.array_equal, first.state().values(), second.state().values()))
