import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import CASES, NAMES, to_long
from numpy.testing import assert_allclose
from scipy import special, stats

from statsmodels_cl import CompositeLikelihoodModel, families

NEW = pd.DataFrame({"x": [-1.0, np.nan, 2.0]}, index=["p", "q", "r"])


def test_new_data_go_through_transforms_and_categories():
    data = CASES["gaussian"].data().assign(arm=["p", "q", "r"] * 50)
    data.loc[3, "x"] = np.nan
    fit = (
        CASES["gaussian"]
        .model(
            data, "a + b + c + d ~ center(np.cos(x)) + bs(x, df=3) + arm", specific="1"
        )
        .fit()
    )
    rows = [7, 3, 1]
    predicted = fit.predict(data.loc[rows, ["x", "arm"]])
    assert list(predicted.index) == rows and predicted.loc[3].isna().all()
    assert_allclose(predicted.loc[[7, 1]], fit.fittedvalues.loc[[7, 1]])
    assert_allclose(fit.predict({"x": data.x[7], "arm": "q"}), predicted.loc[[7]])
    assert_allclose(fit.predict(data.loc[7]), predicted.loc[[7]])
    with pytest.raises(ValueError, match="'s'"):
        fit.predict({"x": 0, "arm": "s"})
    with pytest.raises(ValueError, match="'arm'"):
        fit.predict({"x": 0})


def test_ordinal_probabilities_means_and_pairs():
    data = CASES["probit"].data()
    data[NAMES] = 10 * data[NAMES] + 5
    fit = CASES["probit-ar1-pairwise"].model(data).fit()
    p, prob = fit.params, fit.predict(NEW, which="prob")
    limits = {
        name: p[[f"{name}:5/15", f"{name}:15/25"]].to_numpy() + p["x"] for name in "ac"
    }
    assert_allclose(prob.loc["p", "a"].cumsum()[:2], stats.norm.cdf(limits["a"]))
    assert_allclose(fit.predict(NEW)["c"], prob["c"] @ [5, 15, 25])
    joint = fit.predict(NEW, which="joint", pair=("a", "c"))
    normal = stats.multivariate_normal(cov=[[1, p["rho"] ** 2], [p["rho"] ** 2, 1]])
    assert joint.loc["p", (5, 5)] == pytest.approx(
        normal.cdf([limits["a"][0], limits["c"][0]]), abs=1e-5
    )
    assert_allclose(joint.loc["r"].unstack().sum(), prob.loc["r", "c"])
    assert joint.loc["q"].isna().all() and prob.loc["q"].isna().all()
    assert_allclose(fit.resid, data[NAMES] - fit.fittedvalues)
    assert fit.resid_pearson.std().between(0.9, 1.1).all()


def test_ising_predictions_against_simulation():
    data = CASES["ising-common"].data(n=6000)
    fit = CASES["ising-common"].model(data).fit()
    p, draws = fit.params, fit.simulate(rng=0)
    given = special.expit(
        p["Intercept"] + p["x"] * data.x + p["coupling"] * (data.b + data.c + data.d)
    )
    assert_allclose(fit.predict(which="conditional")["a"], given)
    assert_allclose(fit.predict(data[:5], which="conditional")["a"], given[:5])
    assert_allclose(fit.fittedvalues.mean(), draws.mean(), atol=0.025)
    both = fit.predict(which="joint", pair=("a", "b"))[1, 1].mean()
    assert both == pytest.approx((data.a * data.b).mean(), abs=0.025)


def test_long_data_predict_a_value_a_row():
    case = CASES["probit-ar1-pairwise"]
    wide = case.data(missing=0.1)
    long = to_long(wide).dropna().sample(frac=1, random_state=0)
    fit, reference = (
        case.model(long, "y ~ x", groups="id", time="visit").fit(),
        case.model(wide).fit(),
    )
    expected = reference.fittedvalues.stack().loc[list(zip(long.id, long.visit))]
    assert fit.fittedvalues.index.equals(long.index) and fit.simulate(0).index.equals(
        long.index
    )
    assert_allclose(fit.fittedvalues, expected)
    assert_allclose(fit.predict(long[:9]), expected[:9])
    assert_allclose(fit.predict(long[:9], which="prob") @ [0, 1, 2], expected[:9])
    options = {"which": "joint", "pair": ("a", "b")}
    assert_allclose(
        fit.predict(to_long(wide[:3]), **options),
        reference.predict(wide[:3], **options),
    )
    with pytest.raises(ValueError, match="visit"):
        fit.predict(NEW)


def test_intervals_against_glm():
    data = CASES["poisson"].data().assign(years=2.0)
    fit = CASES["poisson"].model(data, "a ~ x", exposure="years").fit()
    glm = sm.GLM.from_formula(
        "a ~ x", data, family=sm.families.Poisson(), exposure=data.years
    )
    new = NEW.dropna().assign(years=[1.0, 3.0])
    expected = glm.fit(cov_type="HC0").get_prediction(
        new, exposure=new.years.to_numpy()
    )
    found = fit.get_prediction(new)
    assert_allclose(found.summary_frame(0.1), expected.summary_frame(0.1), rtol=1e-6)
    assert_allclose(found.predicted, fit.predict(new[["x"]], exposure=[1, 3]))
    assert_allclose(fit.predict(exposure=4), 2 * fit.fittedvalues)
    assert_allclose(fit.resid_pearson["a"], glm.fit().resid_pearson, atol=1e-6)
    with pytest.raises(ValueError, match="exposure"):
        fit.predict(NEW)


def test_intervals_of_probabilities_stay_between_zero_and_one():
    fit = CASES["probit"].model(CASES["probit"].data(n=30)).fit()
    frame = fit.get_prediction({"x": [-6, 0, 6]}, which="prob").summary_frame()
    assert len(frame) == 36 and (frame["mean"] - 2 * frame.mean_se).min() < 0
    assert (frame.mean_ci_lower > 0).all() and (frame.mean_ci_upper <= 1).all()


def test_array_models_predict_from_arrays():
    data = CASES["probit"].data()
    fit = CompositeLikelihoodModel(
        data[NAMES], sm.add_constant(data.x), family=families.Ordinal()
    ).fit()
    for new in [[1, 0.5]], [0.5], pd.DataFrame({"x": [0.5], "const": 1}):
        assert_allclose(fit.predict(new, which="linear"), 0.5 * fit.params["x"])


def test_labels_come_back_from_simulate():
    levels = ["low", "mid", "high"]
    data = CASES["probit"].data()
    data[NAMES] = np.array(levels)[data[NAMES]]
    draws = (
        CASES["probit"]
        .model(data, family=families.Ordinal(levels=levels))
        .fit()
        .simulate(0)
    )
    assert (
        draws.a.cat.ordered
        and list(draws.a.cat.categories) == levels
        and draws.notna().all().all()
    )


def test_users_terms_say_why_they_cannot_predict():
    for name in "written", "subclass":
        fit = CASES[name].model().fit()
        for call in fit.predict, fit.simulate:
            with pytest.raises(NotImplementedError, match=call.__name__):
                call()
