"""What a formula with bars means, which terms it gets, and what is refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from effects import CROSSED, NESTED, SLOPE, model_of, simulated
from numpy.testing import assert_allclose

from statsmodels_cl import CompositeLikelihoodModel, families

DATA = simulated(sds=(1, 0.7, 0.8, 0.8)).assign(
    row=lambda d: d.index,
    twin=lambda d: d.id + 100,
    one=1,
    arm=lambda d: d.id % 2,
    late=lambda d: np.where(d.t > 0, "yes", "no"),
    visit=lambda d: d.index % 6,
    third=lambda d: d.index // 2,
    w=lambda d: 1 + d.index % 2,
    wild=lambda d: d.x.where(d.index > 0, np.inf),
    high=lambda d: 1 * (d.y > 0),
    size=lambda d: np.exp(d.y),
)
SLOPES = ["sd[id:Intercept]", "sd[id:t]", "corr[id:Intercept,t]"]


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("(1 | id)", SLOPES[:1]),
        ("(1|C(id)) + 1", SLOPES[:1]),
        ("(t | id)", SLOPES),
        ("(1 + t || id)", SLOPES[:2]),
        ("(1 | id) + (0 + t | id)", SLOPES[:2]),
        ("(t - 1 | id)", SLOPES[1:2]),
        ("(1 | site/id)", ["sd[site:Intercept]", "sd[site:id:Intercept]"]),
        ("(1 | id:late)", ["sd[id:late:Intercept]"]),
        ("(0 + late || id)", ["sd[id:late[no]]", "sd[id:late[yes]]"]),
        ("(0 + arm | id) + (0 + I(1 - arm) | id)", ["sd[id:arm]", "sd[id:I(1 - arm)]"]),
    ],
)
def test_the_syntax_of_lme4(right, names):
    assert model_of(f"y ~ {right}", DATA).param_names == ["Intercept", "scale", *names]


def test_bars_may_stand_anywhere_and_a_logical_or_stays():
    data = DATA.assign(a=DATA.x > 0, b=DATA.t > 0)
    model = model_of("y ~ (1 | id) + x + (a | b) + (1 | item) - 1", data)
    assert model.param_names[:3] == ["a | b[False]", "a | b[True]", "x"]
    assert len(model.param_names) == 6


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("(1 | one)", {}, "'one' has one level"),
        ("(1 | row)", {}, "180 random effects, and there are only 180 rows"),
        ("(t | third)", {}, "90 levels of 'third' have 180 random effects"),
        ("(1 + arm | id)", {}, "'arm' never varies within a level of 'id'"),
        ("(1 | id) + (1 | twin)", {}, "group the rows alike"),
        ("(1 | id) + (t | id)", {}, "collinear, or one is given twice"),
        ("(wild | id)", {}, "infinite"),
        ("(0 | id)", {}, "no effect before its bar"),
        ("(1 | id + item)", {}, r"write \(1 \| a\) \+ \(1 \| b\)"),
        ("(1 | idd)", {}, "'idd'"),
        ("1 | id", {}, "parentheses of its own"),
        ("t - 1 | id", {}, "parentheses of its own"),
        ("t - (1 | id)", {}, "parentheses of its own"),
        ("(1 | id)", {"time": "visit"}, "Leave time= out"),
        ("(1 | id)", {"dropout": "~ previous"}, "dropout="),
        ("(1 | id)", {"terms": "marginal"}, "Random effects take terms="),
        ("(1 | id)", {"terms": "joint", "neighbors": 2}, "neighbors applies to pairs"),
        ("(1 | id)", {"freq_weights": "one"}, "freq_weights"),
        ("(1 | id)", {"sample_weights": "w"}, "vary within a group"),
        ("(1 | id)", {"strata": "arm"}, "give clusters="),
        ("(1 | item)", {"groups": "id"}, "has rows in several 'id'"),
        ("(1 | id) + (1 | item)", {"clusters": "site"}, "no independent groups"),
        (
            "(1 | id) + (1 | item)",
            {"memory_limit": 5e-5},
            "joint likelihood of 43 levels",
        ),
        ("x", {"terms": "joint", "groups": "id"}, "random effects"),
    ],
)
def test_refusals(right, options, message):
    with pytest.raises(ValueError, match=message):
        model_of(f"y ~ {right}", DATA, **options)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (families.Gaussian(correlation="ar1"), "Give the model coords="),
        (families.Ordinal(correlation="ar1"), r"needs family=families.Gaussian\(\)"),
        (
            families.Copula(sm.families.Gamma(sm.families.links.Log())),
            "one margin by itself",
        ),
        (sm.families.Gamma(), "Use the link 'Log'"),
    ],
)
def test_families_that_are_refused(family, message):
    with pytest.raises(ValueError, match=message):
        CompositeLikelihoodModel.from_formula("size ~ (1 | id)", DATA, family=family)


def test_successes_and_failures_as_in_r_are_told_of_trials():
    with pytest.raises(ValueError, match="trials="):
        model_of("cbind(high, w) ~ (1 | id)", DATA, "binary")


def test_an_effect_for_each_row_needs_a_margin_that_fixes_the_noise():
    counts = DATA.assign(y=simulated("negbin").y)
    assert "sd[row:Intercept]" in model_of("y ~ (1 | row)", counts, "count").param_names
    for formula, kind in [("y ~ (1 | row)", "negbin"), ("high ~ (1 | row)", "binary")]:
        with pytest.raises(ValueError, match="only 180 rows"):
            model_of(formula, counts, kind)


def test_too_many_crossed_pairs_of_a_continuous_response(limits):
    limits(_MOST_CONTINUOUS_PAIRS=100)
    with pytest.raises(ValueError, match="too long to simulate"):
        model_of(CROSSED, DATA, terms="pairwise")


def test_the_default_terms_are_the_most_precise_that_are_feasible(limits):
    def kind_of(right, kind="binary", **options):
        model = model_of(f"high ~ {right}", DATA, kind, **options)
        return (
            "joint" if model.term_names[0] in ("whole groups", "all rows") else "pairs"
        )

    within = "(1 | site) + (1 | id) + (1 | site:late)"
    assert kind_of("(t | site/id)") == kind_of("(1 | id) + (1 | item)") == "joint"
    assert kind_of(within, "normal") == "joint"
    assert kind_of(within) == kind_of("(1 | id)", neighbors=2) == "pairs"
    limits(_MOST_PARTNERS=10)
    assert kind_of(within) == "joint"


@pytest.mark.parametrize("formula", [SLOPE, NESTED, CROSSED])
def test_the_table_may_be_typed_and_ordered_in_any_way(formula):
    clean = model_of(formula, DATA).fit()
    empty = pd.DataFrame(np.nan, range(500, 503), DATA.columns)
    lacking = DATA[:2].assign(id=[np.nan, 4], y=[1, np.nan]).set_axis([600, 601])
    labelled = DATA.assign(
        id=pd.Categorical("P" + DATA.id.astype(str), [f"P{j}" for j in range(40)]),
        site=DATA.site + 0.5,
        item=pd.to_datetime(DATA.item, unit="D"),
    )
    for data in (
        labelled.sample(frac=1, random_state=0),
        pd.concat([DATA, empty, lacking]),
    ):
        fit = model_of(formula, data).fit()
        assert_allclose(fit.params, clean.params, 1e-5)
        assert_allclose(fit.bse, clean.bse, 1e-4)


def test_ids_that_restart_in_each_site():
    fit = model_of(NESTED, DATA.assign(id=DATA.id % 3)).fit()
    assert fit.llf == pytest.approx(model_of(NESTED, DATA).fit().llf)
    assert list(fit.random_effects["site:id"].index[2:4]) == ["0:2", "1:0"]


@pytest.mark.parametrize("kind", ["normal", "binary"])
def test_the_units_and_origin_of_a_slope_do_not_matter(kind):
    data = simulated(kind, 40, sds=(1.5, 1.5, 0, 0))
    fit = model_of(SLOPE, data, kind).fit()
    dated = model_of(SLOPE, data.assign(t=2000 + 10 * data.t), kind).fit()
    assert dated.llf == pytest.approx(fit.llf, abs=1e-5)
    own = ["t", "sd[id:t]"]
    assert_allclose(10 * dated.params[own], fit.params[own], 1e-4)
    assert_allclose(10 * dated.bse[own], fit.bse[own], 1e-3)


def test_groups_above_the_levels_are_clusters():
    plain = model_of(SLOPE, DATA).fit()
    grouped = model_of(SLOPE, DATA, groups="site").fit()
    assert_allclose(grouped.params, plain.params, 1e-6)
    assert_allclose(grouped.bse, model_of(SLOPE, DATA, clusters="site").fit().bse)
    assert not np.allclose(grouped.bse, plain.bse, 0.01)
