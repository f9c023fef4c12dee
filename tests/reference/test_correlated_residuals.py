"""Random effects beside a correlation, and sums, against nlme's lme."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl.correlations import AR1, Exponential, RandomIntercepts
from statsmodels_cl.exceptions import BoundaryWarning

NLME = json.loads(Path(__file__).with_name("correlated_residuals.json").read_text())
CYCLE = "follicles ~ np.sin(2 * np.pi * Time) + np.cos(2 * np.pi * Time)"
CALLS = {
    "ar1": ("Ovary", f"{CYCLE} + (1 | Mare)", "visit", "ar1"),
    "exponential": ("Ovary", f"{CYCLE} + (1 | Mare)", "Time", Exponential()),
    "nugget": ("Ovary", f"{CYCLE} + (1 | Mare)", "Time", Exponential(nugget=True)),
    "slope": (
        "BodyWeight",
        "weight ~ Time * C(Diet) + (Time | Rat)",
        "Time",
        Exponential(),
    ),
    "nested": (
        "Pixel",
        "pixel ~ day + I(day**2) + (1 | Dog/Side)",
        "day",
        Exponential(),
    ),
}


def table(dataset, name):
    data = dataset("nlme", name)
    return (
        data.assign(visit=data.groupby("Mare").cumcount()) if "Mare" in data else data
    )


def model_of(formula, data, correlation, **options):
    family = families.Gaussian(correlation=correlation)
    return CompositeLikelihoodModel.from_formula(
        formula, data, family=family, **options
    )


@pytest.mark.parametrize("method", ["ML", "REML"])
@pytest.mark.parametrize("case", CALLS)
@pytest.mark.filterwarnings("ignore:The fit is singular")  # a dog's sides do not differ
def test_effects_in_the_formula(dataset, case, method):
    name, formula, time, correlation = CALLS[case]
    model = model_of(formula, table(dataset, name), correlation, coords=time)
    fit = model.fit(reml=method == "REML", cov_type="model")
    theirs = NLME[method][case]
    assert fit.llf == pytest.approx(theirs["llf"], abs=1e-6)
    k = len(theirs["coefficients"])
    assert_allclose(np.sort(fit.params[:k]), np.sort(theirs["coefficients"]), 1e-3)
    assert_allclose(np.sort(fit.bse[:k]), np.sort(theirs["errors"]), 1e-3)
    assert fit.scale == pytest.approx(theirs["scale"], 1e-3)
    of_correlation = np.atleast_1d(theirs["correlation"])
    assert_allclose(fit.params[-len(of_correlation) :], of_correlation, 1e-3)
    lowest = list(fit.random_effects.values())[-1]["Intercept"]
    assert_allclose(
        np.sort(lowest), theirs["lowest_effects"], atol=1e-3 * fit.scale**0.5
    )


@pytest.mark.parametrize("method", ["ML", "REML"])
def test_a_level_plus_a_serial_part(dataset, method):
    data = table(dataset, "Ovary")
    options = {"groups": "Mare", "terms": "sequential"}
    level = RandomIntercepts("Mare")
    whole = model_of(CYCLE, data, level + Exponential(), coords="Time", **options)
    found = whole.fit(reml=method == "REML").llf
    assert found == pytest.approx(NLME[method]["nugget"]["llf"], abs=1e-6)
    # lme's corAR1 leaves the rows no noise of their own.
    options["constraints"] = "rho[Mare] + share[AR1] = 1"
    tied = model_of(CYCLE, data, level + AR1(), coords="visit", **options)
    found = tied.fit(reml=method == "REML").llf
    assert found == pytest.approx(NLME[method]["ar1"]["llf"], abs=1e-6)


def test_the_ratio_test_of_a_serial_correlation(dataset):
    data = table(dataset, "Ovary")
    formula = CALLS["ar1"][1]
    serial = model_of(formula, data, "ar1", coords="visit").fit(cov_type="model")
    plain = CompositeLikelihoodModel.from_formula(formula, data).fit(cov_type="model")
    test = serial.compare_lr_test(plain)
    assert test.statistic == pytest.approx(2 * (NLME["ML"]["ar1"]["llf"] - plain.llf))
    assert test.df == 1
    without_effects = model_of(
        CYCLE, data, "ar1", coords="visit", groups="Mare", terms="sequential"
    ).fit()
    test = serial.compare_lr_test(without_effects)
    assert test.statistic == pytest.approx(2 * (serial.llf - without_effects.llf))
    smooth = model_of(formula, data, Exponential(), coords="visit").fit()
    with pytest.raises(ValueError, match="another family"):
        smooth.compare_lr_test(plain)


def test_a_sum_that_leaves_no_noise_is_lme_s_model():
    """Residuals that are smoother than an exponential's put the estimate on that boundary."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"Rat": np.repeat(range(60), 15), "Time": np.tile(range(15), 60)}
    )
    noise = rng.normal(size=901)
    data["weight"] = rng.normal(size=60)[data.Rat] + noise[1:] + noise[:-1]
    formula = "weight ~ Time"
    effects = model_of(
        f"{formula} + (1 | Rat)", data, Exponential(), coords="Time"
    ).fit()
    options = {"groups": "Rat", "coords": "Time", "terms": "sequential"}
    with pytest.warns(BoundaryWarning, match="the independent share"):
        fit = model_of(
            formula, data, RandomIntercepts("Rat") + Exponential(), **options
        ).fit()
    assert fit.llf == pytest.approx(effects.llf, abs=1e-6)
    assert fit.params["rho[Rat]"] + fit.params["share[Exponential]"] == pytest.approx(1)
    # On that boundary the shares still trade against each other.
    assert fit.bse["share[Exponential]"] == pytest.approx(fit.bse["rho[Rat]"])
    assert fit.bse["range"] == pytest.approx(effects.bse["range"], 1e-4)
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf)
