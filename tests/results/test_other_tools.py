"""Results in the tools that statsmodels users have."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import CASES, NAMES, location_model
from numpy.testing import assert_allclose
from statsmodels.imputation import mice
from statsmodels.stats.sandwich_covariance import cov_cluster, cov_white_simple

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.exceptions import BoundaryWarning, DataWarning, SelectionWarning
from statsmodels_cl.families import Gaussian, Ordinal


@pytest.mark.parametrize("name", ["gaussian", "probit-ar1-pairwise"])
def test_mice_follows_rubins_rules(name):
    case = CASES[name]
    imputer = mice.MICEData(case.data(missing=0.1))
    runs = mice.MICE("a + b ~ x", CompositeLikelihoodModel, imputer, 0, case.options)
    pooled = runs.fit(1, 4)
    estimates = np.array([fit.params for fit in runs.results_list])
    within = np.mean([fit.bse**2 for fit in runs.results_list], axis=0)
    assert_allclose(pooled.params, estimates.mean(axis=0))
    assert_allclose(pooled.bse**2, within + 1.25 * estimates.var(axis=0, ddof=1))
    assert "x" in pooled.summary().tables[1].index


def test_scale_is_that_of_glm():
    data = CASES["gaussian"].data()
    fit = CASES["gaussian"].model(data, "a ~ x").fit()
    assert fit.scale == pytest.approx(smf.ols("a ~ x", data).fit().ssr / 150)
    assert CASES["gaussian"].model(family=Gaussian(2.5)).fit().scale == 2.5
    assert CASES["poisson"].model().fit().scale == 1


@pytest.mark.parametrize("sensitivity", ["hessian", "opg"])
@pytest.mark.parametrize("name", ["gaussian", "probit"])
def test_cov_cluster_uses_the_fits_own_weights(name, sensitivity):
    case, school = CASES[name], np.arange(150) % 30
    options = {"weights": [1, 0, 0.3, 0], "sensitivity": sensitivity}
    counts = 1 + np.arange(150) % 3
    plain = case.model(freq_weights=counts).fit(**options)
    clustered = case.model(freq_weights=counts, groups=school).fit(**options)
    assert_allclose(cov_cluster(plain, school, False), clustered.cov_params())
    assert_allclose(cov_white_simple(plain, False), plain.cov_params())


def test_cov_cluster_says_what_it_cannot_allow_for():
    chosen = location_model(0).select(rng=0)
    with pytest.warns(SelectionWarning, match="composition fixed"):
        found = cov_cluster(chosen, np.arange(50), False)
    assert_allclose(found, chosen.model.fit(chosen.weights).cov_params())
    table = pd.DataFrame([[0, 0], [1, 1], [0, 1]] * 20)
    with pytest.warns(BoundaryWarning):
        held = CompositeLikelihoodModel(table, family=Ordinal(), terms="pairwise").fit()
    with pytest.raises(ValueError, match="'rho' is on its boundary"):
        cov_cluster(held, np.arange(60))


def test_stargazer_and_pystout(tmp_path):
    stargazer = pytest.importorskip("stargazer.stargazer")
    pystout = pytest.importorskip("pystout")
    data = CASES["probit"].data()
    model = CASES["probit"].model(data)
    fits = [model.fit(), model.select(rng=0), smf.ols("a ~ x", data).fit()]
    table = stargazer.Stargazer(fits)
    pystout.pystout(fits, tmp_path / "t.tex", digits=3, modstat={"nobs": "N"})
    written = (tmp_path / "t.tex").read_text()
    for text in table.render_html(), table.render_latex(), written:
        for fit in fits:
            assert f"{fit.params['x']:.3f}" in text and f"({fit.bse['x']:.3f})" in text
    assert "a, b, c, d" in stargazer.Stargazer(fits[:2]).render_html()


AWKWARD = ["-1:x", "1:x", "(a)", "a = b", "x, y", "0", "2", "1e-3", "x", "x-1", " z"]


@pytest.fixture(scope="module")
def awkward():
    rng = np.random.default_rng(0)
    exog = pd.DataFrame(rng.normal(size=(60, len(AWKWARD))), columns=AWKWARD)
    return CompositeLikelihoodModel(rng.normal(size=(60, 2)), exog).fit()


def test_any_name_can_be_tested(awkward):
    for name, estimate in awkward.params.items():
        test = awkward.t_test(f"{name} = 0")
        assert test.effect == pytest.approx(estimate)
        assert test.tvalue.item() == pytest.approx(awkward.tvalues[name])
    p = awkward.params
    for text, effect in {
        "-1:x - 1:x": p["-1:x"] - p["1:x"],
        "x -1:x": p["x"] - p["1:x"],
        "2 * (a) + -1:x = 0.5": 2 * p["(a)"] + p["-1:x"],
        "(x + x-1) / 4 = 5e-1": (p["x"] + p["x-1"]) / 4,
    }.items():
        assert awkward.t_test(text).effect == pytest.approx(effect)
    with pytest.warns(DataWarning, match="read as a number"):
        assert awkward.t_test("x = 2").effect == pytest.approx(p["x"])


def test_labelled_contrasts_and_covariances_are_matched(awkward):
    contrast, covariance = pd.Series({"x": 1, "(a)": -1}), awkward.cov_params()
    expected = awkward.t_test("x - (a)")
    shuffled = covariance.iloc[::-1, ::-1]
    assert_allclose(awkward.t_test(contrast, cov_p=shuffled).sd, expected.sd)
    assert_allclose(awkward.t_test((contrast, 0)).effect, expected.effect)
    assert_allclose(awkward.cov_params(contrast) ** 0.5, expected.sd.item())
    with pytest.raises(ValueError, match="label 'w'"):
        awkward.t_test(pd.DataFrame({"w": [1]}))
    with pytest.raises(ValueError, match="labels of cov_p"):
        awkward.t_test("x", cov_p=covariance.rename(columns={"x": "w"}))
    with pytest.raises(ValueError, match="column='w'"):
        awkward.cov_params(column="w")


def test_start_values_passed_by_position_are_noticed():
    data = CASES["poisson"].data()
    model = CompositeLikelihoodModel(
        data[NAMES[:2]], sm.add_constant(data.x), family=sm.families.Poisson()
    )
    with pytest.warns(DataWarning, match="start_params"):
        assert list(model.fit([1, 0.5]).weights) == [1, 0.5]
    for clear in [True, False], {"a": 1, "b": 0}, model.fit(weights=[1, 0]).weights:
        assert list(model.fit(clear).weights) == [1, 0]
    three = CASES["poisson"].model(data, "a + b + c ~ x")
    for start in [1, 0.5], three.fit().params:
        with pytest.raises(ValueError, match=r"fit\(start_params="):
            three.fit(start)
