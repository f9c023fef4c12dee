import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import CASES, to_long
from numpy.testing import assert_allclose
from scipy import stats

from statsmodels_cl import families
from statsmodels_cl.exceptions import DataWarning, SelectionWarning

ADJUSTMENTS = ["first-moment", "satterthwaite", "chandler-bate", "pace-salvan-sartori"]
LEFT = "a + b + c + d ~ "


def with_noise(case, seed=0, n=150):
    rng = np.random.default_rng([seed, 1])
    return case.data(seed, n).assign(
        u=rng.standard_normal(n), arm=rng.choice(["p", "q", "r"], n)
    )


def test_adjustments_follow_their_formulas():
    case = CASES["probit"]
    data = with_noise(case)
    model = case.model(data, LEFT + "x + arm")
    fit, restricted = model.fit(), case.model(data).fit()
    tested = np.flatnonzero(fit.params.index.str.startswith("arm"))
    block, ratio = np.ix_(tested, tested), 2 * (fit.llf - restricted.llf)
    sandwich, inverse = (
        fit.cov_params().to_numpy()[block],
        np.linalg.inv(-fit.hessv)[block],
    )
    values, psi = (
        np.linalg.eigvals(np.linalg.solve(inverse, sandwich)).real,
        fit.params.iloc[tested],
    )
    null = restricted.params.reindex(fit.params.index, fill_value=0)
    at_null = np.linalg.inv(-model.hessian(null))
    effects = (model.score_obs(null) @ at_null)[:, tested]
    step = effects.sum(axis=0)

    def form(vector, matrix):
        return vector @ np.linalg.solve(matrix, vector)

    score, df = form(step, effects.T @ effects), values.sum() ** 2 / (values**2).sum()
    expected = [
        (ratio / values.mean(), 2),
        (ratio * df / values.sum(), df),
        (ratio * form(psi, sandwich) / form(psi, inverse), 2),
        (ratio * score / form(step, at_null[block]), 2),
    ]
    for adjustment, (statistic, df) in zip(ADJUSTMENTS, expected):
        test = fit.compare_lr_test(restricted, adjustment=adjustment)
        assert tuple(test) == pytest.approx(
            (statistic, stats.chi2.sf(statistic, df), df)
        )
    assert tuple(fit.compare_score_test(restricted)) == pytest.approx(
        (score, stats.chi2.sf(score, 2), 2)
    )


@pytest.mark.parametrize(
    ("name", "larger", "df"),
    [
        (
            "probit-exchangeable-pairwise",
            {"family": families.Ordinal(correlation="unstructured")},
            5,
        ),
        (
            "gaussian-ar1-pairwise",
            {"family": families.Gaussian(correlation="unstructured")},
            5,
        ),
        (
            "gaussian-ar1-conditional",
            {"family": families.Gaussian("separate", "ar1")},
            3,
        ),
        ("poisson", {"specific": "x"}, 3),
        ("gaussian", {"formula": LEFT + "I(x + np.sin(x)) + np.sin(x) + np.cos(x)"}, 2),
        ("ising-common", {"family": families.Ising("separate")}, 5),
    ],
)
def test_any_kind_of_nesting_is_found(name, larger, df):
    case = CASES[name]
    data = case.data(n=1500)
    fit, restricted = case.model(data, **larger).fit(), case.model(data).fit()
    score = fit.compare_score_test(restricted)
    assert score.df == df and score.pvalue > 0.001
    for adjustment in ADJUSTMENTS[2:]:
        assert fit.compare_lr_test(restricted, adjustment).statistic == pytest.approx(
            score.statistic, rel=0.15
        )


@pytest.mark.slow
def test_the_tests_have_about_their_size_and_some_power():
    case, rejected = CASES["gaussian"], []
    for seed in range(120):
        data = with_noise(case, seed, 200)
        fit, restricted = (
            case.model(data, LEFT + "x + arm").fit(),
            case.model(data).fit(),
        )
        tests = [
            fit.compare_lr_test(restricted, ADJUSTMENTS[seed % 4]),
            fit.compare_score_test(restricted),
        ]
        rejected.append([test.pvalue < 0.1 for test in tests])
    assert_allclose(np.mean(rejected, axis=0), 0.1, atol=0.075)
    assert restricted.compare_lr_test(case.model(data, LEFT + "1").fit()).pvalue < 1e-4


