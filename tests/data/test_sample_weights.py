"""Sampling weights, and weights for dropout."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import CASES, KINDS, NAMES, assert_same_fit, check_derivatives, to_long
from copulas import alike_model, draw
from numpy.testing import assert_allclose
from scipy import special, stats

from statsmodels_cl import families

LONG = {"formula": "y ~ x", "groups": "id", "time": "visit"}


def weighted_data(name, **options):
    data = CASES[name].data(**options).dropna(subset=NAMES)
    return data.assign(w=1.0 + np.arange(len(data)) % 3)


@pytest.mark.parametrize("name", KINDS)
def test_a_weight_of_two_is_two_copies_in_one_cluster(name):
    data = weighted_data(name, n=200)
    data["x"] = (data.x > 0) * 1.0  # so that ordinal pairs use their tables
    model = CASES[name].model(data, sample_weights="w")
    repeated = data.loc[data.index.repeat(data.w.astype(int))].reset_index()
    clustered = CASES[name].model(repeated, groups="index")
    for options in {}, {"sensitivity": "opg"}, {"cov_type": "jackknife"}:
        ours, theirs = model.fit(**options), clustered.fit(**options)
        assert_allclose(ours.params, theirs.params, 1e-5, 1e-7)
        assert_allclose(ours.bse, theirs.bse, 1e-4)
    assert ours.llf * data.w.mean() == pytest.approx(theirs.llf) and ours.nobs == len(
        data
    )


@pytest.mark.parametrize("factor", [1e-200, 7.0, 1e200])
def test_a_common_factor_changes_nothing(factor):
    case = CASES["probit-ar1-pairwise"]
    data = weighted_data("probit-ar1-pairwise")
    plain = case.model(data, sample_weights="w").select(weighting="real", rng=0)
    scaled = case.model(data, sample_weights=factor * data.w).select(
        weighting="real", rng=0
    )
    assert_same_fit(plain, scaled, 1e-4)
    assert_same_fit(
        case.model(data, sample_weights=factor).fit(), case.model(data).fit()
    )


def test_clusters_effects_and_files_use_the_weights():
    case = CASES["binomial"]
    data = weighted_data("binomial").assign(school=lambda d: d.index // 5)
    fit = case.model(data, sample_weights="w", groups="school").fit()
    copies = case.model(data, freq_weights="w", groups="school").fit()
    assert_allclose(fit.bse, copies.bse)
    assert_allclose(fit.get_margeff().margeff, copies.get_margeff().margeff)
    assert_same_fit(pickle.loads(pickle.dumps(fit)).model.fit(), fit)
    assert "taken as known" in str(fit.summary())
    with pytest.raises(ValueError, match="different data"):
        fit.compare_lr_test(
            case.model(data, "a + b + c + d ~ 1", groups="school").fit()
        )


def test_long_data_equal_wide_data_and_zero_leaves_a_row_out():
    case = CASES["probit-ar1-pairwise"]
    data = case.data(missing=0.2).assign(w=lambda d: d.index % 3)
    wide = case.model(data, sample_weights="w").fit()
    assert_same_fit(case.model(to_long(data), sample_weights="w", **LONG).fit(), wide)
    assert_same_fit(case.model(data[data.w > 0], sample_weights="w").fit(), wide)


@pytest.mark.parametrize("coarse", [False, True])
def test_a_pair_takes_the_weight_of_its_later_visit(coarse):
    case = CASES["probit-ar1-pairwise"]
    wide = case.data(n=200)
    wide["x"] = (wide.x > 0) * 1.0 if coarse else wide.x
    long = to_long(wide).assign(w=np.random.default_rng(0).uniform(1, 3, 800))
    terms = ["b", ("d", "a"), ("b", "c"), "a|c"]
    model = case.model(long, terms=terms, sample_weights="w", **LONG)
    plain = case.model(wide, terms=terms)
    params = plain.start_params
    for alone, latest in zip(np.eye(4), "bdcc"):
        weights = long.w[long.visit == latest].to_numpy() / long.w.mean()
        assert model.loglike(params, alone) == pytest.approx(
            weights @ plain.loglikeobs(params, alone)
        )
    check_derivatives(model)


@pytest.mark.parametrize("kind", ["gaussian", "probit", "poisson"])
def test_weights_remove_the_bias_of_dropout(kind):
    wide = draw([kind] * 4, n=4000)
    complete = alike_model(kind, wide).fit()
    standardized = (wide[NAMES] - wide[NAMES].mean()) / wide[NAMES].std()
    stays = special.expit(1.5 - 0.8 * standardized.clip(-2, 2).shift(axis=1)).fillna(1)
    present = (np.random.default_rng(1).random(stays.shape) < stays).cummin(axis=1)
    long = to_long(wide[NAMES].where(present).assign(x=wide.x))
    long["w"] = 1 / to_long(stays.cumprod(axis=1).where(present)).y
    errors = {}
    for weights in None, "w":
        fit = alike_model(kind, long, sample_weights=weights, **LONG).fit()
        errors[weights] = ((fit.params - complete.params) / fit.bse).abs().max()
    assert errors["w"] < 3 < 4 < errors[None]


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda w: w.mask(w.index == 3, -1), "negative in the row 3"),
        (lambda w: w.mask(w.index == 3), "missing in the row 3"),
        (lambda w: w.mask(w.index == 3, np.inf), "infinite"),
        (lambda w: 0 * w, "zero in each"),
        (lambda w: w.to_numpy()[:5], "has shape"),
        (lambda w: pd.concat([w, w], axis=1).to_numpy(), "2 columns"),
    ],
)
def test_bad_weights(weights, message):
    data = weighted_data("gaussian")
    with pytest.raises(ValueError, match=f"sample_weights.*{message}"):
        CASES["gaussian"].model(data, sample_weights=weights(data.w))


def test_weights_that_vary_need_a_latest_visit():
    case = CASES["gaussian-exchangeable-pairwise"]
    long = to_long(case.data()).assign(w=lambda d: 1 + d.visit.cat.codes)
    with pytest.raises(ValueError, match=r"'a\|rest' has no one weight"):
        case.model(long, terms="conditional", sample_weights="w", **LONG)
    with pytest.raises(ValueError, match=r"order of .* is not known"):
        unordered = long.assign(visit=long.visit.astype(str))
        case.model(unordered, family=families.Gaussian(), sample_weights="w", **LONG)


def test_under_dropout_weights_a_lone_response_counts_in_no_pair():
    case = CASES["probit-ar1-pairwise"]
    wide = case.data()
    wide.loc[:49, ["b", "c", "d"]] = np.nan
    long = to_long(wide).dropna().assign(w=lambda d: 1.0 + d.visit.cat.codes)
    fit = case.model(long, sample_weights="w", **LONG).fit()
    stayed = case.model(long[long.id >= 50], sample_weights="w", **LONG).fit()
    assert_same_fit(fit, stayed)
    assert fit.nobs == 100


def test_weights_have_a_mean_of_one_over_the_units_that_rows_stand_for():
    case = CASES["gaussian"]
    data = weighted_data("gaussian").assign(f=lambda d: np.where(d.w > 2, 5, 1))
    fit = case.model(data, sample_weights="w", freq_weights="f").fit()
    mean = fit.params["Intercept"] + fit.params["x"] * data[["x"]].to_numpy()
    values = stats.norm.logpdf(data[NAMES], mean, np.sqrt(fit.params["scale"]))
    average = np.average(values.sum(axis=1), weights=data.w * data.f)
    assert fit.llf == pytest.approx(data.f.sum() * average)
