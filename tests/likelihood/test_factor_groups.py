"""Factor models in groups and with covariates: the likelihood, its errors and its guards."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from factors import (
    ONE,
    SCALAR,
    TWO,
    cut,
    grouped_model,
    latent_in_groups,
    likert,
    mixed,
    ordinal_model,
)
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod.families import Poisson
from statsmodels.tools.numdiff import approx_fprime

from statsmodels_cl import (
    CompositeLikelihoodModel,
    CompositeLikelihoodResults,
    correlations,
    families,
)
from statsmodels_cl.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    EstimationError,
)

MEAN = "g=2:mean[A]"
ITEMS = ["a1", "a2", "a3", "a4"]


@pytest.fixture(scope="module")
def answers():
    return cut(latent_in_groups())


@pytest.fixture(scope="module")
def scalar(answers):
    return grouped_model(answers).fit()


def pair_probabilities(params, group):
    """Each pair's table under scalar invariance, by integrating over the factor."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def own(name, default):
        return params.get(f"g={group}:{name}", default)

    factor = own("mean[A]", 0) + np.sqrt(own("variance[A]", 1)) * nodes
    given = {}
    for item in ITEMS:
        cuts = np.r_[-np.inf, params.filter(regex=f"^{item}:"), np.inf][:, None]
        centred = cuts - params[f"loading[A,{item}]"] * factor
        sd = np.sqrt(own(f"residual[{item}]", 1))
        given[item] = np.diff(stats.norm.cdf(centred / sd), axis=0)
    return {
        (a, b): given[a] * weights / weights.sum() @ given[b].T
        for a, b in combinations(ITEMS, 2)
    }


def test_the_likelihood_and_its_sandwich_are_those_of_brute_force(answers, scalar):
    def by_unit(values):
        params = pd.Series(values, scalar.params.index)
        total = np.zeros(len(answers))
        for group, rows in answers.groupby("g"):
            for (a, b), table in pair_probabilities(params, group).items():
                total[rows.index] += np.log(table[rows[a], rows[b]])
        return total

    at = scalar.params.to_numpy()
    scores = approx_fprime(at, by_unit, centered=True)
    assert_allclose(scalar.llf, by_unit(at).sum(), rtol=1e-10)
    assert_allclose(scalar.score_obsv, scores, atol=1e-6)
    inverse = np.linalg.inv(approx_fprime(at, scalar.model.score, centered=True))
    assert_allclose(
        scalar.cov_params(), inverse @ scores.T @ scores @ inverse, atol=1e-7
    )


@pytest.mark.parametrize(
    ("kind", "terms", "items"),
    [
        (mixed, "marginal+pairwise", ["a1", "a2", "a4"]),
        (families.Gaussian, "sequential", []),
    ],
)
def test_the_derivatives_hold_with_gaps_weights_and_covariates(kind, terms, items):
    data = cut(latent_in_groups(n=150, n_groups=3), items, [-0.3, 0.4])
    data = data.assign(w=1 + data.index % 4, a2=data.a2.where(data.index % 7 > 0))
    text = f"{ONE}; a1 ~~ a3; A + a4 ~ x"
    model = grouped_model(data, text, kind=kind, terms=terms, sample_weights="w")
    at = model.start_params + np.random.default_rng(0).uniform(
        0, 0.05, len(model.param_names)
    )
    direction = np.random.default_rng(1).standard_normal(len(at)) * 1e-6
    for function, slope in (model.loglike, model.score), (model.score, model.hessian):
        change = (function(at + direction) - function(at - direction)) / 2
        assert_allclose(change, slope(at) @ direction, rtol=1e-5, atol=1e-10)


def test_each_units_curvature_adds_up_to_the_hessian(scalar):
    from statsmodels_cl._likelihood import sums

    likelihood = scalar._problem.likelihood
    theta = sums.local(likelihood, 1.1 * scalar.params.to_numpy())
    theta[0] *= 0.9  # as when each term is fitted on its own
    (piece,) = sums.plain_pieces(likelihood, theta)
    directions = np.random.default_rng(0).standard_normal((*theta.shape, 2))
    whole = directions.swapaxes(1, 2) @ piece.tile.hessian(piece.weights) @ directions
    assert_allclose(piece.tile.curvature(directions).sum(axis=3), whole)
    (alone,) = sums.plain_pieces(likelihood, theta, np.arange(len(theta)) == 0)
    assert_allclose(piece.tile.value[0], alone.tile.value[0])


