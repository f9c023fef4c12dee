"""A share of the latent variance for each level, as random intercepts give."""

from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse, stats

from .._checks import listing, warn
from .._data.groups import RowGroups
from .._data.panel import Panel
from .._data.spaces import Reading
from .._parameters.base import DEPENDENCE, Parameters
from .._parameters.parameter_map import ParameterMap
from .._terms.pairs import Pairs
from .._typing import Array, State
from ..exceptions import DataWarning, EstimationError
from .algebra import Correlations
from .base import LARGEST_START, LEAST_START, SHARES, Kernel, undetermined

_NEARLY_ALL = 0.999
_MOST_LEVELS = 8  # the classes of pairs may double with each
_CROSSED_LEVEL = 1e-4  # of the test that a label means the same in all groups


class RandomIntercepts(Kernel):
    """The correlation of rows that have random intercepts at several levels.

    ``rho[a]`` is the share of the latent variance that is due to the level ``a``. The
    correlation of two rows adds the shares of the levels that they have in common.

    Parameters
    ----------
    *levels : str
        Columns of the data. They are read within each of the model's `groups`,
        so the top level is usually the column of `groups` itself. Without `groups`
        they may be crossed, as raters with items, and the errors rest on the model.

    Notes
    -----
    The coefficients stay marginal. Those of a probit mixed model are larger, by the
    factor ``1 / sqrt(1 - sum of the shares)``. There are no random slopes.

    References
    ----------
    Renard, D., Molenberghs, G. and Geys, H. (2004). A pairwise likelihood approach to
    estimation in multilevel probit models. *Computational Statistics & Data Analysis*
    44, 649-667.

    Examples
    --------
    >>> from statsmodels_cl import CompositeLikelihoodModel, correlations, families
    >>> data = {
    ...     "school": [1, 1, 1, 2, 2, 2],
    ...     "pupil": [1, 1, 2, 1, 2, 2],
    ...     "score": [3, 4, 6, 2, 1, 2],
    ... }
    >>> levels = correlations.RandomIntercepts("school", "pupil")
    >>> CompositeLikelihoodModel.from_formula(
    ...     "score ~ 1",
    ...     data,
    ...     groups="school",
    ...     family=families.Gaussian(correlation=levels),
    ...     terms="pairwise",
    ... ).param_names
    ['Intercept', 'scale', 'rho[school]', 'rho[pupil]']
    """

    __module__ = "statsmodels_cl.correlations"
    _saved_kind = "random-intercepts"
    _is_always_proper = True
    _has_root = True
    _has_share = True

    def __init__(self, *levels: str) -> None:
        if not levels or not all(isinstance(name, str) for name in levels):
            raise TypeError(
                "RandomIntercepts takes the names of one or more columns, as in "
                f"RandomIntercepts('school', 'pupil'), not {levels!r:.60}."
            )
        if len(set(levels)) < len(levels) or len(levels) > _MOST_LEVELS:
            raise ValueError(
                f"RandomIntercepts takes up to {_MOST_LEVELS} distinct columns, not "
                f"{listing(levels, _MOST_LEVELS)}."
            )
        self.levels = levels

    def __repr__(self) -> str:
        return f"RandomIntercepts({listing(self.levels, _MOST_LEVELS)})"

    @property
    def _title(self) -> str:
        return "random intercepts"

    @property
    def _reading(self) -> Reading:
        return Reading(on=(), levels=self.levels)

    def _check_part(self, panel: Panel, row_labels: pd.Index) -> None:
        """Point out a level that seems to lie above the independent groups."""
        groups = panel.row_groups
        assert panel.cluster is not None
        for level, name in zip(self._places(groups), self.levels):
            if not groups.level_codes(level).any():
                raise ValueError(
                    f"The level {name!r} has one value, so it cannot be told from the mean. "
                    "Remove it from RandomIntercepts."
                )
            by_value = pd.Series(panel.cluster).groupby(groups.levels[level])
            if not groups.varies_within(level) and by_value.nunique().max() > 1:
                warn(
                    f"Whole groups have one {name!r} in common, but groups are taken to be "
                    f"independent, so the errors may be too small. Give groups={name!r}.",
                    DataWarning,
                )
            elif _recurs(groups, level) and _labels_agree(panel, level):
                warn(
                    f"Rows with one {name!r} are alike across the groups, so it seems to be "
                    "crossed with them. But it is read within each group, and the errors "
                    "may be far too small. For a crossed design, leave groups= out.",
                    DataWarning,
                )

    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        if not pairs.panel.groups.level_names:
            raise ValueError(
                "RandomIntercepts is for rows of one response. Put one response on the "
                "left, and leave time= out."
            )
        self._largest = largest
        names = [f"rho[{name}]" for name in self.levels]
        return parameters.add(names, DEPENDENCE, (0, 1), (0, largest))

    def _places(self, groups: RowGroups) -> list[int]:
        return [groups.level_names.index(name) for name in self.levels]

    def _shared(self, pairs: Pairs) -> Array:
        """1 where a pair has a level in common, (levels, pairs)."""
        groups = pairs.panel.row_groups
        return 1.0 * groups.share_levels(pairs.a, pairs.b)[self._places(groups)]

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        shared = self._shared(pairs)
        # The shares must leave some variance to the rows themselves.
        is_valid = theta.sum() <= self._largest
        return Correlations(np.where(is_valid, theta @ shared, np.nan), shared[None])

    def _share(self, theta: Array) -> Correlations:
        total = theta.sum(axis=1, keepdims=True)
        return Correlations(total, np.ones((1, theta.shape[1], 1)))

    def _grids(self, pairs: Pairs) -> list[Array]:
        return [SHARES / len(self.levels)] * len(self.levels)

    def _start(self, pairs: Pairs, scores: Array) -> Array:
        moments = pairs.moments(scores)
        products = moments.product[0] / np.mean(moments.square)
        shares = np.linalg.lstsq(self._shared(pairs).T, products, rcond=None)[0]
        shares = shares.clip(LEAST_START)
        return shares * min(LARGEST_START / shares.sum(), 1)

    def _check_identified(self, pairs: Pairs, parameter_map: ParameterMap) -> None:
        is_loose = np.isin(self._positions, undetermined(self, pairs, parameter_map))
        names = np.array(self.levels)
        unshared = is_loose & ~self._shared(pairs).any(axis=1)
        if unshared.any():
            raise EstimationError(
                f"The level {listing(names[unshared])} is not identified: no two paired "
                "rows have it in common, so it cannot be told from the rows' own noise. "
                "Remove it from RandomIntercepts or, if it is crossed with the groups, "
                "leave groups= out."
            )
        if is_loose.any():
            raise EstimationError(
                f"The levels {listing(names[is_loose])} are not identified: within the "
                "groups, the pairs of rows do not tell them apart. Remove one, or give the "
                "top level as groups=."
            )

    def _faults(self, params: Array) -> list[str]:
        if self._is_part or params[self._positions].sum() < _NEARLY_ALL:
            return []
        return [
            "The levels' shares add up to 1: the response hardly varies among rows that "
            "have all levels in common. Keep one of each such set of rows, and remove the "
            "lowest level."
        ]

    def _remarks(self, panel: Panel) -> list[str]:
        groups = panel.row_groups
        codes = {name: groups.level_codes(j) for j, name in enumerate(self.levels)}
        counts = {name: own.max() + 1 for name, own in codes.items()}
        listed = ", ".join(
            f"{count:,} values of {name!r}" for name, count in counts.items()
        )
        remarks = [
            f"Each rho is a level's share of the variance, and the coefficients are "
            f"marginal. There are {listed}."
        ]
        by_size = sorted(codes, key=counts.__getitem__)

        def is_nested(upper: str, lower: str) -> bool:
            combinations = np.unique(codes[lower] * counts[upper] + codes[upper])
            return len(combinations) == counts[lower]

        if not groups.has_replicates:
            top = by_size[0]
            if all(is_nested(top, lower) for lower in by_size):
                remarks.append(
                    f"Rows with different {top!r} have nothing in common. With "
                    f"groups={top!r}, the errors would not rest on the model."
                )
            return remarks
        for level, name in enumerate(self.levels):
            if _recurs(groups, level):
                remarks.append(
                    f"Several groups have the same labels in {name!r}, which are taken to "
                    f"be unrelated. If {name!r} is crossed with the groups, leave groups= out."
                )
        for upper, lower in pairwise(by_size):
            if not is_nested(upper, lower):
                remarks.append(
                    f"Within groups, {lower!r} is crossed with {upper!r}. If it is nested "
                    f"and its ids restart in each {upper!r}, make them unique."
                )
        return remarks

    def _shared_root(self, params: Array, panel: Panel) -> sparse.csr_array:
        """Z has a column for each value of each level. It serves rows in groups too."""
        groups = panel.row_groups
        shares = params[self._positions]
        rows = np.arange(panel.n_rows)
        columns = [
            sparse.csr_array(
                (np.full(len(rows), sd), (rows, groups.level_codes(place)))
            )
            for place, sd in zip(self._places(groups), np.sqrt(shares))
        ]
        return sparse.csr_array(sparse.hstack(columns))

    def _state(self) -> State:
        return {"kind": self._saved_kind, "levels": list(self.levels)}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return cls(*state["levels"])


def _recurs(groups: RowGroups, level: int) -> bool:
    """Whether a level that lies within the groups has one label in several of them."""
    n_labels = len(np.unique(groups.levels[level]))
    return groups.varies_within(level) and groups.level_codes(level).max() >= n_labels


def _labels_agree(panel: Panel, level: int) -> bool:
    """Whether a label's residuals are clearly alike in all groups, by analysis of variance."""
    groups = panel.row_groups
    x = panel.x[0].T
    residuals = panel.y[0] - x @ np.linalg.lstsq(x, panel.y[0], rcond=None)[0]
    rows = pd.DataFrame({"group": groups.group, "label": groups.levels[level]})
    cells = rows.assign(mean=residuals).groupby(["group", "label"])["mean"].mean()
    cells -= cells.groupby("group").transform("mean")
    of_labels = cells.groupby("label").transform("mean")
    df_between = rows["label"].nunique() - 1
    df_within = len(cells) - len(groups.sizes) - df_between
    within = ((cells - of_labels) ** 2).sum()
    if df_within < 1 or not within:
        return False
    ratio = (of_labels**2).sum() / df_between / (within / df_within)
    return bool(stats.f.sf(ratio, df_between, df_within) < _CROSSED_LEVEL)
