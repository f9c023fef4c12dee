"""Marginal effects with their errors, as ``get_margeff`` returns them."""

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from ..._typing import Array
from ..hypotheses.intervals import critical_value, two_sided_pvalues
from ..reports.rendering import Report, Table, df_range
from ..reports.summaries import inference_header, number, short
from .delta import DeltaMethod
from .effects import EFFECT_NAMES, Effects


class MarginalEffects:
    """The covariates' effects on a mean or probability, from ``get_margeff``.

    The errors come from the results' own covariance, by the delta method, with the
    covariates held fixed.

    Attributes
    ----------
    margeff : ndarray
        A row for each covariate that varies. Ordinal levels, and the responses of
        wide data, each have a column. With ``at="all"`` the rows of the data come
        first, and there are no errors.
    margeff_options : dict
        `at` and `method`.
    """

    def __init__(self, effects: Effects, delta: DeltaMethod) -> None:
        self._covariates = effects.covariates
        self._outcomes = effects.outcomes
        self._uses_t = delta.uses_t
        self.margeff = effects(delta.params)
        self.margeff_options = {"method": effects.method, "at": effects.at}
        self._changes = None
        self._df = np.empty(0)
        if effects.at != "all":
            self._changes = np.array(list(delta.changes(effects)))
            self._df = delta.df(effects, self.margeff_se)

    @property
    def _root(self) -> Array:
        if self._changes is None:
            raise ValueError("at='all' gives only margeff; use another at= for errors.")
        return self._changes

    @property
    def margeff_se(self) -> Array:
        """The standard errors, shaped like `margeff`."""
        return np.sqrt((self._root**2).sum(axis=0))

    @property
    def margeff_cov(self) -> Array:
        """The covariance, in the order of the rows of :meth:`summary_frame`."""
        root = self._root.reshape(len(self._root), -1, order="F")
        return root.T @ root

    @property
    def tvalues(self) -> Array:
        """The effects divided by their standard errors."""
        with np.errstate(invalid="ignore"):  # an elasticity at zero is exactly zero
            return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values of `tvalues`."""
        return two_sided_pvalues(self.tvalues, self._df)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the limits at level 1 - `alpha`, lower and upper along axis 1."""
        margin = self.margeff_se * critical_value(alpha, self._df)
        return np.stack([self.margeff - margin, self.margeff + margin], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each effect, with limits at level 1 - `alpha`."""
        limits = self.conf_int(alpha)
        letter = "t" if self._uses_t else "z"
        columns = {
            EFFECT_NAMES[self.margeff_options["method"]]: self.margeff,
            "Std. Err.": self.margeff_se,
            letter: self.tvalues,
            f"Pr(>|{letter}|)": self.pvalues,
            "Conf. Int. Low": limits[:, 0],
            "Cont. Int. Hi.": limits[:, 1],  # as statsmodels spells it
        }
        flat = {name: values.ravel("F") for name, values in columns.items()}
        return pd.DataFrame(flat, self._index())

    def _index(self) -> pd.Index:
        if self._outcomes is None:
            return pd.Index(self._covariates)
        outcomes = self._outcomes.to_frame().itertuples(index=False)
        return pd.MultiIndex.from_tuples(
            [(*outcome, name) for outcome in outcomes for name in self._covariates],
            names=[*self._outcomes.names, "exog"],
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return :meth:`summary_frame` as text, LaTeX, HTML or CSV."""
        frame = self.summary_frame(alpha)
        rows = []
        for label, effect, error, z, p, low, high in frame.itertuples():
            name = ":".join(map(str, label)) if isinstance(label, tuple) else label
            test = [short(z), short(p)]
            limits = [number(low), number(high)]
            rows.append([name, number(effect), number(error), *test, *limits])
        header = ["", frame.columns[0], *inference_header(self._uses_t, alpha)]
        title = f"Marginal Effects (at: {self.margeff_options['at']})"
        notes = ["Standard errors are from the delta method."]
        if self._uses_t:
            notes.append(f"Tests and intervals use t with {df_range(self._df)}.")
        return Report([Table(title, header, rows)], notes)
