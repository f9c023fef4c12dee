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
from ..._kernels.factor import EQUALITIES, Factor
from ..._parameters.base import (
    SPECIFIC,
    UNUSED,
    Parameters,
)
from ..._typing import Array
from .by_groups import labels_of, prefix_of


@dataclass(frozen=True)
class Cell:
    """A number that each group has. Some have a constant in the first group."""

    kind: str  # as `equal` names it
    name: str
    owner: str  # the item or factor
    in_lavaan: str
    constant: float | None = None

    @property
    def set_name(self) -> str:
        """An item's thresholds have one name together."""
        return f"{self.owner}:thresholds" if self.kind == "thresholds" else self.name


def columns_in_text(panel: Panel) -> Array:
    """Mark the columns that the model's text names. Each formula's first is its intercept."""
    return np.isin(
        panel.columns, [n for own in panel.formulas.values() for n in own[1:]]
    )


def covariates_by_unit(panel: Panel) -> Array:
    """The (k, n) columns beside each unit's first response. Long data have gaps in the others."""
    first = panel.observed.argmax(axis=0) % len(panel.x)
    return panel.x[first, :, np.arange(panel.n_rows)].T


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

    def _add(
        self, kind: str, name: str, owner: str, tail: str, constant: float | None = None
    ) -> int:
        """In lavaan's name for the cell, the `tail` follows the owner."""
        self.listed.append(Cell(kind, name, owner, owner + tail, constant))
        return len(self.listed) - 1

    def _add_slope(self, owner: str, column: str) -> int:
        name = f"{owner}:{column}" if owner else column
        return self._add("regressions", name, owner, f"~{column}")

    def _add_regressions(self, panel: Panel, factor: Factor) -> None:
        """Those in the model's text, and those in the formula."""
        self.slopes = np.full((len(self.factors), len(panel.columns)), UNUSED)
        self.effects = np.full((len(self.items), len(panel.columns)), UNUSED)
        for owner, formula in factor._regressions.items():
            for column in panel.formulas[formula][1:]:
                k = panel.columns.index(column)
                cell = self._add_slope(owner, column)
                if owner in self.factors:
                    self.slopes[self.factors.index(owner), k] = cell
                else:
                    self.effects[self.items.index(owner), k] = cell
        self.are_in_text = columns_in_text(panel)
        for k, column in enumerate(panel.columns):
            if self.are_in_text[k] or column in INTERCEPTS:
                continue
            owners = self.items if panel.specific[k] else [""]
            self.effects[:, k] = [self._add_slope(own, column) for own in owners]

    def _add_loadings(self, factor: Factor) -> None:
        self.loadings = np.full(factor._loadings.shape, UNUSED)
        for position in np.sort(factor._loadings[factor._loadings != UNUSED]):
            ((j, f),) = np.argwhere(factor._loadings == position)
            name, item = self.factors[f], self.items[j]
            self.loadings[j, f] = len(self.listed)
            self.listed.append(
                Cell("loadings", f"loading[{name},{item}]", item, f"{name}=~{item}")
            )

    def _add_factors(self) -> None:
        names = self.factors
        self.means = np.array(
            [self._add("means", f"mean[{f}]", f, "~1", 0) for f in names]
        )
        self.covariances = np.full((len(names), len(names)), UNUSED)
        for f, a in enumerate(names):
            cell = self._add("lv.variances", f"variance[{a}]", a, f"~~{a}", 1)
            self.covariances[f, f] = cell
        word = "cov" if self.has_groups else "rho"
        for (f, a), (g, b) in combinations(enumerate(names), 2):
            cell = self._add("lv.covariances", f"{word}[{a},{b}]", a, f"~~{b}")
            self.covariances[f, g] = self.covariances[g, f] = cell

    def _add_items(self, panel: Panel, factor: Factor) -> None:
        items = self.items
        self.intercepts = np.empty(len(items), int)
        self.residuals = np.full((len(items), len(items)), UNUSED)
        for j, a in enumerate(items):
            zero = 0 if self.is_ordinal[j] else None
            self.intercepts[j] = self._add(
                "intercepts", f"{a}:Intercept", a, "~1", zero
            )
        for j, a in enumerate(items):
            one = 1 if self.is_ordinal[j] else None
            cell = self._add("residuals", f"residual[{a}]", a, f"~~{a}", one)
            self.residuals[j, j] = cell
        for j, k in factor._residual_pairs:
            a, b = items[j], items[k]
            cell = self._add("residual.covariances", f"residual[{a},{b}]", a, f"~~{b}")
            self.residuals[j, k] = self.residuals[k, j] = cell
        self.thresholds = []
        for a, levels in zip(items, panel.levels or [[]] * len(items)):
            own = [
                self._add("thresholds", f"{a}:{low}/{high}", a, f"|t{c}")
                for c, (low, high) in enumerate(pairwise(levels), 1)
            ]
            self.thresholds.append(np.array(own, int))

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
            is_own_slope = cell.kind == "regressions" and cell.owner in self.items
            role = SPECIFIC if is_own_slope else EQUALITIES[cell.kind]
            ranges = _ranges(cell)
            if cell.constant is None:
                own = [cell.name] if self.is_equal[c] else names
                positions[:, c] = self.parameters.add(own, role, *ranges)
            elif self._identified[c] and not self.is_equal[c]:
                positions[1:, c] = self.parameters.add(names[1:], role, *ranges)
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
