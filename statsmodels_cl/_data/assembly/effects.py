"""Read the columns and the levels of a formula's random effects."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._numerics import NEGLIGIBLE_SHARE
from ..._typing import Array
from ..effects import EffectDesign
from ..formula.bars import Bar
from ..formula.design import Design, factor_codes, learn_design
from ..formula.learning import Scope
from ..panel import Panel
from ..tables.identifiers import label_text, read_groups
from .alignment import Extras


class EffectColumns:
    """The bars of a formula, with their factors computed on the user's table."""

    def __init__(self, bars: list[Bar], scope: Scope) -> None:
        by_level: dict[frozenset[str], list[Bar]] = {}
        for bar in bars:
            by_level.setdefault(frozenset(bar.by), []).append(bar)
        self._bars = list(by_level.values())
        self.level_columns = [list(own[0].by) for own in self._bars]
        codes = factor_codes([term for bar in bars for term in bar.terms])
        self.factors = {code: scope.learn(code, "covariate") for code in codes}

    def arranged(self, extras: Extras, has_correlation: bool) -> Extras:
        """Give the rows their levels and, if one level holds all the others, their groups.

        A correlation in time holds within those. One in space, or by a relation, crosses them.
        """
        assert extras.levels is not None
        levels = combined_levels(extras.levels, self.level_columns)
        codes = {name: read_groups(column)[0] for name, column in levels.items()}
        top = min(codes, key=lambda name: codes[name].max())
        extras = replace(extras, levels=levels)
        if extras.groups is not None:
            _check_whole_levels(codes, extras.groups)
        is_serial = (
            extras.ids is None
            and extras.coords is not None
            and extras.coords.shape[1] == 1
        )
        if has_correlation and not is_serial:
            return extras
        if not all(holds(codes[top], own) for own in codes.values()):
            return extras
        if extras.groups is not None and holds(
            codes[top], read_groups(extras.groups)[0]
        ):
            return extras
        if extras.sample is not None and extras.groups is extras.clusters is None:
            raise ValueError(
                "With random effects, say what the survey drew: give clusters=, such as "
                f"clusters={top!r}."
            )
        clusters = extras.groups if extras.clusters is None else extras.clusters
        return replace(extras, groups=levels[top], clusters=clusters)

    def design(
        self, panel: Panel, kept: Array, memory_limit: float
    ) -> tuple[EffectDesign, list[Design]]:
        """For a panel whose rows are the `kept` ones of the table."""
        values = {code: factor.value for code, factor in self.factors.items()}
        designs, matrices, level, block = [], [], [], [-1]
        for number, bars in enumerate(self._bars):
            for bar in bars:
                own = {code: self.factors[code] for code in factor_codes(bar.terms)}
                designs.append(learn_design(bar.terms, own, kept, memory_limit))
                matrices.append(designs[-1].matrix(values, kept))
                places = np.arange(matrices[-1].shape[1])
                level += [number] * len(places)
                block += list(block[-1] + 1 + places * (not bar.are_correlated))
        z = np.vstack([matrix.to_numpy().T for matrix in matrices])
        names = [name for matrix in matrices for name in matrix]
        if (is_broken := ~np.isfinite(z).all(axis=1)).any():
            raise ValueError(
                f"The random slope {listing(np.array(names)[is_broken])} has infinite or "
                "undefined values. Correct them, or set them to NaN to drop those rows."
            )
        groups = panel.row_groups
        counts = [int(own.max()) + 1 for own in groups.levels]
        downwards = np.argsort(counts, kind="stable").tolist()
        is_nested = all(holds(*groups.levels[[*own]]) for own in pairwise(downwards))
        effects = EffectDesign(
            z=z,
            names=names,
            level=np.array(level),
            block=np.array(block[1:]),
            level_names=groups.level_names,
            level_columns=self.level_columns,
            level_counts=counts,
            nesting=downwards if is_nested else None,
            gram=z @ z.T / z.shape[1],
            from_covariates=as_combinations(z, np.vstack([panel.copies, panel.x[0]])),
        )
        return effects, designs


def combined_levels(
    table: pd.DataFrame, level_columns: Sequence[Sequence[str]]
) -> pd.DataFrame:
    """Return a column for each level. That of ``a:b`` has labels such as "1:x"."""
    levels = {}
    for names in level_columns:
        column = table[names[0]]
        for name in names[1:]:
            (upper, above), (lower, below) = map(read_groups, (column, table[name]))
            used, codes = np.unique(upper * len(below) + lower, return_inverse=True)
            pairs = zip(above[used // len(below)], below[used % len(below)])
            labels = [f"{label_text(a)}:{label_text(b)}" for a, b in pairs]
            column = pd.Series(pd.Categorical.from_codes(codes, labels), table.index)
        levels[":".join(names)] = column
    return pd.DataFrame(levels)


def holds(upper: Array, lower: Array) -> bool:
    """Whether all rows with one of the `lower` codes have one of the `upper`."""
    of_lower = np.zeros(lower.max() + 1, int)
    of_lower[lower] = upper
    return bool((of_lower[lower] == upper).all())


def as_combinations(rows: Array, basis: Array) -> Array | None:
    """Return M with ``rows = M @ basis``, if there is one."""
    lengths = np.linalg.norm(basis, axis=1).clip(np.finfo(float).tiny)
    found = np.linalg.lstsq(basis.T / lengths, rows.T, rcond=None)[0].T / lengths
    left = np.linalg.norm(rows - found @ basis, axis=1)
    is_exact = left <= NEGLIGIBLE_SHARE * np.linalg.norm(rows, axis=1)
    return found if is_exact.all() else None


def _check_whole_levels(codes: dict[str, Array], groups: pd.Series) -> None:
    group = read_groups(groups)[0]
    for name, own in codes.items():
        if not holds(group, own):
            raise ValueError(
                f"One {name!r} has rows in several {groups.name!r}, so its random effect "
                "ties groups that must be independent. If they are crossed, leave groups= "
                f"out. If the ids restart in each group, write {groups.name}:{name}."
            )
