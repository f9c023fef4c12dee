"""Factor models: estimates, tables, signs, and what is refused or pointed out."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import assert_same_fit, check_derivatives
from factors import (
    CUTS,
    LAVAAN,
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
from scipy import optimize, stats

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl.correlations import Factor
from statsmodels_cl.exceptions import BoundaryWarning, DataWarning, EstimationError

CROSSED = TWO + " + a1; a3 ~~ b2"
TRUTH = [0.8, -0.7, 0.6, 0.5] * 2 + [0.4]


def of_structure(values):
    return values.filter(like="[")


def three_items(r12, r13, r23):
    names = ["a1", "a2", "a3"]
    matrix = [[1, r12, r13], [r12, 1, r23], [r13, r23, 1]]
    return exactly(pd.DataFrame(matrix, names, names))


def crossed_truth():
    loadings = np.kron(np.eye(2), np.array([[0.8, -0.7, 0.6, 0.5]]).T)
    loadings[0] = 0.6, 0.3
    phi = np.array([[1, 0.4], [0.4, 1]])
    matrix = loadings @ phi @ loadings.T
    matrix[[2, 5], [5, 2]] += 0.25
    np.fill_diagonal(matrix, 1)
    return loadings, phi, pd.DataFrame(matrix, items_of(TWO), items_of(TWO))


@pytest.mark.parametrize("name", LAVAAN["models"])
def test_against_lavaan(name, bfi):
    case = LAVAAN["models"][name]
    data = bfi[items_of(case["model"])].dropna().head(case["nobs"])
    fit = ordinal_model(data, case["model"]).fit()
    assert set(of_structure(fit.params).index) == set(case["params"])
    for ours, theirs in (fit.params, case["params"]), (fit.bse, case["bse"]):
        assert_allclose(ours[list(theirs)], list(theirs.values()), rtol=0, atol=2e-5)
    family = families.Ordinal(correlation="unstructured")
    larger = ordinal_model(data, case["model"], family=family).fit()
    assert 2 * (larger.llf - fit.llf) == pytest.approx(case["ratio"], abs=1e-4)
    # lavaan's SRMR is from two-step correlations, and its scores leave out residual
    # covariances.
    shown = re.search(r"SRMR: +(\S+)", str(fit.summary()))
    assert float(shown[1]) == pytest.approx(case["srmr"], abs=2e-4)
    if "~~" not in case["model"]:
        assert_allclose(fit.factor_scores().head(), case["scores"], atol=1e-4)


@pytest.mark.parametrize("terms", ["pairwise", "pairwise-conditional", "conditional"])
def test_exact_correlations_give_back_the_truth(terms):
    loadings, phi, matrix = crossed_truth()
    data = exactly(matrix)
    fit = normal_model(3 + data * np.arange(1, 9), CROSSED, terms=terms).fit()
    expected = pd.DataFrame(loadings, matrix.index, ["A", "B"])
    pd.testing.assert_frame_equal(fit.loadings(), expected, atol=1e-6)
    assert_allclose(fit.params[["rho[A,B]", "residual[a3,b2]"]], [0.4, 0.25], atol=1e-6)
    assert_allclose(fit.correlation(), matrix, atol=1e-6)
    regression = data.to_numpy() @ np.linalg.solve(matrix, loadings @ phi)
    assert_allclose(fit.factor_scores(), regression, atol=1e-5)


@pytest.mark.parametrize("terms", ["pairwise", "conditional"])
def test_derivatives_with_cross_loadings_and_constraints(terms):
    statements = "A =~ a1 + a2 + a3 + a4 + b1; B =~ b1 + b2 + b3 + b4 + a1; a3 ~~ b2"
    tied = "loading[A,a2] = -loading[B,b3]"
    check_derivatives(normal_model(latent(n=60), statements, terms=terms))
    check_derivatives(ordinal_model(likert(n=60), statements, constraints=tied))


def test_mixed_items_with_a_covariate_gaps_clusters_and_weights():
    rng = np.random.default_rng(0)
    n = 6000
    x = rng.standard_normal(n)
    data = latent(1, n).add(0.5 * x, axis=0)
    # Units whose first two items have the same sign are sampled half as often.
    weights = np.where((data.a1 - 0.5 * x) * (data.a2 - 0.5 * x) > 0, 2, 1)
    data.iloc[:, 2:6] = np.digitize(data.iloc[:, 2:6], CUTS)
    margins = {
        item: families.Ordinal() if 2 <= j < 6 else families.Gaussian()
        for j, item in enumerate(data)
    }
    data = data.mask(rng.random(data.shape) < 0.1)
    data = data.assign(x=x, w=weights, g=np.arange(n) // 3)[rng.random(n) < 1 / weights]
    options = {"family": families.Copula(margins, Factor(TWO)), "specific": "1 + x"}
    fit, unweighted = (
        ordinal_model(data, TWO, "~ x", groups="g", sample_weights=w, **options).fit()
        for w in ("w", None)
    )
    assert (
        np.abs((of_structure(fit.params) - TRUTH) / of_structure(fit.bse)).max() < 3.5
    )
    assert unweighted.params["loading[A,a2]"] < -0.7 - 4 * fit.bse["loading[A,a2]"]
    scores = fit.factor_scores()
    assert (
        scores.index.equals(data.index) and np.abs(scores.corrwith(data.x)).max() < 0.06
    )


def test_reversing_items_changes_only_signs():
    data = likert()
    fit = ordinal_model(data).fit()
    turned = ordinal_model(data.assign(a1=-data.a1, b3=-data.b3)).fit()
    signs = np.array([1, -1, -1, -1, 1, 1, -1, 1, -1])
    assert_allclose(of_structure(turned.params), signs * of_structure(fit.params), 1e-6)
    assert_allclose(turned.factor_scores(), fit.factor_scores() * [-1, 1], atol=1e-6)


def test_a_first_loading_is_positive_from_any_start():
    model = ordinal_model(likert())
    fit = model.fit()
    is_of_a = fit.params.index.str.contains("[A,", regex=False)
    assert_same_fit(model.fit(start_params=fit.params * np.where(is_of_a, -1, 1)), fit)


@pytest.mark.parametrize("constraint", ["loading[A,a1] = -0.8", "loading[A,a2] = 0.7"])
def test_a_constraint_may_turn_a_factor(constraint):
    fit = normal_model(exactly(implied()), constraints=constraint).fit()
    assert_allclose(
        of_structure(fit.params), np.r_[[-1] * 4, [1] * 4, -1] * TRUTH, 1e-6
    )


def test_a_bifactor_model_needs_no_starting_values():
    general = np.array([0.6, -0.5, 0.4, 0.7, 0.5, 0.6, -0.3, 0.5])
    loadings = np.c_[general, np.kron(np.eye(2), [[0.5], [0.4], [-0.6], [0.3]])]
    matrix = loadings @ loadings.T
    np.fill_diagonal(matrix, 1)
    items = items_of(TWO)
    fit = normal_model(
        exactly(pd.DataFrame(matrix, items, items)),
        f"G =~ {' + '.join(items)}; {TWO}",
        constraints="rho[G,A] = rho[G,B] = rho[A,B] = 0",
    ).fit()
    assert_allclose(fit.loadings(), loadings, atol=1e-6)


def test_ordinal_scores_are_posterior_modes():
    data = likert().astype(float)
    data.iloc[1, :5] = np.nan
    fit = ordinal_model(data).fit()
    loadings = fit.loadings().to_numpy()
    sd = np.sqrt(1 - (loadings**2).sum(axis=1))
    rho = fit.params["rho[A,B]"]
    cuts = np.c_[[-np.inf] * 8, fit.params.to_numpy()[:24].reshape(8, 3), [np.inf] * 8]

    def loss(factors, levels):
        seen = np.flatnonzero(levels.notna())
        ends = cuts[seen, np.add.outer([0, 1], levels.dropna().to_numpy(int))]
        low, high = stats.norm.cdf(ends, (loadings @ factors)[seen], sd[seen])
        prior = stats.multivariate_normal.logpdf(factors, cov=[[1, rho], [rho, 1]])
        return -np.log(high - low).sum() - prior

    modes = [optimize.minimize(loss, [0, 0], (data.iloc[i],)).x for i in range(3)]
    assert_allclose(fit.factor_scores().head(3), modes, atol=1e-4)


def test_long_data_and_frequencies_give_the_same():
    data = likert(n=200).assign(f=np.arange(200) % 3 + 1)
    fit = ordinal_model(data, freq_weights="f").fit()
    repeated = data.loc[data.index.repeat(data.f)].reset_index(drop=True)
    long = repeated.reset_index().melt("index", items_of(TWO), "item", "y")
    other = ordinal_model(
        long, TWO, "y ~ 1", responses=None, groups="index", time="item"
    ).fit()
    assert_same_fit(fit, other)
    assert_allclose(
        other.goodness_of_fit().statistic, fit.goodness_of_fit().statistic, 1e-6
    )
    assert_allclose(
        other.factor_scores(),
        fit.factor_scores().loc[data.index.repeat(data.f)],
        atol=1e-7,
    )


def test_refits_keep_their_signs_when_a_level_vanishes():
    # The first loading is so weak that a refit from afresh could take either sign.
    data = likert(0, 300, implied((0.02, 0.8, 0.7, 0.6), 1))
    data.loc[0, "a4"] = 9
    model = ordinal_model(data, "A =~ a1 + a2 + a3 + a4")
    fit = model.fit(cov_type="bootstrap", cov_kwds={"replicates": 60}, rng=0)
    assert_allclose(of_structure(fit.bse), of_structure(model.fit().bse), rtol=0.4)


def test_the_jackknife_in_clusters_is_near_refitting():
    model = ordinal_model(likert().assign(g=np.arange(500) // 10), groups="g")
    one_step, exact = (
        model.fit(cov_type="jackknife", cov_kwds={"exact": exact})
        for exact in (False, True)
    )
    assert_allclose(one_step.bse, exact.bse, rtol=0.05)


@pytest.mark.parametrize("added", ["; N1 ~~ N2", " + C5"])
def test_a_ratio_test_of_an_added_parameter(added, bfi):
    smaller = "C =~ C1 + C2 + C3 + C5; N =~ N1 + N2 + N3 + N4"
    larger = ordinal_model(bfi, smaller + added)
    name = next(
        n for n in larger.param_names if n in ("residual[N1,N2]", "loading[N,C5]")
    )
    fit = larger.fit()
    expected = fit.compare_lr_test(larger.fit_constrained(f"{name} = 0"))
    for statements in smaller, smaller.replace("N =~", "M =~"):
        found = fit.compare_lr_test(ordinal_model(bfi, statements).fit())
        assert found.df == 1 and found.statistic == pytest.approx(
            expected.statistic, 1e-4
        )


def test_statements_may_be_laid_out_as_in_lavaan():
    spread = """
        # the first factor
        A =~ a1 + a2 +
             a3
        A =~ a4;;
        B =~ b1+b2
           + b3 + b4  # the second
        A ~~ B
    """
    data = likert()
    assert_same_fit(ordinal_model(data, spread).fit(), ordinal_model(data).fit())


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("B ~ A", "is a factor or an item"),
        ("a1 ~ 1", "Intercepts"),
        ("C =~ 1*a1 + a2", "constraints="),
        ("C =~ NA*a1 + a2", "constraints="),
        ("A ~~ 0*B", "constraints="),
        ("k == l", "constraints="),
        ("k > 0", "Inequalities"),
        ("k := l", "Defined"),
        ("a1 | t1", "Thresholds"),
        ("a1 ~*~ a1", "Scaling"),
        ("C <~ a1 + a2", "Formative"),
        ("group: 1", "give by="),
        ("G =~ A + B", "factors of factors"),
        ("a1 ~~ a1", "variance"),
        ("A ~~ b1", "covary"),
        ("A =~ a2", "already loads"),
        ("a1 + a2 ~~ a2 + a1", "variance|already"),
        ("C =~ a1 +", "missing"),
        ("C = a1 + a2", "one '=~'"),
        ("A =~ a11", "not among the responses.*Did you mean 'a1'"),
        ("a1 ~~ z", "not among the responses"),
        ("A =~ a1 a2", "not among the responses"),
    ],
)
def test_what_cannot_be_used_is_quoted(statement, reason):
    with pytest.raises(ValueError, match=f"'{re.escape(statement)}'.*({reason})"):
        ordinal_model(likert(), f"{TWO}; {statement}", responses=items_of(TWO))


def test_other_bad_statements():
    with pytest.raises(TypeError, match="takes text"):
        Factor({"A": ["a1"]})
    with pytest.raises(ValueError, match="needs a statement"):
        Factor("a1 ~~ a2")
    with pytest.raises(ValueError, match=r"'a2 ~~ a1'.*already"):
        Factor(TWO + "; a1 ~~ a2; a2 ~~ a1")
    with pytest.raises(ValueError, match="'b4' loads on no factor"):
        ordinal_model(likert(), TWO.removesuffix(" + b4"), responses=items_of(TWO))
    with pytest.raises(ValueError, match="'a4' has a response's name"):
        ordinal_model(likert(), "a4 =~ a1 + a2 + a3")


@pytest.mark.parametrize(
    ("statements", "options", "quoted"),
    [
        ("A =~ a1 + a2", {}, "A =~ a1 + a2"),
        ("A =~ a1 + a2 + a3; B =~ b1", {}, "B =~ b1"),
        (
            "A =~ a1 + a2 + a3; B =~ b1 + b2",
            {"constraints": "rho[A,B] = 0"},
            "B =~ b1 + b2",
        ),
        ("A =~ a1 + a2 + a3; B =~ b1 + b2; b1 ~~ b2", {}, "B =~ b1 + b2; b1 ~~ b2"),
        (TWO, {"max_lag": 1}, TWO),
    ],
)
def test_an_unidentified_model_is_quoted(statements, options, quoted):
    with pytest.raises(ValueError, match=f"not identified in '{re.escape(quoted)}'"):
        ordinal_model(likert(), statements, **options)


def test_a_constraint_can_identify_a_model():
    data = three_items(0.49, 0, 0)
    fit = normal_model(
        data, "A =~ a1 + a2", constraints="loading[A,a1] = loading[A,a2]"
    )
    assert_allclose(fit.fit().loadings(), 0.7)


def test_a_heywood_case_names_its_item():
    with pytest.warns(BoundaryWarning, match=r"'a2' is negative \(-0.4\).*Heywood"):
        fit = normal_model(three_items(0.7, 0.3, 0.6), "A =~ a1 + a2 + a3").fit()
    assert fit.params["loading[A,a2]"] == pytest.approx(np.sqrt(1.4))
    assert "Heywood" in fit.summary().extra_txt
    with pytest.raises(EstimationError, match=r"no factor scores.*'a2'"):
        fit.factor_scores()


@pytest.mark.filterwarnings("ignore:The responses .* are identical")
@pytest.mark.parametrize(
    ("build", "draw", "copy", "options"),
    [
        (ordinal_model, likert, "a1", {}),
        (ordinal_model, likert, "3 - a1", {}),
        (ordinal_model, likert, "a1", {"constraints": "rho[A,B] = 0.4"}),
        (normal_model, latent, "2 * a1 + 1", {}),
        (normal_model, latent, "a1", {"terms": "sequential"}),
    ],
)
def test_identical_items_are_refused_within_a_few_steps(build, draw, copy, options):
    steps = []
    with pytest.raises(EstimationError, match=r"items 'a1,a3'.*identical"):
        build(draw().eval(f"a3 = {copy}"), **options).fit(callback=steps.append)
    assert len(steps) < 30


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_items_that_are_only_alike_or_have_no_kept_pair_are_fitted():
    close = latent().eval("a3 = a1 + 0.003 * b4")
    loadings = normal_model(close).fit().loadings()["A"]
    assert loadings.a1 * loadings.a3 == pytest.approx(close.a1.corr(close.a3), abs=1e-6)
    model = ordinal_model(likert().eval("a3 = a1"))
    assert model.fit([name != "a1,a3" for name in model.term_names]).converged


def test_a_loading_without_a_maximum_is_named():
    # The likelihood rises ever more slowly, so rounding decides where the fit ends.
    with pytest.raises((BoundaryWarning, EstimationError), match="a1"):
        normal_model(three_items(0.5, 0.5, -0.1), "A =~ a1 + a2 + a3").fit()


def test_improper_covariances_are_pointed_out():
    matrix = implied((0.5, 0.5, 0.5), 3, 0)
    matrix.iloc[:3, 3:] = 0.2
    matrix.iloc[3:6, 6:] = -0.02
    matrix = pd.DataFrame(
        np.triu(matrix) + np.triu(matrix, 1).T, columns=matrix.columns
    )
    with pytest.warns(BoundaryWarning, match="factors 'A', 'B', 'C' are not positive"):
        normal_model(exactly(matrix), statements_for(matrix.columns)).fit()
    matrix = implied((0.8, 0.8, 0.3, 0.3, 0.3), 1)
    matrix.loc["a1", "a2"] = matrix.loc["a2", "a1"] = 0.1
    with pytest.warns(BoundaryWarning, match="covariances of 'a1', 'a2' are too large"):
        normal_model(
            exactly(matrix), statements_for(matrix.columns) + "; a1 ~~ a2"
        ).fit()


def test_two_factors_that_are_one_are_held_with_a_warning():
    matrix = implied((0.6, 0.6, 0.6), 2, 1.2)
    with pytest.warns(BoundaryWarning, match=r"rho\[A,B\].*two factors are one"):
        fit = normal_model(exactly(matrix), statements_for(matrix.columns)).fit()
    assert fit.params["rho[A,B]"] == 0.9999 and np.isnan(fit.bse["rho[A,B]"])


def test_tying_a_reversed_item_is_pointed_out():
    with pytest.warns(BoundaryWarning, match="'A' are all zero.*minus sign"):
        ordinal_model(
            likert(), "A =~ a1 + a2", constraints="loading[A,a1] = loading[A,a2]"
        ).fit()


def test_items_that_should_not_share_a_mean_or_a_scale():
    data = latent()
    family = families.Gaussian(correlation=Factor(TWO))
    ordinal_model(data, family=family)
    with pytest.warns(DataWarning, match="'a3'.*specific='1'"):
        ordinal_model(data.assign(a3=data.a3 + 1), family=family)
    with pytest.warns(DataWarning, match="'a3'.*scale='separate'"):
        ordinal_model(data.assign(a3=data.a3 * 2), family=family)


def test_without_factors_there_are_no_tables():
    fit = CompositeLikelihoodModel(
        likert(), family=families.Ordinal(), terms="pairwise"
    ).fit()
    for table in fit.loadings, fit.factor_scores:
        with pytest.raises(ValueError, match="no factors"):
            table()
    assert "SRMR" not in str(fit.summary())


def test_an_abridged_summary_leaves_out_every_threshold():
    fit = ordinal_model(likert()).fit()
    shown = [row[0] for row in fit.summary(max_rows=12).tables[1].data[1:]]
    assert shown == list(of_structure(fit.params).index)
    assert len(fit.summary(max_rows=None).tables[1]) == 1 + len(fit.params)


def test_a_fit_keeps_its_summary_and_loadings_without_data():
    fit = ordinal_model(likert(), CROSSED).fit()
    bare = pickle.loads(pickle.dumps(fit))
    assert_allclose(bare.factor_scores(), fit.factor_scores())
    bare.remove_data()
    bare = pickle.loads(pickle.dumps(bare))
    assert str(bare.summary()) == str(fit.summary())
    assert bare.loadings().equals(fit.loadings())
    for needs_data in bare.factor_scores, bare.goodness_of_fit:
        with pytest.raises(ValueError, match="removed"):
            needs_data()


@pytest.mark.parametrize(
    "statements",
    [
        TWO + "\n! M =~ a2 + a3 + b2 + b3",
        TWO + " ! so far; a1 ~~ b1",
        "A = ~ a1 + a2 + a3 + a4\rB = ~\n b1 + b2 + b3 + b4\nA ~ ~ B",
        TWO.replace("~", "\N{SMALL TILDE}"),
        "A =~ a1 + a2 + ! the `first\n a3 + `a4`\n`B` =~ b1 + b2 + b3 + b4",
    ],
)
def test_comments_and_spaces_mean_what_they_do_in_lavaan(statements):
    data = likert(n=100)
    expected = ordinal_model(data).param_names
    assert ordinal_model(data, statements).param_names == expected


@pytest.mark.parametrize(
    "name",
    ["Q1#1", "Sad?", "a + b", "x; y", "2*z ~ w", "Help!", "it`s", " pad", "<5|6"],
)
def test_any_name_can_be_written_in_backticks(name):
    data = likert(n=100).iloc[:, :4].rename(columns={"a2": name})
    written = name.replace("`", "``")
    statements = f"A =~ a1 + `{written}` + a3 + a4\n`{written}` ~~ a1  # a `comment"
    model = ordinal_model(data, statements, responses=list(data))
    assert {f"loading[A,{name}]", f"residual[{name},a1]"} <= set(model.param_names)
    assert model.fit_constrained(f"residual[{name},a1] = 0").converged


def test_names_without_their_backticks():
    data = likert(n=100).iloc[:, :4]

    def built(name):
        renamed = data.rename(columns={"a2": name})
        statements = f"A =~ a1 + {name} + a3 + a4 ! one factor\n{name} ~~ a1"
        return ordinal_model(renamed, statements, responses=list(renamed))

    assert "loading[A,Help!]" in built("Help!").param_names
    for name in "Q1#1", "Sad?", "it`s":
        with pytest.raises(ValueError, match="backtick"):
            built(name)
    with pytest.raises(ValueError, match=r"'// M =~ a1'.*comment with # or !"):
        Factor(TWO + "\n// M =~ a1")


def test_new_rows_get_the_scores_that_they_have_in_the_fit():
    data = likert(n=200).assign(x=latent(1, 200).a1, shift=np.arange(200) % 3 / 10)
    labels = np.array(["no", "hardly", "partly", "yes"])
    data["a2"] = pd.Categorical(labels[data.a2], labels, ordered=True)
    data.loc[3, ["a1", "b2"]] = np.nan
    fit = ordinal_model(data, TWO, "~ center(x)", offset="shift").fit()
    expected = fit.factor_scores()
    fit.remove_data()
    for rows in [3], [7, 3, 100]:
        new = data.loc[rows, data.columns[::-1]].astype({"a2": str})
        pd.testing.assert_frame_equal(fit.factor_scores(new), expected.loc[rows])
    new = data.head(4).copy()
    new.loc[0, "x"] = new.loc[1, "shift"] = new.loc[2, items_of(TWO)] = np.nan
    assert fit.factor_scores(new).A.isna().tolist() == [True, True, True, False]
    with pytest.raises(ValueError, match="'b1' has the value 7"):
        fit.factor_scores(data.assign(b1=7))
    with pytest.raises(ValueError, match="'b4' is not a column"):
        fit.factor_scores(data.drop(columns="b4"))


def test_new_rows_in_long_form_and_as_an_array():
    data = likert(n=200).assign(a1=lambda d: d.a1.clip(1))
    long = data.reset_index().melt("index", items_of(TWO), "item", "y")
    options = {"responses": None, "groups": "index", "time": "item"}
    fit = ordinal_model(long, TWO, "y ~ 1", **options).fit()
    new = long[long["index"] < 3].iloc[::-1]
    assert_allclose(fit.factor_scores(new), fit.factor_scores().head(3))
    y = latent(n=200).to_numpy()[:, :4]
    family = families.Gaussian("separate", Factor("A =~ y1 + y2 + y3 + y4"))
    fit = CompositeLikelihoodModel(
        y, family=family, terms="pairwise", specific="1"
    ).fit()
    assert_allclose(fit.factor_scores(y[:2]), fit.factor_scores().head(2))


def test_new_rows_are_checked_against_their_margins():
    data = likert(n=200).iloc[:, :4]

    def fitted(margin, **options):
        family = families.Copula(margin, Factor("A =~ a1 + a2 + a3 + a4"))
        return CompositeLikelihoodModel(
            data, family=family, terms="pairwise", specific="1", **options
        ).fit()

    with pytest.raises(ValueError, match="whole number"):
        fitted(sm.families.Poisson()).factor_scores(data / 2)
    with pytest.raises(ValueError, match="trials="):
        fitted(sm.families.Binomial(), trials=3).factor_scores(data)
