"""The parameters of a factor model in each group: which are shared, free or fixed.

In a group, the latent value of an item is its intercept, plus its loadings times the
factors, plus any covariates' effects and a residual. The factors have means, slopes on
their covariates, and a covariance matrix. The first group sets the scale: its factors
have mean 0 and variance 1, and its ordinal items intercept 0 and residual variance 1.

Another group's constants are set free as far as the equalities identify them, as in Wu and
Estabrook (2016) and in lavaan's theta parameterization. With one group, an ordinal item's
whole variance given the covariates is 1, as in lavaan's default.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from ..._checks import listing
from ..._data.panel import INTERCEPTS, Panel
from ..._kernels.factor import Factor
from ..._parameters.base import (
    COEFFICIENT,
    DEPENDENCE,
    PAIR,
    SCALE,
    SPECIFIC,
    THRESHOLD,
    UNUSED,
    Parameters,
)
from ..._typing import Array
from .by_groups import labels_of, prefix_of


@dataclass(frozen=True)
class Cell:
    """A number that each group has. Some have a constant in the first group."""

    name: str
    kind: str  # as `equal` names it
    role: str
    owner: str  # the item or factor
    in_lavaan: str
    constant: float | None = None

    @property
    def set_name(self) -> str:
        """An item's thresholds have one name together."""
        return f"{self.owner}:thresholds" if self.role == THRESHOLD else self.name


def columns_in_text(panel: Panel) -> Array:
    """Mark the columns that the model's text names. Each formula's first is its intercept."""
    return np.isin(
        panel.columns, [n for own in panel.formulas.values() for n in own[1:]]
    )