def test_the_configural_model_is_the_groups_fitted_apart(answers):
    together = grouped_model(answers, equal=[]).fit()
    standardized = together.standardized()
    total = 0
    for group, rows in answers.groupby("g"):
        apart = ordinal_model(rows, ONE).fit()
        total += apart.llf
        label = f"g={group}"
        own = standardized.filter(like=label, axis=0)
        assert_allclose(
            own, apart.summary_frame().filter(like="loading", axis=0), atol=1e-3
        )
        assert_allclose(own, apart.standardized(), atol=1e-3)
        assert_allclose(together.loadings().loc[label], apart.loadings(), atol=1e-6)
        assert_allclose(together.omega()[label], apart.omega(), atol=1e-6)
        assert_allclose(
            together.correlation({"g": group}), apart.correlation(), atol=1e-6
        )
        for table in "factor_scores", "predict":
            ours = getattr(together, table)().loc[rows.index]
            assert_allclose(ours, getattr(apart, table)(), atol=1e-5)
    assert_allclose(together.llf, total)


def test_a_factor_keeps_its_sign_convention_in_each_group(answers):
    turned = answers.assign(a1=answers.a1.where(answers.g == 1, 3 - answers.a1))
    loadings = grouped_model(turned, equal=[]).fit().loadings().A
    assert np.sign(loadings).tolist() == [1, -1, 1, 1, 1, 1, -1, -1]


def test_a_mirrored_start_gives_the_same_fit(answers):
    model = grouped_model(answers, f"{ONE}; A ~ x", [*SCALAR, "regressions"])
    usual = model.fit().params
    start = usual * np.where(usual.index.str.contains("loading|mean|A:x"), -1, 1)
    assert_allclose(model.fit(start_params=start).params, usual, atol=1e-6)


def test_weights_count_as_copies_do(answers):
    copies = 1 + answers.index % 3
    data = answers.assign(w=copies, a1=answers.a1.where(answers.index % 5 > 0))
    repeated = grouped_model(data.loc[data.index.repeat(copies)].reset_index()).fit()
    weighted = grouped_model(data, sample_weights="w").fit()
    counted = grouped_model(data, freq_weights="w").fit()
    assert_allclose(weighted.params, repeated.params, atol=1e-6)
    at = weighted.params.to_numpy()
    assert_allclose(
        weighted.model.score_obs(1.1 * at).sum(axis=0), weighted.model.score(1.1 * at)
    )
    assert_allclose(counted.bse, repeated.bse, rtol=1e-5)
    assert_allclose(counted.fit_indices(), repeated.fit_indices(), rtol=1e-5)
    assert_allclose(counted.invariance_tests(), repeated.invariance_tests(), rtol=1e-5)


def test_factor_scores_are_the_posterior_modes(answers):
    fit = grouped_model(answers, f"{ONE}; A ~ x").fit()
    params, row = fit.params, answers.iloc[1]
    grid = np.linspace(-4, 4, 8001)
    centre = params[MEAN] + params["g=2:A:x"] * row.x
    log_posterior = -((grid - centre) ** 2) / (2 * params["g=2:variance[A]"])
    for item in ITEMS:
        cuts = np.r_[-np.inf, params.filter(regex=f"^{item}:"), np.inf]
        ends = (
            cuts[int(row[item]) + np.arange(2), None]
            - params[f"loading[A,{item}]"] * grid
        )
        chances = stats.norm.cdf(ends / np.sqrt(params[f"g=2:residual[{item}]"]))
        log_posterior += np.log((chances[1] - chances[0]).clip(1e-300))
    assert_allclose(fit.factor_scores().A[1], grid[log_posterior.argmax()], atol=1e-3)
    new = answers.head(3).assign(g=[np.nan, 2, 1])
    assert_allclose(fit.factor_scores(new).A, [np.nan, *fit.factor_scores().A[1:3]])
    assert_allclose(fit.predict(new)[1:], fit.predict()[1:3])
    assert fit.predict(new).iloc[0].isna().all()


