"""Against mmrm, emmeans, ordinal and survey; reports.R has their calls."""

from functools import cache

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from report_data import births, r_table, reference, trial, voters, women

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.families import Gaussian, Ordinal

from_formula = CompositeLikelihoodModel.from_formula
UNSTRUCTURED = Gaussian("separate", "unstructured")
KENWARD_ROGER = {"reml": True, "cov_kwds": {"df": "kenward-roger"}}
BINARY = sm.families.Binomial()


def as_in_r(name):
    for mark in "[T.", "]", "C(", ")":
        name = name.replace(mark, "")
    return ":".join(sorted(name.strip("(").split(":")))


def in_order_of(series, names):
    return series.rename(as_in_r)[list(map(as_in_r, names))]


def assert_same_rows(table, expected, tolerance=1e-5, of_tests=None, **options):
    """`of_tests` is the tolerance of the p-values and limits, if that is another."""
    frame = table.summary_frame(**options)
    of_tests = of_tests or tolerance
    for column, values in expected.items():
        ours = frame[column].clip(upper=1e10)
        own = tolerance if column in ("coef", "std_err", "df") else of_tests
        size = 1 if column in ("pvalue", "df") else frame.std_err.max()
        assert_allclose(ours, np.array(values, float), own, own * size, err_msg=column)


def assert_same_mixed_model(fit, expected, arm, visit):
    assert fit.llf == pytest.approx(expected["llf"], rel=1e-9)
    names = expected["names"]
    assert_allclose(in_order_of(fit.params, names), expected["coef"], 1e-5, 1e-5)
    assert_allclose(in_order_of(fit.bse, names), expected["std_err"], 1e-5)
    assert_allclose(in_order_of(fit.df_params, names), expected["df"], 1e-4)
    if "means" not in expected:
        return
    means = fit.marginal_means(arm, by=visit)
    assert_same_rows(means, expected["means"], 1e-4)
    assert_same_rows(means.contrast("control"), expected["control"], 1e-4)
    tests = fit.anova().rename(as_in_r).loc[map(as_in_r, expected["anova"]["terms"])]
    assert_allclose(tests.statistic, expected["anova"]["statistic"], 1e-4)
    assert_allclose(tests.df_denom, expected["anova"]["df_denom"], 1e-4)
    assert_allclose(tests.pvalue, expected["anova"]["pvalue"], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "family", "options"),
    [
        ("us", UNSTRUCTURED, {"reml": True}),
        ("us_kr", UNSTRUCTURED, KENWARD_ROGER),
        ("us_ml", UNSTRUCTURED, {"cov_type": "model", "use_t": True}),
        ("ar1h_kr", Gaussian("separate", "ar1"), KENWARD_ROGER),
        ("cs", Gaussian(), {"reml": True}),
        ("toep_kr", Gaussian(correlation="toeplitz"), KENWARD_ROGER),
    ],
)
def test_a_trial_against_mmrm(name, family, options):
    fit = from_formula(
        "score ~ baseline + treatment * C(month)",
        trial(),
        groups="id",
        time="month",
        family=family,
        terms="sequential",
    ).fit(**options)
    expected = reference()["mixed"][name]
    assert_same_mixed_model(fit, expected, "treatment", "month")
    if options.get("reml"):
        assert [fit.aic, fit.bic] == pytest.approx([expected["aic"], expected["bic"]])


def of_visits(formula, table, **options):
    layout = {"groups": "USUBJID", "time": "AVISIT", "terms": "sequential"}
    return from_formula(formula, r_table(table), family=UNSTRUCTURED, **layout).fit(
        **options
    )


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("fev", "FEV1 ~ RACE + FEV1_BL + ARMCD * AVISIT", {"reml": True}),
        ("fev_kr", "FEV1 ~ RACE + FEV1_BL + ARMCD * AVISIT", KENWARD_ROGER),
        ("fev_arm_kr", "FEV1 ~ ARMCD", KENWARD_ROGER),
        ("bcva", "BCVA_CHG ~ RACE + BCVA_BL + ARMCD * AVISIT", {"reml": True}),
    ],
)
def test_the_tables_of_mmrm(name, formula, options):
    fit = of_visits(formula, f"{name.split('_')[0]}_data", **options)
    assert_same_mixed_model(fit, reference()["mixed"][name], "ARMCD", "AVISIT")


