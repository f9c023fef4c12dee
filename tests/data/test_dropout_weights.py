"""``dropout=``, against weights built by hand and the sandwich of both models together."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime
from trials import VISITS, as_wide, model_of, notes, trial

from statsmodels_cl import CompositeLikelihoodModel, Term, families
from statsmodels_cl._selection.selecting import candidates_behind
from statsmodels_cl.exceptions import DataWarning, EstimationError

FORMULA = "~ previous * arm + x"


def leaving_by_hand(data, formula=FORMULA):
    rows = data.assign(previous=data.y, left=1 * data.groupby("id").y.shift(-1).isna())
    rows = rows[data.y.notna() & (data.month < VISITS[-1])]
    return smf.logit(f"left {formula}", rows).fit(disp=False)


def weights_by_hand(data, leaving, params):
    stays = pd.Series(
        special.expit(-leaving.model.exog @ params), leaving.resid_dev.index
    )
    before = stays.reindex(data.index).groupby(data.id).shift(fill_value=1)
    return 1 / before.groupby(data.id).cumprod()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("gaussian", {}),
        ("gaussian", {"terms": "sequential", "neighbors": 1}),
        ("gaussian", {"terms": "pairwise-conditional", "constraints": "x = arm"}),
        ("bernoulli", {"terms": "marginal", "family": sm.families.Binomial()}),
        ("bernoulli", {"formula": "y ~ arm"}),
        ("poisson", {}),
        ("logit", {}),
    ],
)
def test_the_covariance_is_the_sandwich_of_both_models(kind, options):
    data = trial(kind, n=400 if "formula" in options else 120)
    fit = model_of(data, kind, dropout=FORMULA, **options).fit()
    leaving = leaving_by_hand(data)
    assert_allclose(fit.dropout_results.params, leaving.params, atol=1e-7)
    assert_allclose(fit.dropout_results.bse, leaving.bse, rtol=1e-5)
    assert list(fit.dropout_results.params.index) == list(leaving.params.index)

    def by_hand(params):
        weights = weights_by_hand(data, leaving, params)
        return model_of(data, kind, sample_weights=weights, **options)

    known = by_hand(leaving.params).fit()
    assert_allclose(fit.params, known.params, atol=1e-7)
    moves = approx_fprime(
        leaving.params.to_numpy(),
        lambda p: by_hand(p).fit().params,
        1e-4,
        centered=True,
    )
    scores = pd.DataFrame(leaving.model.score_obs(leaving.params))
    of_leaving = scores.groupby(data.id[leaving.resid_dev.index].to_numpy()).sum()
    influence = of_leaving.to_numpy() @ leaving.cov_params().to_numpy() @ moves.T
    in_some_term = known._problem.dataset.layout.units
    influence[in_some_term] += known._results.model.score_obs(None)
    assert_allclose(fit.cov_params(), influence.T @ influence, rtol=1e-4, atol=1e-8)


def test_score_obs_stays_the_gradient_of_loglikeobs():
    model = model_of(trial(), dropout=FORMULA)
    params = model.start_params
    expected = approx_fprime(params, model.loglikeobs, 1e-6, centered=True)
    assert_allclose(model.score_obs(params), expected, atol=1e-5)


def test_the_weights_remove_the_bias():
    data = trial("poisson", n=3000)
    plain = model_of(data, "poisson").fit()
    assert plain.params["arm"] < -4 * plain.bse["arm"]
    fit = model_of(data, "poisson", dropout="~ previous * arm").fit()
    assert abs(fit.params["arm"]) < 3 * fit.bse["arm"]


@pytest.mark.slow
def test_resampling_fits_the_weights_again():
    data = trial(n=60)
    options = {"dropout": "~ previous", "terms": "pairwise"}
    model = model_of(data, **options)
    exact = model.fit(cov_type="jackknife", cov_kwds={"exact": True})
    refits = [model_of(data[data.id != i], **options).fit().params for i in range(60)]
    assert_allclose(exact.bse, np.std(refits, axis=0) * np.sqrt(59), rtol=1e-5)
    assert_allclose(model.fit(cov_type="jackknife").bse[:3], exact.bse[:3], rtol=0.05)


def test_the_one_step_jackknife_counts_the_model_of_leaving():
    data = trial(n=300)
    options = {"formula": "y ~ C(month)", "terms": "marginal"}
    model = model_of(data, dropout="~ previous * C(month)", **options)
    leaving = leaving_by_hand(data, "~ previous * C(month)")
    weights = weights_by_hand(data, leaving, leaving.params)
    known = model_of(data, sample_weights=weights, **options).fit(cov_type="jackknife")
    one_step = model.fit(cov_type="jackknife")
    assert_allclose(one_step.bse, model.fit().bse, rtol=0.03)
    assert one_step.bse.iloc[3] < 0.93 * known.bse.iloc[3]


def test_comparisons_of_terms_use_the_same_effects_as_the_jackknife():
    fit = model_of(trial(), dropout=FORMULA).fit(cov_type="jackknife")
    inference = fit._record.inference(fit._problem.likelihood)
    effects = inference.effects_on(np.arange(3))
    assert_allclose(effects.std(axis=1) * np.sqrt(119), fit.bse[:3], rtol=1e-6)


def test_absent_rows_missing_rows_wide_data_and_arrays_agree():
    data = trial()
    options = {"formula": "y ~ arm", "dropout": "~ center(previous) * arm + C(month)"}
    expected = model_of(data, **options).fit()
    unseen = pd.DataFrame({"id": 999, "month": VISITS, "arm": 1})
    shuffled = data.dropna().sample(frac=1, random_state=0)
    wide = as_wide(data)
    others = {"terms": "marginal+pairwise", "dropout": "~ previous * arm + C(time)"}
    for model in (
        model_of(shuffled, **options),
        model_of(pd.concat([data, unseen]), **options),
        model_of(data.assign(arm=data.arm.where(data.y.notna())), **options),
        CompositeLikelihoodModel.from_formula(
            "y4 + y0 + y3 + y1 ~ arm", wide, time=[4, 0, 3, 1], **others
        ),
        CompositeLikelihoodModel(
            wide.filter(like="y"), sm.add_constant(wide.arm), **others
        ),
        CompositeLikelihoodModel(
            data.y,
            sm.add_constant(data.arm),
            groups=data.id,
            time=data.month.to_numpy(),
            **others,
        ),
    ):
        fit = model.fit()
        assert_allclose(fit.params, expected.params, atol=1e-7)
        assert_allclose(fit.bse, expected.bse, rtol=1e-5)


def test_covariates_by_response_are_those_of_the_last_visit_seen():
    data = trial()
    exog = data[["x"]].assign(one=1.0).to_numpy().reshape(-1, 4, 2)
    y = data.y.to_numpy().reshape(-1, 4)
    fit = CompositeLikelihoodModel(y, exog, dropout="~ previous + x1").fit()
    expected = leaving_by_hand(data, "~ previous + x").params
    assert_allclose(fit.dropout_results.params, expected, atol=1e-7)


def test_units_of_measurement_do_not_matter():
    data = trial()
    fit = model_of(data, dropout=FORMULA).fit()
    scaled = data.assign(y=data.y * 1e9 + 1e11, x=data.x * 1e-9)
    other = model_of(scaled, dropout=FORMULA).fit()
    assert other.tvalues["x"] == pytest.approx(fit.tvalues["x"])
    slopes = [each.dropout_results.tvalues[["previous", "x"]] for each in (fit, other)]
    assert_allclose(*slopes, rtol=1e-5)


def test_a_resample_may_lack_a_covariate_of_leaving():
    data = trial(n=40)
    stayer = data.id[data.y.notna() & (data.month == 4)].iloc[0]
    model = model_of(
        data.assign(rare=1 * (data.id == stayer)), dropout="~ previous + rare"
    )
    assert np.isfinite(model.fit(None, "jackknife", cov_kwds={"exact": True}).bse).all()


def test_copies_count_as_units():
    data = trial().assign(count=lambda d: 1 + d.id % 3)
    copies = [
        data[data["count"] > k].assign(id=lambda d, k=k: d.id + 1000 * k)
        for k in range(3)
    ]
    expected = model_of(pd.concat(copies, ignore_index=True), dropout=FORMULA)
    model = model_of(data, dropout=FORMULA, freq_weights="count")
    for cov_type in "sandwich", "jackknife":
        assert_allclose(model.fit(None, cov_type).bse, expected.fit(None, cov_type).bse)
    assert model.fit().hausman_test().statistic == pytest.approx(
        expected.fit().hausman_test().statistic
    )


def test_clusters_hold_for_the_model_of_leaving_too():
    data = trial().assign(site=lambda d: d.id // 4)
    fit = model_of(data, dropout=FORMULA, clusters="site").fit()
    plain = leaving_by_hand(data)
    sites = data.site[plain.resid_dev.index]
    expected = plain.model.fit(
        disp=False, cov_type="cluster", cov_kwds={"groups": sites}
    )
    assert_allclose(fit.dropout_results.bse, expected.bse, rtol=1e-5)


def test_an_ordinal_previous_response_has_its_labels():
    data = trial("probit").assign(y=lambda d: d.y.map({0: 0.5, 1: 1, 2: 1.25}))
    fit = model_of(data, "probit", dropout=FORMULA).fit()
    assert_allclose(fit.dropout_results.params, leaving_by_hand(data).params, atol=1e-7)


@pytest.mark.parametrize("constraints", [None, "arm = 0"])
def test_a_conditional_term_has_the_weight_of_the_latest_visit_that_it_needs(
    constraints,
):
    data = trial("bernoulli", n=200)
    leaving = leaving_by_hand(data)
    weights = weights_by_hand(data, leaving, leaving.params).where(data.y.notna())
    weights = (weights / weights.mean()).fillna(0).to_numpy().reshape(-1, 4)
    adjacency = pd.DataFrame(np.eye(4, k=1) + np.eye(4, k=-1), VISITS, VISITS)
    chain = families.Ising(neighbors=adjacency)
    for family, latest in (chain, [1, 2, 3, 3]), (families.Gaussian(), [3, 3, 3, 3]):
        options = {"family": family, "terms": "conditional", "constraints": constraints}
        fit = model_of(data, dropout=FORMULA, **options).fit()
        plain = model_of(data, **options)
        used = plain._problem.dataset.layout.units
        expected = sum(
            plain.loglikeobs(fit.params, np.eye(4)[m]) @ weights[used, j]
            for m, j in enumerate(latest)
        )
        assert fit.llf == pytest.approx(expected)


def test_a_unit_that_returns_counts_as_having_left_at_its_first_gap():
    data = trial()
    stayers = data.id[(data.month == 4) & data.y.notna()].iloc[:3]
    returns = data.assign(y=data.y.mask(data.id.isin(stayers) & (data.month == 1)))
    ends = data.assign(y=data.y.mask(data.id.isin(stayers) & (data.month >= 1)))
    options = {"formula": "y ~ arm", "dropout": "~ previous"}
    expected = model_of(ends, **options).fit()
    for build in (
        lambda: model_of(returns, **options),
        lambda: model_of(returns.dropna(), **options),
        lambda: model_of(
            as_wide(returns),
            formula="y3 + y1 + y0 + y4 ~ arm",
            groups=None,
            time=[3, 1, 0, 4],
            dropout="~ previous",
        ),
    ):
        with pytest.warns(DataWarning, match=r"3 unit\(s\).*returned, with 6 of"):
            fit = build().fit()
        assert_allclose(fit.params, expected.params, atol=1e-8)
        assert "count as having left at their first gap" in notes(fit)
    assert returns.y.notna().sum() == data.y.notna().sum() - 3


def test_a_unit_that_enters_late_is_at_risk_from_then_on():
    data = trial()
    data = data.assign(y=data.y.mask((data.id < 10) & (data.month == 0)))
    fit = model_of(data, dropout=FORMULA).fit()
    assert_allclose(fit.dropout_results.params, leaving_by_hand(data).params, atol=1e-7)


def test_the_summary_gives_the_range_and_warns_of_extreme_weights():
    data = trial(n=600, slopes=(0.3, 0.3))
    leaving = leaving_by_hand(data)
    largest = weights_by_hand(data, leaving, leaving.params)[data.y.notna()].max()
    text = notes(model_of(data, dropout=FORMULA).fit())
    assert f"range from 1.00 to {largest:.2f}" in text
    assert f"{data.y[3::4].isna().sum()} of 600 units left" in text
    assert "Warning" not in text and "as known" not in text
    steep = trial(n=600, slopes=(3, 3))
    steep.loc[:3, "y"] = 4.0  # a patient who stays against all odds
    assert "Warning: some weights" in notes(model_of(steep, dropout=FORMULA).fit())


def test_a_visit_after_which_nobody_leaves_is_harmless():
    data = trial()
    data = data[data.id.isin(data.id[(data.month == 1) & data.y.notna()])]
    fit = model_of(data, dropout="~ previous + C(month)").fit()
    limit = "~ 0 + I(1 * (month == 0)) + I(1 * (month == 1)) + I(1 * (month == 3))"
    other = model_of(data, dropout=f"{limit} + I(previous * (month > 0))").fit()
    assert_allclose(fit.params, other.params, atol=1e-6)
    assert_allclose(fit.bse, other.bse, rtol=1e-5)
    assert "no unit leaves" in notes(fit)


def test_certain_leaving_is_refused():
    data = trial(slopes=(0, 0))
    is_gone = (
        (data.y > 2).groupby(data.id).cummax().groupby(data.id).shift(fill_value=False)
    )
    data = data.assign(y=data.y.mask(is_gone))
    with pytest.raises(EstimationError, match=r"separation.*certain to leave"):
        model_of(data, dropout="~ I(previous > 2)")


def test_a_resample_without_dropout_has_equal_weights():
    data = trial(n=30)
    data["y"] = data.y.fillna(data.x).mask((data.id == 0) & (data.month > 0))
    model = model_of(data, dropout="~ 1")
    fit = model.fit(cov_type="jackknife", cov_kwds={"exact": True})
    assert_allclose(fit.bse[:3], model.fit(cov_type="jackknife").bse[:3], rtol=0.1)


@pytest.mark.parametrize("criterion", ["data", "model"])
def test_selection_works_on_the_weighted_terms(criterion):
    data = trial(n=600, slopes=(0.3, 0.3))
    weights = [20] * 4 + [1] * 6  # far too much on the margins
    model = model_of(data, dropout=FORMULA, weights=weights)
    chosen = model.select(rng=0, criterion=criterion, target="x", weighting="real")
    fixed = model.fit(chosen.weights, "jackknife")
    assert_allclose(chosen.params, fixed.params, atol=1e-7)
    assert_allclose(chosen.bse[:3], fixed.bse[:3], rtol=0.1)
    assert chosen.bse["x"] < 0.95 * chosen.full.bse["x"]


def test_a_gain_that_is_predicted_from_simulated_units_is_not_trusted():
    for dropout in None, FORMULA:
        model = model_of(trial(n=300, slopes=(0, 0)), dropout=dropout)
        record = model.select(rng=0, criterion="model")._record
        assert candidates_behind(record).is_trusted(record.settings) == (not dropout)


def test_nested_weighted_fits_can_be_compared():
    data = trial()
    larger = model_of(data, dropout=FORMULA).fit()
    smaller = model_of(data, formula="y ~ x", dropout=FORMULA).fit()
    for test in larger.compare_lr_test(smaller), larger.compare_score_test(smaller):
        assert test.pvalue == pytest.approx(larger.pvalues["arm"], abs=0.05)


def test_a_saved_fit_keeps_the_model_of_leaving():
    fit = model_of(trial(), dropout=FORMULA).fit()
    loaded = pickle.loads(pickle.dumps(fit))
    assert_allclose(loaded.model.fit().bse, fit.bse)
    assert_allclose(loaded.dropout_results.params, fit.dropout_results.params)
    loaded.remove_data()
    assert str(pickle.loads(pickle.dumps(loaded)).summary()) == str(fit.summary())
    assert len(loaded.predict(trial().head(4))) == 4
    with pytest.raises(ValueError, match="remove_data"):
        _ = loaded.dropout_results
    assert model_of(trial()).fit().dropout_results is None


def test_a_column_named_previous_is_not_used_in_silence():
    data = trial()
    with pytest.warns(DataWarning, match="rename it"):
        fit = model_of(data.assign(previous=data.x), dropout=FORMULA).fit()
    assert_allclose(fit.params, model_of(data, dropout=FORMULA).fit().params)


def test_a_code_for_missing_in_the_model_of_leaving_is_noticed():
    data = trial().assign(age=lambda d: np.where(d.id % 20, 40 + d.id % 7, -99))
    with pytest.warns(DataWarning, match="'age' has the value -99"):
        model_of(data, dropout="~ age")
    with pytest.raises(ValueError, match="'age' is missing"):
        model_of(data, dropout="~ age", missing_values=[-99])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dropout": "left ~ previous"}, "right side alone"),
        ({"dropout": True}, "right side alone"),
        ({"dropout": "~ prevous"}, "prevous"),
        ({"dropout": "~ arm + I(2 * arm)"}, r"I\(2 \* arm\)' is collinear"),
        ({"dropout": "~ gappy"}, "'gappy' is missing or infinite in the row 0"),
        ({"sample_weights": 1.0}, "cannot go with sample_weights"),
        ({"size_weights": True}, "bring the bias back"),
        ({"time": None}, "scheduled visits"),
        ({"time": None, "coords": "month"}, "scheduled visits"),
        ({"time": "label"}, "order of the visits"),
        ({"time": "jittered"}, "monotone dropout, but"),
        ({"formula": "filled ~ x"}, "no dropout"),
        (
            {"formula": "y + x ~ 1", "groups": None, "time": None, "missing": "drop"},
            "removes the units that left",
        ),
    ],
)
def test_what_is_refused(options, message):
    data = trial()
    data["gappy"] = data.x.mask(data.index == 0)
    data["label"] = "m" + data.month.astype(str)
    data["jittered"] = data.month + data.arm / 2
    data["filled"] = data.y.fillna(0.5)
    with pytest.raises(ValueError, match=message):
        model_of(data, **{"dropout": FORMULA} | options)


def test_terms_of_the_users_own():
    class Squares(families.Family):
        kinds = ("marginal",)

        def param_names(self, responses, exog_names):
            return ["mean"]

        def start_params(self, endog, exog):
            return [0.0]

        def loglikeobs(self, params, term, endog, exog):
            return -((endog[:, term[0]] - params[0]) ** 2)

    y = as_wide(trial()).filter(like="y")
    own = CompositeLikelihoodModel(y, family=Squares(), dropout="~ previous").fit()
    built_in = CompositeLikelihoodModel(y, dropout="~ previous").fit()
    assert own.bse["mean"] == pytest.approx(built_in.bse["Intercept"], rel=1e-5)
    term = Term("first", lambda params, endog, exog: -((endog[:, 0] - params[0]) ** 2))
    with pytest.raises(ValueError, match="which visits"):
        CompositeLikelihoodModel(
            y, terms=[term], param_names=["m"], start_params=[0], dropout="~ previous"
        )
