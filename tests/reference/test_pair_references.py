"""Pairwise models against mvord, lavaan and polycor."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_cl import CompositeLikelihoodModel, correlations
from statsmodels_cl.families import Copula, Gaussian, Ordinal

R = json.loads((Path(__file__).parent / "pairs.json").read_text())
SEPARATE = [f"y{j}:{cut}" for j in (1, 2, 3, 4) for cut in ("1/2", "2/3")]
PAIRS = ["y1,y2", "y1,y3", "y1,y4", "y2,y3", "y2,y4", "y3,y4"]
# The options, and our names in the order of mvord's.
MVORD = {
    "equi_covariate": (
        {"family": Ordinal(correlation=correlations.Exchangeable("~ trt"))},
        [*SEPARATE, "trt", "rho:Intercept", "rho:trt"],
    ),
    "general_by_factor": (
        {"family": Ordinal(correlation=correlations.Unstructured(by="trt"))},
        [*SEPARATE, "trt", *(f"trt={g}:rho[{p}]" for g in (0, 1) for p in PAIRS)],
    ),
    "logit": ({"family": Ordinal("logit")}, [*SEPARATE, "trt", "rho"]),
    "partly_shared": (
        {"specific": "trt", "constraints": "y2:trt = y3:trt, y4:trt = 0"},
        [*SEPARATE, "y1:trt", "y3:trt", "rho"],
    ),
    "threshold_constraints": (
        {
            "constraints": [
                f"y{j}:{cut} = y{j + 1}:{cut}" for j in (1, 3) for cut in ("1/2", "2/3")
            ]
        },
        ["y1:1/2", "y1:2/3", "y4:1/2", "y4:2/3", "trt", "rho"],
    ),
    "weights": ({"sample_weights": "w"}, [*SEPARATE, "trt", "rho"]),
}


@pytest.mark.parametrize("name", MVORD)
def test_against_mvord(name, dataset):
    case = R["mvord"][name]
    options, names = MVORD[name]
    data = dataset("geepack", "respdis").assign(w=lambda d: 1 + d.rownames % 3)
    model = CompositeLikelihoodModel.from_formula(
        "y1 + y2 + y3 + y4 ~ trt",
        data,
        terms="pairwise",
        **{"family": Ordinal()} | options,
    )
    # mvord's own errors are wrong with weights, so those are from its observed Hessian.
    is_weighted = name == "weights"
    fit = model.fit(sensitivity="hessian" if is_weighted else "opg")
    factor = 1 if is_weighted else fit.nobs / (fit.nobs - case["n_free"])
    estimates = fit.params[names]
    errors = fit.bse[names] * np.sqrt(factor)
    if "rho" in names:  # mvord reports Fisher's z
        errors["rho"] /= 1 - estimates["rho"] ** 2
        estimates["rho"] = np.arctanh(estimates["rho"])
    assert_allclose(estimates, case["estimates"], rtol=0, atol=1e-4)
    assert_allclose(
        errors, case["se_observed_hessian" if is_weighted else "se"], atol=1e-4
    )
    llf = fit.llf * (data.w.mean() if is_weighted else 1)
    assert case["loglik"] - 1e-8 <= llf < case["loglik"] + 1e-4
    if not is_weighted:
        assert 2 * factor * fit.df_modelwc - 2 * llf == pytest.approx(
            case["claic"], abs=1e-2
        )


@pytest.fixture
def scores(dataset):
    data = dataset("psych", "sat.act").dropna(subset="SATQ")
    return data.assign(ACT=data.ACT / 5, SATV=data.SATV / 100, SATQ=data.SATQ / 100)


def mixed_fit(data, responses):
    margins = {n: Gaussian() if n.isupper() else Ordinal() for n in responses}
    family = Copula(margins, "unstructured")
    return CompositeLikelihoodModel(
        data[responses], family=family, terms="pairwise"
    ).fit()


def test_mixed_responses_against_lavaan(scores):
    case = R["lavaan_mixed"]
    fit = mixed_fit(scores, ["gender", "education", "ACT", "SATV", "SATQ"])

    def as_lavaan(params):
        """It has covariances where we have correlations."""

        def value(name):
            if name.endswith("~1"):
                return params[f"{name[:-2]}:Intercept"]
            if "|t" in name:
                response, number = name.split("|t")
                return params.filter(like=f"{response}:").iloc[int(number) - 1]
            a, b = name.split("~~")
            variances = params.get(f"{a}:scale", 1) * params.get(f"{b}:scale", 1)
            return params.get(f"rho[{a},{b}]", 1) * np.sqrt(variances)

        return np.array([value(name) for name in case["names"]])

    steps = 1e-6 * np.eye(len(fit.params))
    slopes = (
        np.array([as_lavaan(fit.params + s) - as_lavaan(fit.params - s) for s in steps])
        / 2e-6
    )
    assert_allclose(as_lavaan(fit.params), case["estimates"], rtol=0, atol=1e-4)
    errors = np.sqrt(np.diag(slopes.T @ fit.cov_params().to_numpy() @ slopes))
    assert_allclose(errors, case["se"], rtol=0, atol=1e-5)
    assert case["loglik"] - 1e-8 <= fit.llf < case["loglik"] + 1e-4


@pytest.mark.parametrize("pair", R["polycor"])
def test_polyserial_correlations_against_polycor(pair, scores):
    # polycor holds the mean and the variance at their sample values.
    a, b = pair.split("~~")
    fit = mixed_fit(scores, [a, b]).model.fit_constrained(
        f"{a}:Intercept = {scores[a].mean()}, {a}:scale = {scores[a].var()}"
    )
    case = R["polycor"][pair]
    assert fit.params[f"rho[{a},{b}]"] == pytest.approx(case["ml_rho"], abs=1e-4)
    assert_allclose(fit.params.filter(like=f"{b}:"), case["ml_thresholds"], atol=1e-3)
