"""Against statsmodels, survreg, clm, lme and glmmTMB; recorded.R has R's calls."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from recorded import liver, reference
from report_data import r_table

from statsmodels_cl import CompositeLikelihoodModel, families

model_of = CompositeLikelihoodModel.from_formula
COUNTS = {
    "Poisson": sm.families.Poisson(),
    "negative binomial": families.NegativeBinomial(),
}


def with_names_of_r(values):
    def spelled(name):
        name = name.removeprefix("rating:").removeprefix("SURENESS:")
        name = (
            name.replace("[T.", "").replace("]", "").replace("Intercept", "(Intercept)")
        )
        if "/" not in name:
            return name.replace("inflate_const", "inflate_(Intercept)")
        cut, _, covariate = name.replace("/", "|").partition(":")
        return f"{cut}.{covariate or '(Intercept)'}"

    return values.rename(spelled)


def assert_same_fit(fit, expected):
    names = list(expected["coef"])
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-6)
    assert_allclose(
        with_names_of_r(fit.params)[names], list(expected["coef"].values()), 0, 1e-6
    )
    assert_allclose(with_names_of_r(fit.bse)[names], expected["std_err"], 1e-5)


@pytest.mark.parametrize(
    ("count", "rival"),
    [
        ("Poisson", sm.ZeroInflatedPoisson),
        ("negative binomial", sm.ZeroInflatedNegativeBinomialP),
    ],
)
def test_extra_zeros_against_statsmodels(dataset, count, rival):
    data = dataset("pscl", "bioChemists").assign(
        const=1.0, years=lambda d: 1 + d.kid5 / 4
    )
    family = families.ZeroInflated(COUNTS[count], "~ phd + ment")
    fit = model_of("art ~ kid5 + ment", data, family=family, exposure="years").fit()
    columns = data[["const", "kid5", "ment"]], data[["const", "phd", "ment"]]
    options = {"maxiter": 1000, "gtol": 1e-9, "disp": False, "warn_convergence": False}
    theirs = rival(data.art, *columns, exposure=data.years).fit(**options)
    ours = fit.params.rename({"Intercept": "const"})
    assert fit.llf == pytest.approx(theirs.llf, abs=1e-6)
    assert_allclose(ours, theirs.params[ours.index], 0, 1e-4)
    assert_allclose(fit.predict().art, theirs.predict(), 1e-4)


@pytest.mark.parametrize("name", ["Affairs", "liver"])
def test_survreg(dataset, name):
    if name == "Affairs":
        formula, data = "affairs ~ age + yearsmarried + rating", dataset("AER", name)
        model = model_of(formula, data, limits=(0, None), missing_values=[])
    else:
        model = model_of("bili ~ t + sex + age", liver(), limits=("least", "most"))
    fit = model.fit(cov_type="model")
    assert_same_fit(fit, reference()["survreg"][name])
    assert fit.params.scale == pytest.approx(
        reference()["survreg"][name]["scale"], 1e-7
    )


@pytest.mark.parametrize(
    ("name", "formula", "nominal", "link"),
    [
        ("wine", "rating ~ temp", "~ contact", "logit"),
        ("soup", "SURENESS ~ GENDER", "~ PROD + DAY", "probit"),
    ],
)
def test_clm(dataset, name, formula, nominal, link):
    family = families.Ordinal(link, nominal=nominal)
    fit = model_of(formula, dataset("ordinal", name), family=family).fit(
        cov_type="model"
    )
    assert_same_fit(fit, reference()["clm"][name])


def test_clmm2(dataset):
    family = families.Ordinal("logit", nominal="~ contact")
    fit = model_of(
        "rating ~ temp + (1 | judge)", dataset("ordinal", "wine"), family=family
    ).fit()
    expected = reference()["clmm2"]
    ours = with_names_of_r(fit.params)
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-5)
    assert ours.iloc[-1] == pytest.approx(expected["sd"], abs=1e-4)
    assert_allclose(
        ours[:-1], [expected["coef"][name] for name in ours.index[:-1]], 0, 1e-4
    )


@pytest.mark.parametrize("terms", ["joint", "pairwise"])
def test_two_normal_outcomes_are_the_stacked_model_of_lme(terms):
    data = liver()
    data = data.assign(
        albumin=data.albumin.where((data.id % 5 != 0) & (data.day % 3 != 1))
    )
    fit = model_of("bili + albumin ~ t + (1 + t | id)", data, terms=terms).fit()
    expected = reference()["lme"]
    names = ["bili:Intercept", "albumin:Intercept", "bili:t", "albumin:t"]
    sds = fit.params[[f"sd[id:{name}]" for name in names]]
    covariance = fit.correlation().loc[names, names] * np.outer(sds, sds)
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-6)
    assert_allclose(fit.params[names], list(expected["coef"].values()), 0, 1e-5)
    assert_allclose(covariance, expected["covariance"], 0, 1e-5)
    assert_allclose(
        fit.params.filter(like="scale"), list(expected["scales"].values()), 1e-4
    )


CALLS = "calls ~ (FoodTreatment + ArrivalTime) * SexParent + (1 | Nest)"
GLMMTMB = {
    "Salamanders, Poisson": ("count ~ mined + (1 | site)", "~ mined"),
    "Salamanders, negative binomial": (
        "count ~ spp + mined + (1 | site)",
        "~ spp + mined",
    ),
    "Owls, Poisson": (CALLS, "~ 1"),
    "Owls, negative binomial": (CALLS, "~ 1"),
}


@pytest.mark.parametrize("case", GLMMTMB)
def test_glmmtmb(case):
    table, count = case.split(", ")
    formula, zeros = GLMMTMB[case]
    fit = model_of(
        formula,
        r_table(table),
        family=families.ZeroInflated(COUNTS[count], zeros),
        offset="logBroodSize" if table == "Owls" else None,
        missing_values=[],
    ).fit(cov_type="model")
    expected = reference()["glmmTMB"][case]
    theirs = expected["coef"] | {
        f"inflate_{k}": v for k, v in expected["inflate"].items()
    }
    errors = np.r_[expected["std_err"], expected["inflate_std_err"]]
    gaps = (with_names_of_r(fit.params)[list(theirs)] - list(theirs.values())) / errors
    assert_allclose(gaps, 0, atol=0.1)
    assert abs(fit.params.iloc[-1] - expected["sd"]) < 0.1 * fit.bse.iloc[-1]
