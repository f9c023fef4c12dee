"""Correlations that depend on a unit's covariates."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import (
    CASES,
    NAMES,
    ar1,
    assert_same_fit,
    check_derivatives,
    normals,
    to_long,
)
from numpy.testing import assert_allclose
from scipy import stats

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.correlations import AR1, Exchangeable, Unstructured
from statsmodels_cl.families import Copula, Gaussian, Ordinal

CASE = CASES["gaussian-ar1-pairwise"]
STRUCTURES = [Exchangeable("~ g + x"), AR1("~ g + x"), Unstructured(by="g")]


def two_groups(n=150, cut=False):
    rng = np.random.default_rng(0)
    y = np.vstack([normals(rng, n, ar1(4, rho)) for rho in np.tanh([0.3, 0.9])])
    table = pd.DataFrame(np.digitize(y, [-0.5, 0.6]) if cut else y, columns=NAMES)
    return table.assign(g=np.repeat(["u", "v"], n), x=rng.standard_normal(2 * n))


def test_the_likelihood_is_each_units_own_normal_density():
    data = two_groups(20)
    model = CASE.model(
        data, family=Gaussian(correlation=AR1("~ x")), terms=[("a", "c"), "b", "d"]
    )
    expected = [
        stats.multivariate_normal([1 + x / 2] * 2, 2 * ar1(2, rho**2)).logpdf([a, c])
        for a, c, x, rho in zip(data.a, data.c, data.x, np.tanh(0.3 - 0.4 * data.x))
    ]
    assert_allclose(model.loglikeobs([1, 0.5, 2, 0.3, -0.4], [1, 0, 0]), expected)


@pytest.mark.parametrize("structure", STRUCTURES, ids=repr)
@pytest.mark.parametrize(
    "margin", [Gaussian(), Ordinal("logit"), sm.families.Poisson()]
)
def test_derivatives_and_long_data(margin, structure):
    data = two_groups(40, cut=True)
    data.loc[::7, "b"] = np.nan
    data.loc[3, "g"] = None
    model = CASE.model(data, family=Copula(margin, structure))
    check_derivatives(model)
    long = CASE.model(
        to_long(data), "y ~ x", groups="id", time="visit", family=model.family
    )
    assert_same_fit(long.fit(), model.fit())
    assert model.nobs == 79


def test_each_group_has_the_matrix_of_its_own_fit():
    data = two_groups()
    family = Gaussian(1.0, Unstructured(by="g"))
    fit = CASE.model(data, "a + b + c + d ~ 0", family=family).fit()
    for level, rows in data.groupby("g"):
        alone = CASE.model(
            rows, "a + b + c + d ~ 0", family=Gaussian(1.0, "unstructured")
        ).fit()
        assert_allclose(fit.correlation({"g": level}), alone.correlation(), 1e-6)
        assert_allclose(fit.bse.filter(like=f"g={level}:"), alone.bse, 1e-6)
    assert fit.t_test("g=u:rho[a,b] = g=v:rho[a,b]").pvalue < 1e-3


def test_it_is_recovered_simulated_predicted_selected_and_saved(tmp_path):
    data = two_groups(1000, cut=True)
    options = {
        "formula": "a + b + c + d ~ 1",
        "family": Ordinal(correlation=AR1("~ g")),
    }
    chosen = CASE.model(data, **options).select(weighting="real", rng=0)
    again = CASE.model(chosen.simulate(rng=0).assign(g=data.g), **options).fit()
    for fit in chosen, again:
        assert abs(fit.params["rho:g[T.v]"] - 0.6) < 5 * fit.bse["rho:g[T.v]"] < 0.25
    constant = CASE.model(data, options["formula"], family=Ordinal(correlation="ar1"))
    assert chosen.full.compare_lr_test(constant.fit()).pvalue < 1e-10
    chosen.save(tmp_path / "fit", remove_data=True)
    loaded = pickle.loads((tmp_path / "fit").read_bytes())
    joint = loaded.predict({"g": ["u", "v", None]}, which="joint", pair=("a", "b"))
    assert joint.iloc[2].isna().all()
    for row, level in enumerate("uv"):
        rho = loaded.correlation({"g": level}).loc["a", "b"]
        corner = loaded.params[["a:0/1", "b:0/1"]]
        exact = stats.multivariate_normal(cov=ar1(2, rho)).cdf(corner)
        assert joint.iloc[row, 0] == pytest.approx(exact, abs=1e-4)


def test_arrays_name_their_own_columns():
    data = two_groups()
    family = Gaussian(correlation=Exchangeable("~ x"))
    exog = sm.add_constant(data.x)
    fit = CompositeLikelihoodModel(
        data[NAMES], exog, family=family, terms="pairwise"
    ).fit()
    assert_allclose(fit.params, CASE.model(data, family=family).fit().params)
    with pytest.raises(ValueError, match="differs by response"):
        CompositeLikelihoodModel(
            data[NAMES], np.ones((300, 4, 1)), family=family, terms="pairwise"
        )


def test_bad_input():
    data = two_groups()
    family = Gaussian(correlation=Exchangeable("~ z"))
    long = to_long(data).assign(z=lambda d: d.visit.cat.codes)
    with pytest.raises(ValueError, match="'z' varies within the unit 0"):
        CASE.model(long, "y ~ x", groups="id", time="visit", family=family)
    with pytest.raises(ValueError, match="'z'"):
        CASE.model(data, family=family)
    with pytest.raises(ValueError, match="one correlation matrix for all"):
        CASE.model(data.assign(z=data.x), family=family, terms="conditional")
    fit = CASE.model(data.assign(z=data.x), family=family).fit()
    with pytest.raises(ValueError, match="differ from unit to unit"):
        fit.correlation()
    with pytest.raises(ValueError, match="one complete row"):
        fit.correlation({"z": [0, 1]})
    with pytest.raises(ValueError, match="depend on no covariate"):
        CASE.model(data).fit().correlation({"z": 1})
    for formula in "z", "y ~ z", "~ 0", 3:
        with pytest.raises(ValueError, match="right side alone"):
            AR1(formula)
    with pytest.raises(TypeError, match="name of a column"):
        Unstructured(by=data.g)
