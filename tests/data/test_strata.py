"""A survey's strata and population sizes. The numbers of R's survey are in reference/."""

import pickle

import numpy as np
import pandas as pd
import pytest
import trials
from cases import CASES, KINDS, to_long
from numpy.testing import assert_allclose
from report_data import women

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl._inference.strata import Strata
from statsmodels_cl.correlations import Exponential
from statsmodels_cl.exceptions import SelectionWarning
from statsmodels_cl.families import Gaussian

from_formula = CompositeLikelihoodModel.from_formula
DESIGN = {
    "strata": "region",
    "clusters": "psu",
    "sample_weights": "w",
    "fpc": "districts",
}


def model_of(data, formula="age ~ use + urban", **options):
    return from_formula(formula, data, **DESIGN | options)


def with_design(data):
    """Ten strata of five clusters, whose labels restart in each."""
    row = np.arange(len(data))
    region = row % 10
    return data.assign(
        region=region, psu=row // 10 % 5, w=1 + row % 3, districts=8 + region
    )


def by_the_textbook(model, fit, data):
    """`data` has a row for each of the model's scores."""
    influence = model.score_obs(fit.params) @ np.linalg.inv(model.hessian(fit.params))
    totals = (
        pd.DataFrame(influence).groupby([data.region.values, data.psu.values]).sum()
    )
    sizes = data.groupby("region").districts.first()
    return np.sqrt(
        sum(
            (1 - len(own) / sizes[h]) * len(own) * own.var()
            for h, own in totals.groupby(level=0)
        )
    )


@pytest.mark.parametrize("name", KINDS)
def test_every_family_has_the_textbooks_variance(name):
    data = with_design(CASES[name].data())
    model = CASES[name].model(data, **DESIGN)
    fit = model.fit()
    assert_allclose(fit.bse, by_the_textbook(model, fit, data), 1e-4)
    assert_allclose(fit.df_params, 40)


@pytest.mark.parametrize("layout", [{"time": "visit"}, {"size_weights": False}])
def test_long_data_and_rows_have_the_design_of_the_wide_table(layout):
    wide = with_design(CASES["gaussian"].data())
    options = DESIGN | {"terms": "pairwise", "clusters": None, "fpc": 100}
    expected = CASES["gaussian"].model(wide, **options).fit()
    fit = from_formula("y ~ x", to_long(wide), groups="id", **layout | options).fit()
    assert_allclose(fit.summary_frame(), expected.summary_frame(), 1e-6)


def test_missing_values_and_zero_weights_keep_the_design_as_a_subset_does():
    data = women()
    is_in = data.age > 15
    expected = model_of(data, subset=is_in).fit()
    for column, value in ("age", np.nan), ("w", 0):
        blanked = data.assign(**{column: data[column].where(is_in, value)})
        assert_allclose(model_of(blanked).fit().bse, expected.bse)
    assert "domain" in trials.notes(expected)
    assert "domain" not in trials.notes(model_of(data).fit())


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.sample(frac=1, random_state=0),
        lambda data: data.assign(
            region="R" + data.region.astype(str), psu=data.psu * 1.0
        ),
        lambda data: data.assign(region=pd.Categorical(data.region, range(9, -1, -1))),
        lambda data: data.assign(
            psu=data.district, districts=data.districts.astype(str)
        ),
        lambda data: data.reindex(range(len(data) + 3)),
        lambda data: data.set_index("region"),
        lambda data: data.assign(
            districts=data.groupby("region").psu.transform("nunique") / data.districts
        ),
    ],
)
def test_other_spellings_of_the_design_give_the_same_table(change):
    expected = model_of(women()).fit().summary_frame()
    assert_allclose(model_of(change(women())).fit().summary_frame(), expected, 1e-7)


def test_clusters_alone_lack_only_the_small_sample_factor():
    options = {"clusters": "district", "fpc": None}
    plain = model_of(women(), strata=None, **options).fit()
    one_stratum = model_of(women().assign(region=1), **options).fit()
    assert_allclose(plain.bse, one_stratum.bse * np.sqrt(59 / 60))


def test_empty_rows_are_not_counted_as_drawn():
    data = pd.DataFrame({"y": [1.0, 4, 2, 9, np.nan]})
    fit = from_formula("y ~ 1", data, fpc=10).fit()
    assert fit.bse["Intercept"] == pytest.approx(data.y.sem() * np.sqrt(0.6))


