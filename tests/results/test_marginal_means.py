"""Marginal means, their contrasts, and ratios. The numbers of emmeans are in reference/."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import test_common_checks as common
import trials
from cases import CASES, NAMES, to_long
from matplotlib import pyplot
from numpy.testing import assert_allclose
from report_data import births, trial
from scipy import stats

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.exceptions import DataWarning, MemoryLimitError
from statsmodels_cl.families import Copula, Gaussian, Ordinal

from_formula = CompositeLikelihoodModel.from_formula
BINARY = sm.families.Binomial()
POISSON = sm.families.Poisson()


@cache
def of_births(formula="bwt ~ race * smoker + age", family=None):
    return from_formula(formula, births(), family=family).fit()


def of_trial(formula, data=None, **options):
    data = trial() if data is None else data
    return from_formula(formula, data, groups="id", time="month", **options).fit()


def values(table, **options):
    return table.summary_frame(**options).coef


@pytest.mark.parametrize("margin", common.MARGINS)
def test_every_margin_averages_its_own_predictions(margin):
    case = common.Case(margin, "exchangeable", "pairwise", "groups")
    data = case.data()
    fit = from_formula(
        "y ~ x + C(arm) + C(half)",
        data,
        groups="id",
        terms="pairwise",
        family=case.family("groups"),
        trials=common.MARGINS[margin].trials,
    ).fit(cov_type="jackknife")
    grid = pd.DataFrame({"arm": [0, 0, 1, 1], "half": [0, 1, 0, 1], "x": data.x.mean()})
    for which in "mean", "linear":
        predicted = fit.get_prediction(grid, which=which).summary_frame()
        cells = fit.marginal_means("half", by="arm", which=which).summary_frame()
        assert_allclose(
            cells[["coef", "std_err", "ci_lower", "ci_upper"]], predicted, 1e-6
        )
        expected = predicted["mean"].groupby(grid.arm).mean()
        assert_allclose(values(fit.marginal_means("arm", which=which)), expected)


@pytest.mark.parametrize("name", ["probit-ar1-pairwise", "poisson", "ising-common"])
def test_wide_and_long_tables_give_the_same_means(name):
    case = CASES[name]
    wide = case.data(missing=0.1 * (name != "ising-common")).assign(
        arm=np.arange(150) % 3
    )
    options = {"specific": "C(arm)"}
    first = case.model(wide, "a + b + c + d ~ x + C(arm)", **options).fit()
    second = case.model(
        to_long(wide), "y ~ x + C(arm)", groups="id", time="visit", **options
    ).fit()
    for by in (None, None), ("response", "visit"):
        tables = [
            fit.marginal_means("arm", own, weights="proportional").summary_frame()
            for fit, own in zip((first, second), by)
        ]
        assert_allclose(*tables, 1e-5)
    x = np.average(wide.x, weights=wide[NAMES].notna().sum(axis=1))
    assert_allclose(
        tables[0].coef, first.predict({"arm": [0, 1, 2], "x": [x] * 3}).T.stack()
    )


def test_after_a_selection_a_contrast_has_the_selections_error():
    data = trials.trial(n=60)
    chosen = trials.model_of(data, formula="y ~ x + C(arm)").select(rng=0)
    found = (
        chosen.marginal_means("arm").contrast("control").summary_frame().loc["1 - 0"]
    )
    expected = [
        *chosen.summary_frame().loc["C(arm)[T.1]"],
        chosen.df_params["C(arm)[T.1]"],
    ]
    assert_allclose(found, expected, 1e-6)


def test_a_variable_that_the_visit_decides_follows_it():
    data = trial().assign(
        weeks=lambda own: 4 * own.month, late=lambda own: own.month > 2
    )
    fit = of_trial("score ~ treatment * weeks + late", data)
    visits = pd.DataFrame({"weeks": [8, 16, 24, 32], "late": [False, True, True, True]})
    expected = fit.predict(visits.assign(treatment="TAU"))
    by_month = values(fit.marginal_means("treatment", by="month"))
    assert by_month.index[0] == (2, "BtheB")
    assert_allclose(by_month.xs("TAU", level=1), expected)
    assert values(fit.marginal_means("treatment"))["TAU"] == pytest.approx(
        expected.mean()
    )
    late = fit.marginal_means("treatment", at={"month": [8, 6]})
    assert values(late)["TAU"] == pytest.approx(expected[2:].mean())
    with pytest.raises(ValueError, match="No response has all"):
        fit.marginal_means("treatment", at={"month": 2, "late": True})


def test_a_numeric_time_takes_the_visits_or_any_given_value():
    fit = of_trial("score ~ month")
    line = np.poly1d(fit.params[["month", "Intercept"]])
    assert_allclose(values(fit.marginal_means("month")), line([2, 4, 6, 8]))
    assert_allclose(
        values(fit.marginal_means("month", at={"month": [5, 3]})), line([5, 3])
    )


def test_proportional_weights_pool_the_visits():
    fit = of_trial("score ~ treatment + C(month)")
    share = (trial().dropna().treatment == "TAU").mean()
    cells = values(fit.marginal_means("treatment", by="month")).unstack()
    found = values(fit.marginal_means("month", weights="proportional"))
    assert_allclose(found, cells @ [1 - share, share])
    share = (trial().dropna().query("month > 4").treatment == "TAU").mean()
    late = fit.marginal_means("month", at={"month": [6, 8]}, weights="proportional")
    assert_allclose(values(late), cells.loc[[6, 8]] @ [1 - share, share])


def test_weights_count_in_the_means_and_shares_of_covariates():
    data = births().assign(count=lambda own: 1 + own.ptl + own.smoke)
    repeated = data.loc[data.index.repeat(data["count"])]
    formula = "bwt ~ race + smoker + age"
    fits = [
        from_formula(formula, repeated).fit(),
        from_formula(formula, data, freq_weights="count").fit(),
        from_formula(formula, data, sample_weights="count").fit(),
    ]
    first, *others = (
        values(own.marginal_means("race", weights="proportional")) for own in fits
    )
    assert_allclose(others, [first, first])


@pytest.mark.parametrize(
    "right",
    [
        "C(race, Sum) * C(smoker, Helmert) + standardize(age)",
        "0 + race:smoker + I(age - age.mean())",
        "smoke * C(race, Treatment('white')) + age",
        "race * I(smoker == 'yes') + born",
        "race * smoker + ages",
    ],
)
def test_the_means_do_not_depend_on_how_the_model_is_written(right):
    ages = births()[["age"]].to_numpy()  # noqa: F841
    data = births().assign(
        born=pd.Timestamp("1986") - pd.to_timedelta(births().age, "D")
    )
    right = right.replace(
        "born", "I((born - pd.Timestamp('1986')) / pd.Timedelta('1D'))"
    )
    found = from_formula(f"bwt ~ {right}", data).fit().marginal_means("race")
    expected = of_births().marginal_means("race")
    assert_allclose(found.summary_frame(), expected.summary_frame(), 1e-5)


def test_there_may_be_more_covariates_than_an_array_has_axes():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 70))).add_prefix("x")
    data["arm"] = np.arange(200) % 2
    fit = from_formula(f"x0 ~ {' + '.join(data.columns[1:])}", data).fit()
    means = fit.marginal_means("arm", weights="proportional")
    assert values(means).mean() == pytest.approx(data.x0.mean())


def test_an_exposure_is_held_at_its_mean_unless_one_is_given():
    data = births()
    fit = from_formula("ftv ~ race", data, family=POISSON, exposure="age").fit()
    rates = data.groupby("race").ftv.sum() / data.groupby("race").age.sum()
    assert_allclose(values(fit.marginal_means("race", exposure=100)), 100 * rates)
    means = fit.marginal_means("race")
    assert_allclose(values(means), data.age.mean() * rates)
    assert "the exposure at 23.2" in str(means)
    shifted = from_formula(
        "ftv ~ race", data, family=POISSON, offset=np.log(data.age)
    ).fit()
    assert_allclose(
        values(shifted.marginal_means("race")), stats.gmean(data.age) * rates
    )
    assert_allclose(values(shifted.marginal_means("race", offset=0)), rates)
    both = from_formula(
        "ftv ~ race", data, family=POISSON, exposure="age", offset="ui"
    ).fit()
    with pytest.raises(ValueError, match="both or neither"):
        both.marginal_means("race", exposure=1)


@pytest.fixture(scope="module")
def mixed():
    margins = {"bwt": Gaussian(), "ui": BINARY, "weight_class": Ordinal("logit")}
    return from_formula(
        "bwt + ui + weight_class ~ smoker",
        births(),
        family=Copula(margins),
        specific="smoker",
    ).fit()


def test_responses_with_margins_of_their_own_are_kept_apart(mixed):
    means = values(mixed.marginal_means("smoker")).unstack(0)
    assert_allclose(
        means[["bwt", "ui"]], births().groupby("smoker")[["bwt", "ui"]].mean()
    )
    chances = values(mixed.marginal_means("smoker", which="prob"))
    assert chances.groupby("response").size().to_dict() == {"ui": 4, "weight_class": 8}
    assert_allclose(chances.groupby(["response", "smoker"]).sum(), 1)
    with pytest.raises(ValueError, match="margins of their own"):
        mixed.marginal_means("response").contrast()


def test_visits_with_their_own_thresholds_are_compared_by_their_means_alone():
    fit = CASES["logit"].model().fit()
    assert values(fit.marginal_means("response").contrast("control")).ne(0).all()
    with pytest.raises(ValueError, match="thresholds of their own"):
        fit.marginal_means("response", which="linear").contrast()
    assert "only contrasts" in str(fit.marginal_means("response", which="linear"))


def test_means_that_the_model_makes_equal_have_no_test():
    fit = of_trial("score ~ treatment + baseline")
    frame = (
        fit.marginal_means("month", weights="proportional").contrast().summary_frame()
    )
    assert (frame[["coef", "std_err"]] == 0).all(
        axis=None
    ) and frame.pvalue.isna().all()


@pytest.fixture(scope="module")
def with_empty_cell():
    return from_formula(
        "low ~ race * smoker",
        births().query("race != 'other' or smoker == 'no'"),
        family=BINARY,
        drop_cols=["race[T.other]:smoker[T.yes]"],
    ).fit()


def test_an_empty_cell_is_marked_on_every_scale(with_empty_cell):
    for which in "mean", "linear":
        means = with_empty_cell.marginal_means("race", which=which)
        assert means.summary_frame().isna().all(axis=1).tolist() == [False, True, False]
        pairs = means.contrast()
        assert values(pairs).isna().tolist() == [True, False, True]
        assert "not estimable" in str(pairs) and pairs.plot().axes
    pyplot.close("all")
    assert (
        values(with_empty_cell.marginal_means("race", at={"smoker": "no"}))
        .notna()
        .all()
    )


def test_a_contrast_can_be_estimable_where_its_means_are_not():
    data = births().query("race != 'other' or smoker == 'no'")
    dropped = ["race[T.other]:smoker[T.yes]"]
    fit = from_formula(
        "low ~ race * smoker + ui", data, family=BINARY, drop_cols=dropped
    ).fit()
    pairs = fit.marginal_means("ui").contrast("control")
    assert values(pairs).isna().all()
    assert values(pairs, exp=True).item() == pytest.approx(np.exp(fit.params["ui"]))


def test_a_column_that_the_user_sets_to_zero_leaves_every_mean_estimable():
    dropped = ["race[T.other]:smoker[T.yes]"]
    fit = from_formula("bwt ~ race * smoker", births(), drop_cols=dropped).fit()
    assert values(fit.marginal_means("race")).notna().all()


def test_proportions_of_no_rows_are_not_estimable():
    data = births().query("race != 'other' or smoker == 'no'")
    fit = from_formula("bwt ~ race + smoker + ui", data).fit()
    means = fit.marginal_means(
        "ui", at={"race": "other", "smoker": "yes"}, weights="proportional"
    )
    assert values(means).isna().all() and values(means.contrast()).isna().all()


def test_the_first_level_in_at_is_the_control():
    means = of_births().marginal_means("race", at={"race": ["white", "black"]})
    differences = values(means.contrast("control"))
    assert differences.to_dict() == pytest.approx(
        {"black - white": values(means).diff().iloc[1]}
    )


@pytest.mark.slow
def test_dunnetts_integral_for_every_pair_is_tukeys_range():
    data = births().groupby("race").head(26)
    means = from_formula("bwt ~ race", data).fit(reml=True).marginal_means("race")
    tukey, dunnett = (
        means.contrast(adjust=own).summary_frame() for own in ("tukey", "dunnett")
    )
    assert_allclose(dunnett.pvalue, tukey.pvalue, atol=2e-4)
    assert_allclose(dunnett.ci_upper - dunnett.coef, tukey.ci_upper - tukey.coef, 1e-3)


def test_far_out_an_adjusted_pvalue_is_bonferronis():
    means = from_formula("weight_class ~ C(weight_class > 2) + race", births()).fit()
    pairs = means.marginal_means("weight_class", at={"weight_class": [1, 3, 4]})
    plain = pairs.contrast("control", None).summary_frame().pvalue
    assert_allclose(pairs.contrast("control").summary_frame().pvalue, 2 * plain)
    assert (plain < 1e-50).all()


def test_the_summary_names_what_was_averaged_held_and_adjusted():
    table = of_births().marginal_means("race").contrast().summary()
    notes = " ".join(table.extra_txt.split())
    for part in (
        "Tukey's",
        "over smoker, with equal weights",
        "age = 23.2381",
        "(sandwich)",
    ):
        assert part in notes
    assert max(map(len, str(table).splitlines())) <= 80
    assert "black - white" in table.as_latex()


def test_the_plot_has_each_mean_with_its_limits():
    means = of_trial("score ~ treatment * C(month)").marginal_means(
        "treatment", by="month"
    )
    frame = means.summary_frame(0.1)
    ax = means.plot(0.1).axes[0]
    for container, (name, own) in zip(
        ax.containers, frame.groupby("treatment"), strict=True
    ):
        assert container.get_label() == name
        assert_allclose(
            container[0].get_xydata(), np.c_[[2, 4, 6, 8], own.coef], atol=0.2
        )
        ends = np.array(container[2][0].get_segments())[..., 1]
        assert_allclose(ends, own[["ci_lower", "ci_upper"]])
    assert means.contrast().plot(exp=True).axes[0].get_yscale() == "log"
    pyplot.close("all")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"factors": "Race"}, "'Race' is not a variable .* 'race', 'smoker', 'age'"),
        ({"factors": []}, "one or more"),
        ({"by": "race"}, "none twice"),
        ({"at": {"weight": 1}}, "not a variable"),
        ({"at": {"smoker": "often"}}, "not among its levels"),
        ({"at": {"age": "old"}}, "must hold numbers"),
        ({"at": {"age": [20, 20]}}, "distinct"),
        ({"at": {"age": None}}, "no value"),
        ({"at": [20]}, "must map"),
        ({"at": {"age": -1}}, "no finite value"),
        ({"at": {"lwt": 100}}, "depends on the other rows"),
        ({"weights": "cells"}, "not an option"),
        ({"which": "prob"}, "not an option"),
        ({"which": "conditional"}, "not an option"),
        ({"exposure": 2}, "log link"),
        ({"offset": [1, 2]}, "one number"),
    ],
)
def test_a_faulty_request_is_refused(arguments, cause):
    fit = of_births("bwt ~ race + smoker + np.log(age) + I(lwt - lwt.mean())")
    with pytest.raises((ValueError, TypeError), match=cause):
        fit.marginal_means(**{"factors": "race"} | arguments)


def test_what_cannot_be_done_says_why():
    with pytest.raises(ValueError, match="nothing to compare"):
        of_births().marginal_means("age").contrast()
    with pytest.raises(ValueError, match="from_formula"):
        CompositeLikelihoodModel(np.arange(5.0)).fit().marginal_means("x")
    fit = from_formula("bwt ~ race + age + lwt", births(), memory_limit=0.01).fit()
    with pytest.raises(MemoryLimitError, match="grid of 3,000,000"):
        fit.marginal_means("race", at={"age": range(1000), "lwt": range(1000)})
    fit.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        fit.marginal_means("race")


def test_odds_ratios_are_the_exponentiated_table_of_a_glm():
    fit = from_formula("low ~ smoker + age", births(), family=BINARY).fit(
        cov_type="model"
    )
    expected = smf.glm("low ~ smoker + age", births(), family=BINARY).fit(tol=1e-12)
    ratios = np.exp(expected.params)
    columns = ratios, ratios * expected.bse, expected.tvalues, expected.pvalues
    table = np.column_stack([*columns, np.exp(expected.conf_int())])
    assert_allclose(fit.summary_frame(exp=True), table, 1e-5)
    shown = str(fit.summary(exp=True))
    assert (
        "exp(coef)" in shown
        and f"{ratios.iloc[1]:.4f}" in shown
        and "odds ratios" in shown
    )


def test_only_coefficients_that_give_ratios_are_exponentiated(mixed):
    changed = mixed.summary_frame(exp=True).coef != mixed.params
    assert set(changed.index[changed]) == {
        "ui:Intercept",
        "ui:smoker[T.yes]",
        "weight_class:smoker[T.yes]",
    }
    chosen = CASES["poisson"].model().select(rng=0)
    assert f"{np.exp(chosen.params['x']):.4f}" in str(chosen.summary(exp=True))


def test_a_link_without_ratios_is_pointed_out():
    fit = of_births("weight_class ~ race", Ordinal())
    for table in fit, fit.marginal_means("race").contrast():
        with pytest.warns(DataWarning, match="'probit', exp=True gives no odds ratio"):
            table.summary_frame(exp=True)
    with pytest.raises(ValueError, match="Leave which='prob' out"):
        fit.marginal_means("race", which="prob").summary_frame(exp=True)
    with pytest.raises(ValueError, match="needs a linear predictor"):
        CASES["written"].model().fit().summary_frame(exp=True)