def test_draws_and_joint_predictions_follow_each_groups_tables(answers, scalar):
    expected = pair_probabilities(scalar.params, 2)["a1", "a2"].ravel()
    joint = scalar.predict({"g": [2]}, which="joint", pair=("a1", "a2"))
    assert_allclose(joint.iloc[0], expected, atol=1e-8)
    draws = pd.concat(scalar.simulate(seed)[answers.g == 2] for seed in range(30))
    shares = pd.crosstab(draws.a1, draws.a2, normalize=True).to_numpy().ravel()
    assert_allclose(shares, expected, atol=0.02)


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_fit_opens_whole(answers, tmp_path, remove_data):
    fit = grouped_model(answers, f"{ONE}; A ~ x", partial="a4 ~ 1").fit()
    scores = fit.factor_scores(answers.head())
    fit.save(tmp_path / "fit", remove_data=remove_data)
    for opened in (
        CompositeLikelihoodResults.load(tmp_path / "fit"),
        pickle.loads(pickle.dumps(fit)),
    ):
        assert repr(opened.model.family) == repr(fit.model.family)
        assert_allclose(opened.summary_frame(), fit.summary_frame())
        assert_allclose(opened.factor_scores(answers.head()), scores)
        assert "The groups are g=1" in str(opened.summary())
    if remove_data:
        with pytest.raises(ValueError, match="variances need the data"):
            CompositeLikelihoodResults.load(tmp_path / "fit").standardized()


def test_a_selection_estimates_the_mean(scalar):
    chosen = scalar.model.select(target=MEAN, weighting="real", rng=0)
    assert abs(chosen.params[MEAN] - scalar.params[MEAN]) < scalar.bse[MEAN]
    assert_allclose(chosen.bse[MEAN], scalar.bse[MEAN], rtol=0.1)
    assert_allclose(chosen.fit_indices(), scalar.fit_indices())
    assert "specific=" not in str(chosen.summary())


@pytest.mark.parametrize(
    ("labels", "name"),
    [
        ([1.0, 2.0], MEAN),
        (["a", "b"], "g=b:mean[A]"),
        (pd.Categorical(["z", "b"], ["z", "unused", "b"]), "g=b:mean[A]"),
    ],
)
def test_groups_may_have_any_labels(answers, scalar, labels, name):
    data = answers.assign(g=pd.Series(labels)[answers.g - 1].array)
    assert_allclose(grouped_model(data).fit().params[name], scalar.params[MEAN])


def test_long_data_and_other_units_give_the_same_mean():
    wide = latent_in_groups(n=200)
    usual = grouped_model(wide, kind=families.Gaussian).fit()
    long = wide.assign(a1=1e4 * wide.a1 + 1e6).reset_index().melt(["index", "g"], ITEMS)
    layout = {
        "formula": "value ~ 1",
        "responses": None,
        "groups": "index",
        "time": "variable",
    }
    fit = grouped_model(long, kind=families.Gaussian, **layout).fit()
    assert_allclose(
        fit.summary_frame().loc[MEAN], usual.summary_frame().loc[MEAN], 1e-5
    )
    assert_allclose(fit.invariance_tests(), usual.invariance_tests(), 1e-4)


def test_long_data_with_gaps_keep_each_units_covariates(answers):
    long = answers.reset_index().melt(["index", "g", "x"], ITEMS).iloc[50:]
    long["z"] = np.random.default_rng(0).standard_normal(len(long))
    layout = {"responses": None, "groups": "index", "time": "variable"}
    text = f"{ONE}; A ~ x"
    plain = grouped_model(long, text, formula="value ~ 1", **layout).fit()
    with_z = grouped_model(
        long, text, formula="value ~ z", constraints="g=1:z = 0, g=2:z = 0", **layout
    ).fit()
    assert_allclose(with_z.factor_scores(), plain.factor_scores(), atol=1e-6)
    assert_allclose(with_z.standardized().coef, plain.standardized().coef, atol=1e-6)
    with pytest.raises(ValueError, match="'z' varies within a unit"):
        grouped_model(long, f"{ONE}; A ~ z", formula="value ~ 1", **layout)


