"""One series, field or crossed design, beside exact likelihoods, lme4, GeoModels and GpGp."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.correlations import Exponential, RandomIntercepts
from statsmodels_cl.families import Copula, Gaussian, NegativeBinomial

R = json.loads((Path(__file__).parent / "fields.json").read_text())
PROBIT = sm.families.Binomial(sm.families.links.Probit())


def fit(formula, data, family, terms="pairwise", **options):
    return CompositeLikelihoodModel.from_formula(
        formula, data, family=family, terms=terms, **options
    ).fit()


def assert_beside(found, name, errors=0.5, rtol=0.15):
    expected = R[name]
    assert (np.abs(found.params - expected["estimates"]) < errors * found.bse).all()
    assert_allclose(found.bse[: len(expected["se"])], expected["se"], rtol=rtol)


@pytest.mark.parametrize(
    ("name", "response", "margin"),
    [
        ("drivers", "DriversKilled", NegativeBinomial()),
        ("vans", "VanKilled", sm.families.Poisson()),
    ],
)
def test_a_count_series(dataset, name, response, margin):
    data = dataset("datasets", "Seatbelts").assign(i=np.arange(1, 193))
    formula = f"{response} ~ law + I((i - 96.5) / 192)"
    formula += " + np.cos(np.pi * i / 6) + np.sin(np.pi * i / 6)"
    assert_beside(
        fit(formula, data, Copula(margin, "ar1"), coords="i", neighbors=1), name
    )


def test_a_binary_series(dataset):
    data = dataset("datasets", "airquality").assign(i=range(153))
    formula = "I(1 * (Temp > 80)) ~ I((Wind - 10) / 5)"
    found = fit(formula, data, Copula(PROBIT, "ar1"), coords="i", neighbors=1)
    assert_beside(found, "hot", errors=1.6, rtol=0.4)  # pairs are less precise here


def test_people_crossed_with_items(dataset):
    formula = "I(1 * (r2 == 'Y')) ~ I((Anger - 20) / 5) + I(1 * (Gender == 'M'))"
    formula += " + I(1 * (btype == 'scold')) + I(1 * (btype == 'shout'))"
    formula += " + I(1 * (situ == 'self'))"
    family = Copula(PROBIT, RandomIntercepts("id", "item"))
    found = fit(formula, dataset("lme4", "VerbAgg"), family, neighbors=2)
    assert_beside(found, "VerbAgg", errors=1)


@pytest.fixture
def anomalies():
    path = os.environ.get("ANOMALIES_CSV")
    if not path:
        pytest.skip("set ANOMALIES_CSV to GeoModels' anomalies data")
    data = pd.read_csv(path)
    east = 6371 * np.radians(data.lon + 96) * np.cos(np.radians(data.lat))
    return data.assign(east=east, north=6371 * np.radians(data.lat))


@pytest.mark.parametrize(
    ("name", "coords", "metric"),
    [("plane", ["east", "north"], None), ("sphere", ["lon", "lat"], "great-circle")],
)
def test_geomodels(anomalies, name, coords, metric):
    family = Gaussian(correlation=Exponential(nugget=True, metric=metric))
    found = fit("z ~ 1", anomalies, family, coords=coords, max_distance=50)
    assert_allclose(found.params, R[name]["estimates"], rtol=1e-5)
    assert found.llf == pytest.approx(R[name]["loglik"])


def test_gpgp(anomalies):
    family = Gaussian(correlation=Exponential(nugget=True))
    options = {"coords": ["east", "north"], "neighbors": 30}
    found = fit("z ~ 1", anomalies, family, "sequential", **options)
    assert (np.abs(found.params - R["GpGp"]["estimates"]) < 0.1 * found.bse).all()
    assert_allclose(
        found.bse[::2], R["GpGp"]["se of the mean and the range"], rtol=0.08
    )
