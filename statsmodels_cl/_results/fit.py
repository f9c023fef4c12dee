"""The results of a fit."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
from statsmodels.base.model import GenericLikelihoodModelResults
from statsmodels.iolib.summary import Summary
from statsmodels.stats import contrast

from .._checks import check_option, make_rng, refuse_signed, unavailable
from .._data.dropout import fit_leaving
from .._fitting.assumptions.checking import with_checks
from .._fitting.assumptions.margins import hausman_against_margins
from .._fitting.fitting import for_summary, with_effective_params
from .._fitting.record import FitRecord
from .._typing import Array, State
from .hypotheses import comparisons, covariances, intervals, reml, wald
from .hypotheses.anova import anova
from .hypotheses.chi_square import ChiSquareTest
from .hypotheses.formula_terms import level_contrasts
from .means.request import marginal_means
from .means.tables import MarginalMeans
from .persistence import PersistentResults
from .predictions import factors, fitted
from .predictions.changes import EffectOptions
from .predictions.cross_validation import cross_validate
from .predictions.delta import DeltaMethod
from .predictions.effects import Effects
from .predictions.marginal_effects import MarginalEffects
from .predictions.prediction import Prediction, Predictor, Table
from .predictions.random_effects import effect_tables
from .reports import graphics, plots
from .reports.layouts import report_on
from .reports.other_tools import SandwichParts, Unwrapped, register_with_stargazer
from .reports.ratios import with_ratios
from .reports.summaries import SummaryOptions, fit_summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class CompositeLikelihoodResults(PersistentResults, GenericLikelihoodModelResults):
    """A fitted composite likelihood, as :meth:`CompositeLikelihoodModel.fit` returns it.

    Attributes
    ----------
    model : CompositeLikelihoodModel
        The model that was fitted.

    References
    ----------
    Varin, C., Reid, N. and Firth, D. (2011). An overview of composite likelihood
    methods. *Statistica Sinica* 21, 5-42.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> from statsmodels_cl import CompositeLikelihoodModel
    >>> firms = sm.datasets.grunfeld.load_pandas().data
    >>> results = CompositeLikelihoodModel.from_formula(
    ...     "np.log(invest) ~ np.log(value)", firms, groups="firm", time="year"
    ... ).fit(cov_type="jackknife")
    >>> results.nobs
    11
    >>> results.summary_frame().loc["np.log(value)", ["coef", "std_err"]].round(2).tolist()
    [1.0, 0.18]
    """

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t rather than normal quantiles."""
        return self._record.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._record = self._record.with_use_t(bool(value))

    @property
    def params(self) -> pd.Series:
        """The estimates, on their natural scale."""
        return self._record.by_parameter(self._record.params)

    @property
    def weights(self) -> pd.Series:
        """The composition: a weight for each term."""
        return pd.Series(
            self._record.estimate.weights, self._problem.term_names, copy=True
        )

    @property
    def bse(self) -> pd.Series:
        """Standard errors: NaN for an estimate on its boundary, 0 for a fixed one."""
        return self._record.by_parameter(self._record.errors)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates divided by their standard errors; NaN for a fixed parameter."""
        return self.params / self.bse.mask(self._problem.map.is_fixed)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`."""
        record = self._record
        statistics = self.tvalues.to_numpy()
        return record.by_parameter(
            intervals.two_sided_pvalues(statistics, record.df_params)
        )

    @property
    def df_params(self) -> pd.Series:
        """Each parameter's degrees of freedom; infinite under normal quantiles.

        They are Satterthwaite's, from how evenly the independent groups share the
        information on that parameter or, for ``cov_type="model"``, from the model. In a
        survey they are the clusters less the strata. `t_test`, effects and predictions
        find their own.
        """
        return self._record.by_parameter(self._record.df_params)

    @property
    def nobs(self) -> int:
        """The number of units, or rows of one response, that enter a term with weight."""
        return self._record.counts.nobs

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
        """The independent groups less one response's coefficients, as in statsmodels.

        After cross-fitting it is at most what the held-out effects are worth. Tests and
        intervals do not use it, but `df_params`. In a survey it is the design's.
        """
        return self._record.df_resid

    @property
    def cov_type(self) -> str:
        """How the covariance was estimated."""
        return self._record.estimator.name

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """The options of `cov_type`, defaults included."""
        return self._record.estimator.keywords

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
        """The weighted composite log-likelihood or, under REML, the restricted one."""
        return reml.comparable(self._record.estimate.llf, self._record)

    def _with_effective_params(self) -> FitRecord:
        refuse_signed(
            self._record.estimate.is_signed,
            "An information criterion, or its effective number of parameters,",
            "wald_test, or fits without negative weights",
        )
        self._record = with_effective_params(self._record)
        return self._record

    def _criterion(self, name: str) -> float:
        value = self._with_effective_params().information_criterion(name)
        return reml.comparable(value, self._record)

    @property
    def df_modelwc(self) -> float:
        """The effective number of parameters, ``tr(H^-1 K)``.

        Under REML it is the number of variances and correlations.
        """
        effective = self._with_effective_params().effective_params
        assert effective is not None
        return effective

    @property
    def aic(self) -> float:
        """Composite AIC. Compare it only between fits with the same composition.

        Under REML the means must be the same too. Ordering or subtracting the values of
        two other means is an error, as it is for `llf`, `bic` and `hqic`.
        """
        return self._criterion("aic")

    @property
    def bic(self) -> float:
        """Composite BIC, with the log of the independent units or, without any, the rows."""
        return self._criterion("bic")

    @property
    def hqic(self) -> float:
        """Composite Hannan-Quinn criterion."""
        return self._criterion("hqic")

    @property
    def dropout_results(self) -> Any:
        """The logistic fit of ``dropout=``, as statsmodels' GLM results; else None.

        It has a row for each visit after which a unit could leave, and the response
        is 1 if it did.
        """
        if self._problem.panel.dropout is None:
            return None
        return fit_leaving(self._problem.on_data.panel)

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
        return self._problem.likelihood.unrestricted.mean_scale(self._record.params)

    @property
    def _results(self) -> Unwrapped:
        return Unwrapped(
            self.params.to_numpy(),
            lambda: self.cov_params().to_numpy(copy=True),
            SandwichParts(self._record),
        )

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
        return covariances.cov_params(self._record, r_matrix, column, cov_p, other)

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
        return intervals.conf_int(self._record, alpha)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> contrast.ContrastResults:
        """Test linear constraints one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Constraints such as ``"female = 0, y1:x = y2:x"``, a matrix R, or
            ``(R, q)`` for ``R params = q``.
        cov_p : array_like, optional
            A covariance to use in place of the estimated one.
        use_t : bool, optional
            Whether to use t rather than normal quantiles; by default `use_t`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        use_t = self.use_t if use_t is None else use_t
        return wald.t_test(self._record, r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> contrast.ContrastResults:
        """Test linear constraints jointly.

        Parameters
        ----------
        r_matrix, cov_p
            As in :meth:`t_test`.
        invcov : array_like, optional
            The inverse covariance of the constraints, to use as it is.
        use_f : bool, optional
            Whether to use F rather than chi-square; by default `use_t`.
        df_constraints : int, optional
            Replaces the number of independent constraints.
        scalar : bool
            Whether the statistic is a number rather than a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        use_f = self.use_t if use_f is None else use_f
        return wald.wald_test(
            self._record, r_matrix, use_f, scalar, cov_p, invcov, df_constraints
        )

    def f_test(
        self, r_matrix: Any, cov_p: Any = None, invcov: Any = None
    ) -> contrast.ContrastResults:
        """As :meth:`wald_test`, always with the F distribution."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> contrast.WaldTestResults:
        """Test each term of the formula's right side, over all its coefficients.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (name, constraint), optional
            Further joint tests; a constraint is as in :meth:`t_test`.
        combine_terms : list of str, optional
            For each entry, test together all terms whose name contains it.
        scalar : bool
            As in :meth:`wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        return wald.wald_test_terms(
            self._record, skip_single, extra_constraints, combine_terms, scalar
        )

    def anova(self) -> pd.DataFrame:
        """Return Type III tests of the formula's terms, whatever their coding.

        A term is averaged equally over the levels of the factors that it interacts with.
        A covariate that it interacts with is held at zero, as in SAS, and a warning says
        so. Where each response has its own coefficients, the test covers them all. So it
        does a nominal effect's thresholds. The logit of extra zeros has rows of its own,
        such as ``inflate_x``.

        Returns
        -------
        DataFrame
            A row for each term, with ``statistic`` (F), ``df_num``, ``df_denom`` and
            ``pvalue``. Under normal quantiles ``df_denom`` is infinite. A term that the
            constraints settle, or that empty cells leave nothing of, has NaN.
        """
        return anova(self._record)

    def t_test_pairwise(
        self,
        term_name: str,
        method: Any = "hs",
        alpha: float = 0.05,
        factor_labels: Any = None,
    ) -> contrast.MultiCompResult:
        """Compare every two levels of a categorical covariate.

        Parameters
        ----------
        term_name : str
            The covariate's term in the formula, such as ``"C(arm)"``.
        method : str or list of str
            The correction for multiple tests, as in statsmodels' ``multipletests``.
        alpha : float
            The level at which to reject.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            The table is its ``result_frame``.
        """
        pairs = level_contrasts(self._problem, term_name, factor_labels)
        return wald.t_test_pairwise(self, pairs, method, alpha)

    def compare_lr_test(
        self, restricted: Any, adjustment: str = "satterthwaite"
    ) -> ChiSquareTest:
        """Test a nested model by the adjusted composite likelihood ratio.

        Parameters
        ----------
        restricted : CompositeLikelihoodResults
            A fit of a special case of this model, to the same data and with the
            same term weights.
        adjustment : {"satterthwaite", "first-moment", "chandler-bate", "pace-salvan-sartori"}
            How the ratio, a weighted sum of chi-squares, is brought to one.

        Returns
        -------
        ChiSquareTest

        Notes
        -----
        Where `restricted` lacks a random effect, its variance is on a boundary. The
        p-value is then from an equal mixture of chi-squares with df and df - 1 degrees of
        freedom (Stram and Lee, 1994). That is conservative if it lacks several.
        """
        return comparisons.ratio_test(self._record, _record_of(restricted), adjustment)

    def compare_score_test(self, restricted: Any) -> ChiSquareTest:
        """Test a nested model by the composite score, with its sandwich variance.

        Parameters
        ----------
        restricted : CompositeLikelihoodResults
            As in :meth:`compare_lr_test`.

        Returns
        -------
        ChiSquareTest
        """
        return comparisons.score_test(self._record, _record_of(restricted))

    def term_estimates(self, target: Any = None) -> pd.DataFrame:
        """Return each term's own estimate of the target, with its sandwich error.

        Each term is maximised alone. If it cannot identify all its parameters,
        those that it shares with other terms, the target apart, are held. So are
        the variances of random effects.

        Parameters
        ----------
        target : str or list of str, optional
            The parameters; by default the target of selection.

        Returns
        -------
        DataFrame
            A row for each term, with columns ``x`` and ``se(x)`` for each target
            ``x``. They are NaN where a term gives no finite estimate.
        """
        return comparisons.term_estimates(self._record, target)

    def homogeneity_test(self, target: Any = None) -> ChiSquareTest:
        """Test that all terms estimate the same value of the target.

        The test allows for correlated terms, and for more terms than units. After
        a selection it covers every candidate term, kept or not.

        Parameters
        ----------
        target : str or list of str, optional
            The parameters; by default the target of selection.

        Returns
        -------
        ChiSquareTest
        """
        if target is not None:
            return comparisons.homogeneity_test(self._record, target)
        if self._homogeneity is None:
            self._homogeneity = comparisons.homogeneity_test(self._record, None)
        return self._homogeneity

    def hausman_test(self) -> ChiSquareTest:
        """Test that the fit's coefficients are those of the marginal terms alone.

        The margins need only be right themselves. Other terms also assume that an
        effect is the same within and between units, that no covariate reacts to the
        response, that the size of a unit is not informative, and that the copula is right.

        Returns
        -------
        ChiSquareTest

        Notes
        -----
        The gap between the two estimates is compared with the jackknife covariance of
        that gap, so neither need be efficient. Without independent units, that covariance
        is from simulated data. The test does not say which estimate is at fault.
        Under dropout at random the margins are biased, and sequential terms are not.
        """
        self._record = with_checks(self._record)
        found = self._record.checks and self._record.checks.hausman
        statistic, df = found or hausman_against_margins(self._record)
        return ChiSquareTest("Hausman test", statistic, df)

    def goodness_of_fit(self) -> ChiSquareTest:
        """Test the correlation structure against the unstructured model.

        The likelihood ratio is matched to a chi-square by its mean and variance, so
        the degrees of freedom are positive but need not be whole. After a selection
        the test is that of the fit with every term. A pair is left out if under 100 units
        of some group have it, and under half as many as have the best-observed pair, or if
        its table has one row or column.

        Returns
        -------
        ChiSquareTest
        """
        return comparisons.goodness_of_fit(self._record)

    def fit_indices(self) -> pd.Series:
        """Return ``cfi``, ``tli``, ``rmsea`` and ``srmr``, against the unstructured model.

        The first three estimate the fitted model's normal-theory discrepancy from the latent
        responses in the population, as lavaan's robust indices do. Their correction for sampling
        noise under a composite likelihood is this package's own. In a factor model with
        groups or covariates they count the misfit of means, variances and slopes too, while
        the SRMR is of the correlations alone. After a selection they are those of the fit
        with every term.

        Returns
        -------
        Series
            The first three are NaN, with a warning, unless every pair is well observed
            and the matrices are positive definite.

        References
        ----------
        Savalei, V. (2021). Improving fit indices in structural equation modeling with
        categorical data. *Multivariate Behavioral Research* 56, 390-407.
        """
        return comparisons.fit_indices(self._record)

    def invariance_tests(self) -> pd.DataFrame:
        """Test each equality between a factor model's groups by its score, the others held.

        An item's thresholds are tested together. After a selection the tests are those of
        the fit with every term.

        Returns
        -------
        DataFrame
            ``statistic``, ``df``, ``pvalue`` and Holm's adjustment of it, ``holm``, with the
            smallest first. The index has the names that ``Factor`` takes in ``partial``.
        """
        return comparisons.invariance_tests(self._record)

    def loadings(self) -> pd.DataFrame:
        """Return a factor model's standardised loadings given any covariates, items by factors.

        An item has 0 on the factors that it does not load on. With groups, they are the
        first level of the index.

        Returns
        -------
        DataFrame
        """
        return factors.loadings(self._record)

    def standardized(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a factor model's standardised solution in each group, as lavaan's ``std.all``.

        It has the loadings, the factors' correlations and free means, and the effects of
        the covariates in the model's text. The errors are by the delta method, and take
        the covariates' variances as known.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            With the columns of :meth:`summary_frame`.
        """
        return factors.standardized(self._record, alpha)

    def omega(self, latent: bool = False) -> pd.Series:
        """Return each factor's omega: the share of its sum score's variance that it explains.

        Items with a negative loading are reversed, and an ordinal one counts by its rank
        (Green and Yang, 2009). With covariates, omega is that of units at their mean.

        Parameters
        ----------
        latent : bool
            Sum the standardised latent responses instead, which gives "ordinal omega".

        Returns
        -------
        Series
            With groups, they are the first level of the index.
        """
        return factors.omega(self._record, latent)

    def factor_scores(self, data: Any = None) -> pd.DataFrame:
        """Return each unit's most probable factors, given the responses that it has.

        These are posterior modes, and for continuous responses the regression scores.
        They are net of the formula's covariates. They are shrunk towards the mean for the
        unit's group and for the covariates in the model's text, or else towards zero.
        Under a t copula they take the dependence as Gaussian.

        Parameters
        ----------
        data : DataFrame, optional
            New rows, with the columns that the model read; by default the fitted ones.
            A unit with no response, or without its covariates, gets NaN.

        Returns
        -------
        DataFrame
            A row for each unit and a column for each factor.
        """
        return factors.factor_scores(self._record, data)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping, a table of its predicted effects, with a row for each level.

        They are the modes given the data, as lme4's ``ranef`` gives them.
        """
        return effect_tables(self._problem, self._record.params)[0]

    @property
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """The standard deviations of the `random_effects` given the data.

        They take the parameters as known, as lme4's ``condsd`` does.
        """
        return effect_tables(self._problem, self._record.params)[1]

    def correlation(self, exog: Any = None) -> pd.DataFrame:
        """Return the responses' correlation matrix; latent unless they are Gaussian.

        A matrix estimated pair by pair need not be positive definite, and a
        warning says when it is not. A pair with no parameter is NaN. For several
        outcomes with random effects, the matrix is that of the effects.

        Parameters
        ----------
        exog : DataFrame or mapping, optional
            One unit's covariates, where the correlations depend on some. For rows of
            one response, any rows, which are one group unless they name theirs; by default
            a fitted group of median size.

        Returns
        -------
        DataFrame
        """
        return fitted.correlation(self._record, exog)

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
            `which`, `pair`, `offset`, `exposure`, `time`, `groups`, `coords` and `trials`,
            as in :meth:`CompositeLikelihoodModel.predict`.

        Returns
        -------
        DataFrame or Series
            A column for each response or, for long data, a value for each row.
        """
        return self.model.predict(
            self._record.params, exog, transform=transform, **options
        )

    def get_prediction(
        self, exog: Any = None, transform: bool = True, **options: Any
    ) -> Prediction:
        """As :meth:`predict`, with standard errors and confidence limits.

        Conditional predictions of rows also get limits for a new observation.

        Returns
        -------
        Prediction
        """
        record = self._record
        predictor = Predictor.build(record.problem, exog, transform, **options)
        is_marginal = predictor.which in ("mean", "linear", "prob")
        root = record.marginal_root if is_marginal else record.conditional_root
        return Prediction(predictor, DeltaMethod.of(record, root))

    def cross_validate(self, folds: Any = None) -> pd.DataFrame:
        """Predict each row from the others, or from the other folds.

        The parameters stay at their estimates. Rows are predicted as by
        ``which="conditional"``, so this is for rows of one response with a correlation.

        Parameters
        ----------
        folds : int, Series or array_like, optional
            Each row's fold, such as its station or the gap that it is put in, or a number of
            random folds, which are the same in every call. By default each row is a fold.

        Returns
        -------
        DataFrame
            The ``mean``, ``se_obs`` and ``residual`` of each fitted row. Its ``attrs`` have
            the scores of all rows: ``rmse``, ``crps``, and the ``coverage`` of 95% intervals.
            An ordinal response counts by the place of its level, from 0.

        References
        ----------
        Gneiting, T. and Raftery, A. E. (2007). Strictly proper scoring rules, prediction, and
        estimation. *Journal of the American Statistical Association* 102, 359-378.
        """
        return cross_validate(self._problem, self._record.params, folds)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
        *,
        variables: bool | str | Sequence[str] = False,
    ) -> MarginalEffects:
        """Return the covariates' effects on the mean, or on each ordinal level.

        By default each column of the design is varied alone, as in statsmodels. With
        a square or an interaction that misleads, and warns: use `variables`.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            Average the effects over the observed responses, take them at one
            value of the covariates, or give them for every row.
        method : {"dydx", "eyex", "dyex", "eydx"}
            Derivatives, elasticities, or either kind of semi-elasticity.
        atexog : mapping or array_like, optional
            Values for some columns of the design, by name or position, or rows
            that hold them all. With `variables`, values for some variables by name.
        dummy : bool
            For a 0/1 column, give the change from 0 to 1.
        count : bool
            For other whole numbers, give half the change from one less to one more.
        variables : bool or list of str
            Give the effects of the data's variables, or of those listed, through the
            formula: interactions and transforms follow, and each level of a
            categorical variable is set against the base.

        Returns
        -------
        MarginalEffects
        """
        record = self._record
        options = EffectOptions(at, method, atexog, dummy, count)
        effects = Effects.build(record.problem, options, variables)
        return MarginalEffects(effects, DeltaMethod.of(record, record.marginal_root))

    def marginal_means(
        self,
        factors: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        which: str = "mean",
        offset: float | None = None,
        exposure: float | None = None,
    ) -> MarginalMeans:
        """Return predictions for each level of some variables, averaged over the others.

        The grid crosses the levels of the formula's factors, as that of R's emmeans does.
        A number is held at its mean or, if it has only two values, counts as a factor.

        Parameters
        ----------
        factors : str or list of str
            The data's variables whose levels get a mean, and are compared by
            :meth:`MarginalMeans.contrast`. The responses of wide data are
            ``"response"``, and those of long data go by the column of `time`.
        by : str or list of str, optional
            Variables within whose levels the means are given and compared.
        at : mapping, optional
            One value, or a list of them, for some variables.
        weights : {"equal", "proportional"}
            Average equally over the other factors' levels, or by how often each of
            their combinations occurs in the data.
        which : {"mean", "linear", "prob"}
            What is predicted, as in :meth:`predict`, and then averaged.
        offset, exposure : float, optional
            By default the model's own, at its mean. ``exposure=1`` gives rates.

        Returns
        -------
        MarginalMeans

        Notes
        -----
        Means and shares are taken over the responses that were seen, with any weights.
        Responses with margins of their own are never averaged, but are added to `by`.
        """
        return marginal_means(
            self._record, factors, by, at, weights, which, offset, exposure
        )

    @property
    def fittedvalues(self) -> Table:
        """The predicted means of the fitted data."""
        return self.predict()

    @property
    def resid(self) -> Table:
        """The responses less their predicted means; with limits, the recorded ones."""
        return fitted.residuals(self._record, standardize=False)

    resid_response = resid

    @property
    def resid_pearson(self) -> Table:
        """`resid` divided by each response's standard deviation under the model."""
        return fitted.residuals(self._record, standardize=True)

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
        return fitted.simulate(self._record, make_rng(rng))

    def summary_frame(self, alpha: float = 0.05, *, exp: bool = False) -> pd.DataFrame:
        """Return the whole coefficient table.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        exp : bool
            Exponentiate the regression coefficients and their limits, for odds ratios or
            rate ratios. Their errors follow by the delta method, and their tests stay.
            Thresholds, scales and correlations are left as they are and so, among mixed
            margins, are the coefficients of responses without a logit or log link.

        Returns
        -------
        DataFrame
        """
        check_option("exp", exp, (True, False))
        low, high = self.conf_int(alpha).to_numpy().T
        frame = pd.DataFrame(
            {
                "coef": self.params,
                "std_err": self.bse,
                "statistic": self.tvalues,
                "pvalue": self.pvalues,
                "ci_lower": low,
                "ci_upper": high,
            }
        )
        return with_ratios(self._problem, frame) if exp else frame

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        max_rows: int | None = 40,
        *,
        exp: bool = False,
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
        exp : bool
            Give odds ratios or rate ratios, as in :meth:`summary_frame`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_latex()``, ``as_html()`` or ``as_csv()``.
        """
        title = title or "Composite Likelihood Results"
        options = SummaryOptions(yname, xname, title, alpha, max_rows, exp=exp)
        self._record = for_summary(self._record)
        on_errors = f"{self._record.estimator.describe()}."
        frame = self.summary_frame(alpha)
        return fit_summary(self._record, frame, options, on_errors)

    def plot_terms(
        self, target: str | None = None, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw a forest plot of :meth:`term_estimates` around the joint estimate.

        Parameters
        ----------
        target : str, optional
            The parameter; by default the first of the target that is no intercept. A
            term that has no estimate of it is left out.
        alpha : float
            One minus the confidence level.
        ax : Axes, optional
            Where to draw.
        """
        return plots.terms(self._record, target, alpha, ax)

    def plot_correlation(self, ax: "Axes | None" = None, exog: Any = None) -> "Figure":
        """Draw :meth:`correlation` at `exog` as a heat map, on `ax` if it is given.

        For one series or field, and without `exog`, draw the empirical and the fitted
        correlation by distance, with each direction and each part of a sum. Space and time
        get a panel each, and `ax` is then a sequence of as many.
        """
        if exog is None and (tables := report_on(self._record).correlograms()):
            return graphics.by_distance(tables, ax)
        return graphics.correlation_map(self.correlation(exog), ax)

    def plot_random_effects(
        self,
        level: str | None = None,
        effect: str | None = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw a caterpillar plot: the `random_effects` in order, with their intervals.

        Parameters
        ----------
        level : str, optional
            The grouping; by default the formula's first.
        effect : str, optional
            One of its effects, such as ``"Intercept"``. By default each has a panel.
        alpha : float
            One minus the intervals' level.
        ax : Axes, optional
            Where to draw one effect.
        """
        modes, errors = effect_tables(self._problem, self._record.params)
        return plots.random_effects(modes, errors, level, effect, alpha, ax)

    def _state(self) -> State:
        return {"results": self._fit_state(CompositeLikelihoodResults)}


def _record_of(restricted: Any) -> FitRecord:
    if not isinstance(restricted, CompositeLikelihoodResults):
        raise TypeError(
            "restricted must be the results of a composite likelihood fit, not "
            f"{type(restricted).__name__}."
        )
    return restricted._record


register_with_stargazer(CompositeLikelihoodResults)
