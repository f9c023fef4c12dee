import numpy as np
import pytest
from cases import CASES, NAMES, assert_same_fit, location_model, to_long
from numpy.testing import assert_allclose

from statsmodels_cl import CompositeLikelihoodModel

hypothesis = pytest.importorskip("hypothesis")
given, st = hypothesis.given, hypothesis.strategies
quick = hypothesis.settings(
    max_examples=12, derandomize=True, deadline=None, database=None
)

seeds = st.integers(0, 10**6)
cases = st.sampled_from(
    [
        "gaussian",
        "logit",
        "poisson",
        "gaussian-exchangeable-pairwise",
        "probit-exchangeable-pairwise",
        "ising-common",
    ]
).map(CASES.get)


@quick
@given(cases, seeds, st.permutations(NAMES))
def test_order_of_rows_and_responses(case, seed, order):
    data = case.data(seed, missing=0.1)
    first = case.model(data).fit()
    second = case.model(
        data.sample(frac=1, random_state=seed), " + ".join(order) + " ~ x"
    ).fit()
    assert_allclose(second.params[first.params.index], first.params, atol=1e-8)
    assert_allclose(second.bse[first.params.index], first.bse, rtol=1e-6)


@quick
@given(seeds, st.floats(-8, 8), st.floats(-50, 50))
@pytest.mark.slow
def test_selection_ignores_units_and_the_order_of_rows(seed, power, shift):
    y = location_model(seed).endog
    other = 10**power * (np.random.default_rng(seed).permutation(y) + shift)
    first, second = (
        CompositeLikelihoodModel(values).select(rng=0) for values in (y, other)
    )
    assert first.selected == second.selected
    assert second.bse["Intercept"] == pytest.approx(10**power * first.bse["Intercept"])


@quick
@given(cases, seeds, st.floats(-6, 6))
def test_units_of_a_covariate(case, seed, power):
    data = case.data(seed)
    first, second = (
        case.model(data).fit(),
        case.model(data.assign(x=data.x * 10**power)).fit(),
    )
    assert_allclose(first.tvalues, second.tvalues, rtol=1e-6, atol=1e-7)


@quick
@given(cases, seeds, st.floats(-12, 12))
def test_a_common_factor_in_the_weights(case, seed, power):
    model = case.model(case.data(seed))
    weights = np.random.default_rng(seed).uniform(0.2, 2, len(model.term_names))
    first, second = model.fit(weights), model.fit(weights * 10**power)
    assert_allclose(first.summary_frame(), second.summary_frame(), rtol=1e-6, atol=1e-9)
    assert second.aic == pytest.approx(first.aic * 10**power)


@quick
@given(cases, seeds)
def test_wide_equals_long(case, seed):
    wide = case.data(seed, missing=0.15)
    long = to_long(wide).sample(frac=1, random_state=seed)
    assert_same_fit(
        case.model(wide).fit(),
        case.model(long, "y ~ x", groups="id", time="visit").fit(),
    )


@quick
@given(cases, seeds, st.sampled_from(["sandwich", "jackknife", "crossfit"]))
def test_freq_weights_equal_repeated_rows(case, seed, cov_type):
    data, counts = (
        case.data(seed, missing=0.1),
        np.random.default_rng(seed).integers(4, size=150),
    )
    models = (
        case.model(data, freq_weights=counts),
        case.model(data.loc[data.index.repeat(counts)]),
    )
    first, second = (
        m.select(rng=0) if cov_type == "crossfit" else m.fit(cov_type=cov_type)
        for m in models
    )
    assert_same_fit(first, second)
    assert (first.nobs, first.bic) == pytest.approx((second.nobs, second.bic))
    assert tuple(first.homogeneity_test()) == pytest.approx(
        tuple(second.homogeneity_test())
    )


@quick
@given(cases, seeds, st.integers(0, 3))
def test_a_zero_weight_equals_an_absent_term(case, seed, dropped):
    data = case.data(seed, missing=0.1)
    model = case.model(data)
    kept = [name for m, name in enumerate(model.term_names) if m != dropped]
    marginal = set(kept) <= set(NAMES)
    smaller = (
        case.model(data, " + ".join(kept) + " ~ x")
        if marginal
        else case.model(data, terms=kept)
    )
    absent, zero = smaller.fit(), model.fit([name in kept for name in model.term_names])
    assert_allclose(zero.params[absent.params.index], absent.params, atol=1e-8)
    assert_allclose(zero.bse[absent.params.index], absent.bse, rtol=1e-6)
    assert zero.aic == pytest.approx(absent.aic)
