"""The results of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModelResults
from statsmodels.iolib.summary import Summary

from .. import saving
from .._checks import (
    as_floats,
    check_memory,
    check_option,
    listing,
    make_rng,
    refuse_signed,
    unavailable,
    warn,
)
from .._fitting import FitRecord, Inference
from .._typing import Array
from ..estimation.fit import Estimate
from ..exceptions import BoundaryWarning
from ..likelihood import sums
from . import summaries
from .comparisons import ComparisonMethods
from .constraints import in_parameter_order
from .effects import Effects
from .intervals import critical_value, limits
from .marginal_effects import MarginalEffects
from .other_tools import SandwichParts, Unwrapped, register_with_stargazer
from .prediction import Prediction, Table, label, label_draws
from .wald import WaldMethods

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..model import CompositeLikelihoodModel


@dataclass(frozen=True)
class Counts:
    """What is remembered of the data's size once the data are gone."""

    nobs: int
    independent: int
    dropped: int

    @classmethod
    def of(cls, model: "CompositeLikelihoodModel", fit: Estimate) -> "Counts":
        """Count the units that enter a term with weight."""
        dataset = model._spec.dataset
        panel, layout = dataset.panel, dataset.layout
        counted = model._data.units_in(fit.weights != 0, fit.params)
        nobs = int(panel.freq[counted].sum())
        clusters = panel.cluster
        independent = nobs if clusters is None else len(np.unique(clusters[counted]))
        by_row = counted[layout.unit] if layout.is_long else counted
        return cls(nobs, independent, dataset.n_dropped + int((~by_row).sum()))


