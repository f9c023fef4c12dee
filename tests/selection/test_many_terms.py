"""Selection among more terms than are denoised as one block."""

import numpy as np
import pytest
from cases import exchangeable, normals
from numpy.testing import assert_allclose
from scipy import linalg

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl._selection.candidates import Candidates
from statsmodels_cl._selection.sampler.criteria.regularization import _common_factors
from statsmodels_cl._selection.sampler.criteria.sources import PooledSource
from statsmodels_cl._selection.sampler.criteria.standardized import Standardized
from statsmodels_cl._selection.selecting import candidates_behind

# The best subset has about one term of each block, and each of the others.
BLOCKS = linalg.block_diag(*[exchangeable(12, 0.9)] * 20, np.eye(60))


def efficiency(weights, covariance=BLOCKS):
    """Of a weighted mean of the responses, relative to the MLE."""
    variance = weights @ covariance @ weights / weights.sum() ** 2
    return 1 / np.linalg.inv(covariance).sum() / variance


def regression(n=200):
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(n), np.arange(n) % 2, rng.normal(50, 10, n)]
    return (x @ [1, 0.2, 0.01])[:, None] + normals(rng, n, BLOCKS), x


def source_of(chosen):
    return candidates_behind(chosen._record)._data_source


def test_terms_in_any_order_find_their_blocks():
    rng = np.random.default_rng(0)
    order = rng.permutation(300)
    covariance = BLOCKS[order][:, order]
    chosen = CompositeLikelihoodModel(normals(rng, 200, covariance)).select(rng=0)
    assert efficiency(chosen.weights, covariance) > 0.85


@pytest.mark.slow
def test_pooled_coefficients_are_chosen_for_as_well_as_separate_ones(monkeypatch):
    model = CompositeLikelihoodModel(*regression())
    pooled = model.select(rng=0)
    assert isinstance(source_of(pooled), PooledSource)
    monkeypatch.setattr(Candidates, "_has_alike_coefficients", False)
    separate = model.select(rng=0)
    assert efficiency(pooled.weights) > max(efficiency(separate.weights) - 0.01, 0.9)
    assert_allclose(pooled.bse, separate.bse, rtol=0.1)
    predicted = [own._record.selection for own in (pooled, separate)]
    assert predicted[0].value_of_all == pytest.approx(
        predicted[1].value_of_all, abs=0.3
    )
    gains = [own.predicted_gain(3) for own in predicted]
    assert gains[0] == pytest.approx(gains[1], rel=0.1)


@pytest.mark.slow
def test_a_penalty_is_charged_for_all_the_pooled_coefficients(monkeypatch):
    model = CompositeLikelihoodModel(*regression())
    pooled = model.select(penalty=20, rng=0)
    monkeypatch.setattr(Candidates, "_has_alike_coefficients", False)
    separate = model.select(penalty=20, rng=0)
    assert len(separate.selected) < 60
    assert len(pooled.selected) == pytest.approx(len(separate.selected), rel=0.2)


def test_pooling_does_not_depend_on_the_coding_or_the_order_of_the_units():
    y, x = regression()
    coding = np.array([[1, 0, -5], [0, -1, 0.3], [0, 0, 0.1]])
    first = CompositeLikelihoodModel(y, x).select(rng=0)
    second = CompositeLikelihoodModel(y[::-1], x[::-1] @ coding).select(rng=0)
    assert first.selected == second.selected
    scores = [source_of(own).pooled.score for own in (first, second)]
    assert_allclose(scores[0], scores[1][..., ::-1], atol=1e-10)
    assert_allclose(first.params.iloc[:3], coding @ second.params.iloc[:3])


def test_pooled_genotypes_with_gaps_gain_for_each_coefficient():
    y, x = regression(400)
    genotypes = np.digitize(y, [1.3, 2.4]).astype(float)
    genotypes[np.random.default_rng(1).random(y.shape) < 0.05] = np.nan
    model = CompositeLikelihoodModel(genotypes, x[:, 1:], family=families.Ordinal())
    chosen = model.select(rng=0)
    assert isinstance(source_of(chosen), PooledSource)
    assert efficiency(chosen.weights) > 0.9
    assert ((chosen.bse / chosen.full.bse).iloc[:2] < 0.8).all()
    assert (abs(chosen.params.iloc[:2] - [0.2, 0.01]) < 4 * chosen.bse.iloc[:2]).all()


@pytest.mark.parametrize("case", ["varying", "clusters", "few terms", "scale"])
def test_coefficients_are_pooled_only_if_a_unit_has_one_set_of_covariates(case):
    y, x = regression(100)
    target = ["x1", "scale"] if case == "scale" else None
    if case == "varying":
        x = np.dstack([np.ones(y.shape), np.random.default_rng(1).random(y.shape)])
    model = CompositeLikelihoodModel(
        y[:, :256] if case == "few terms" else y,
        x,
        groups=np.arange(100) // 2 if case == "clusters" else None,
    )
    chosen = model.select("cls1", target=target, sweeps=4, rng=0)
    assert not candidates_behind(chosen._record)._has_alike_coefficients


def test_standardized_scores_act_as_their_matrix():
    rng = np.random.default_rng(0)
    score = 5 + rng.standard_normal((30, 20)) * np.geomspace(0.01, 100, 30)[:, None]
    score[7] = 0.1
    order = rng.permutation(30)
    groups = rng.random(20) < 0.7
    part = score[order][:, groups]
    centred = part - part.mean(axis=1, keepdims=True)
    matrix = centred / np.where(order == 7, np.inf, part.std(axis=1))[:, None]
    z = Standardized(score, order, groups)
    assert_allclose(z.rows(slice(None)), matrix, atol=1e-9)
    right = rng.standard_normal((groups.sum(), 3))
    assert_allclose(z.times(right), matrix @ right, atol=1e-9)
    left = rng.standard_normal((30, 3))
    assert_allclose(z.transposed_times(left), matrix.T @ left, atol=1e-9)


@pytest.mark.parametrize("loading", [0, 0.3])
def test_a_crowd_of_small_blocks_is_no_common_factor_and_hides_none(loading):
    rng = np.random.default_rng(0)
    own = np.vstack([normals(rng, 500, exchangeable(20, 0.8)).T for _ in range(100)])
    common = rng.standard_normal(500)
    factors = _common_factors(Standardized.of(own + loading * common))
    if loading:
        assert len(factors.patterns) == 1
        assert abs(np.corrcoef(factors.patterns[0], common)[0, 1]) > 0.9
    else:
        assert factors is None


def test_an_outlying_unit_is_no_common_factor_among_a_crowd():
    rng = np.random.default_rng(0)
    own = np.vstack([normals(rng, 500, exchangeable(20, 0.8)).T for _ in range(300)])
    own[:, 0] *= 4.5
    assert _common_factors(Standardized.of(own)) is None
