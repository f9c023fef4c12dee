"""A selection must estimate what all terms do."""

import numpy as np
import pytest
from cases import CASES, location_model
from scipy import stats

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl.exceptions import SelectionWarning

DIET = "Time:C(Diet)[T.3]"


@pytest.fixture
def chicks(dataset):
    return CompositeLikelihoodModel.from_formula(
        "weight ~ Time + Time:C(Diet)",
        dataset("ChickWeight"),
        groups="Chick",
        time="Time",
    )


def shifted(t_value, n=200):
    """The independent responses, which selection prefers, lie apart from the block."""
    y = location_model(0, n, 40, 0.9).endog
    y = y - y.mean(axis=0)
    gap = y[:, 32:].mean(axis=1) - y[:, :32].mean(axis=1)
    return CompositeLikelihoodModel(
        y + t_value * stats.sem(gap) * (np.arange(40) >= 32)
    )


def test_for_a_mean_it_is_the_paired_t_test():
    model = location_model(0)
    chosen = model.select(rng=0)
    selected = model.endog @ chosen.weights / chosen.weights.sum()
    expected = stats.ttest_rel(selected, model.endog.mean(axis=1))
    assert chosen.hausman_test().pvalue == pytest.approx(expected.pvalue, rel=1e-3)
    assert chosen.hausman_test().df == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Hausman")
def test_it_has_the_right_size_and_covers_every_coefficient():
    case = CASES["gaussian"]
    tests = [
        case.model(case.data(seed, 40))
        .select(target="x", penalty=20, cov_type="sandwich", sweeps=10, rng=0)
        .hausman_test()
        for seed in range(200)
    ]
    pvalues = [test.pvalue for test in tests]
    assert {test.df for test in tests} == {2}
    assert stats.kstest(pvalues, "uniform").pvalue > 1e-3


def test_without_a_selection_there_is_nothing_to_reject():
    chosen = CASES["gaussian-exchangeable-pairwise"].model().select(rng=0)
    assert (chosen.weights == 1).all() and chosen.hausman_test().pvalue == 1


@pytest.mark.parametrize("weighting", ["binary", "real"])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_default_keeps_all_terms_of_curved_growth(chicks, pigs, weighting, seed):
    for model, target in (chicks, DIET), (chicks, None), (pigs, None):
        chosen = model.select(target=target, weighting=weighting, rng=seed)
        assert chosen.params.equals(model.fit().params)
        assert chosen.hausman_test().pvalue < 0.01 and not chosen.diagnostics["helped"]
        assert "estimate something else" in chosen.summary().extra_txt


@pytest.mark.parametrize(
    "options", [{"method": "cls1"}, {"method": "cls2"}, {"penalty": "bic"}]
)
def test_every_other_method_warns(pigs, options):
    with pytest.warns(SelectionWarning, match="Hausman test"):
        chosen = pigs.select(rng=0, **options)
    assert len(chosen.selected) < 12 and chosen.hausman_test().pvalue < 1e-3
    assert "Warning: The selected terms estimate" in chosen.summary().extra_txt


def test_a_large_gain_is_given_up_only_on_strong_evidence():
    doubtful, clear = shifted(3.8).select(rng=0), shifted(7).select(rng=0)
    assert len(doubtful.selected) < 12 and doubtful.hausman_test().pvalue < 1e-3
    assert "may estimate something else" in doubtful.summary().extra_txt
    assert len(clear.selected) == 40 and "Hausman" in clear.summary().extra_txt


def test_overfitting_by_the_papers_method_is_no_shift():
    """Choosing among 2,000 terms leaves almost no variance in the sample."""
    pvalues = []
    for seed in range(12):
        y = np.random.default_rng(seed).standard_normal((30, 2000))
        model = CompositeLikelihoodModel(y, family=families.Gaussian(1.0))
        pvalues.append(model.select("cls1", sweeps=8, rng=0).hausman_test().pvalue)
    assert np.sum(np.array(pvalues) < 0.01) <= 1