def test_the_formulas_covariates_are_direct_effects(answers):
    in_text = grouped_model(answers, f"{ONE}; a1 + a2 + a3 + a4 ~ x").fit()
    in_formula = grouped_model(answers, formula="~ x", specific="x").fit()
    assert_allclose(
        in_formula.params, in_text.params[in_formula.params.index], atol=1e-6
    )
    shared = grouped_model(answers, formula="~ x", equal=[*SCALAR, "regressions"])
    assert [name for name in shared.param_names if "x" in name] == ["x"]


def test_a_factors_covariates_may_be_categorical_quoted_or_interact(answers):
    data = answers.assign(sex=answers.g.map({1: "f", 2: "m"}), **{"my x": answers.x**2})
    model = grouped_model(data, f"{ONE}\nA ~ sex +\n x + sex:x + `my x`", by=None)
    assert model.param_names[:4] == ["A:sex[T.m]", "A:x", "A:sex[T.m]:x", "A:Q('my x')"]


@pytest.mark.parametrize(
    ("equal", "partial", "cuts", "freed"),
    [
        (["loadings"], None, [-0.5, 0.5], "variance[A]"),
        (["thresholds"], None, [-0.5, 0.5], "a4:Intercept residual[a4]"),
        (SCALAR, "a4", [-0.5, 0.5], "mean[A] variance[A]"),
        (SCALAR, "a4:thresholds", [-0.5, 0.5], "mean[A] variance[A] residual[a4]"),
        ([*SCALAR, "means", "lv.variances"], None, [-0.5, 0.5], "residual[a4]"),
        (["thresholds"], None, [0], "a4:Intercept"),
        (SCALAR[:2], None, [0], "a4:Intercept residual[a4]"),
        ([*SCALAR[:2], "residuals"], None, [0], "variance[A] a4:Intercept"),
        (SCALAR, None, [0], "mean[A] variance[A] residual[a4]"),
    ],
)
def test_the_equalities_free_what_they_identify(equal, partial, cuts, freed):
    names = grouped_model(
        cut(latent_in_groups(), cuts=cuts), ONE, equal, partial
    ).param_names
    of_second = [
        n[4:] for n in names if n[:4] == "g=2:" and f"g=1:{n[4:]}" not in names
    ]
    assert [n for n in of_second if "a4" in n or "[A]" in n] == freed.split()


def test_a_level_that_a_group_lacks_needs_equal_thresholds(answers):
    data = answers.assign(a3=answers.a3.mask((answers.g == 2) & (answers.a3 == 0), 1))
    message = "group g=2, nobody has the level 0 of the item 'a3'"
    with pytest.raises(ValueError, match=message):
        grouped_model(data, equal=[])
    with pytest.raises(ValueError, match=message):
        grouped_model(data, partial="a3|t1")
    fit = grouped_model(data).fit()
    assert fit.converged and "The SRMR is missing" in " ".join(
        str(fit.summary()).split()
    )
    with pytest.raises(ValueError, match=message):
        fit.fit_indices()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda d: d.assign(a2=d.a2.where(d.g == 1)),
            "'a2' is missing in the group g=2",
        ),
        (
            lambda d: d.assign(a2=d.a2.where(d.g == 1, 1)),
            "'a2' is constant in the group g=2",
        ),
        (lambda d: d[(d.g == 1) | (d.index < 8)], "group g=2 has 4 unit.*items 'a1'"),
        (lambda d: d[d.g == 1], "'g' has one level.*Leave by= out"),
        (lambda d: d.assign(g=np.nan), ": 'g' is wholly missing"),
    ],
)
def test_a_faulty_group_is_named(answers, change, message):
    with pytest.raises(ValueError, match=message):
        grouped_model(change(answers))


