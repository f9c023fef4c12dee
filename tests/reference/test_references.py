"""Numbers against R and statsmodels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import CASES, NAMES, normals
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from statsmodels_cl import CompositeLikelihoodModel, families

FOLDER = Path(__file__).parent
R = json.loads((FOLDER / "r_packages.json").read_text())
from_formula = CompositeLikelihoodModel.from_formula


def assert_matches(found, expected, tolerance):
    assert_allclose(
        found[list(expected)], list(expected.values()), rtol=0, atol=tolerance
    )


def test_asthma_against_clm(asthma):
    case = R["asthma_marginal_probit"]
    fit = from_formula(case["formula"], asthma, family=families.Ordinal()).fit()
    assert_matches(fit.params, case["params"], 1e-6)
    assert_matches(fit.bse, case["bse"], 1e-6)
    assert fit.llf == pytest.approx(case["llf"], abs=1e-5)


def test_bfi_against_clm(bfi):
    case = R["bfi_marginal_logit"]
    fit = from_formula(case["formula"], bfi, family=families.Ordinal("logit")).fit()
    assert_matches(fit.params, case["params"], 1e-6)
    assert fit.llf == pytest.approx(case["llf"], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "correlation", "specific"),
    [
        ("bfi_pairwise_unstructured", "unstructured", None),
        ("respdis_exchangeable", "exchangeable", None),
        ("respdis_specific", "unstructured", "trt"),
    ],
)
def test_against_mvord(name, correlation, specific, bfi, dataset):
    case = R[name]
    data = dataset("geepack", "respdis")
    if name.startswith("bfi"):
        data = bfi.dropna(subset=list(case["thresholds"]))
    family = families.Ordinal(correlation=correlation)
    model = from_formula(
        case["formula"], data, family=family, terms="pairwise", specific=specific
    )
    fit = model.fit(sensitivity="opg")
    n = case["nobs"]
    factor = n / (n - len(fit.params))  # mvord's small-sample factor on K
    assert fit.nobs == n
    assert_matches(fit.params, case["params"], 1e-4)
    assert_matches(fit.bse * np.sqrt(factor), case["bse"], 1e-5)
    for response, thresholds in case["thresholds"].items():
        assert_allclose(
            fit.params.filter(regex=f"^{response}:.*/"), thresholds, atol=1e-4
        )
    rho = fit.params["rho"] if correlation == "exchangeable" else fit.correlation()
    assert_allclose(rho, case["rho"], atol=1e-4)
    assert case["llf"] - 1e-8 <= fit.llf < case["llf"] + 1e-3
    for ours, theirs in (fit.aic, case["claic"]), (fit.bic, case["clbic"]):
        assert (ours + 2 * fit.llf) * factor - 2 * fit.llf == pytest.approx(
            theirs, abs=1e-2
        )


def test_polychoric_matrix_against_lavaan(bfi):
    case = json.loads((FOLDER / "lavaan.json").read_text())
    family = families.Ordinal(correlation="unstructured")
    fit = from_formula(
        "~ 1",
        bfi,
        responses=case["items"],
        family=family,
        terms="pairwise",
        missing="drop",
    ).fit()
    assert fit.nobs == case["nobs"]
    assert set(fit.params.index) == set(case["params"])
    assert_matches(fit.params, case["params"], 3e-6)
    assert_matches(fit.bse, case["bse"], 4e-8)
    naive = pd.Series(np.sqrt(np.diag(np.linalg.inv(-fit.hessv))), fit.params.index)
    assert_matches(naive, case["bse_standard"], 1e-5)


@pytest.mark.parametrize(
    ("source", "formula", "unit", "time", "family"),
    [
        (
            ("geepack", "ohio"),
            "resp ~ age + smoke",
            "id",
            "age",
            sm.families.Binomial(),
        ),
        (
            ("MASS", "epil"),
            "y ~ lbase * trt + lage + V4",
            "subject",
            "period",
            sm.families.Poisson(),
        ),
        (
            ("MASS", "epil"),
            "y ~ lbase",
            "subject",
            "period",
            sm.families.NegativeBinomial(alpha=0.7),
        ),
        (
            ("MASS", "epil"),
            "y ~ lbase",
            "subject",
            "period",
            sm.families.Tweedie(var_power=1.5),
        ),
    ],
)
def test_against_gee(dataset, source, formula, unit, time, family):
    data = dataset(*source)
    gee = sm.GEE.from_formula(formula, unit, data, family=family).fit(ctol=1e-9)
    fit = from_formula(formula, data, family=family, groups=unit, time=time).fit()
    assert_allclose(fit.params[gee.params.index], gee.params, atol=1e-7)
    if isinstance(family, sm.families.Binomial | sm.families.Poisson):
        # With other links GEE uses the expected information, and we the observed.
        assert_allclose(fit.bse[gee.params.index], gee.bse, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    "family",
    [
        sm.families.Gamma(),
        sm.families.Gamma(sm.families.links.Log()),
        sm.families.InverseGaussian(sm.families.links.Log()),
        sm.families.Gaussian(sm.families.links.Log()),
    ],
)
def test_families_with_a_scale_against_glm(family):
    data = CASES["gamma"].data()
    data["x"] = data.x.clip(-1, 1)
    fit = from_formula("a ~ x", data, family=family).fit()
    glm = sm.GLM.from_formula("a ~ x", data, family=family)
    reference = glm.fit(tol=1e-13)
    assert_allclose(fit.params[:2], reference.params, rtol=1e-6)
    assert_allclose(
        fit.bse[:2],
        glm.fit(reference.params, method="newton", cov_type="HC0").bse,
        rtol=1e-5,
    )
    assert fit.llf == pytest.approx(
        glm.loglike(reference.params, scale=fit.params["scale"])
    )


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_one_response_against_ordered_model(bfi, link):
    data = bfi.dropna(subset=["N1"])
    model = OrderedModel(data.N1, data[["female", "age10"]], distr=link)
    reference = model.fit(method="newton", disp=False)
    fit = from_formula("N1 ~ female + age10", data, family=families.Ordinal(link)).fit()
    cuts = model.transform_threshold_params(reference.params)[1:-1]
    assert_allclose(fit.params, np.r_[reference.params[:2], cuts], atol=1e-5)
    assert fit.llf == pytest.approx(reference.llf, abs=1e-6)
    assert_allclose(fit.predict(which="prob"), reference.predict(), atol=1e-5)


def test_two_gaussian_responses_give_the_full_mle():
    y = normals(np.random.default_rng(0), 80, np.array([[1, 0.9], [0.9, 4]]))
    family = families.Gaussian("separate", "unstructured")
    fit = CompositeLikelihoodModel(
        y, family=family, terms="pairwise", specific="1"
    ).fit()
    expected = [*y.mean(axis=0), *y.var(axis=0), np.corrcoef(y.T)[0, 1]]
    assert_allclose(fit.params, expected, rtol=1e-8)
    full = stats.multivariate_normal(y.mean(axis=0), np.cov(y.T, ddof=0))
    assert fit.llf == pytest.approx(full.logpdf(y).sum())


def test_two_ordinal_responses_give_the_full_mle_with_lone_responses():
    data = CASES["probit"].data(missing=0.15)[["a", "b"]].dropna(how="all")
    cells = data.fillna(-1).astype(int).value_counts()
    nodes, weights = np.polynomial.legendre.leggauss(80)

    def negative_loglike(params):
        first, second = (np.r_[-8, cuts, 8] for cuts in (params[:2], params[2:4]))
        total, rho = 0.0, params[4]
        for (a, b), count in cells.items():
            low, high = (-8, 8) if a < 0 else first[a : a + 2]
            z = low + (high - low) * (nodes + 1) / 2
            ends = np.array([-np.inf, np.inf]) if b < 0 else second[b : b + 2]
            inner = np.diff(
                stats.norm.cdf((ends - rho * z[:, None]) / np.sqrt(1 - rho**2))
            )
            total -= count * np.log(
                (high - low) / 2 * weights @ (stats.norm.pdf(z) * inner[:, 0])
            )
        return total

    best = optimize.minimize(
        negative_loglike,
        [-0.5, 0.5, -0.5, 0.5, 0.3],
        method="L-BFGS-B",
        bounds=[(-1, 0), (0.1, 1)] * 2 + [(0, 0.9)],
        tol=1e-13,
    )
    fit = CompositeLikelihoodModel(
        data, family=families.Ordinal(), terms="pairwise"
    ).fit()
    assert_allclose(fit.params, best.x, atol=1e-5)
    assert fit.llf == pytest.approx(-best.fun, abs=1e-7)


@pytest.mark.parametrize("coupling", ["common", "separate"])
def test_ising_against_stacked_logistic_regression(coupling):
    data, edges = (
        CASES["ising-common"].data(missing=0.05),
        [("a", "b"), ("a", "d"), ("b", "c")],
    )
    parts = []
    for name in NAMES:
        around = {
            f"{a}{b}": data[a if b == name else b] if name in (a, b) else 0.0
            for a, b in edges
        }
        parts.append(pd.DataFrame({"y": data[name], "one": 1.0, "x": data.x, **around}))
    stacked = pd.concat(parts).dropna()
    exog = stacked.iloc[:, 1:].to_numpy()
    if coupling == "common":
        exog = np.c_[exog[:, :2], exog[:, 2:].sum(axis=1)]
    options = {"groups": stacked.index.to_numpy(), "use_correction": False}
    logit = sm.Logit(stacked.y.to_numpy(), exog).fit(
        disp=0, cov_type="cluster", cov_kwds=options
    )
    fit = (
        CASES["ising-common"].model(data, family=families.Ising(coupling, edges)).fit()
    )
    assert_allclose(fit.params, logit.params, rtol=1e-7)
    assert_allclose(fit.bse, logit.bse, rtol=1e-7)
    assert fit.llf == pytest.approx(logit.llf)
