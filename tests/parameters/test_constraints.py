"""Linear constraints, and common thresholds."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import CASES, NAMES, assert_same_fit, to_long
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.exceptions import BoundaryWarning, DataWarning, EstimationError
from statsmodels_cl.families import Ordinal

PROBIT = CASES["probit-exchangeable-pairwise"]
COMMON = Ordinal(thresholds="common")


def all_equal(names):
    return [f"{a} = {b}" for a, b in pairwise(names)]


@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife", "bootstrap"])
@pytest.mark.parametrize("kind", ["gaussian", "probit"])
def test_tied_correlations_are_exchangeable(kind, cov_type):
    exchangeable = CASES[f"{kind}-exchangeable-pairwise"]
    data = exchangeable.data(missing=0.1)
    family = type(exchangeable.options["family"])(correlation="unstructured")
    free = exchangeable.model(data, family=family)
    options = {"cov_type": cov_type, "rng": 0}
    if cov_type == "bootstrap":
        options["cov_kwds"] = {"replicates": 5}
    tied = free.fit_constrained(all_equal(free.param_names[-6:]), **options)
    expected = exchangeable.model(data).fit(**options)
    assert list(tied.params.index) == free.param_names
    names = [name.partition("[")[0] for name in free.param_names]
    assert_allclose(
        tied.summary_frame(), expected.summary_frame().loc[names], 1e-5, 1e-12
    )
    assert tied.aic == pytest.approx(expected.aic)
    assert_allclose(tied.correlation(), expected.correlation(), 1e-6)
    assert_allclose(tied.get_prediction().se, expected.get_prediction().se, 1e-5)


@pytest.mark.parametrize("method", ["auto", "cls1"])
def test_tied_coefficients_are_selected_for_like_a_shared_one(method):
    shared = PROBIT.model().select(method, rng=0)
    tied = PROBIT.model(specific="x", constraints=all_equal([f"{n}:x" for n in NAMES]))
    for target in None, "c:x":
        chosen = tied.select(method, target=target, rng=0)
        assert chosen.weights.equals(shared.weights)
        assert chosen.bse["d:x"] == pytest.approx(shared.bse["x"])


@pytest.mark.parametrize(
    "constraints",
    ["x = 0.4", "x + 2 * z = 1", "x + z = 0, Intercept + x = 1.5", "x = z, 2*z = 2*x"],
)
def test_against_the_constrained_glm(constraints):
    data = CASES["poisson"].data().assign(z=lambda d: np.sin(3 * d.x))
    poisson = sm.families.Poisson()
    model = CompositeLikelihoodModel.from_formula("a ~ x + z", data, family=poisson)
    fit = model.fit_constrained(constraints)
    independent = constraints.removesuffix(", 2*z = 2*x")
    glm = sm.GLM.from_formula("a ~ x + z", data, family=poisson)
    theirs = glm.fit_constrained(independent, cov_type="HC0")
    assert_allclose(fit.params, theirs.params, 1e-6)
    assert_allclose(fit.cov_params(), theirs.cov_params(), 1e-5, 1e-12)
    assert_allclose(fit.predict().a, theirs.predict(), 1e-6)
    assert model.fit().llf > fit.llf
    test = model.fit().compare_lr_test(fit, "first-moment")
    assert test.df == len(independent.split(","))


def test_a_fixed_coefficient_is_reported_saved_and_not_tested():
    seen = []
    model = PROBIT.model(specific="x", constraints="b:x = c:x")
    fit = model.fit_constrained("d:x = 0.5", callback=seen.append, cov_type="jackknife")
    assert_allclose(seen[-1], fit.params)
    assert fit.bse["d:x"] == 0 and np.isnan(fit.pvalues["d:x"]) and fit.df_model == 2
    assert "Constraints: b:x = c:x; d:x = 0.5." in str(fit.summary())
    joint = fit.wald_test("a:x = 0, b:x = 0")
    assert fit.wald_test_terms().table.statistic["x"] == pytest.approx(joint.statistic)
    for test in fit.t_test, fit.wald_test:
        with pytest.raises(ValueError, match="already settle"):
            test("b:x = c:x")
    with pytest.raises(ValueError, match="contradicts"):
        fit.wald_test("a:x = 0, d:x = 0")
    with pytest.raises(ValueError, match="'d:x' is determined by the constraints"):
        fit.model.select(target="d:x")
    loaded = pickle.loads(pickle.dumps(fit))
    assert_same_fit(
        loaded.model.fit(cov_type="jackknife", start_params=fit.params), fit
    )


def test_a_start_follows_further_constraints():
    case = CASES["gaussian"]
    model = case.model(start_params=[1, 0.3, 2]).fit_constrained("Intercept = 0").model
    assert list(model.start_params) == [0, 0.3, 2]


def test_a_constraint_may_pass_the_next_thresholds_start():
    fit = PROBIT.model(constraints="a:0/1 = 1.5").fit()
    assert fit.converged and fit.params["a:1/2"] > fit.params["a:0/1"] == 1.5


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ("x = 0, x = 1", "contradictory: 'x = 1'"),
        ("0.1 * x = 0.3 * a:0/1, x = 3 * a:0/1 + 1", "contradictory"),
        ("a:0/1 = a:1/2", "contradictory.*'a:0/1' must stay below 'a:1/2'"),
        ("rho = 1.5", "'rho' at 1.5, outside its range"),
        ("z = 0", "cannot be read"),
        ("x * rho = 0", "cannot be read"),
        (3.5, "cannot be read"),
    ],
)
def test_bad_constraints(constraints, message):
    with pytest.raises(ValueError, match=message):
        PROBIT.model(constraints=constraints).fit()


def test_bounded_parameters_are_only_tied_or_fixed():
    model = CASES["probit-unstructured-pairwise"].model()
    with pytest.raises(ValueError, match="bounded range"):
        model.fit_constrained("rho[a,b] = 2 * rho[a,c]")
    with pytest.raises(ValueError, match="no parameters to estimate"):
        CASES["poisson"].model(constraints="Intercept = 1, x = 0")


def test_common_thresholds_are_tied_ones():
    data = PROBIT.data(missing=0.1)
    common = PROBIT.model(data, family=COMMON).fit()
    ties = [
        c for cut in ("0/1", "1/2") for c in all_equal([f"{n}:{cut}" for n in NAMES])
    ]
    tied = PROBIT.model(data, constraints=ties).fit()
    assert list(common.params.index) == ["x", "0/1", "1/2", "rho"]
    assert_allclose(
        common.summary_frame(), tied.summary_frame().iloc[[0, 1, 2, -1]], 1e-5, 1e-12
    )
    assert PROBIT.model(data).fit().compare_lr_test(common, "first-moment").df == 6
    assert_same_fit(pickle.loads(pickle.dumps(common)).model.fit(), common)
    with pytest.warns(DataWarning, match="1/2 is read as the threshold"):
        common.t_test("x = 1/2")


def test_a_time_effect_needs_common_thresholds(dataset):
    trial = dataset("multgee", "arthritis").dropna()
    trial = trial[(trial.time > 1) | (trial.y < 5)]  # nobody has the top level at first

    def model(family, **options):
        return CompositeLikelihoodModel.from_formula(
            "y ~ C(trt) * C(time)",
            trial,
            groups="id",
            time="time",
            family=family,
            **options,
        )

    with pytest.raises(EstimationError, match=r'C\(time\).*thresholds="common"'):
        model(Ordinal(), terms="pairwise")
    fit = model(COMMON).fit()
    stacked = OrderedModel.from_formula("y ~ C(trt) * C(time)", trial).fit(
        method="newton", disp=False
    )
    assert_allclose(fit.params[:5], stacked.params[:5], atol=1e-5)
    pairs = model(COMMON, terms="pairwise").fit(
        cov_type="bootstrap", cov_kwds={"replicates": 3}
    )
    first = pairs.predict({"trt": [1], "time": [1]}, which="prob")
    assert list(first.columns) == [1, 2, 3, 4, 5] and first[5].item() > 0


def test_an_unidentified_model_raises_the_public_error():
    long = to_long(PROBIT.data())
    model = PROBIT.model(
        long, "y ~ visit", groups="id", time="visit", constraints="rho = 0.5"
    )
    with pytest.raises(EstimationError, match="not identified") as caught:
        model.fit()
    assert caught.type is EstimationError


def test_common_thresholds_need_one_scale():
    data = PROBIT.data()
    data["c"] = data.c.clip(upper=1)
    with pytest.raises(ValueError, match=r"same levels.*'c' has 0, 1\."):
        PROBIT.model(data, family=COMMON)
    declared = Ordinal(levels=[0, 1, 2, 3], thresholds="common")
    assert PROBIT.model(data, family=declared).param_names == ["x", "0/1", "1/2", "rho"]
    with pytest.raises(ValueError, match="absorb the intercept"):
        PROBIT.model(family=COMMON, specific="1")
    with pytest.raises(ValueError, match="is constant"):
        PROBIT.model(pd.DataFrame(1, data.index, NAMES).assign(x=data.x), family=COMMON)


@pytest.mark.slow
def test_hundreds_of_constraints_and_long_sums():
    y = np.random.default_rng(0).standard_normal((30, 1100))
    free = CompositeLikelihoodModel(y, specific="1")
    names = free.param_names[:-1]
    fit = free.fit()
    total = fit.t_test(" - ".join(f"1e-1 * {name}" for name in names) + " = -2 * -1e-1")
    means = y.mean(axis=0)
    assert total.effect[0] == pytest.approx((2 * means[0] - means.sum()) / 10)
    assert total.tvalue * total.sd == pytest.approx(total.effect[0] - 0.2)
    assert_allclose(fit.t_test([f"{name} = 0" for name in names]).effect, means)
    for tied in all_equal(names[:500]), " = ".join(names[:500]):
        assert_allclose(free.fit_constrained(tied).params[:500], means[:500].mean())


def test_tied_parameters_keep_within_both_ranges():
    # The start that suits the intercept is no variance.
    y = np.random.default_rng(0).standard_normal((200, 3)) * 0.7 - 1
    model = CompositeLikelihoodModel(y, terms="pairwise")
    for tie, inside in ("scale = rho", (0, 1)), ("rho = scale", (0, 1)):
        parameters = model.fit_constrained(tie)._problem.likelihood.parameters
        assert (parameters.lower[-1], parameters.upper[-1]) == inside
        for value in -0.2, 1.2:
            with pytest.raises(ValueError, match="boundary of its range"):
                model.fit_constrained(tie, start_params=[0, value, value])


def test_a_boundary_is_passed_on_to_tied_parameters():
    data = PROBIT.data()
    data = data.assign(b=data.a > 0, d=data.c > 0)
    family = Ordinal(correlation="unstructured")
    model = PROBIT.model(data, "a + b + c + d ~ 1", family=family)
    with pytest.warns(BoundaryWarning, match="boundary"):
        fit = model.fit_constrained("rho[a,b] = rho[c,d]")
    held = ["rho[a,b]", "rho[c,d]"]
    assert (fit.params[held] == 0.9999).all()
    assert list(fit.bse.index[fit.bse.isna()]) == held