def test_messages_name_the_groups_column_as_it_was_typed(answers, scalar):
    with pytest.raises(ValueError, match="The covariate 'g' has the value 3,"):
        scalar.predict(answers.assign(g=3))
    labels = np.where(answers.g == 1, "f", np.where(answers.index % 4 < 2, "m", "M"))
    with pytest.warns(DataWarning, match="Column 'g' has the labels"):
        grouped_model(answers.assign(g=labels))


def test_the_summary_hides_no_other_fault_of_the_srmr(answers, monkeypatch):
    def faulty(*_):
        raise ValueError("not a refusal")

    fit = grouped_model(answers).fit()
    monkeypatch.setattr("statsmodels_cl._fitting.fitting.srmr", faulty)
    with pytest.raises(ValueError, match="not a refusal"):
        fit.summary()


def test_a_small_first_group_gets_a_warning():
    data = latent_in_groups()
    with pytest.warns(DataWarning, match="g=1 has 10 units for 12 parameters"):
        grouped_model(
            data[(data.g == 2) | (data.index < 20)], equal=[], kind=families.Gaussian
        )


def with_margin(*margins, **options):
    return lambda correlation: families.Copula(*margins, correlation, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equal": ["loadings", "intercepts"]}, "Add 'thresholds'"),
        ({"equal": "slopes"}, "equal='slopes' is not an option"),
        ({"partial": "a9 ~ 1"}, "partial has 'a9 ~ 1'"),
        ({"partial": "a1 ~~ a1"}, "partial has 'a1 ~~ a1'"),
        ({"formula": "~ g"}, "'g' is constant in the group g=1"),
        ({"formula": "~ x", "text": f"{ONE}; A ~ x"}, "both in Factor's text and"),
        ({"offset": "x"}, "an offset"),
        ({"kind": with_margin(Poisson())}, "the margin of 'a1'"),
        ({"kind": with_margin(families.Ordinal("logit"))}, "the margin of 'a1'"),
        ({"kind": with_margin(families.Ordinal(), df=5)}, "a t copula"),
        ({"kind": with_margin(families.Gaussian(1.0))}, "a known scale"),
        (
            {"kind": with_margin(families.Ordinal(thresholds="common"))},
            "common thresholds",
        ),
        ({"kind": with_margin(families.Ordinal(nominal="~ x"))}, "nominal effects"),
        ({"kind": families.Gaussian, "formula": "~ 0 + x"}, "without an intercept"),
        (
            {"text": f"{ONE}; A + a1 + a2 + a3 + a4 ~ x", "by": None},
            "not identified.*'A:x'",
        ),
        ({"text": "A =~ a1 + a2", "equal": []}, r"not identified.*g=1:loading\[A,a1\]"),
        ({"text": f"{ONE}; A ~ x + x"}, "already a covariate"),
        ({"text": f"{ONE}; A ~ a1"}, "is a factor or an item"),
        ({"text": f"{ONE}; B ~ x"}, "'B' is not among the responses"),
    ],
)
def test_a_faulty_model_is_refused(answers, options, message):
    with pytest.raises(ValueError, match=message):
        grouped_model(answers, **options)


def test_faulty_arguments_are_refused(answers):
    with pytest.raises(ValueError, match="they need by="):
        correlations.Factor(ONE, equal="loadings")
    with pytest.raises(TypeError, match="partial takes text"):
        correlations.Factor(ONE, "g", "loadings", [1])
    data = answers.rename(columns={"a1": "a1!"})
    factor = correlations.Factor("A =~ a2 + a3 + a4 + a1!; A ~ x")
    with pytest.raises(ValueError, match=r"'A ~ x'.*backticks"):
        CompositeLikelihoodModel.from_formula(
            "~ 1",
            data,
            responses=["a1!", *ITEMS[1:]],
            family=families.Ordinal(correlation=factor),
            terms="pairwise",
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.correlation(), "differ between the groups"),
        (lambda fit: fit.get_margeff(), "needs each row's group"),
        (lambda fit: fit.hausman_test(), "no fit by marginal terms"),
        (lambda fit: fit.model.fit(reml=True), "groups or covariates"),
        (lambda fit: fit.anova(), "factor model with groups"),
    ],
)
def test_what_groups_cannot_give_is_refused(scalar, call, message):
    with pytest.raises(ValueError, match=message):
        call(scalar)