class CompositeLikelihoodResults(
    WaldMethods, ComparisonMethods, GenericLikelihoodModelResults
):
    """A fitted composite likelihood, as :meth:`CompositeLikelihoodModel.fit` returns it.

    Attributes
    ----------
    model : CompositeLikelihoodModel
        The model that was fitted.
    """

    def __init__(
        self,
        model: "CompositeLikelihoodModel",
        record: FitRecord,
        counts: Counts | None = None,
    ) -> None:
        self.model, self._record = model, record
        self._counts = counts or Counts.of(model, record.estimate)
        self._use_t = record.use_t

    def _by_parameter(self, values: Array) -> pd.Series:
        return pd.Series(values, self.model._names, copy=True)

    def _inference(self) -> Inference:
        record, model = self._record, self.model
        return Inference(
            model._spec,
            model._data,
            record.estimate,
            record.sensitivity,
            record.options,
            record.seed,
            record.target,
        )

    @property
    def params(self) -> pd.Series:
        """The estimates, on their natural scale."""
        return self._by_parameter(self._record.estimate.params)

    @property
    def weights(self) -> pd.Series:
        """The composition: a weight for each term."""
        return pd.Series(
            self._record.estimate.weights, self.model._term_index, copy=True
        )

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for an estimate that is held on its boundary."""
        errors = np.sqrt(self._record.covariance.variances)
        return self._by_parameter(np.where(self._record.estimate.free, errors, np.nan))

    @property
    def tvalues(self) -> pd.Series:
        """The estimates divided by their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`."""
        reference = stats.t(self.df_resid) if self.use_t else stats.norm
        return self._by_parameter(2 * reference.sf(np.abs(self.tvalues)))

    @property
    def nobs(self) -> int:
        """The number of units that enter a term with weight."""
        return self._counts.nobs

    @property
    def df_model(self) -> int:
        """The number of regression coefficients, intercepts apart."""
        return self.model.df_model

    @property
    def k_constant(self) -> int:
        """1 if the covariates include an intercept, else 0."""
        return self.model.k_constant

    @property
    def df_resid(self) -> int:
        """Degrees of freedom of t and F.

        They are the independent groups less one response's coefficients or, for
        cross-fitted errors that a few units dominate, Satterthwaite's fewer.
        """
        covariance = self._record.covariance
        used = 1 if self._record.options.delete > 1 else self.model._n_mean_params
        df = covariance.n_groups - used
        return max(min(df, covariance.most_df or df), 1)

    @property
    def cov_type(self) -> str:
        """How the covariance was estimated."""
        return self._record.options.cov_type

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """The options of `cov_type`, defaults included."""
        return self._record.options.keywords

    @property
    def converged(self) -> bool:
        """Whether the fit reached a maximum."""
        return bool(self._record.estimate.converged)

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """Whether the optimiser converged, and in how many iterations."""
        return {
            "converged": self.converged,
            "iterations": self._record.estimate.iterations,
        }

    @property
    def mle_settings(self) -> dict[str, Any]:
        """The name of the optimiser."""
        return {"optimizer": self._record.method}

    @property
    def llf(self) -> float:
        """The weighted composite log-likelihood."""
        return self._record.estimate.llf

    @property
    def df_modelwc(self) -> float:
        """The effective number of parameters, ``tr(H^-1 K)``."""
        refuse_signed(
            self._record.estimate.is_signed,
            "An information criterion, or its effective number of parameters,",
            "wald_test, or fits without negative weights",
        )
        effective = self._record.effective_params
        if effective is None:
            effective = self._inference().sandwich()[1]
            self._record = replace(self._record, effective_params=effective)
        return effective

    @property
    def aic(self) -> float:
        """Composite AIC. Compare it only between fits with the same composition."""
        return -2 * self.llf + 2 * self.df_modelwc

    @property
    def bic(self) -> float:
        """Composite BIC, with the log of the number of independent units."""
        return float(-2 * self.llf + np.log(self._counts.independent) * self.df_modelwc)

    @property
    def hqic(self) -> float:
        """Composite Hannan-Quinn criterion."""
        factor = 2 * np.log(np.log(self._counts.independent))
        return float(-2 * self.llf + factor * self.df_modelwc)

    @property
    def endog(self) -> Array | None:
        """The model's responses."""
        return self.model.endog

    @property
    def exog(self) -> Array | None:
        """The model's covariates."""
        return self.model.exog

    @property
    def score_obsv(self) -> Array:
        """Each row's composite score at the estimate."""
        return self.model.score_obs(self.params, self.weights)

    @property
    def hessv(self) -> Array:
        """The composite Hessian at the estimate. Its inverse is no covariance."""
        return self.model.hessian(self.params, self.weights)

    @property
    def scale(self) -> float:
        """The family's scale as in GLM, or its mean over the responses; else 1."""
        return self.model._likelihood.mean_scale(self._record.estimate.params)

    @property
    def _results(self) -> Unwrapped:
        parts = SandwichParts(self._influence, lambda: self.model._data.panel.freq)
        params = self.params.to_numpy()
        return Unwrapped(params, lambda: self.cov_params().to_numpy(copy=True), parts)

    def _influence(self) -> Array:
        """Each row's first-order effect on the estimate, rows by parameters."""
        fit = self._record.estimate
        if not fit.free.all():
            raise ValueError(
                f"{listing(self.model._names[~fit.free])} is on its boundary, which "
                "statsmodels' sandwich functions cannot allow for. For clusters, give "
                "the model groups=."
            )
        self._warn_of_selection("A sandwich from statsmodels")
        scores = sums.unit_scores(self.model._data, fit.params, fit.working)
        return self._inference().solver.solve(scores).T

    covjac = property(unavailable("covjac", "cov_params()"))
    bsejac = property(unavailable("bsejac", "bse"))
    covjhj = property(unavailable("covjhj", "cov_params() with cov_type='sandwich'"))
    bsejhj = property(unavailable("bsejhj", "bse with cov_type='sandwich'"))
    normalized_cov_params = property(
        unavailable("normalized_cov_params", "cov_params()")
    )
    bootstrap = unavailable(
        "The inherited bootstrap", "cov_type='bootstrap' in fit or select"
    )
    get_nlfun = unavailable(
        "get_nlfun", "get_prediction, or cov_params() with the delta method"
    )
    initialize = unavailable("initialize", "model.fit() for new results")

    def _dense(self, root: Array, positions: Array) -> pd.DataFrame:
        check_memory(
            len(positions) ** 2,
            self.model._spec.memory_limit,
            f"The covariance of {len(positions):,} parameters",
            "Use bse or cov_params(column=[...])",
        )
        rows = np.where(
            self._record.estimate.free[positions, None], root[positions], np.nan
        )
        names = self.model._names[positions]
        return pd.DataFrame(rows @ rows.T, names, names)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the estimates, or of some of them.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Return ``r_matrix @ cov @ other.T``; `other` defaults to `r_matrix`.
        column : name, position or a list of them, optional
            Return only these parameters, without forming the whole matrix.
        scale : None
            Not available, as the covariance has no scale factor.
        cov_p : array_like, optional
            A covariance to use in place of the estimated one.

        Returns
        -------
        DataFrame, ndarray or float
        """
        if scale is not None:
            raise ValueError(
                "scale does not apply; use cov_params() times your factor."
            )
        if (other is not None and r_matrix is None) or not (
            column is None or r_matrix is None
        ):
            raise ValueError("Give either column, or r_matrix with or without other.")
        names = self.model._names
        if r_matrix is not None:
            left = self._combinations(r_matrix, "r_matrix")
            right = left if other is None else self._combinations(other, "other")
            return self._between(left, right, cov_p)
        positions = np.arange(len(names)) if column is None else self._positions(column)
        if cov_p is None:
            matrix = self._dense(self._record.covariance.root, positions)
        else:
            matrix = pd.DataFrame(self._given_covariance(cov_p), names, names).iloc[
                positions, positions
            ]
        return (
            matrix.iloc[0, 0] if column is not None and np.ndim(column) == 0 else matrix
        )

    def _combinations(self, values: Any, argument: str) -> Array:
        names = list(self.model._names)
        matrix = as_floats(argument, in_parameter_order(values, names, argument))
        if matrix.shape[-1:] != (len(names),):
            raise ValueError(
                f"{argument} must have a column for each of the {len(names)} parameters."
            )
        return matrix

    def _positions(self, column: Any) -> Array:
        names = self.model._names
        every = np.arange(len(names))
        try:
            wanted = np.atleast_1d(column)
            if wanted.dtype.kind in "UO":
                return self._by_parameter(every)[wanted].to_numpy()
            return every[wanted]
        except (KeyError, IndexError, TypeError, ValueError):
            raise ValueError(
                f"column={column!r} must give the names or positions of parameters, "
                f"which are {listing(names, 8)}."
            ) from None

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence limits, which stay inside each parameter's range.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        parameters = self.model._likelihood.parameters
        margin = critical_value(alpha, self._df) * self.bse.to_numpy()
        ends = limits(
            self.params.to_numpy(), margin, parameters.lower, parameters.upper
        )
        return pd.DataFrame(np.column_stack(ends), self.model._names)

    @property
    def _df(self) -> int | None:
        return self.df_resid if self.use_t else None

    def correlation(self) -> pd.DataFrame:
        """Return the responses' correlation matrix; latent for the ordinal family.

        A matrix estimated pair by pair need not be positive definite, and a
        warning says when it is not. A pair with no parameter is NaN.
        """
        spec = self.model._spec
        names = spec.dataset.panel.responses
        check_memory(
            8 * len(names) ** 2,
            spec.memory_limit,
            "The correlation matrix",
            "Use params",
        )
        matrix = self.model._likelihood.correlation(self._record.estimate.params)
        if (
            not np.isnan(matrix).any()
            and (least := np.linalg.eigvalsh(matrix)[0]) < -1e-10
        ):
            warn(
                "The correlation matrix is not positive definite (its least eigenvalue "
                f"is {least:.3g}). statsmodels' corr_nearest finds one that is.",
                BoundaryWarning,
            )
        return pd.DataFrame(matrix, names, names)

    def predict(
        self, exog: Any = None, transform: bool = True, **options: Any
    ) -> Table:
        """Predict means or probabilities, for the fitted data or for new data.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New data. A row with a missing covariate is predicted as NaN.
        transform : bool
            Whether `exog` goes through the formula.
        **options
            `which`, `pair`, `offset`, `exposure`, `time` and `groups`, as in
            :meth:`CompositeLikelihoodModel.predict`.

        Returns
        -------
        DataFrame or Series
            A column for each response or, for long data, a value for each row.
        """
        return self.model.predict(
            self._record.estimate.params, exog, transform=transform, **options
        )

    def get_prediction(
        self, exog: Any = None, transform: bool = True, **options: Any
    ) -> Prediction:
        """As :meth:`predict`, with standard errors and confidence limits.

        Returns
        -------
        Prediction
        """
        predictor, record = (
            self.model._predictor(exog, transform, **options),
            self._record,
        )
        return Prediction(
            predictor, record.estimate.params, record.covariance.root, self._df
        )

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """Return the covariates' effects on the mean, or on each ordinal level.

        As in statsmodels, each column of the design is varied alone, so a covariate
        with a square or an interaction has an effect for each of its columns.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            Average the effects over the observed responses, take them at one
            value of the covariates, or give them for every row.
        method : {"dydx", "eyex", "dyex", "eydx"}
            Derivatives, elasticities, or either kind of semi-elasticity.
        atexog : mapping or array_like, optional
            Values for some columns of the design, by name or position, or rows
            that hold them all.
        dummy : bool
            For a 0/1 column, give the change from 0 to 1.
        count : bool
            For other whole numbers, give half the change from one less to one more.

        Returns
        -------
        MarginalEffects
        """
        model, record = self.model, self._record
        effects = Effects.build(
            model._spec.dataset, model._data, at, method, atexog, dummy, count
        )
        return MarginalEffects(
            effects, record.estimate.params, record.covariance.root, self._df
        )

    @property
    def fittedvalues(self) -> Table:
        """The predicted means of the fitted data."""
        return self.predict()

    def _residuals(self, standardize: bool) -> Table:
        likelihood, params = self.model._data, self._record.estimate.params
        values = likelihood.residuals(params)
        if standardize:
            # A response that is predicted with certainty has a residual of zero.
            variance = np.maximum(likelihood.variance(params), np.finfo(float).tiny)
            values /= np.sqrt(variance)
        return label(values, self.model._spec, self.model._spec.dataset.layout)

    @property
    def resid(self) -> Table:
        """The responses less their predicted means."""
        return self._residuals(standardize=False)

    resid_response = resid

    @property
    def resid_pearson(self) -> Table:
        """`resid` divided by each response's standard deviation under the model."""
        return self._residuals(standardize=True)

    def simulate(self, rng: Any = None) -> Table:
        """Draw new responses from the fitted model, one for every row and response.

        Marginal terms estimate no dependence, so their draws are independent.

        Parameters
        ----------
        rng : int or Generator, optional
            The source of randomness.

        Returns
        -------
        DataFrame or Series
            Shaped and labelled like the responses, with none missing.
        """
        draws = self.model._data.simulate(self._record.estimate.params, make_rng(rng))
        return label_draws(draws, self.model._spec)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the whole coefficient table, with limits at level 1 - `alpha`."""
        low, high = self.conf_int(alpha).to_numpy().T
        columns = "coef", "std_err", "statistic", "pvalue", "ci_lower", "ci_upper"
        values = self.params, self.bse, self.tvalues, self.pvalues, low, high
        return pd.DataFrame(dict(zip(columns, values)))

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        max_rows: int | None = 40,
    ) -> Summary:
        """Summarise the results.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the name of the responses, those of the parameters, or the title.
        alpha : float
            One minus the confidence level.
        max_rows : int or None
            Abridge longer tables; None shows every row.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_latex()``, ``as_html()`` or ``as_csv()``.
        """
        title = title or "Composite Likelihood Results"
        return summaries.fit_summary(self, yname, xname, title, alpha, max_rows)

    def _header_rows(self) -> list[tuple[str, str]]:
        return []

    def _describe_errors(self) -> str:
        return summaries.describe_errors(self) + "."

    def plot_terms(
        self, target: str | None = None, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw a forest plot of :meth:`term_estimates` around the joint estimate.

        Parameters
        ----------
        target : str, optional
            The parameter; by default the first of the target.
        alpha : float
            One minus the confidence level.
        ax : Axes, optional
            Where to draw.
        """
        from .. import graphics

        table = self.term_estimates(target)
        name, error = table.columns[:2]
        margin = critical_value(alpha, None) * table[error]
        joint = self.params[name], *self.conf_int(alpha).loc[name]
        return graphics.forest(table[name], margin, self.weights != 0, joint, ax)

    def plot_correlation(self, ax: "Axes | None" = None) -> "Figure":
        """Draw :meth:`correlation` as a heat map, on `ax` if it is given."""
        from .. import graphics

        return graphics.correlation_map(self.correlation(), ax)

    def _settle(self) -> None:
        """Compute, while there are data, all that the summary needs."""
        if not self._record.estimate.is_signed:
            _ = self.df_modelwc

    def remove_data(self) -> None:
        """Forget the data. The summary, Wald tests and new predictions still work.

        The model that was fitted keeps its data; `model` becomes a copy without.
        """
        self._settle()
        self.model = self.model._without_data()

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results, leaving any old file whole if saving fails.

        Parameters
        ----------
        fname : path or binary file
            Where to write.
        remove_data : bool
            Leave the data out of the file. These results keep theirs.
        """
        check_option("remove_data", remove_data, (True, False))
        self._settle()
        saved = self._copy() if remove_data else self
        if remove_data:
            saved.remove_data()
        saving.save(saved, fname)

    def _copy(self) -> "CompositeLikelihoodResults":
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Load saved results. The file is a pickle: load only one that you trust."""
        return saving.load(fname, cls)

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.reduce(self)


register_with_stargazer(CompositeLikelihoodResults)
