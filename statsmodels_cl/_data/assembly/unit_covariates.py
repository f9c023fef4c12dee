"""The covariates on which a unit's correlations depend."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._typing import Array
from ..formula.design import (
    Design,
    factor_codes,
    learn_design,
    parse_terms,
    right_side_alone,
)
from ..formula.learning import Scope
from ..panel import Layout
from .long import same_values


@dataclass(frozen=True)
class UnitFormula:
    right_side: str
    by: str | None = None  # the column, if the formula only tells its levels apart

    @classmethod
    def read(cls, formula: str) -> "UnitFormula":
        return cls(right_side_alone(formula, "A correlation's formula", "~ z"))

    @classmethod
    def of_groups(cls, by: str) -> "UnitFormula":
        return cls(f"0 + C(Q({by!r}))", by)


def read_by(by: Any) -> str | None:
    if not isinstance(by, str | None):
        raise TypeError(f"by must be the name of a column, not {by!r:.60}.")
    return by


class UnitCovariates:
    """A formula's factors, computed on the user's table."""

    def __init__(self, formula: UnitFormula, scope: Scope) -> None:
        self._by = formula.by
        if formula.by is not None:  # the formula is ours, and so are its C and Q
            named = {formula.by} & scope.namespace.keys()
            scope = replace(scope, namespace={n: scope.namespace[n] for n in named})
        self._terms = parse_terms(formula.right_side)
        self.factors = {
            code: scope.learn(code, "covariate") for code in factor_codes(self._terms)
        }

    def in_rows(
        self, kept: Array, memory_limit: float
    ) -> tuple[Array, list[str], Design]:
        """Return the (c, rows) values, their names and their design."""
        if self._by is not None:
            (groups,) = self.factors.values()
            if pd.Series(groups.value.at(kept)).nunique() < 2:
                raise ValueError(
                    f"{self._by!r} has one level in the rows used, so there are no groups. "
                    "Leave by= out."
                )
        design = learn_design(self._terms, self.factors, kept, memory_limit)
        matrix = design.matrix(
            {code: f.value for code, f in self.factors.items()}, kept
        )
        names = list(matrix.columns)
        if self._by is not None:
            (factor,) = design.info.factor_infos.values()
            names = [f"{self._by}={level}" for level in factor.categories]
        return matrix.to_numpy().T, names, design


def by_unit(values: Array, names: list[str], layout: Layout) -> Array:
    """Reduce the (c, rows) values of long data to (c, units)."""
    if layout.unit is None:
        return values
    reduced = np.zeros((len(values), len(layout.units)))
    reduced[:, layout.unit] = values
    varies = ~same_values(reduced[:, layout.unit], values)
    if varies.any():
        column, row = np.argwhere(varies)[0]
        raise ValueError(
            f"The correlation's covariate {names[column]!r} varies within the unit "
            f"{listing(layout.units[[layout.unit[row]]])}, but a unit has one correlation "
            "matrix. Use its value at baseline, or its mean over the unit."
        )
    return reduced
