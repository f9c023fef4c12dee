"""The summary says when dropout, group size or the pairs make the coefficients suspect."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from grouped import draw
from scipy import stats
from trials import as_wide, model_of, notes, trial

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl._fitting.record import Checks
from statsmodels_cl._inference.association import Occasions, association_pvalue

ON_DROPOUT = "Dropout depends on earlier responses"
IN_ROWS = {"time": None, "coords": "month"}


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("gaussian", {}),
        ("gaussian", IN_ROWS),
        ("gaussian", {"terms": "marginal"}),
        ("gaussian", {"terms": "sequential", "neighbors": 1}),
        ("poisson", {}),
        ("probit", {}),
    ],
)
def test_dropout_is_noticed_only_if_it_depends_on_the_responses(kind, options):
    text = notes(model_of(trial(kind, n=500), kind, **options).fit())
    assert ON_DROPOUT in text and "terms='sequential'" in text and "dropout=" in text
    by_arm = trial(kind, n=500, slopes=(0, 0))
    assert "Warning" not in notes(model_of(by_arm, kind, **options).fit())


def test_dropout_is_noticed_where_the_arms_cancel():
    data = trial(n=500, slopes=(-0.9, 0.75))
    assert ON_DROPOUT in notes(model_of(data).fit())


def test_dropout_is_noticed_where_it_follows_the_visit_before_the_last():
    rng = np.random.default_rng(0)
    y = rng.standard_normal((600, 3))
    y[(y[:, 0] > 0.5) & (rng.random(600) < 0.7), 2] = np.nan
    assert ON_DROPOUT in notes(CompositeLikelihoodModel(y).fit())


def test_dropout_is_noticed_in_wide_data_and_among_unordered_labels():
    data = trial(n=500)
    wide = CompositeLikelihoodModel.from_formula(
        "y0 + y1 + y3 + y4 ~ arm", as_wide(data)
    )
    data["month"] = data.month.map({0: "start", 1: "early", 3: "late", 4: "end"})
    for model in wide, model_of(data):
        assert ON_DROPOUT in notes(model.fit())


def test_skipped_items_are_not_called_dropout():
    y = np.random.default_rng(0).standard_normal((2000, 8))
    y[:, 1:][y[:, :-1] > 1.5] = np.nan
    assert ON_DROPOUT not in notes(CompositeLikelihoodModel(y).fit())


@pytest.mark.parametrize(
    "options",
    [
        {"terms": "sequential"},
        {"terms": "sequential", **IN_ROWS},
        {"dropout": "~ previous * arm"},
    ],
)
def test_either_remedy_ends_the_warnings(options):
    fit = model_of(trial(n=2000, slopes=(0.2, 0.6)), **options).fit()
    assert ON_DROPOUT not in notes(fit) and "Hausman" not in notes(fit)
    if "terms" in options:  # it is the margins that are biased
        assert fit.hausman_test().pvalue < 1e-6


def test_a_model_of_leaving_that_misses_the_dependence_is_noticed():
    data = trial(n=1500)
    for formula in "~ arm", "~ previous + arm":
        assert "dropout= misses" in notes(model_of(data, dropout=formula).fit())


@pytest.mark.parametrize(
    "options", [{"terms": "sequential"}, {"dropout": "~ previous"}]
)
def test_a_small_trial_is_advised_to_use_the_jackknife(options):
    advice = "prefer cov_type='jackknife'"
    model = model_of(trial(), **options)
    assert advice in notes(model.fit())
    assert advice not in notes(model.fit(cov_type="jackknife"))
    assert advice not in notes(model_of(trial(n=300), **options).fit())


def test_a_steep_model_of_leaving_that_is_right_passes():
    data = trial(n=8000, slopes=(2, 2))
    model = model_of(data, terms="marginal", dropout="~ previous + arm")
    assert ON_DROPOUT not in notes(model.fit())


def warns_at_a_borderline_hausman_test(model):
    fit = model.fit()
    checks = Checks(hausman=(stats.chi2.isf(0.002, 3), 3))
    fit._record = replace(fit._record, checks=checks)
    return "Hausman" in notes(fit)


def test_weights_by_visit_need_a_clearer_hausman_test():
    assert warns_at_a_borderline_hausman_test(model_of(trial()))
    weighted = model_of(trial(), dropout="~ previous")
    assert not warns_at_a_borderline_hausman_test(weighted)


@pytest.mark.parametrize("is_by_row", [False, True])
def test_so_do_weights_that_vary_among_a_groups_rows(is_by_row):
    rng = np.random.default_rng(0)
    group = np.arange(400) // 4
    weights = rng.uniform(1, 2, 400)
    model = CompositeLikelihoodModel.from_formula(
        "y ~ 1",
        pd.DataFrame({"y": rng.normal(size=400), "group": group}),
        groups="group",
        coords=np.arange(400) % 4,
        size_weights=False,
        terms="pairwise",
        sample_weights=weights if is_by_row else weights[group],
    )
    assert warns_at_a_borderline_hausman_test(model) != is_by_row


def test_weights_of_the_users_own_are_trusted():
    data = trial(n=500).assign(w=lambda d: 1 + d.month)
    for options in {}, {"size_weights": False, **IN_ROWS}:
        assert ON_DROPOUT not in notes(
            model_of(data, sample_weights="w", **options).fit()
        )


def test_real_dropout(dataset):
    def summary(name, formula, **options):
        return notes(model_of(dataset(*name), formula=formula, **options).fit())

    milk = summary(("nlme", "Milk"), "protein ~ Diet + Time", groups="Cow", time="Time")
    assert ON_DROPOUT in milk and "Hausman" in milk
    options = {"time": None, "coords": "day"}
    assert ON_DROPOUT in summary(
        ("survival", "pbcseq"), "np.log(bili) ~ day", **options
    )


def test_the_units_mean_mends_effects_that_differ_within_and_between(dataset):
    states = dataset("AER", "Fatalities")
    states["rate"] = 1e4 * states.fatal / states["pop"]
    means = states.groupby("state")[["beertax", "unemp"]].transform("mean")
    states = states.join(means.add_prefix("mean_"))
    options = {"groups": "state", "time": "year"}
    model = model_of(states, formula="rate ~ beertax + unemp", **options)
    text = notes(model.fit())
    for cause in "within and between", "reacts to", "group size", "copula":
        assert cause in text
    assert "Hausman test" in notes(model.select(rng=0))
    # The noise of rho, if it were counted, would hide this gap.
    richer = "rate ~ beertax + unemp + np.log(income)"
    assert "Hausman" in notes(model_of(states, formula=richer, **options).fit())
    formula = "rate ~ beertax + unemp + mean_beertax + mean_unemp"
    assert "Hausman" not in notes(model_of(states, formula=formula, **options).fit())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_the_hausman_test_against_refits_without_each_unit(kind):
    data = trial(kind, n=80, slopes=(0, 0))
    whole = model_of(data, kind).fit()
    held = whole.params[["scale", "rho"]] if kind == "gaussian" else {}
    constraints = [f"{name} = {value}" for name, value in held.items()] or None

    def gap(rows):
        pairs = model_of(rows, kind, constraints=constraints).fit()
        return (pairs.params - model_of(rows, kind, terms="marginal").fit().params)[
            names
        ]

    names = ["Intercept", "x", "arm"]
    gaps = np.array([gap(data[data.id != i]) for i in range(80)])
    t_squared = gap(data) @ np.linalg.solve(np.cov(gaps.T) * 79**2 / 80, gap(data))
    test = whole.hausman_test()
    assert test.df == 3
    assert test.statistic == pytest.approx(77.5 * np.log1p(t_squared / 79), rel=0.05)


def test_under_weights_for_dropout_the_test_takes_them_as_known():
    data = trial()
    model = model_of(data, dropout="~ previous")
    weights = model._problem.panel.sample_weights.T.ravel()
    known = model_of(data, sample_weights=weights).fit().hausman_test()
    assert model.fit().hausman_test().statistic == pytest.approx(known.statistic)


def test_the_margins_keep_the_constraints_on_their_own_parameters():
    data = trial(slopes=(0, 0))
    tied = model_of(data, constraints="arm = 0, rho = 0.5").fit().hausman_test()
    dropped = model_of(data, formula="y ~ x", constraints="rho = 0.5").fit()
    assert tuple(tied) == pytest.approx(tuple(dropped.hausman_test()))


def test_margins_alone_differ_from_themselves_only_under_unequal_weights():
    model = model_of(trial(n=1000), terms="marginal")
    assert model.fit().hausman_test().pvalue == 1
    assert model.fit([1, 0, 0, 0]).hausman_test().pvalue < 0.01


@pytest.mark.parametrize(
    ("family", "terms", "formula", "message"),
    [
        (families.Ising(), "conditional", "y ~ x", "no marginal terms"),
        (families.Ordinal(), "pairwise", "y ~ 1", "no coefficients"),
    ],
)
def test_where_there_is_nothing_to_compare(family, terms, formula, message):
    data = trial("bernoulli", slopes=(0, 0))
    fit = model_of(data, formula=formula, family=family, terms=terms).fit()
    assert "Warning" not in notes(fit)
    with pytest.raises(ValueError, match=message):
        fit.hausman_test()


def test_too_few_units_for_the_test():
    fit = model_of(
        trial(slopes=(0, 0)).assign(site=lambda d: d.id % 5), clusters="site"
    ).fit()
    assert "Hausman" not in notes(fit)
    with pytest.raises(ValueError, match="3 coefficients on 5 independent"):
        fit.hausman_test()


@pytest.mark.parametrize("terms", ["marginal", "pairwise"])
def test_informative_group_size_and_its_remedies(terms):
    data = draw(sizes=np.resize([1, 2, 3, 4, 6, 9], 300))
    data["size"] = data.groupby("g").y.transform("size")

    def text(rows, formula="y ~ x", **options):
        options |= {"groups": "g", "time": None, "terms": terms}
        return notes(model_of(rows, formula=formula, **options).fit())

    assert "Warning" not in text(data)
    related = data.assign(y=data.y + 0.4 * np.log(data["size"]))
    assert "Larger groups have other responses" in text(related)
    assert "Larger groups" not in text(related, "y ~ x + np.log(size)")
    assert "Larger groups" not in text(related, sample_weights=1 / data["size"])


def test_fitting_runs_no_check_and_a_saved_summary_keeps_them():
    model = model_of(trial(n=500))
    fit = model.fit()
    assert fit._record.checks is None
    expected = model.fit()
    fit.remove_data()
    loaded = pickle.loads(pickle.dumps(fit))
    assert ON_DROPOUT in notes(loaded) and notes(loaded) == notes(expected)
    assert loaded.hausman_test() == expected.hausman_test()


def occasions(outcome, group=None):
    n = len(outcome)
    group = np.arange(n) if group is None else group
    return Occasions(
        outcome, np.ones((n, 1)), np.zeros(n, int), group, np.ones(n), True
    )


def test_association_is_the_score_test_of_a_logistic_regression():
    rng = np.random.default_rng(0)
    r = rng.standard_normal(4000)
    left = 1.0 * (rng.random(4000) < 0.3 + 0.02 * r)
    null = sm.GLM(left, np.ones(4000), sm.families.Binomial()).fit()
    found = stats.chi2.isf(association_pvalue(occasions(left), r[:, None]) / 2, 1)
    assert found == pytest.approx(null.score_test(exog_extra=r[:, None])[0], rel=0.05)


def test_an_outcome_that_the_covariates_fix_is_not_tested_on_rounding_error():
    x = np.random.default_rng(0).standard_normal((500, 1))
    fixed = replace(occasions(0.3 * x[:, 0] + 0.7), covariates=x)
    assert association_pvalue(fixed, fixed.outcome[:, None]) == 1


def test_a_rare_response_that_meets_no_rare_event_is_no_evidence():
    left = 1.0 * (np.arange(2000) < 30)
    response = 1.0 * (np.arange(2000) >= 1940)
    assert association_pvalue(occasions(left), response[:, None]) > 0.2


def test_repeats_within_a_group_are_no_further_evidence():
    rng = np.random.default_rng(0)
    left, r = rng.standard_normal((2, 60))
    group = np.repeat(np.arange(60), 50)
    repeated = association_pvalue(occasions(left[group], group), r[group, None])
    assert repeated > 0.5 * association_pvalue(occasions(left), r[:, None])


@pytest.mark.slow
def test_sound_fits_seldom_warn():
    fits = (model_of(trial(seed=seed, slopes=(0, 0))).fit() for seed in range(150))
    checks = pd.DataFrame(
        (fit.hausman_test().pvalue, fit._record.checks.dropout, "Warning" in notes(fit))
        for fit in fits
    )
    assert (checks[[0, 1]] < 0.05).mean().max() < 0.1
    assert checks[2].sum() <= 4
