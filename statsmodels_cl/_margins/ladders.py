"""The values that discrete rows can take, with the latent limits between them."""

from dataclasses import dataclass

import numpy as np

from .._data.runs import ranges
from .._latent import NORMAL
from .._parameters.base import gather
from .._typing import Array
from .base import Margin
from .outcomes import Outcomes

FARTHEST = 5.5  # standard deviations; one normal in 26 million lies beyond
_MOST_STEPS = 500  # in an average row, beyond which a count is as good as continuous
_AFFORDABLE_STEPS = 2**22  # in all rows
_FEW_STEPS = 12  # in an average row, which are affordable wherever the rows are


@dataclass(frozen=True, eq=False)
class Ladders:
    """Each row's consecutive values, from the lowest up, one row after another."""

    sizes: Array  # (n,)
    values: Array
    outcomes: Outcomes  # the margin at those values
    limits: Array  # a row has a higher value if its latent normal lies above this

    @classmethod
    def between(
        cls, margin: Margin, params: Array, low: Array, high: Array
    ) -> "Ladders | None":
        """Cover the latent values from `low` to `high`; None if there are too many values."""
        if margin.latent_form != "interval":
            return None
        lowest, highest = margin.from_normals(params, np.array([low, high]))
        sizes = highest - lowest + 1
        is_affordable = sizes.sum() <= _AFFORDABLE_STEPS or sizes.mean() <= _FEW_STEPS
        if sizes.mean() > _MOST_STEPS or not is_affordable:
            return None
        rows = np.repeat(np.arange(len(sizes)), sizes)
        values = ranges(lowest, sizes)
        outcomes = Outcomes(margin, gather(params, margin.index), NORMAL, rows, values)
        limits = outcomes.latent["high"].value[0].copy()
        limits[sizes.cumsum() - 1] = np.inf
        return cls(sizes, values, outcomes, limits)

    @property
    def dtype(self) -> np.dtype:
        return np.min_scalar_type(int(self.sizes.max()))

    def steps_at(self, normals: Array) -> Array:
        """Count the limits below each of the (n, B) latent values, by bisection."""
        last = (self.sizes.cumsum() - 1)[:, None]
        first = last + 1 - self.sizes[:, None]
        place = first
        for power in reversed(range(int(self.sizes.max() - 1).bit_length())):
            probe = np.minimum(place + (2**power - 1), last)
            place = place + 2**power * (normals > self.limits.take(probe))
        return np.broadcast_to(place - first, normals.shape).astype(self.dtype)