def test_the_result_that_sas_published():
    """SAS stops a little short of the maximum."""
    fit = of_visits("FEV1 ~ ARMCD", "fev_data", **KENWARD_ROGER)
    found = fit.params.iloc[1], fit.bse.iloc[1]
    assert found == pytest.approx((3.81972, 0.66124), abs=1e-4)
    assert fit.df_params.iloc[1] == pytest.approx(160.73, rel=1e-3)


@cache
def of_births(name):
    response, family = {
        "linear": ("bwt", Gaussian()),
        "logit": ("low", BINARY),
        "poisson": ("ftv", sm.families.Poisson()),
        "ordinal": ("weight_class", Ordinal("logit")),
    }[name]
    model = from_formula(
        f"{response} ~ race * smoker + ui + age", births(), family=family
    )
    return model.fit(cov_type="model", reml=name == "linear")


@pytest.mark.parametrize("name", ["linear", "logit", "poisson"])
def test_means_against_emmeans(name):
    means = of_births(name).marginal_means
    expected = reference()["means"][name]
    assert_same_rows(means("race", by="smoker", which="linear"), expected["linear"])
    ages = means("race", by="age", at={"age": [20, 30]}, which="linear")
    assert_same_rows(ages, expected["at"])
    # Our limits stay in the response's range, and those of a regridded emmeans do not.
    for key, weights in ("mean", "equal"), ("proportional", "proportional"):
        own = {column: expected[key][column] for column in ("coef", "std_err", "df")}
        assert_same_rows(means("race", weights=weights), own)
    assert_same_rows(means("race").contrast(adjust=None), expected["differences"])


@pytest.mark.parametrize("name", ["linear", "logit", "poisson"])
def test_adjusted_contrasts_against_emmeans(name):
    means = of_births(name).marginal_means("race", by="smoker", which="linear")
    expected = reference()["means"][name]
    assert_same_rows(means.contrast(), expected["tukey"])
    for adjust in "holm", "bonferroni":
        assert_same_rows(means.contrast(adjust=adjust), expected[adjust])
    assert_same_rows(means.contrast("control"), expected["dunnett"], of_tests=1e-3)


@pytest.mark.parametrize("name", ["logit", "poisson"])
def test_ratios_against_emmeans(name):
    pairs = of_births(name).marginal_means("race", by="smoker").contrast()
    assert_same_rows(pairs, reference()["means"][name]["ratios"], exp=True)


def test_an_ordinal_response_against_emmeans():
    means = of_births("ordinal").marginal_means
    expected = reference()["means"]["ordinal"]
    for which in "prob", "mean":
        own = {column: expected[which][column] for column in ("coef", "std_err")}
        assert_same_rows(means("race", which=which), own)
    latent = means("race", by="smoker", which="linear")
    assert_same_rows(latent.contrast(), expected["tukey"])


def test_type_three_tests_against_car():
    table = (
        of_births("linear").anova().loc[["race", "smoker", "ui", "age", "race:smoker"]]
    )
    assert_allclose(table.statistic, reference()["means"]["anova"]["statistic"], 1e-7)
    assert_allclose(table.df_denom, 189 - 8)


def test_an_empty_cell_against_emmeans():
    fit = from_formula(
        "bwt ~ race * smoker + age",
        births().query("race != 'other' or smoker == 'no'"),
        drop_cols=["race[T.other]:smoker[T.yes]"],
    ).fit(reml=True)
    expected = reference()["means"]["empty"]
    assert None in expected["cells"]["coef"] and None in expected["pairs"]["coef"]
    assert_same_rows(fit.marginal_means("race", by="smoker"), expected["cells"])
    assert_same_rows(
        fit.marginal_means("race").contrast(adjust="none"), expected["pairs"]
    )


