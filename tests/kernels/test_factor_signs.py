"""Constraints that tell a factor from its mirror image, and factors that are one."""

import numpy as np
import pandas as pd
import pytest
from factors import (
    TWO,
    exactly,
    implied,
    items_of,
    latent,
    likert,
    normal_model,
    ordinal_model,
    statements_for,
)
from numpy.testing import assert_allclose
from scipy import stats

from statsmodels_cl.exceptions import BoundaryWarning

ONE = "G =~ " + " + ".join(items_of(TWO))


@pytest.mark.parametrize("first", [1, -1])
@pytest.mark.parametrize(
    "constraints",
    [
        "loading[A,a3] = -0.6",
        "loading[A,a2] = 0.7, loading[C,c4] = -0.5",
        "loading[A,a3] = -loading[B,b3], loading[B,b4] = loading[C,c4]",
        "rho[A,B] = -0.4, rho[A,C] = -0.4, loading[C,c2] = 0.7",
    ],
)
def test_constraints_that_some_signs_meet_cost_no_likelihood(constraints, first):
    matrix = implied(n_factors=3)
    data = exactly(matrix)
    data[["a1", "c1"]] *= first
    free = normal_model(data, statements_for(matrix.columns)).fit()
    for items in matrix.columns, matrix.columns[[3, 2, 1, 0, 5, 4, 7, 6, 10, 11, 8, 9]]:
        fit = normal_model(data, statements_for(items), constraints=constraints).fit()
        assert fit.llf == pytest.approx(free.llf, abs=1e-5)


def test_the_signs_of_more_factors_than_are_tried_together():
    loadings = np.kron(np.eye(10), [[0.8], [0.7], [0.6]])
    names = [f"{f}{j}" for f in "abcdefghij" for j in (1, 2, 3)]
    matrix = loadings @ (0.3 + 0.7 * np.eye(10)) @ loadings.T
    np.fill_diagonal(matrix, 1)
    data = exactly(pd.DataFrame(matrix, names, names), 60)
    signs = np.array([-1, 1, -1, -1, 1, -1, 1, 1, -1, -1])
    fixed = [
        f"loading[{f.upper()},{f}3] = {0.6 * s}" for f, s in zip("abcdefghij", signs)
    ]
    model = normal_model(data, statements_for(names), constraints=fixed)
    fit = model.fit()
    assert_allclose(fit.loadings(), loadings * signs, atol=1e-5)
    assert_allclose(model.start_params, fit.params, atol=0.05)


def test_tied_loadings_start_from_their_mean_in_any_order():
    data = exactly(implied())
    for tie, statements in (
        ("loading[A,a2] = loading[A,a3]", "A =~ a1 + a2 + a3 + a4"),
        ("loading[A,a3] = loading[A,a2]", "A =~ a1 + a4 + a3 + a2"),
    ):
        model = normal_model(data, statements, constraints=tie)
        start = pd.Series(model.start_params, model.param_names)
        assert start["loading[A,a2]"] == pytest.approx((-0.7 + 0.6) / 2, abs=0.01)


def test_false_constraints_end_at_the_highest_of_the_maxima():
    # Here the signs that suit the sample's correlations best are not the most likely.
    matrix = implied((0.3, 0.95, 0.95, 0.9, 0.7), 1)
    data = exactly(matrix)
    fixed = "loading[A,a1] = 0.9, loading[A,a2] = -0.3"
    model = normal_model(data, statements_for(matrix.columns), constraints=fixed)
    start = pd.Series(model.start_params, model.param_names)
    maxima = []
    for sign in 1, -1:
        start[["loading[A,a3]", "loading[A,a4]", "loading[A,a5]"]] = sign * 0.8
        maxima.append(model.fit(start_params=start).llf)
    assert np.ptp(maxima) > 10
    assert model.fit().llf == pytest.approx(max(maxima), abs=1e-4)


def test_every_loading_may_be_fixed():
    fixed = [f"loading[A,a{j}] = {v}" for j, v in zip("123", (-0.8, 0.7, -0.6))]
    fit = normal_model(exactly(implied()), "A =~ a1 + a2 + a3", constraints=fixed).fit()
    assert_allclose(fit.params.filter(like="scale"), 1, atol=1e-6)


