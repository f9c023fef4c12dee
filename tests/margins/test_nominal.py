"""Ordinal responses with an effect at each threshold."""

import pickle

import numpy as np
import pandas as pd
import pytest
from effects import simulated
from numpy.testing import assert_allclose
from scipy import special

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl.exceptions import EstimationError


def ratings(n=100):
    return simulated("ordinal", n, sds=(1, 0, 0, 0)).eval("arm = id % 2")


def model_of(formula, data, nominal=None, **options):
    family = families.Ordinal("logit", nominal=nominal)
    return CompositeLikelihoodModel.from_formula(
        formula, data, family=family, **options
    )


def test_a_factor_alone_has_each_of_its_levels_own_shares():
    data = ratings()
    fit = model_of("y ~ 1", data, "~ C(arm)").fit()
    shares = pd.crosstab(data.arm, data.y, normalize="index")
    logits = special.logit(shares.cumsum(axis=1).iloc[:, :-1])
    assert_allclose(fit.params.filter(like="arm"), logits.diff().iloc[1], atol=1e-7)
    assert "0/1:C(arm)[T.1]" in fit.params
    assert_allclose(
        fit.marginal_means("arm").summary_frame().iloc[:, 0], shares @ shares.columns
    )
    fit.remove_data()
    loaded = pickle.loads(pickle.dumps(fit))
    assert_allclose(
        loaded.predict(pd.DataFrame({"arm": [0, 1]}), which="prob"), shares, 1e-6
    )


@pytest.mark.parametrize(
    ("effects", "options"),
    [("", {}), ("", {"groups": "id", "terms": "pairwise"}), ("+ (1 | id)", {})],
)
def test_the_ratio_test_of_proportional_odds(effects, options):
    data = ratings()
    formula = f"y ~ x + arm {effects}"
    free = model_of(formula, data, "~ arm", **options).fit()
    proportional = model_of(formula, data, **options).fit()
    tied = model_of(
        formula, data, "~ arm", constraints="0/1:arm = 1/2:arm = 2/3:arm", **options
    )
    assert "arm" not in free.params
    assert tied.fit().params["0/1:arm"] == pytest.approx(
        -proportional.params.arm, abs=1e-5
    )
    test, same = free.compare_lr_test(proportional), free.compare_lr_test(tied.fit())
    assert test.pvalue == pytest.approx(same.pvalue, 1e-3)
    assert test.df == pytest.approx(2, abs=0.1)


def test_thresholds_that_cross_are_refused():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 400)
    latent = rng.logistic(size=400)
    y = (latent > np.minimum(x, 0)) * 1 + (latent > np.maximum(-x, 0))
    with pytest.raises(EstimationError, match=r"cross.*x = "):
        model_of("y ~ 1", pd.DataFrame({"x": x, "y": y}), "~ x").fit()


def test_no_probability_is_predicted_where_thresholds_cross():
    fit = model_of("y ~ 1", ratings(), "~ x").fit()
    with pytest.raises(ValueError, match="cross"):
        fit.predict(pd.DataFrame({"x": [-1e4, 1e4]}), which="prob")


def test_a_formula_without_a_covariate_is_refused():
    with pytest.raises(ValueError, match="no covariate"):
        families.Ordinal(nominal="~ 1")