def older(data):
    return data.age > 17


PROVINCES = {"strata": "province", "sample_weights": "weight", "fpc": "population"}
PROVINCES |= {"family": BINARY}
DISTRICTS = {"strata": "region", "clusters": "psu", "sample_weights": "w"}
DISTRICTS |= {"fpc": "districts"}
TYPES = {"strata": "stype", "sample_weights": "pw", "fpc": "fpc"}
SCHOOLS = {"clusters": "dnum", "sample_weights": "pw"}
HEALTH = {"strata": "SDMVSTRA", "clusters": "SDMVPSU", "sample_weights": "WTMEC2YR"}
HEALTH |= {"family": BINARY}
SURVEYS = {
    "voters": (voters, "ban ~ gender + urban", PROVINCES),
    "rural_voters": (
        voters,
        "ban ~ gender",
        PROVINCES | {"subset": lambda data: data.urban == "rural"},
    ),
    "women": (women, "use ~ age + urban", DISTRICTS | {"family": BINARY}),
    "older_women": (
        women,
        "use ~ age + urban",
        DISTRICTS | {"family": BINARY, "subset": older},
    ),
    "with_replacement": (
        women,
        "children ~ age + urban",
        DISTRICTS | {"family": sm.families.Poisson(), "fpc": None},
    ),
    "weights_from_fpc": (
        women,
        "age ~ use + urban",
        DISTRICTS | {"sample_weights": None},
    ),
    "apistrat": ("apistrat", "api00 ~ ell + meals", TYPES),
    "apistrat_domain": (
        "apistrat",
        "api00 ~ ell + meals",
        TYPES | {"subset": lambda data: data.ell > 30},
    ),
    "apiclus1": ("apiclus1", "api00 ~ ell + meals", SCHOOLS | {"fpc": "fpc"}),
    "apiclus2": ("apiclus2", "api00 ~ ell + meals", SCHOOLS | {"fpc": "fpc1"}),
    "nhanes": ("nhanes", "HI_CHOL ~ agecat + RIAGENDR", HEALTH),
    "nhanes_domain": (
        "nhanes",
        "HI_CHOL ~ agecat + RIAGENDR",
        HEALTH | {"subset": lambda data: data.race == 4},
    ),
}


@pytest.mark.parametrize("name", SURVEYS)
def test_a_survey_against_svyglm(name):
    table, formula, options = SURVEYS[name]
    data = r_table(table) if isinstance(table, str) else table()
    fit = from_formula(formula, data, **options).fit()
    expected = reference()["surveys"][name]
    assert_allclose(in_order_of(fit.params, expected["names"]), expected["coef"], 1e-7)
    assert_allclose(in_order_of(fit.bse, expected["names"]), expected["std_err"], 1e-7)
    assert_allclose(fit.df_params, expected["df"])


def test_the_exact_jackknife_of_a_domain_is_jkn():
    model = from_formula("age ~ use", women(), subset=older, **DISTRICTS)
    fit = model.fit(cov_type="jackknife", cov_kwds={"exact": True})
    assert_allclose(fit.bse[:2], reference()["surveys"]["jackknife"]["std_err"], 1e-7)


def test_an_ordinal_survey_against_svyolr():
    family = Ordinal("logit")
    fit = from_formula(
        "children ~ urban + age", women(), family=family, **DISTRICTS
    ).fit()
    expected = reference()["surveys"]["ordinal"]
    order = [1, 0, 2, 3, 4]
    assert_allclose(fit.params.iloc[order], expected["coef"], atol=1e-5)
    # svyolr takes its Hessian by differences.
    assert_allclose(fit.bse.iloc[order], expected["std_err"], 1e-3)
