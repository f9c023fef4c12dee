"""Type III tests. The numbers of car and mmrm are in reference/."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import CASES
from numpy.testing import assert_allclose
from report_data import births, trial
from scipy import stats

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.exceptions import DataWarning
from statsmodels_cl.families import Gaussian, Ordinal

from_formula = CompositeLikelihoodModel.from_formula


def anova(right, data=None, **options):
    data = births() if data is None else data
    return from_formula(f"bwt ~ {right}", data, **options).fit(reml=True).anova()


def of_least_squares(right):
    table = sm.stats.anova_lm(smf.ols(f"bwt ~ {right}", births()).fit(), typ=3)
    return table.iloc[1:-1][["F", "df", "PR(>F)"]]


@pytest.mark.parametrize(
    "right",
    [
        "{race} * {smoker} + {ui} * {smoker}",
        "{race} * center(age) + bs(lwt, 4)",
        "{race} + {race}:{smoker}",
    ],
)
def test_they_are_those_of_sum_contrasts(right):
    names = "race", "smoker", "ui"
    table = anova(right.format(**{name: f"C({name})" for name in names}))
    expected = of_least_squares(
        right.format(**{name: f"C({name}, Sum)" for name in names})
    )
    assert_allclose(table.drop(columns="df_denom"), expected, 1e-6)


@pytest.mark.parametrize("options", [{"reml": True}, {"cov_type": "jackknife"}, {}])
def test_no_coding_or_order_of_levels_changes_them(options):
    def table(right, data):
        layout = {"groups": "id", "time": "month", "terms": "sequential"}
        family = Gaussian("separate", "ar1")
        return (
            from_formula(f"score ~ {right}", data, family=family, **layout)
            .fit(**options)
            .anova()
        )

    data = trial().assign(visit=pd.Categorical(trial().month, [6, 8, 4, 2]))
    expected = table("treatment * C(month)", data)
    for right in "C(treatment, Helmert) * C(month, Poly)", "0 + treatment * visit":
        assert_allclose(table(right, data), expected, 1e-6)


def test_without_t_the_test_is_the_chi_square():
    fit = from_formula("weight_class ~ race + age", births(), family=Ordinal()).fit()
    wald = fit.wald_test("race[T.other], race[T.white]").statistic
    assert list(fit.anova().columns) == ["statistic", "df_num", "df_denom", "pvalue"]
    assert_allclose(
        fit.anova().loc["race"], [wald / 2, 2, np.inf, stats.chi2.sf(wald, 2)]
    )


def test_a_covariate_in_an_interaction_is_at_zero_with_a_warning():
    with pytest.warns(DataWarning, match="'race' only at age = 0"):
        table = anova("race * age")
    assert_allclose(
        table.drop(columns="df_denom"), of_least_squares("C(race, Sum) * age"), 1e-6
    )


def test_a_users_few_contrasts_are_centred():
    scores = {"black": -2, "other": -1, "white": 3}
    data = births().assign(score=births().race.map(scores))
    found = (
        from_formula("bwt ~ C(race, [[1], [2], [6]]) * smoker", data)
        .fit(reml=True)
        .anova()
    )
    with pytest.warns(DataWarning, match="score = 0"):
        expected = anova("score * smoker", data)
    assert found.statistic["smoker"] == pytest.approx(expected.statistic["smoker"])


def test_coefficients_of_each_response_are_tested_together():
    fit = CASES["logit"].model(specific="x").fit()
    expected = fit.wald_test("a:x, b:x, c:x, d:x")
    assert_allclose(fit.anova().loc["x", ["df_num", "pvalue"]], [4, expected.pvalue])


def test_a_model_of_arrays_tests_its_columns():
    data = births()
    fit = CompositeLikelihoodModel(
        data.bwt, sm.add_constant(data[["age", "lwt"]])
    ).fit()
    assert_allclose(fit.anova().pvalue, fit.pvalues[["age", "lwt"]])


def test_with_an_empty_cell_only_the_estimable_contrasts_are_tested():
    data = births().query("race != 'other' or smoker == 'no'")
    with pytest.warns(
        DataWarning, match="test of 'race', 'smoker', 'race:smoker' covers only"
    ):
        table = anova("race * smoker", data, drop_cols=["race[T.other]:smoker[T.yes]"])
    assert table.df_num.tolist() == [1, 0, 1] and np.isnan(table.pvalue["smoker"])
    cells = smf.ols("bwt ~ 0 + cell", data.assign(cell=data.race + data.smoker)).fit()
    expected = cells.f_test([[1, 1, 0, -1, -1]]), cells.f_test([[1, -1, 0, -1, 1]])
    assert_allclose(table.pvalue.dropna(), [own.pvalue for own in expected], 1e-6)


def test_a_term_that_the_thresholds_took_over_has_no_row():
    fit = from_formula(
        "I(score > 13) ~ treatment * C(month)",
        trial(),
        groups="id",
        time="month",
        family=Ordinal(),
        drop_cols=[f"C(month)[T.{month}]" for month in (4, 6, 8)],
    ).fit()
    assert list(fit.anova().index) == ["treatment", "treatment:C(month)"]


def test_a_term_that_the_constraints_settle_has_no_test():
    table = anova("race + age", constraints="age = 1, race[T.other] = race[T.white]")
    assert table.df_num.tolist() == [1, 0] and table.pvalue.isna().tolist() == [
        False,
        True,
    ]


def test_a_model_without_terms_is_refused():
    with pytest.raises(ValueError, match="no term to test"):
        anova("1")
    with pytest.raises(ValueError, match="user-written"):
        CASES["written"].model().fit().anova()
