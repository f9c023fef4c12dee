"""Degenerate input meets the same branch, however the arithmetic rounds.

Reordering the rows and changing the units changes the rounding, as another
processor would.
"""

import numpy as np
import pytest
from cases import CASES, NAMES

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl.exceptions import DataWarning, EstimationError


def roundings(data, count=8):
    for seed in range(count):
        factor = np.random.default_rng(seed).lognormal(sigma=2)
        yield data.assign(x=factor * data.x).sample(frac=1, random_state=seed)


def with_a_lone_unit(name):
    return CASES[name].data(n=60).assign(lone=np.arange(60) == 0)


@pytest.mark.parametrize("method", ["auto", "cls1"])
@pytest.mark.parametrize("name", ["gaussian", "poisson", "gamma"])
def test_a_coefficient_of_one_unit_always_gets_the_same_error(name, method):
    for data in roundings(with_a_lone_unit(name)):
        model = CASES[name].model(data, "a + b + c + d ~ x + lone")
        with pytest.raises(EstimationError, match="A single unit determines"):
            model.select(method, rng=0)
        with pytest.raises(EstimationError, match="A single unit determines"):
            model.fit(cov_type="jackknife")


def test_a_coefficient_of_one_unit_spares_another_target():
    case = CASES["gaussian"]
    for data in roundings(with_a_lone_unit("gaussian")):
        model = case.model(data, "a + b + c + d ~ x + lone")
        with pytest.warns(DataWarning, match="rests on one unit"):
            found = model.select(target="x", rng=0).full.tvalues["x"]
        without = case.model(data[~data.lone]).fit(cov_type="jackknife")
        assert found == pytest.approx(without.tvalues["x"], rel=1e-3)


def test_whole_gaps_in_time_allow_a_negative_rho_from_any_origin():
    y = CASES["gaussian-ar1-pairwise"].data()[NAMES]
    y = (y - y.mean()) * [1, -1, 1, -1]
    options = {"family": families.Gaussian(correlation="ar1"), "terms": "pairwise"}
    rho = [
        CompositeLikelihoodModel(y, time=origin + np.arange(4), **options)
        .fit()
        .params["rho"]
        for origin in (0, 0.1, 0.3, 2019.7)
    ]
    assert rho[0] < -0.4 and rho == pytest.approx([rho[0]] * 4)


def test_weights_that_cancel_exactly_are_always_refused():
    for data in roundings(CASES["gaussian"].data()):
        model = CASES["gaussian"].model(
            data, "a + b + c ~ 1", family=families.Gaussian(1.0)
        )
        with pytest.raises(EstimationError, match="not positive definite"):
            model.fit([0.1, 0.2, -0.3])
