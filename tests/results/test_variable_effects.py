"""Effects of the data's variables, against differences of predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import CASES, NAMES, to_long
from numpy.testing import assert_allclose

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl.exceptions import DataWarning

build = CompositeLikelihoodModel.from_formula
BINOMIAL = sm.families.Binomial()
RNG = np.random.default_rng(0)
WIDE = (
    CASES["binomial"]
    .data(n=300, missing=0.1)
    .assign(
        arm=RNG.choice(["p", "q", "r"], 300),
        dose=RNG.integers(1, 5, 300),
        size=np.exp(RNG.standard_normal(300) * 3),
        smoker=RNG.integers(2, size=300),
    )
)
LONG = to_long(WIDE).dropna().assign(z=lambda d: RNG.standard_normal(len(d)))


def long_fit(right, data=LONG, **options):
    defaults = {"groups": "id", "time": "visit", "family": BINOMIAL}
    return build(f"y ~ {right}", data, **defaults | options).fit()


def change(fit, name, below, above, data=LONG):
    low, high = (fit.predict(data.assign(**{name: end})) for end in (below, above))
    return (high - low).mean()


def slope(fit, name, data=LONG):
    step = 1e-7 * data[name].abs()
    low, high = (
        fit.predict(data.assign(**{name: data[name] + s})) for s in (-step, step)
    )
    return (high - low) / (2 * step)


def test_the_effect_of_smoking_beside_its_interaction(dataset):
    data = dataset("geepack", "ohio").assign(age=lambda d: d.age + 9)
    options = {"groups": "id", "time": "age", "family": BINOMIAL}
    fit = build("resp ~ age * smoke", data, **options).fit()
    effects = fit.get_margeff(dummy=True, variables=True)
    assert_allclose(effects.margeff[1], change(fit, "smoke", 0, 1, data))
    assert effects.margeff[1] == pytest.approx(0.036, abs=1e-3)
    with pytest.warns(DataWarning, match="'age', 'age:smoke'.*variables=True"):
        assert fit.get_margeff(dummy=True).summary_frame().loc["smoke"].iloc[0] < 0


def test_slopes_and_levels_follow_the_formula():
    right = "C(arm, Treatment('q')) * center(x) + I(x**2) + np.log(size):z + C(dose)"
    fit = pickle.loads(pickle.dumps(long_fit(right)))
    found = fit.get_margeff(variables=True).summary_frame()["dy/dx"]
    expected = {f"arm[T.{a}]": change(fit, "arm", "q", a) for a in "pr"}
    expected |= {f"dose[T.{d}]": change(fit, "dose", 1, d) for d in (2, 3, 4)}
    expected |= {name: slope(fit, name).mean() for name in ("x", "size", "z")}
    assert set(found.index) == set(expected)
    assert_allclose(found[list(expected)], list(expected.values()), rtol=1e-4)
    some = fit.get_margeff(method="dyex", variables=["size"])
    assert_allclose(some.margeff, (slope(fit, "size") * LONG["size"]).mean(), rtol=1e-4)
    each = fit.get_margeff("all", variables="z").margeff[:, 0]
    assert_allclose(each, slope(fit, "z"), rtol=1e-3, atol=1e-7)


def test_the_error_of_a_linear_effect_is_that_of_its_contrast():
    fit = build("a + b ~ x * smoker + I(x**2)", WIDE.dropna()).fit()
    means = WIDE.dropna()[["x", "smoker"]].mean()
    test = fit.t_test(
        pd.Series({"x": 1, "x:smoker": means.smoker, "I(x ** 2)": 2 * means.x})
    )
    effects = fit.get_margeff(variables="x")
    assert_allclose(effects.margeff, test.effect[0], rtol=1e-5)
    assert_allclose(effects.margeff_se, test.sd[0], rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean"},
        {"at": "median", "method": "eyex"},
        {"at": "zero"},
        {"method": "eydx", "dummy": True, "count": True},
        {"at": "mean", "atexog": {"x": 0.3}},
    ],
)
@pytest.mark.parametrize("is_long", [False, True])
def test_plain_variables_have_the_effects_of_their_columns(options, is_long):
    right = "x + dose + smoker"
    weights = {"freq_weights": 1 + WIDE.index % 3, "family": families.Ordinal()}
    fit = (
        long_fit(f"{right} + z")
        if is_long
        else build(f"a + b ~ {right}", WIDE, **weights).fit()
    )
    found, expected = (fit.get_margeff(**options, variables=v) for v in (True, False))
    pd.testing.assert_frame_equal(
        found.summary_frame(), expected.summary_frame(), rtol=1e-3, atol=1e-7
    )


def test_effects_at_given_values():
    fit = long_fit("arm * x + I(x**2)")
    point = pd.DataFrame({"x": [LONG.x.mean()], "arm": "r"})
    found = fit.get_margeff("mean", atexog={"arm": "r"}, variables=True).margeff
    expected = [
        *(change(fit, "arm", "p", a, point) for a in "qr"),
        slope(fit, "x", point)[0],
    ]
    assert_allclose(found, expected, rtol=1e-5)


def test_a_spline_and_a_truth():
    data = LONG.assign(smoker=LONG.smoker > 0)
    fit = long_fit("bs(x, df=4) + smoker", data)
    inside = data.assign(x=data.x.clip(data.x.min() + 1e-5, data.x.max() - 1e-5))
    expected = [
        change(fit, "smoker", False, True, data),
        slope(fit, "x", inside).mean(),
    ]
    assert_allclose(fit.get_margeff(variables=True).margeff, expected, rtol=1e-4)


def test_rows_that_no_term_uses_are_not_averaged():
    data = WIDE.assign(x=WIDE.x.where(WIDE.index % 7 > 0))
    options = {"terms": "pairwise", "subset": data.index > 10}
    fit = build("a + b ~ x + I(x**2)", data, **options).fit()
    x = data.x[options["subset"]][data[NAMES[:2]].notna().all(axis=1)]
    expected = fit.params["x"] + 2 * fit.params["I(x ** 2)"] * x.mean()
    assert_allclose(fit.get_margeff(variables=True).margeff, expected, rtol=1e-5)


def test_other_variables_beside_one_that_depends_on_other_rows():
    fit = long_fit("x + I(x**2) + z.groupby(id).transform('mean')")
    plain = long_fit(
        "x + I(x**2) + m", LONG.assign(m=LONG.z.groupby(LONG.id).transform("mean"))
    )
    assert_allclose(*(f.get_margeff(variables="x").margeff for f in (fit, plain)))
    with pytest.raises(ValueError, match=r"'z' cannot.*other rows"):
        fit.get_margeff(variables="z")


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("I(x > 0)", {}, "'x' cannot.*steps"),
        ("I(dose // 2)", {}, "'dose' cannot.*steps"),
        ("I(1 * (x > 0))", {}, "'x' cannot.*steps"),
        ("np.sign(dose - 2)", {}, "'dose' cannot.*steps"),
        ("x + one:z", {}, "'one' cannot.*constant"),
        ("arm", {"method": "eyex"}, "no logarithm"),
        ("np.log(dose)", {"count": True}, "no finite value"),
        ("x", {"variables": ["w"]}, "has 'w'.*are 'x'"),
        ("x", {"atexog": {"Intercept": 1}}, "key 'Intercept'"),
        ("x", {"atexog": [1, 2]}, "must map"),
        ("x + arm", {"atexog": {"arm": "s"}}, "one of 'p', 'q', 'r'"),
        ("gappy.fillna(0)", {}, "fills in"),
        ("day.dt.day", {}, "numbers or labels"),
    ],
)
def test_what_has_no_effect_is_named(right, options, message):
    days = pd.to_datetime(LONG.dose, unit="D")
    fit = long_fit(
        right, LONG.assign(gappy=LONG.x.where(LONG.dose > 1), day=days, one=2)
    )
    with pytest.raises(ValueError, match=message):
        pickle.loads(pickle.dumps(fit)).get_margeff(**{"variables": True} | options)


def test_variables_need_a_formula_and_the_data():
    with pytest.raises(ValueError, match="has none"):
        CompositeLikelihoodModel(WIDE[NAMES], WIDE.x).fit().get_margeff(variables=True)
    fit = long_fit("arm.str.len()", LONG.assign(arm=LONG.arm.replace("p", "a secret")))
    assert b"a secret" in pickle.dumps(fit)
    fit.remove_data()
    assert b"a secret" not in pickle.dumps(fit)


def test_which_columns_move_together():
    long_fit("arm + np.log(size) + C(smoker)").get_margeff()
    long_fit("x + C(smoker)").get_margeff(dummy=True)
    for right, options in (
        ("x + I(x**2)", {}),
        ("bs(x, 4)", {}),
        ("arm", {"dummy": True}),
    ):
        with pytest.warns(DataWarning, match="move together"):
            long_fit(right).get_margeff(**options)


def test_errors_skip_the_correlations_and_stay_the_same():
    fit = CASES["probit-unstructured-pairwise"].model().fit()
    assert fit._record.marginal_root.shape[1] == len(fit.params) - 6
    linear = fit.get_prediction({"x": [2.0]}, which="linear")
    assert_allclose(linear.se, 2 * fit.bse["x"], rtol=1e-6)
    steps = np.diag(1e-5 * fit.bse)
    for options in {"which": "prob"}, {"which": "joint", "pair": ("a", "b")}:

        def at(params, options=options):
            return fit.model.predict(params, {"x": [1.0]}, **options).to_numpy()[0]

        jacobian = np.array(
            [(at(fit.params + s) - at(fit.params - s)) / (2 * s.sum()) for s in steps]
        )
        expected = np.sqrt(np.diag(jacobian.T @ fit.cov_params() @ jacobian))
        assert_allclose(
            fit.get_prediction({"x": [1.0]}, **options).se.iloc[0], expected, 1e-4
        )