def test_a_pair_is_named_either_way():
    model = ordinal_model(likert(), TWO + "; a1 ~~ b1")
    fit = model.fit()
    for name, spelled in [
        ("rho[A,B]", "rho[B,A]"),
        ("rho[A,B]", "rho[A, B]"),
        ("residual[a1,b1]", "residual[b1, a1]"),
        ("loading[A,a2]", "loading[A, a2]"),
    ]:
        assert fit.t_test(f"{spelled} = 0").effect[0] == fit.params[name]
        assert fit.cov_params(column=spelled) == pytest.approx(fit.bse[name] ** 2)
    assert model.fit_constrained("rho[B,A] = 0.3").params["rho[A,B]"] == 0.3
    assert model.select(target="rho[B,A]", sweeps=4, rng=0).target == ["rho[A,B]"]
    with pytest.raises(ValueError, match=r"did you mean 'loading\[B,b2\]'"):
        fit.t_test("loading[B,B2] = 0")


@pytest.mark.parametrize("between", [0.9, -0.9])
def test_one_factor_against_two(between):
    data = latent(0, 400, implied(between=between))
    two, one = (normal_model(data, text).fit() for text in (TWO, ONE))
    for test in two.compare_lr_test, two.compare_score_test:
        with pytest.warns(BoundaryWarning, match=r"rho\[A,B\].*conservative"):
            found = test(one)
        # All three tests of one constraint agree in large samples.
        wald = ((1 - abs(two.params["rho[A,B]"])) / two.bse["rho[A,B]"]) ** 2
        assert found.df == 1 and found.statistic == pytest.approx(wald, rel=0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels_cl.exceptions.BoundaryWarning")
def test_under_one_factor_half_of_the_statistics_are_zero():
    found = []
    for seed in range(100):
        data = latent(seed, 200, implied(between=1))
        two, one = (normal_model(data, text).fit() for text in (TWO, ONE))
        found.append(two.compare_lr_test(one).statistic)
    positive = np.array(found)[np.array(found) > 0]
    assert 30 < len(positive) < 70
    assert stats.kstest(positive, "chi2", (1,)).pvalue > 0.001


def test_the_direction_of_a_factor_does_not_change_the_test():
    matrix = implied(n_factors=3, between=0.85)
    data = latent(0, 300, matrix)
    items = list(matrix)
    one = normal_model(data, "G =~ " + " + ".join(items)).fit()
    found = []
    for order in items, [*items[:4], "b2", "b1", *items[6:]]:
        three = normal_model(data, statements_for(order), responses=items).fit()
        with pytest.warns(BoundaryWarning, match="conservative"):
            found.append(tuple(three.compare_lr_test(one, "chandler-bate")))
    assert found[0] == pytest.approx(found[1], 1e-5) and found[0][2] == 3


def test_two_factors_against_three():
    matrix = implied(n_factors=3)
    data = likert(0, 300, matrix)
    three = ordinal_model(data, statements_for(matrix.columns)).fit()
    merged = "A =~ a1 + a2 + a3 + a4; M =~ b1 + b2 + b3 + b4 + c1 + c2 + c3 + c4"
    with pytest.warns(BoundaryWarning, match=r"rho\[B,C\]"):
        assert three.compare_lr_test(ordinal_model(data, merged).fit()).pvalue < 1e-6
    crossed = "A =~ a1 + a2 + b1 + b2; M =~ a3 + a4 + b3 + b4 + c1 + c2 + c3 + c4"
    other = ordinal_model(data, crossed, responses=list(data)).fit()
    with pytest.raises(ValueError, match="not nested"):
        three.compare_lr_test(other)


def test_factors_keep_their_convention_after_a_selection():
    model = normal_model(latent(0, 300))
    fit = model.fit()
    mirrored = fit.params * np.where(
        fit.params.index.str.contains("[A,", regex=False), -1, 1
    )
    model = normal_model(latent(0, 300), start_params=mirrored)
    chosen = model.select(penalty=0.05, sweeps=10, rng=0)
    assert len(chosen.selected) < 28
    assert_allclose(chosen.loadings(), fit.loadings(), atol=0.15)