def test_ratios_and_tests_of_an_unfinished_fit_are_refused(scalar):
    with pytest.warns(DataWarning), pytest.raises(ValueError, match="Use standardized"):
        scalar.summary(exp=True)
    with pytest.warns(ConvergenceWarning):
        unfinished = scalar.model.fit(maxiter=1)
    with pytest.raises(ValueError, match="must have converged"):
        unfinished.invariance_tests()


def test_a_heywood_case_names_the_group_and_the_item():
    rng = np.random.default_rng(0)
    improper = [[1, 0.7, 0.7], [0.7, 1, 0.3], [0.7, 0.3, 1]]
    proper = 0.5 + 0.5 * np.eye(3)
    values = [
        rng.multivariate_normal(np.zeros(3), own, 500) for own in (proper, improper)
    ]
    data = pd.DataFrame(np.vstack(values), columns=ITEMS[:3]).assign(
        g=np.repeat([1, 2], 500)
    )
    text = "A =~ a1 + a2 + a3"
    with pytest.warns(
        BoundaryWarning, match="group g=2: The residual variance of 'a1'"
    ):
        fit = grouped_model(data, text, [], kind=families.Gaussian).fit()
    with pytest.raises(EstimationError, match=r"no omega.*g=2"):
        fit.omega()
    with pytest.raises(
        EstimationError, match="group g=2: The item 'a1' has no residual"
    ):
        grouped_model(cut(data, ITEMS[:3]), text, []).fit()


def test_steps_are_compared_as_constraints_are(answers, scalar):
    metric = grouped_model(answers, equal=SCALAR[:2]).fit()
    strict = grouped_model(answers, equal=[*SCALAR, "residuals"]).fit()
    fixed = ", ".join(f"g=2:residual[{item}] = 1" for item in ITEMS)
    constrained = grouped_model(answers, constraints=fixed).fit()
    for larger in metric, scalar:
        assert_allclose(
            tuple(larger.compare_lr_test(strict)),
            tuple(larger.compare_lr_test(constrained)),
            1e-4,
        )
    with pytest.raises(ValueError, match="not nested"):
        strict.compare_lr_test(scalar)


def test_a_plain_model_and_one_factor_are_nested_too():
    data = likert().assign(g=np.arange(500) % 2, x=np.arange(500) % 3)
    plain = ordinal_model(data).fit()
    with_x = grouped_model(data, f"{TWO}; A ~ x", by=None).fit()
    test = with_x.compare_lr_test(plain)
    assert_allclose(test.pvalue, with_x.pvalues["A:x"], atol=0.02)
    two = grouped_model(data, TWO).fit()
    assert two.compare_lr_test(plain).pvalue > 0.01
    one = grouped_model(data, TWO.replace("; B =~", " +")).fit()
    assert two.compare_lr_test(one).pvalue < 1e-4


def test_score_tests_point_to_the_item_that_differs():
    data = cut(latent_in_groups(n=1500, shift=0.4, n_groups=3))
    fit = grouped_model(data).fit()
    table = fit.invariance_tests()
    assert table.index[0] == "a4:Intercept" and table.holm.iloc[0] < 1e-4
    assert table.df[["a4:Intercept", "a4:thresholds", "loading[A,a4]"]].tolist() == [
        2,
        6,
        2,
    ]
    freed = grouped_model(data, partial=table.index[0]).fit()
    assert freed.invariance_tests().holm.min() > 0.01
    # Where the hypothesis holds, the two tests' matrices differ only by noise.
    larger = grouped_model(data, partial=["a4 ~ 1", "A =~ a2"]).fit()
    alone = larger.compare_score_test(freed).statistic
    assert_allclose(
        freed.invariance_tests().statistic["loading[A,a2]"], alone, rtol=0.1
    )


def test_score_tests_count_only_what_is_not_free_already(answers):
    assert (
        grouped_model(answers, equal=SCALAR[:2])
        .fit()
        .invariance_tests()
        .df["a1:thresholds"]
        == 2
    )
    with pytest.raises(ValueError, match="holds no parameter equal"):
        grouped_model(answers, equal=[]).fit().invariance_tests()