def with_lone_district(size):
    data = women()
    is_lone = data.district == 1
    return data.assign(
        region=data.region.astype(str).mask(is_lone, "capital"),
        districts=data.districts.mask(is_lone, size),
    )


def test_a_stratum_with_one_cluster_is_named_unless_it_was_certain_or_is_unused():
    with pytest.raises(
        ValueError, match=r"only one cluster in 'psu' .* 'region' = 'capital'"
    ):
        model_of(with_lone_district(5))
    model_of(with_lone_district(5), subset=women().district > 1)
    data = with_lone_district(1)
    fit = model_of(data, "age ~ 1").fit()
    weights = data.w / data.w.sum()
    totals = (
        (weights * (data.age - fit.params["Intercept"]))
        .groupby([data.region, data.psu])
        .sum()
    )
    strata = totals.groupby("region").agg(["size", "var"]).drop("capital")
    fractions = strata["size"] / data.groupby("region").districts.first()
    variance = ((1 - fractions) * strata["size"] * strata["var"]).sum()
    assert fit.bse["Intercept"] == pytest.approx(np.sqrt(variance))


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({"districts": lambda data: data.woman + 99}, {}, "varies within the stratum"),
        ({"districts": 3}, {}, "fpc is 3 for the stratum 'region' = 0, from which 8"),
        ({"districts": 0}, {}, "fpc is 0"),
        ({"districts": 1}, {}, "whole population"),
        ({"districts": np.nan}, {}, "No row has all"),
        (
            {"region": lambda data: data.region.mask(data.woman == 5)},
            {},
            "row 4 has data",
        ),
        ({"psu": lambda data: data.psu.mask(data.woman == 5)}, {}, "row 4 has data"),
        ({}, {"freq_weights": "woman"}, "freq_weights cannot"),
        ({}, {"clusters": None, "groups": "psu"}, "more than one 'region'"),
        ({}, {"fpc": ["districts", "w"]}, "2 columns"),
        (
            {},
            {"clusters": None, "fpc": None, "subset": [0, *range(1934)]},
            "a row twice",
        ),
        (
            {},
            {
                "clusters": None,
                "fpc": None,
                "coords": "woman",
                "terms": "pairwise",
                "family": Gaussian(correlation=Exponential()),
            },
            "no independent units for strata=",
        ),
    ],
)
def test_a_faulty_design_is_refused(change, options, cause):
    with pytest.raises(ValueError, match=cause):
        model_of(women().assign(**change), **options)


def test_clusters_are_not_merged_across_strata():
    with pytest.raises(ValueError, match="leave 'delete' out"):
        model_of(women()).fit(cov_type="jackknife", cov_kwds={"delete": 2})


