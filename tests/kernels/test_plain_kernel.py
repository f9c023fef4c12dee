"""A kernel that gives only its parameters and its covariance, against dense formulas."""

import pickle

import numpy as np
import pytest
from additions import Cauchy
from fields import SITES, apart, draw, model_of, residuals
from numpy.testing import assert_allclose
from scipy import stats

from statsmodels_cl import families


class Growing(Cauchy):
    """The noise grows towards the east, so that the diagonal differs from row to row."""

    def _covariance(self, pairs, range_, noise):
        east = pairs.as_feature(pairs.panel.row_groups.coords[pairs.a, 0])
        return super()._covariance(pairs, range_, noise * (1 + east))


@pytest.mark.parametrize(("kernel", "growth"), [(Cauchy, 0), (Growing, 1)])
def test_the_covariance_is_scaled_by_its_diagonal(kernel, growth):
    data = draw(n=60)
    model = model_of(data, correlation=kernel(2.0), terms="sequential")
    params = {"Intercept": 0.5, "x": 0.3, "scale": 1.7, "range": 2.0, "noise": 0.4}
    covariance = (1 + apart(data, data) / 2) ** -2 + np.diag(
        0.4 * (1 + growth * data.east)
    )
    sd = np.sqrt(np.diag(covariance))
    normal = stats.multivariate_normal(cov=1.7 * covariance / np.outer(sd, sd))
    assert model.loglike(params) == pytest.approx(
        normal.logpdf(residuals(data, params))
    )


def test_the_units_of_distance_change_only_the_range():
    data = draw()
    options = {"correlation": Cauchy(2.0), "terms": "sequential", "neighbors": 5}
    metres = model_of(data.assign(**1e5 * data[SITES]), **options).fit()
    fit = model_of(data, **options).fit()
    factors = [1, 1, 1, 1e5, 1]
    assert_allclose(metres.params / factors, fit.params, rtol=1e-5)
    assert_allclose(metres.bse / factors, fit.bse, rtol=1e-5)


def test_its_options_are_shown_and_saved():
    fit = model_of(draw(), correlation=Cauchy(2.0), neighbors=3).fit()
    kernel = pickle.loads(pickle.dumps(fit)).model.family.correlation
    assert type(kernel) is Cauchy and repr(kernel) == "Cauchy(power=2.0)"


def test_rows_without_coordinates_are_refused():
    family = families.Gaussian(correlation=Cauchy())
    with pytest.raises(ValueError, match="needs distances"):
        model_of(draw(), family=family, coords=None, groups="rater").fit()
