"""Every public member that statsmodels hands down is right, or says what to use."""

import numpy as np
import pytest
from cases import CASES
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

from statsmodels_cl import CompositeLikelihoodModel, CompositeLikelihoodResults

REFUSED_BY_MODEL = {"expandparams", "reduceparams", "hessian_factor", "information"}
REFUSED_BY_RESULTS = {
    "bootstrap",
    "bsejac",
    "bsejhj",
    "covjac",
    "covjhj",
    "get_nlfun",
    "initialize",
    "normalized_cov_params",
}
# Checked against independent values in the other test files.
RIGHT_IN_MODEL = {
    "fit",
    "from_formula",
    "hessian",
    "loglike",
    "loglikeobs",
    "predict",
    "score",
    "score_obs",
}
RIGHT_IN_RESULTS = {
    "aic",
    "bic",
    "bse",
    "conf_int",
    "f_test",
    "get_prediction",
    "hessv",
    "llf",
    "load",
    "predict",
    "remove_data",
    "save",
    "score_obsv",
    "summary",
    "t_test",
    "t_test_pairwise",
    "wald_test",
    "wald_test_terms",
}
CHECKED_HERE = {
    "endog_names",
    "exog_names",
    "initialize",
    "nloglike",
    "cov_params",
    "df_modelwc",
    "pvalues",
    "tvalues",
    "use_t",
}


def public(cls):
    return {name for name in dir(cls) if not name.startswith("_")}


@pytest.fixture(params=["fit", "select"])
def results(request):
    model = CASES["probit-ar1-pairwise"].model()
    return model.fit() if request.param == "fit" else model.select(rng=0)


def test_no_inherited_member_is_overlooked():
    assert issubclass(CompositeLikelihoodModel, GenericLikelihoodModel)
    assert issubclass(CompositeLikelihoodResults, GenericLikelihoodModelResults)
    assert (
        public(GenericLikelihoodModel)
        <= REFUSED_BY_MODEL | RIGHT_IN_MODEL | CHECKED_HERE
    )
    assert (
        public(GenericLikelihoodModelResults)
        <= REFUSED_BY_RESULTS | RIGHT_IN_RESULTS | CHECKED_HERE
    )


def test_refused_members_name_what_to_use(results):
    for owner, names in (
        (results.model, REFUSED_BY_MODEL),
        (results, REFUSED_BY_RESULTS),
    ):
        for name in names:
            with pytest.raises(NotImplementedError, match=r"; use \w"):
                getattr(owner, name)(results.params)


def test_the_remaining_members(results):
    model, params = results.model, results.params
    model.initialize()
    assert model.endog_names == ["a", "b", "c", "d"] and model.exog_names == list(
        params.index
    )
    assert model.nloglike(params) == -model.loglike(params)
    assert (
        results.nobs,
        results.df_model,
        results.full.df_resid if hasattr(results, "full") else results.df_resid,
    ) == (150, 1, 148)
    assert results.df_modelwc == pytest.approx(results.aic / 2 + results.llf)
    assert_allclose(results.tvalues, params / results.bse)
    results.use_t = True
    df = results.df_params
    for use_t, reference in (
        (False, stats.norm),
        (True, stats.t(df)),
    ):
        results.use_t = use_t
        assert_allclose(results.pvalues, 2 * reference.sf(np.abs(results.tvalues)))


def test_cov_params_takes_statsmodels_arguments(results):
    whole, rows = results.cov_params(), np.eye(len(results.params))[[0, 3]]
    assert_allclose(np.diag(whole), results.bse**2)
    assert_allclose(results.cov_params(column=[0, 3]), whole.iloc[[0, 3], [0, 3]])
    assert_allclose(
        results.cov_params(column=["x", "rho"]), whole.loc[["x", "rho"], ["x", "rho"]]
    )
    assert results.cov_params(column="rho") == pytest.approx(whole.loc["rho", "rho"])
    assert_allclose(
        results.cov_params(r_matrix=rows, other=rows[:1]),
        rows @ whole.to_numpy() @ rows[:1].T,
    )
    assert_allclose(
        results.cov_params(r_matrix=rows, cov_p=2 * whole), 2 * results.cov_params(rows)
    )


def test_summary_col_sets_fits_and_selections_side_by_side():
    model = CASES["gaussian"].model()
    both = [model.fit(), model.select("cls2", rule="min", rng=0)]
    table = summary_col(
        both, model_names=["all", "selected"], info_dict={"N": lambda r: str(r.nobs)}
    ).tables[0]
    assert list(table.loc["x"]) == [f"{r.params['x']:.4f}" for r in both]
    assert list(table.loc["N"]) == ["150", "150"]
