"""Weights, optimisers and covariances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import CASES, NAMES, assert_same_fit, to_long
from numpy.testing import assert_allclose

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl.exceptions import ConvergenceWarning


def test_sandwich_and_criteria_follow_their_formulas():
    model = CASES["probit-ar1-pairwise"].model(weights=[3, 1, 2, 1, 1, 0.5])
    fit = model.fit()
    inverse, scores = np.linalg.inv(-fit.hessv), fit.score_obsv
    penalty = np.trace(inverse @ scores.T @ scores)
    assert_allclose(fit.cov_params(), inverse @ scores.T @ scores @ inverse, atol=1e-12)
    assert np.abs(model.score(fit.params)).max() < 1e-7
    assert fit.llf == pytest.approx(model.loglike(fit.params))
    expected = -2 * fit.llf + penalty * np.array(
        [2, np.log(150), 2 * np.log(np.log(150))]
    )
    assert_allclose([fit.aic, fit.bic, fit.hqic], expected)


def test_jackknife_of_a_regression_is_hc3():
    data = CASES["gaussian"].data(n=30)
    model = CompositeLikelihoodModel.from_formula("a ~ x", data)
    refits = np.array([smf.ols("a ~ x", data.drop(i)).fit().params for i in range(30)])
    expected = np.sqrt(29 * refits.var(axis=0))
    for exact in False, True:
        fit = model.fit(cov_type="jackknife", cov_kwds={"exact": exact})
        assert_allclose(fit.bse[:2], expected, rtol=1e-8)


@pytest.mark.parametrize("clustered", [False, True])
def test_exact_jackknife_deletes_blocks_or_clusters(clustered):
    case = CASES["probit"]
    data = case.data(n=120).assign(family=np.arange(120) // 10)
    refits = np.array(
        [case.model(data[data.family != k]).fit().params for k in range(12)]
    )
    options = {} if clustered else {"delete": 10, "block": True}
    model = case.model(data, groups="family" if clustered else None)
    fit = model.fit(cov_type="jackknife", cov_kwds=options | {"exact": True})
    assert_allclose(fit.cov_params(), 11 * np.cov(refits.T, ddof=0), atol=1e-9)


def test_random_groups_of_the_jackknife_follow_rng():
    model, options = (
        CASES["gaussian"].model(),
        {"cov_type": "jackknife", "cov_kwds": {"delete": 5}},
    )
    assert model.fit(**options).bse.equals(model.fit(**options).bse)
    assert model.fit(**options, rng=1).bse.equals(model.fit(**options, rng=1).bse)
    assert not model.fit(**options, rng=1).bse.equals(model.fit(**options, rng=2).bse)
    assert model.fit(**options).df_resid == 29


def test_clusters_against_ols():
    data = CASES["gaussian"].data().assign(family=np.arange(150) % 25)
    long = to_long(data)
    ols = smf.ols("y ~ x", long).fit(
        cov_type="cluster", cov_kwds={"groups": long.family, "use_correction": False}
    )
    assert_allclose(
        CASES["gaussian"].model(data, groups="family").fit().bse[:2], ols.bse
    )


def test_bootstrap_keeps_clusters_whole():
    data = CASES["gaussian"].data(n=60)
    copies = pd.concat([data.assign(family=range(60))] * 4)
    fit = (
        CASES["gaussian"]
        .model(copies, groups="family")
        .fit(cov_type="bootstrap", rng=0)
    )
    assert_allclose(fit.bse, CASES["gaussian"].model(data).fit().bse, rtol=0.2)


def test_what_only_dropped_terms_inform_is_fitted_with_the_rest_held():
    case = CASES["probit"]
    model, data = case.model(), case.data()
    fit = model.fit(weights={"a": 1, "b": 0, "c": 2, "d": 0})
    kept = case.model(data, "a + c ~ x", weights=[1, 2]).fit()
    assert list(fit.params.index) == model.param_names
    assert_allclose(fit.params[kept.params.index], kept.params, atol=1e-9)
    assert_allclose(fit.bse[kept.params.index], kept.bse, rtol=1e-8)
    assert (fit.llf, fit.aic) == pytest.approx((kept.llf, kept.aic))
    limit = model.fit(weights=[1, 1e-8, 2, 1e-8])
    assert_allclose(fit.params, limit.params, atol=1e-6)
    assert_allclose(fit.bse, limit.bse, rtol=1e-5)


def test_dropped_terms_settle_what_kept_ones_inform_only_jointly():
    long = to_long(CASES["gaussian"].data())
    model = CompositeLikelihoodModel.from_formula(
        "y ~ x + C(visit)", long, groups="id", time="visit"
    )
    fit, limit = model.fit(weights=[0, 1, 1, 1]), model.fit(weights=[1e-7, 1, 1, 1])
    assert_same_fit(fit, limit, 1e-5)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "cg", "ncg", "nm", "powell"])
def test_other_optimisers_reach_the_same_maximum(method):
    model, visited = CASES["gaussian-ar1-pairwise"].model(), []
    fit = model.fit(
        method=method, start_params=[0.5, 0, 1.5, 0.3], callback=visited.append
    )
    assert fit.converged and visited and fit.mle_settings["optimizer"] == method
    assert_same_fit(fit, model.fit(), 1e-4)


@pytest.mark.parametrize("start", [[50, -20, 1e-3, -0.9], [0, 0, 1e4, 0.99]])
def test_newton_recovers_from_a_bad_start(start):
    model = CASES["gaussian-exchangeable-pairwise"].model()
    assert_same_fit(model.fit(start_params=start), model.fit())


@pytest.mark.parametrize("method", ["newton", "nm"])
def test_a_fit_that_did_not_converge_says_so(method, capsys):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        fit = CASES["probit"].model().fit(maxiter=1, method=method, disp=True)
    assert not fit.converged and not fit.mle_retvals["converged"]
    assert "did not converge" in str(fit.summary())
    assert "Did not converge" in capsys.readouterr().out


def test_sparse_elimination_equals_the_dense_factorisation(limits):
    y = np.random.default_rng(0).integers(3, size=(200, 120))
    x = np.random.default_rng(1).standard_normal(200)
    model = CompositeLikelihoodModel(y, x, family=families.Ordinal())
    by_elimination = model.fit()
    limits(_LARGEST_DENSE=10**4)
    assert_same_fit(by_elimination, model.fit(), 1e-9)


def test_nothing_is_changed_or_printed(capsys):
    data = CASES["probit"].data(missing=0.1)
    before, model = data.copy(), CASES["probit"].model(data)
    first = model.fit()
    params = first.params
    params.iloc[0] = 99
    model.fit(weights=[1, 0, 0, 1])
    model.select(rng=0).summary()
    pd.testing.assert_frame_equal(data, before)
    data[NAMES] = 0
    assert model.fit().params.equals(first.params) and (model.weights == 1).all()
    assert capsys.readouterr() == ("", "")


def test_arrays_equal_formulas():
    data = CASES["gaussian"].data(missing=0.1)
    exog = pd.DataFrame({"Intercept": 1.0, "x": data.x})
    expected = CASES["gaussian"].model(data, specific="1").fit()
    assert_same_fit(
        CompositeLikelihoodModel(data[NAMES], exog, specific="1").fit(), expected
    )
    by_response = np.repeat(exog.to_numpy()[:, None], 4, axis=1)
    bare = CompositeLikelihoodModel(
        data[NAMES].to_numpy(), by_response, specific=["const"]
    ).fit()
    assert list(bare.params.index[:2]) == ["x1", "y1:const"]
    assert_allclose(bare.params, expected.params)


def test_specific_coefficients_equal_separate_regressions():
    data = CASES["gaussian"].data()
    fit = CASES["gaussian"].model(data, specific="1 + x").fit()
    ols = smf.ols("c ~ x", data).fit(cov_type="HC0")
    assert_allclose(fit.params[["c:Intercept", "c:x"]], ols.params)
    assert_allclose(fit.bse[["c:Intercept", "c:x"]], ols.bse)
    assert "Intercept" in CASES["gaussian"].model(data, specific="x").param_names


def test_offset_and_exposure():
    case = CASES["poisson"]
    data = case.data().assign(years=np.linspace(1, 3, 150))
    long = to_long(data)
    glm = smf.poisson("y ~ x", long, exposure=long.years).fit(disp=0)
    assert_allclose(case.model(data, exposure="years").fit().params, glm.params)
    by_response = np.log(data[["years"] * 4].to_numpy())
    assert_allclose(case.model(data, offset=by_response).fit().params, glm.params)


@pytest.mark.parametrize("specific", [None, "1 + trt"])
@pytest.mark.slow
def test_the_one_step_jackknife_is_near_refits_whatever_the_target(dataset, specific):
    model = CompositeLikelihoodModel.from_formula(
        "y ~ lbase + trt + lage" + ("" if specific else " + V4"),
        dataset("MASS", "epil"),
        groups="subject",
        time="period",
        family=sm.families.Poisson(),
        specific=specific,
    )
    one_step = model.fit(cov_type="jackknife")
    refits = model.fit(cov_type="jackknife", cov_kwds={"exact": True})
    assert_allclose(one_step.bse, refits.bse, rtol=0.1)
    for target in None, "lbase", "lage":
        full = model.select("cls1", target=target, rng=0).full
        assert_allclose(full.summary_frame(), one_step.summary_frame())
