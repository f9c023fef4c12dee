"""Marginal means and their contrasts, as ``marginal_means`` returns them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from ..._checks import check_level, check_option, listing
from ..._numerics import NEGLIGIBLE_SHARE
from ..._typing import Array
from ..hypotheses.intervals import critical_value, limits, two_sided_pvalues
from ..predictions.delta import DeltaMethod
from ..reports import graphics, ratios
from ..reports.rendering import Report, Table
from ..reports.summaries import inference_header, number, short
from .combinations import Combinations, label
from .multiplicity import METHODS, Family

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_QUANTITIES = {"mean": "mean", "linear": "linear predictor", "prob": "probability"}


class _Estimates(ABC):
    """Values with their errors. Those that cannot be estimated are NaN."""

    _title: str
    _has_tests = False

    def __init__(
        self, combinations: Combinations, delta: DeltaMethod, notes: list[str]
    ) -> None:
        self._combinations = combinations
        self._delta = delta
        self._notes = notes
        values = combinations(delta.params)
        self._root = np.array(list(delta.changes(combinations))).reshape(
            -1, len(values)
        )
        errors = np.linalg.norm(self._root, axis=0)
        # The model may make two means equal, and their difference is then only rounding.
        rounding = NEGLIGIBLE_SHARE * combinations.sizes(delta.params)
        is_certain = errors <= rounding
        values[is_certain & (np.abs(values) <= rounding)] = 0
        errors[is_certain] = 0
        df = delta.df(combinations, errors)
        self._values, self._errors, self._df = np.where(
            self._is_estimable, [values, errors, df], np.nan
        )

    @property
    @abstractmethod
    def _is_estimable(self) -> Array: ...

    @abstractmethod
    def _on_link_scale(self) -> "_Estimates": ...

    def _pvalues(self, statistics: Array) -> Array:
        return two_sided_pvalues(statistics, self._df)

    @abstractmethod
    def _limits(self, alpha: float) -> tuple[Array, Array]: ...

    @abstractmethod
    def _quantity(self, exp: bool) -> str: ...

    @abstractmethod
    def _own_notes(self, exp: bool) -> list[str]: ...

    def summary_frame(self, alpha: float = 0.05, *, exp: bool = False) -> pd.DataFrame:
        """Return the table, with the columns of the results' own and ``df``.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        exp : bool
            Take the values on the link's scale, whatever `which` was, and exponentiate
            them. Contrasts are then odds ratios or rate ratios.

        Returns
        -------
        DataFrame
            ``statistic`` and ``pvalue`` test against zero. A row that the data cannot
            estimate is NaN.
        """
        check_level("alpha", alpha)
        check_option("exp", exp, (True, False))
        combinations = self._combinations
        if exp:
            if combinations.predictor.which == "prob":
                raise ValueError(
                    "exp=True works on the link's scale, where a response's levels have no "
                    "values of their own. Leave which='prob' out."
                )
            ratios.check_links(combinations.links)
            return ratios.exponentiated(self._on_link_scale().summary_frame(alpha))
        statistics = self._values / np.where(self._errors > 0, self._errors, np.nan)
        low, high = self._limits(alpha)
        columns = {
            "coef": self._values,
            "std_err": self._errors,
            "statistic": statistics,
            "pvalue": self._pvalues(statistics),
            "ci_lower": low,
            "ci_upper": high,
            "df": self._df,
        }
        index = combinations.index
        return pd.DataFrame(
            columns, index if index.nlevels > 1 else index.get_level_values(0)
        )

    def summary(self, alpha: float = 0.05, *, exp: bool = False) -> Summary:
        """Return :meth:`summary_frame` as text, LaTeX, HTML or CSV, with notes."""
        frame = self.summary_frame(alpha, exp=exp)
        uses_t = self._delta.uses_t
        error, *test, low, high = inference_header(uses_t, alpha)
        shown: dict[str, Iterator[str]] = {
            self._quantity(exp): map(number, frame.coef),
            error: map(number, frame.std_err),
        }
        if uses_t:
            shown["df"] = (short(df, 1) for df in frame.df)
        if self._has_tests:
            shown[test[0]] = map(short, frame.statistic)
            shown[test[1]] = map(short, frame.pvalue)
        shown |= {low: map(number, frame.ci_lower), high: map(number, frame.ci_upper)}
        index = self._combinations.index
        rows = [
            [", ".join(map(label, labels)), value or "NA", *others]
            for labels, value, *others in zip(index, *shown.values())
        ]
        notes = [*self._own_notes(exp), *self._notes]
        if frame.coef.isna().any():
            notes.insert(
                0, "NA: not estimable, as no row has some combination of levels."
            )
        header = [", ".join(map(str, index.names)), *shown]
        return Report([Table(self._title, header, rows)], notes)

    def plot(
        self, alpha: float = 0.05, ax: "Axes | None" = None, *, exp: bool = False
    ) -> "Figure":
        """Draw :meth:`summary_frame` with its intervals, on `ax` if it is given.

        The last variable of `by` runs along the horizontal axis or, without one, the first
        of those that are compared. Each combination of the others has a colour.
        """
        combinations = self._combinations
        frame = self.summary_frame(alpha, exp=exp).set_axis(combinations.index)
        quantity = self._quantity(exp)
        title = f"{self._title}, with {100 * (1 - alpha):g}% intervals"
        null = float(exp) if self._has_tests else None
        across = max(combinations.n_by - 1, 0)
        return graphics.intervals(frame, across, null, exp, (title, quantity), ax)

    def __repr__(self) -> str:
        return str(self.summary())


class MarginalMeans(_Estimates):
    """Predictions averaged over a grid of covariates, from ``marginal_means``.

    Their errors are from the results' own covariance, by the delta method. The intervals
    stay inside the response's range.
    """

    _title = "Marginal Means"

    @property
    def _is_estimable(self) -> Array:
        return self._combinations.is_estimable & self._combinations.has_weight

    def _on_link_scale(self) -> "MarginalMeans":
        return MarginalMeans(
            self._combinations.on_link_scale(), self._delta, self._notes
        )

    def _limits(self, alpha: float) -> tuple[Array, Array]:
        margins = critical_value(alpha, self._df) * self._errors
        return limits(self._values, margins, *self._combinations.limits)

    def _quantity(self, exp: bool) -> str:
        which = self._combinations.predictor.which
        return "exp(linear)" if exp else {"prob": "probability"}.get(which, which)

    def _own_notes(self, exp: bool) -> list[str]:
        predictor = self._combinations.predictor
        if (exp or predictor.which == "linear") and predictor.panel.is_ordinal.any():
            return [
                "The thresholds hold the intercept, so only contrasts have a meaning."
            ]
        return []

    def contrast(
        self, method: str = "pairwise", adjust: str | None = "auto"
    ) -> "MeanContrasts":
        """Compare the means, within each combination of `by`.

        Parameters
        ----------
        method : {"pairwise", "control"}
            Every level less each later one, or every other level less the first. To make
            another level the control, list it first in ``at=``.
        adjust : {"auto", "tukey", "dunnett", "holm", "bonferroni", "none"}
            How the p-values and the intervals allow for the number of contrasts in each
            combination of `by`. ``"auto"`` is Tukey's method for ``"pairwise"``, and
            Dunnett's for ``"control"``. None is ``"none"``.

        Returns
        -------
        MeanContrasts

        Notes
        -----
        Dunnett's method integrates the multivariate t with the contrasts' own
        correlations. Below 1e-5, its p-values and Tukey's are Bonferroni's bound.
        """
        check_option("method", method, ("pairwise", "control"))
        check_option("adjust", adjust, ("auto", *METHODS, "none", None))
        if adjust == "auto":
            adjust = "tukey" if method == "pairwise" else "dunnett"
        pairs = self._combinations.pairs(method)
        if not pairs.size:
            names = self._combinations.index.names
            raise ValueError(
                f"{listing(names[j] for j in self._combinations.compared)} has one value on "
                "the grid, so there is nothing to compare. Give it several with at=."
            )
        return MeanContrasts(self, pairs, adjust or "none")


class MeanContrasts(_Estimates):
    """Differences of marginal means, from :meth:`MarginalMeans.contrast`."""

    _title = "Contrasts of Marginal Means"
    _has_tests = True

    def __init__(self, means: MarginalMeans, pairs: Array, adjust: str) -> None:
        self._means = means
        self._pairs = pairs
        self._adjust = adjust
        differences = means._combinations.differences(*pairs)
        differences.check_comparable()
        super().__init__(differences, means._delta, means._notes)

    @property
    def _is_estimable(self) -> Array:
        has_weight = self._means._combinations.has_weight
        return self._combinations.is_estimable & has_weight[self._pairs].all(axis=0)

    def _on_link_scale(self) -> "MeanContrasts":
        return MeanContrasts(self._means._on_link_scale(), self._pairs, self._adjust)

    @cached_property
    def _families(self) -> list[tuple[Array, Family]]:
        return [] if self._adjust == "none" else list(self._with_several_tests())

    def _with_several_tests(self) -> Iterator[tuple[Array, Family]]:
        for family in self._combinations.families:
            rows = family[self._errors[family] > 0]
            if len(rows) > 1:
                root = self._root[:, rows] / self._errors[rows]
                n_means = len(np.unique(self._pairs[:, rows]))
                yield rows, Family(self._adjust, n_means, root.T @ root, self._df[rows])

    def _pvalues(self, statistics: Array) -> Array:
        pvalues = super()._pvalues(statistics)
        for rows, family in self._families:
            pvalues[rows] = family.pvalues(statistics[rows])
        return pvalues

    def _limits(self, alpha: float) -> tuple[Array, Array]:
        critical = critical_value(alpha, self._df)
        for rows, family in self._families:
            critical[rows] = family.critical_values(alpha)
        return (
            self._values - critical * self._errors,
            self._values + critical * self._errors,
        )

    def _quantity(self, exp: bool) -> str:
        return "ratio" if exp else "difference"

    def _own_notes(self, exp: bool) -> list[str]:
        combinations = self._combinations
        quantity = _QUANTITIES[combinations.predictor.which]
        notes = [f"These are differences in the {quantity}."]
        if exp:
            names = ratios.describe_ratios(combinations.links)
            notes = [f"These are {names}, from the differences on the link's scale."]
        by = combinations.index.names[: combinations.n_by]
        within = f" within each {', '.join(map(str, by))}" * bool(by)
        if self._families:
            notes.append(
                f"The p-values and intervals allow for the number of contrasts{within}, by "
                f"{METHODS[self._adjust]}."
            )
        elif len(self._values) > 1:
            notes.append(
                "The p-values and intervals are not adjusted for their number."
            )
        return notes
