"""A margin that gives only its parameters and its distribution, against the built-in ones."""

import numpy as np
import pytest
import statsmodels.api as sm
from additions import POSITIVE, Geometric, Logistic
from cases import FORMULA, assert_same_fit
from copulas import draw
from scipy import stats

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl._parameters.base import Parameter


class Normal(Logistic):
    _parameters = (Parameter("scale", [0.5, 1], POSITIVE, has_units=True),)

    def _response(self, mean, variance):
        return stats.norm(mean, np.sqrt(variance))


def fit_of(data, margin, terms="pairwise", **options):
    family = margin if terms == "marginal" else families.Copula(margin, **options)
    return CompositeLikelihoodModel.from_formula(
        FORMULA, data, family=family, terms=terms
    ).fit()


@pytest.mark.parametrize(
    "options", [{"terms": "marginal"}, {}, {"terms": "pairwise-conditional", "df": 5}]
)
@pytest.mark.parametrize(
    ("kind", "plain", "built_in"),
    [
        ("gaussian", Normal(), families.Gaussian()),
        ("known alpha", Geometric(), sm.families.NegativeBinomial(alpha=1.0)),
    ],
)
def test_it_gives_the_fit_of_the_built_in_margin(kind, plain, built_in, options):
    data = draw([kind] * 4, missing=0.2)
    assert_same_fit(fit_of(data, plain, **options), fit_of(data, built_in, **options))


@pytest.mark.slow
def test_the_units_of_the_response_do_not_matter():
    data = draw(["gaussian"] * 4) * [1e6, 1e6, 1e6, 1e6, 1]
    assert_same_fit(fit_of(data, Normal()), fit_of(data, families.Gaussian()))


def test_each_response_of_a_mapping_has_its_own_parameters():
    data = draw(["gaussian"] * 4) * [1, 2, 3, 4, 1]
    plain, built_in = (
        fit_of(data, dict.fromkeys("abcd", own))
        for own in (Normal(), families.Gaussian())
    )
    assert_same_fit(plain, built_in)


def test_large_counts_have_narrow_intervals():
    data = draw(["gamma"] * 4, n=80)
    data[list("abcd")] = (1e7 * data[list("abcd")]).round()
    built_in = sm.families.NegativeBinomial(alpha=1.0)
    assert_same_fit(fit_of(data, Geometric()), fit_of(data, built_in), 1e-3)


@pytest.mark.parametrize("value", [1.5, -1])
def test_a_value_that_it_cannot_take_is_named(value):
    data = draw(["poisson"] * 4)
    data.loc[3, "b"] = value
    with pytest.raises(ValueError, match=f"'b' has {value}, which its margin cannot"):
        fit_of(data, Geometric())


def test_a_subclass_is_another_margin_than_its_base():
    margins = {"a": Logistic(), "b": Normal()}
    model = CompositeLikelihoodModel.from_formula(
        "a + b ~ 1",
        draw(["gaussian"] * 2),
        family=families.Copula(margins),
        terms="pairwise",
    )
    assert {"a:spread", "b:scale"} <= set(model.param_names)
