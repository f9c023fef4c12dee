import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import CASES, assert_same_fit, to_long
from numpy.testing import assert_allclose
from scipy import stats

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.families import Ordinal

build = CompositeLikelihoodModel.from_formula
SPECTOR = sm.datasets.spector.load_pandas().data
GRADES = "GRADE ~ GPA + TUCE + PSI"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean"},
        {"at": "median", "method": "eyex"},
        {"at": "zero"},
        {"method": "dyex"},
        {"method": "eydx"},
        {"dummy": True, "count": True},
        {"at": "mean", "atexog": {1: 3.0}, "dummy": True},
        {"at": "mean", "atexog": np.array([[1, 3.0, 20, 1], [1, 2, 25, 0]])},
    ],
)
def test_one_binary_response_equals_logit(options):
    ours = build(GRADES, SPECTOR, family=sm.families.Binomial()).fit()
    logit = smf.logit(GRADES, SPECTOR).fit(cov_type="HC0", disp=0)
    found, expected = ours.get_margeff(**options), logit.get_margeff(**options)
    assert list(found.summary_frame().index) == ["GPA", "TUCE", "PSI"]
    assert_allclose(found.summary_frame(0.1), expected.summary_frame(0.1), rtol=1e-3)
    assert_allclose(found.margeff, expected.margeff, rtol=1e-6)
    assert_allclose(found.margeff_cov, expected.margeff_cov, rtol=1e-4, atol=1e-9)
    assert_allclose(
        ours.get_margeff("all").margeff, logit.get_margeff("all").margeff, 1e-6
    )


def test_ordinal_effects_by_level_and_response():
    data = CASES["probit"].data(missing=0.1)
    fit = CASES["probit-ar1-pairwise"].model(data).fit()
    effects, p = fit.get_margeff(), fit.params
    x = data.x[data.b.notna()].to_numpy()
    cuts = np.array([-np.inf, p["b:0/1"], p["b:1/2"], np.inf])[:, None]
    expected = -np.diff(stats.norm.pdf(cuts - p["x"] * x), axis=0).mean(axis=1) * p["x"]
    assert_allclose(effects.summary_frame().loc["b", "dy/dx"], expected, rtol=1e-6)
    assert effects.margeff.shape == (1, 12) and "b:2:x" in str(effects.summary())


def test_two_ordinal_levels_equal_probit():
    found = build(GRADES, SPECTOR, family=Ordinal()).fit().get_margeff()
    expected = smf.probit(GRADES, SPECTOR).fit(cov_type="HC0", disp=0).get_margeff()
    assert_allclose(found.margeff, np.outer(expected.margeff, [-1, 1]), rtol=1e-6)
    assert_allclose(found.margeff_se[:, 1], expected.margeff_se, rtol=1e-5)


@pytest.mark.parametrize("at", ["overall", "mean", "median", "all"])
def test_long_data_average_over_their_rows(at):
    long = to_long(CASES["poisson"].data(missing=0.2)).dropna()
    long["z"] = np.random.default_rng(1).normal(size=len(long))
    options = {"family": sm.families.Poisson(), "groups": "id", "time": "visit"}
    found = build("y ~ x + z", long, **options).fit().get_margeff(at)
    clusters = {"groups": long.id, "use_correction": False}
    poisson = smf.poisson("y ~ x + z", long)
    expected = poisson.fit(cov_type="cluster", cov_kwds=clusters, disp=0).get_margeff(
        at
    )
    assert_allclose(found.margeff, expected.margeff, rtol=1e-6)
    if at != "all":
        assert_allclose(found.margeff_se, expected.margeff_se, rtol=1e-5)


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
def test_frequencies_equal_repeated_rows(at):
    case, counts = CASES["logit"], np.arange(150) % 4
    data = case.data(missing=0.1)
    weighted = case.model(data, freq_weights=counts).fit()
    repeated = case.model(data.loc[data.index.repeat(counts)]).fit()
    assert_same_fit(weighted, repeated)
    assert_allclose(
        weighted.get_margeff(at).summary_frame(),
        repeated.get_margeff(at).summary_frame(),
        rtol=1e-4,
        atol=1e-9,
    )


def test_a_selection_brings_its_own_covariance():
    chosen = CASES["gaussian"].model().select(rng=0)
    effects = chosen.get_margeff().summary_frame().loc["c", "x"]
    assert_allclose(effects, chosen.summary_frame().loc["x"], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": "mode"}, "at='mode'"),
        ({"dummy": True, "method": "eyex"}, "differences"),
        ({"at": "zero", "atexog": {"x": 1}}, "leave atexog out"),
        ({"atexog": {"z": 1}}, "key 'z'"),
        ({"atexog": {"x": "high"}}, "must be a number"),
        ({"atexog": [1, 2, 3]}, "a column for each"),
        ({"at": "all"}, "only margeff"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        CASES["poisson"].model().fit().get_margeff(**options).summary()