def test_a_selection_is_compared_under_its_own_composition():
    case = CASES["probit"]
    data = with_noise(case)
    chosen = case.model(data, LEFT + "x + u").select(
        "cls2", penalty=3, rule="min", rng=0
    )
    with pytest.raises(ValueError, match="different compositions"):
        chosen.compare_lr_test(case.model(data).fit())
    restricted = case.model(data).fit(chosen.weights)
    assert chosen.compare_lr_test(restricted).statistic == pytest.approx(
        chosen.tvalues["u"] ** 2, rel=0.05
    )
    with pytest.warns(SelectionWarning, match="composition fixed"):
        assert chosen.compare_score_test(restricted).df == 1


def test_fits_that_cannot_be_compared():
    case = CASES["gaussian"]
    data = with_noise(case)
    fit = case.model(data, LEFT + "x + arm").fit()
    for other, message in [
        (case.model(data[1:]), "different data"),
        (case.model(data, groups=np.arange(150) // 2), "different data"),
        (case.model(data, terms="pairwise"), "different compositions"),
        (case.model(data, LEFT + "u"), "not nested"),
        (case.model(data.assign(x=data.x[::-1].to_numpy())), "not nested"),
        (case.model(data, LEFT + "x + arm + u"), "not nested"),
        (case.model(data, LEFT + "x + arm"), "fewer parameters"),
    ]:
        for compare in fit.compare_lr_test, fit.compare_score_test:
            with pytest.raises(ValueError, match=message):
                compare(other.fit())


def test_wald_methods_against_clustered_ols():
    data = with_noise(CASES["gaussian"])
    long = to_long(data)
    options = {"groups": long.id, "use_correction": False}
    ols = smf.ols("y ~ x * arm", long).fit(cov_type="cluster", cov_kwds=options)
    fit = CASES["gaussian"].model(data, LEFT + "x * arm").fit()
    names = [name for name in ols.params.index if "arm" in name]
    constraint = f"{names[0]} = {names[1]}, x = 0.4"
    assert_allclose(
        fit.t_test(constraint).summary_frame(), ols.t_test(constraint).summary_frame()
    )
    assert fit.wald_test(constraint).pvalue == pytest.approx(
        ols.wald_test(constraint, scalar=True).pvalue
    )
    assert fit.f_test(constraint).statistic == pytest.approx(
        ols.f_test(constraint).statistic
    )
    with pytest.warns(DataWarning, match="'arm' only at x = 0"):
        ours = fit.wald_test_terms(
            combine_terms=["arm"], extra_constraints=[("half", "x = 0.5")]
        ).table
        pairwise = fit.t_test_pairwise("arm")
    theirs = ols.wald_test_terms(combine_terms=["arm"], scalar=True).table
    assert_allclose(np.sort(ours.statistic[:-1]), np.sort(theirs.statistic))
    assert ours.statistic["half"] == pytest.approx(
        fit.t_test("x = 0.5").statistic.item() ** 2
    )
    assert_allclose(
        pairwise.result_frame["pvalue-hs"],
        ols.t_test_pairwise("arm").result_frame["pvalue-hs"],
    )


def test_constraints_take_every_kind_of_name():
    fit = CASES["probit-unstructured-pairwise"].model(specific="x").fit()
    test = fit.t_test("rho[a,b] = rho[c,d], a:0/1 = b:0/1, a:x = 2 * b:x")
    p = fit.params
    assert_allclose(
        test.effect,
        [
            p["rho[a,b]"] - p["rho[c,d]"],
            p["a:0/1"] - p["b:0/1"],
            p["a:x"] - 2 * p["b:x"],
        ],
    )
    assert fit.wald_test_terms().table.df_constraint["x"] == 4


def test_wald_test_does_not_depend_on_units():
    case = CASES["gaussian"]
    data = with_noise(case)
    tests = [
        case.model(data.assign(u=data.u * k), LEFT + "x + u").fit().wald_test("x, u")
        for k in (1, 1e12)
    ]
    assert tests[0].statistic == pytest.approx(tests[1].statistic)


def test_intervals_stay_inside_the_range():
    rng = np.random.default_rng(0)
    data = CASES["gaussian"].data(n=6)
    data["b"] = data.a + 0.2 * rng.standard_normal(6)
    fit = (
        CASES["gaussian-unstructured-pairwise"]
        .model(data, "a + b ~ 1")
        .fit(use_t=False)
    )
    ends, rho = fit.conf_int(1e-4), fit.params["rho[a,b]"]
    assert rho + 3.8 * fit.bse["rho[a,b]"] > 1 > ends.loc["rho[a,b]", 1]
    assert (ends.loc[["a:scale", "b:scale"], 0] > 0).all()
    margin = stats.norm.isf(5e-5) * fit.bse["rho[a,b]"] / (1 - rho**2)
    assert_allclose(
        ends.loc["rho[a,b]"], np.tanh(np.arctanh(rho) + np.array([-margin, margin]))
    )