class Cells:
    """Arrays by item and factor give each cell's number, or UNUSED where there is none."""

    def __init__(self, panel: Panel, factor: Factor) -> None:
        """The `factor` is bound to the panel's responses."""
        self.listed: list[Cell] = []
        self.items = panel.responses
        self.factors = factor._factors
        self.is_ordinal = panel.is_ordinal
        self.labels = labels_of(panel)
        self.has_groups = len(self.labels) > 1
        self._add_regressions(panel, factor)
        self._add_loadings(factor)
        self._add_factors()
        self._add_items(panel, factor)
        self.is_equal = self._equalities(factor)
        self.parameters = Parameters()
        self._identified = self._are_identified(factor)
        self.positions = self._positions()  # (groups, cells)
        self.constants = np.array([cell.constant or 0.0 for cell in self.listed])

    def _add(self, cell: Cell) -> int:
        self.listed.append(cell)
        return len(self.listed) - 1

    def _add_slope(self, owner: str, column: str, role: str) -> int:
        name = f"{owner}:{column}" if owner else column
        return self._add(Cell(name, "regressions", role, owner, f"{owner}~{column}"))

    def _add_regressions(self, panel: Panel, factor: Factor) -> None:
        """Those in the model's text, and those in the formula."""
        self.slopes = np.full((len(self.factors), len(panel.columns)), UNUSED)
        self.effects = np.full((len(self.items), len(panel.columns)), UNUSED)
        for owner, formula in factor._regressions.items():
            for column in panel.formulas[formula][1:]:
                k = panel.columns.index(column)
                if owner in self.factors:
                    cell = self._add_slope(owner, column, COEFFICIENT)
                    self.slopes[self.factors.index(owner), k] = cell
                else:
                    cell = self._add_slope(owner, column, SPECIFIC)
                    self.effects[self.items.index(owner), k] = cell
        self.are_in_text = columns_in_text(panel)
        for k, column in enumerate(panel.columns):
            if self.are_in_text[k] or column in INTERCEPTS:
                continue
            if panel.specific[k]:
                own = [self._add_slope(item, column, SPECIFIC) for item in self.items]
                self.effects[:, k] = own
            else:
                self.effects[:, k] = self._add_slope("", column, COEFFICIENT)

    def _add_loadings(self, factor: Factor) -> None:
        self.loadings = np.full(factor._loadings.shape, UNUSED)
        for position in np.sort(factor._loadings[factor._loadings != UNUSED]):
            ((j, f),) = np.argwhere(factor._loadings == position)
            name, item = self.factors[f], self.items[j]
            self.loadings[j, f] = self._add(
                Cell(
                    f"loading[{name},{item}]",
                    "loadings",
                    DEPENDENCE,
                    item,
                    f"{name}=~{item}",
                )
            )

    def _add_factors(self) -> None:
        names = self.factors
        self.means = np.array(
            [
                self._add(Cell(f"mean[{f}]", "means", COEFFICIENT, f, f"{f}~1", 0))
                for f in names
            ]
        )
        self.covariances = np.full((len(names), len(names)), UNUSED)
        for f, name in enumerate(names):
            self.covariances[f, f] = self._add(
                Cell(
                    f"variance[{name}]",
                    "lv.variances",
                    DEPENDENCE,
                    name,
                    f"{name}~~{name}",
                    1,
                )
            )
        word = "cov" if self.has_groups else "rho"
        for (f, a), (g, b) in combinations(enumerate(names), 2):
            self.covariances[f, g] = self.covariances[g, f] = self._add(
                Cell(f"{word}[{a},{b}]", "lv.covariances", DEPENDENCE, a, f"{a}~~{b}")
            )

    def _add_items(self, panel: Panel, factor: Factor) -> None:
        items = self.items
        constants = [(0, 1) if own else (None, None) for own in self.is_ordinal]
        self.intercepts = np.array(
            [
                self._add(
                    Cell(
                        f"{item}:Intercept",
                        "intercepts",
                        SPECIFIC,
                        item,
                        f"{item}~1",
                        zero,
                    )
                )
                for item, (zero, _) in zip(items, constants)
            ]
        )
        self.residuals = np.full((len(items), len(items)), UNUSED)
        for j, (item, (_, one)) in enumerate(zip(items, constants)):
            self.residuals[j, j] = self._add(
                Cell(
                    f"residual[{item}]",
                    "residuals",
                    SCALE,
                    item,
                    f"{item}~~{item}",
                    one,
                )
            )
        for a, b in factor._residual_pairs:
            first, second = items[a], items[b]
            self.residuals[a, b] = self.residuals[b, a] = self._add(
                Cell(
                    f"residual[{first},{second}]",
                    "residual.covariances",
                    PAIR,
                    first,
                    f"{first}~~{second}",
                )
            )
        self.thresholds = [
            np.array(
                [
                    self._add(
                        Cell(
                            f"{item}:{low}/{high}",
                            "thresholds",
                            THRESHOLD,
                            item,
                            f"{item}|t{c}",
                        )
                    )
                    for c, (low, high) in enumerate(pairwise(levels), 1)
                ],
                int,
            )
            for item, levels in zip(items, panel.levels or [[]] * len(items))
        ]

    def _equalities(self, factor: Factor) -> Array:
        """Mark the cells that `equal` asks for, and `partial` does not set free."""
        is_equal = np.array([cell.kind in factor.equal for cell in self.listed])
        spellings = [
            {
                _unspaced(text)
                for text in (cell.name, cell.set_name, cell.in_lavaan, cell.owner)
            }
            for cell in self.listed
        ]
        is_freed = np.zeros(len(is_equal), bool)
        for entry in factor.partial:
            is_named = is_equal & [_unspaced(entry) in own for own in spellings]
            if not is_named.any():
                shared = (self.listed[c].name for c in np.flatnonzero(is_equal))
                raise ValueError(
                    f"partial has {entry!r}, which is no item or parameter that equal= holds "
                    f"equal. Those are {listing(shared, 8)}."
                )
            is_freed |= is_named
        return is_equal & ~is_freed

    def _are_identified(self, factor: Factor) -> Array:
        """Mark the cells with a constant that the other groups can estimate."""
        is_equal = np.append(self.is_equal, False)  # the last is for UNUSED
        n_equal = np.array([is_equal[own].sum() for own in self.thresholds])
        equal_loadings = is_equal[self.loadings]
        equal_intercept = is_equal[self.intercepts]
        residuals = self.residuals.diagonal()
        # One equal threshold fixes an item's origin. A second point fixes its unit.
        has_origin = ~self.is_ordinal | (n_equal > 0)
        has_unit = ~self.is_ordinal | (n_equal > 1) | (has_origin & equal_intercept)
        can_rescale = (has_unit | equal_loadings.any(axis=1)) & (
            "thresholds" in factor.equal
        )
        sets_unit = has_unit | ~can_rescale | is_equal[residuals]
        sets_origin = has_origin & equal_intercept
        identified = np.zeros(len(self.listed), bool)
        identified[self.intercepts] = has_origin
        identified[residuals] = can_rescale
        identified[self.covariances.diagonal()] = sets_unit @ equal_loadings
        identified[self.means] = sets_origin @ (self.loadings != UNUSED)
        return identified

    def _positions(self) -> Array:
        positions = np.full((len(self.labels), len(self.listed)), UNUSED)
        for c, cell in enumerate(self.listed):
            names = [prefix_of(label) + cell.name for label in self.labels]
            ranges = _ranges(cell)
            if cell.constant is None:
                own = [cell.name] if self.is_equal[c] else names
                positions[:, c] = self.parameters.add(own, cell.role, *ranges)
            elif self._identified[c] and not self.is_equal[c]:
                positions[1:, c] = self.parameters.add(names[1:], cell.role, *ranges)
        for cuts in self.thresholds:
            self.parameters.require_order(
                positions[:, cuts[:-1]].ravel(), positions[:, cuts[1:]].ravel()
            )
        return positions

    @property
    def n_equal_shapes(self) -> int:
        """The equalities of thresholds beyond the two that fix an item's origin and unit."""
        beyond = (max(self.is_equal[own].sum() - 2, 0) for own in self.thresholds)
        return int(sum(beyond)) * (len(self.labels) - 1)

    def equalities(self) -> dict[str, Array]:
        """The cells that each entry of `partial` would release; an item's thresholds are one."""
        found = defaultdict(list)
        for c, cell in enumerate(self.listed):
            if self.is_equal[c] and (cell.constant is None or self._identified[c]):
                found[cell.set_name].append(c)
        return {name: np.array(own) for name, own in found.items()}


def _ranges(cell: Cell) -> list[tuple[float, float]]:
    """A residual variance has none, so that a Heywood case can be seen."""
    if cell.kind == "lv.variances":
        return [(0, np.inf)]
    is_correlation = cell.kind == "lv.covariances" and cell.name.startswith("rho")
    return list(Factor._range_of_rho) if is_correlation else []


def _unspaced(text: str) -> str:
    return re.sub(r"\s", "", text)