@pytest.fixture(scope="module")
def unlike_strata():
    """Two clusters from each of 60 strata, which differ so much that only the design is right.

    The last two responses are nearly one, and the strata move the responses apart.
    """
    rng = np.random.default_rng(0)
    region, psu = np.divmod(np.arange(480) // 4, 2)
    shifts = rng.normal(size=(60, 1)) + 3 * rng.normal(size=(60, 6))
    y = (shifts - shifts.mean(axis=0))[region] + rng.normal(size=(480, 6))
    y[:, 2:] += 2 * rng.normal(size=(480, 1))
    data = pd.DataFrame(y, columns=list("abcdef"))
    return data.assign(region=region, psu=psu, x=rng.normal(size=480), half=region % 2)


def stratified(data, right="1", **options):
    design = {"strata": "region", "clusters": "psu", "fpc": 4}
    return from_formula(f"a + b + c + d + e + f ~ {right}", data, **design | options)


def test_the_resampled_errors_of_a_mean_are_the_designs(unlike_strata):
    model = stratified(unlike_strata)
    expected = model.fit().bse["Intercept"]
    assert model.fit(cov_type="jackknife").bse["Intercept"] == pytest.approx(expected)
    drawn = model.fit(cov_type="bootstrap", cov_kwds={"replicates": 150}, rng=0)
    assert drawn.bse["Intercept"] == pytest.approx(expected, 0.2)
    alone = from_formula("a ~ 1", unlike_strata, strata="region", clusters="psu", fpc=4)
    found = model.fit().term_estimates().loc["a", "se(Intercept)"]
    assert found == pytest.approx(alone.fit().bse["Intercept"])


def test_selection_minimises_the_designs_variance(unlike_strata):
    model = stratified(unlike_strata)
    chosen = model.select(rng=0)
    assert {"a", "b"} <= set(chosen.selected) and len(chosen.selected) <= 3
    fixed = model.fit(chosen.weights).bse["Intercept"]
    assert fixed < 0.8 * chosen.full.bse["Intercept"]
    assert chosen.bse["Intercept"] == pytest.approx(fixed, 0.3)
    assert_allclose(chosen.df_params, 60)
    assert str(pickle.loads(pickle.dumps(chosen)).summary()) == str(chosen.summary())


def test_tests_see_what_only_the_strata_reveal(unlike_strata):
    """Against the spread between the strata these effects are nothing."""
    data = unlike_strata.assign(a=unlike_strata.a + 0.5)
    data[list("abcdef")] += 0.5 * data[["half"]].to_numpy()
    for design, is_seen in ({}, True), ({"strata": None, "fpc": None}, False):
        clusters = 2 * data.region + data.psu
        large, small = (
            stratified(data, own, clusters=clusters, **design) for own in ("half", "1")
        )
        pvalues = [
            small.fit().homogeneity_test().pvalue,
            large.fit().compare_score_test(small.fit()).pvalue,
            large.set_test("half").squares.iloc[0],
        ]
        assert [pvalue < 1e-4 for pvalue in pvalues] == [is_seen] * 3


def test_hausmans_test_of_a_mean_is_the_designs_paired_t_test(unlike_strata):
    data = unlike_strata.assign(a=unlike_strata.a + 0.1)
    chosen = stratified(data).select(rng=0)
    items = data[list("abcdef")]
    gaps = data.assign(gap=np.average(items, 1, chosen.weights) - items.mean(axis=1))
    t = (
        from_formula("gap ~ 1", gaps, strata="region", clusters="psu", fpc=4)
        .fit()
        .tvalues
    )
    expected = (60 - 0.5) * np.log1p(t["Intercept"] ** 2 / 60)
    assert chosen.hausman_test().statistic == pytest.approx(expected, 1e-6)


def test_half_a_population_doubles_the_statistic_of_fit():
    case = CASES["gaussian-ar1-pairwise"]
    tests = [case.model(fpc=size).fit().goodness_of_fit() for size in (300, 1e12)]
    assert tests[0].statistic == pytest.approx(2 * tests[1].statistic, 1e-6)


def in_pairs(seed, n_strata):
    """Two units from each stratum, with 20 items of which 8 are redundant."""
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(2 * n_strata, 20)) + rng.normal(size=(2 * n_strata, 1)) / 2
    y[:, :8] += rng.normal(size=(2 * n_strata, 1))
    return CompositeLikelihoodModel(y, strata=np.arange(len(y)) // 2)


@pytest.mark.filterwarnings("ignore:The selected terms estimate something else")
@pytest.mark.slow
def test_a_unit_whose_twin_made_the_choice_would_flatter_it(limits):
    def mean_gain():
        gains = []
        for seed in range(8):
            with pytest.warns(SelectionWarning, match="only 16 independent units, net"):
                gains.append(
                    in_pairs(seed, 15).select(rng=0).diagnostics["held_out_gain"]
                )
        return np.nanmean(gains)

    honest = mean_gain()
    limits(_MOST_TIED_CLUSTERS=0)
    assert mean_gain() > honest + 0.1


def test_the_gain_is_as_uncertain_as_among_the_pairs_differences():
    model = in_pairs(0, 400)
    differences = CompositeLikelihoodModel(model.endog[::2] - model.endog[1::2])
    errors = (
        own.select(rng=0).diagnostics["held_out_error"] for own in (model, differences)
    )
    assert next(errors) == pytest.approx(next(errors), 0.15)


def test_fits_with_other_designs_are_not_compared(unlike_strata):
    with pytest.raises(ValueError, match="different data"):
        stratified(unlike_strata, "x").fit().compare_lr_test(
            stratified(unlike_strata, fpc=9).fit()
        )


def test_small_strata_are_held_out_whole():
    strata = Strata(np.array([0, 0, 1, 1, 1, 2, 2]), np.array([2, 3, 2]), np.zeros(3))
    assert pd.factorize(strata.tied_clusters(2))[0].tolist() == [0, 0, 1, 2, 3, 4, 4]
