"""What rows of one response refuse, and what the table of units by times advises."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_fit
from grouped import draw, model_of

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl.correlations import (
    Exchangeable,
    Exponential,
    Matern,
    RandomIntercepts,
)
from statsmodels_cl.exceptions import DataWarning, MemoryLimitError

DATA = draw().assign(row=lambda table: table.index, copy=lambda table: table.pupil)
DATA["gap"] = DATA.t.mask(DATA.index == 7)
DATA["far"] = DATA.t.mask(DATA.index == 7, np.inf)
DATA["code"] = DATA.t.mask(DATA.index == 7, -99)
DATA["word"] = "v" + DATA.visit.astype(str)
SITES = ["east", "north"]
REFUSED = [
    ({"coords": "gap"}, "'gap' is missing in the row 7"),
    ({"coords": ["east", "far"]}, "'far' is infinite in the row 7"),
    ({"coords": "code", "missing_values": [-99]}, "'code' is missing in the row 7"),
    ({"coords": "word"}, "not finite numbers"),
    ({"coords": "nowhere"}, "not a column"),
    ({"coords": ["east", "east"]}, "distinct columns"),
    ({"coords": "t", "time": "visit"}, "without time="),
    ({"neighbors": 2, "time": "visit"}, "max_lag="),
    ({"neighbors": 2, "groups": None}, "needs groups="),
    (
        {"coords": "t", "family": families.Ising(), "terms": "conditional"},
        "needs one of",
    ),
    ({"coords": "t", "terms": "conditional", "family": None}, "take terms="),
    (
        {"coords": "t", "terms": "marginal", "neighbors": 1},
        "neighbors applies to pairs",
    ),
    ({"terms": "marginal", "size_weights": True}, "size_weights applies to pairs"),
    ({"size_weights": "yes"}, "not an option"),
    ({"neighbors": 0}, "at least 1"),
    ({"max_lag": 2, "coords": SITES}, "one column of times"),
    ({"max_distance": 2}, "needs coords="),
    ({"max_lag": 0.01, "coords": "day"}, "No two rows"),
    ({"groups": "row"}, "Every group has one row"),
    ({"groups": np.zeros(len(DATA))}, "at least two independent"),
    ({"groups": DATA.g % 2, "formula": "y ~ I(g % 2)"}, "Too few groups"),
    ({"freq_weights": "day"}, "rows or whole groups"),
    ({"sample_weights": "east"}, "no one weight"),
    ({"time": "visit", "sample_weights": "east", "size_weights": True}, "bias back"),
    ({"specific": "x"}, "interaction"),
    ({"clusters": "pupil"}, "whole groups"),
    ({"clusters": "pupil", "time": "visit"}, "whole groups"),
    ({"correlation": "ar1"}, "each row's time"),
    ({"correlation": "ar1", "coords": "pupil"}, r"tied in 'pupil'.*nugget=True"),
    ({"correlation": "toeplitz", "coords": "pupil"}, "tied"),
    ({"correlation": "toeplitz", "coords": "t"}, "distinct gaps"),
    ({"correlation": "unstructured"}, "named responses"),
    ({"correlation": Exchangeable("~ east")}, "varies within"),
    ({"correlation": Exponential(), "coords": "pupil"}, "Use nugget=True"),
    ({"correlation": Exponential()}, "to the model as coords="),
    ({"correlation": Exponential([0, 1]), "coords": "t"}, "none to Exponential"),
    ({"correlation": Exponential(), "time": "visit"}, "has no sites"),
    ({"correlation": RandomIntercepts("g", "row")}, "'row' is not identified"),
    (
        {"correlation": RandomIntercepts("pupil", "copy")},
        "'pupil', 'copy' are not identified",
    ),
    ({"correlation": RandomIntercepts("g", "gap")}, "'gap' is missing"),
    ({"correlation": RandomIntercepts("g"), "time": "visit"}, "leave time= out"),
    ({"correlation": RandomIntercepts("g"), "terms": "marginal"}, "say nothing"),
    ({"time": "pupil"}, "coords= in place of time="),
]


@pytest.mark.parametrize(("options", "message"), REFUSED)
def test_a_refusal_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        model_of(DATA, **options)


def test_the_arguments_of_the_structures():
    with pytest.raises(TypeError, match="names of one or more"):
        RandomIntercepts(["a", "b"])
    with pytest.raises(ValueError, match="distinct"):
        RandomIntercepts("a", "a")
    with pytest.raises(TypeError, match="smoothness"):
        Matern()
    with pytest.raises(ValueError, match="not an option"):
        Exponential(metric="precomputed")


def test_a_row_without_data_needs_no_coordinate():
    data = DATA.assign(y=DATA.y.mask(DATA.index == 7))
    fits = (model_of(each, coords="gap").fit() for each in (data, DATA.drop(7)))
    assert_same_fit(*fits)


def test_ties_are_taken_with_a_nugget_and_a_constraint_identifies_a_level():
    model_of(DATA, correlation=Exponential(nugget=True), coords="pupil")
    levels = RandomIntercepts("pupil", "copy")
    tied = model_of(
        DATA, correlation=levels, constraints="rho[pupil] = rho[copy]"
    ).fit()
    one = model_of(DATA, correlation=RandomIntercepts("pupil")).fit()
    assert 2 * tied.params["rho[copy]"] == pytest.approx(one.params["rho[pupil]"])


def test_a_level_above_the_groups_and_a_crossed_one_are_pointed_out():
    with pytest.warns(DataWarning, match="Give groups='region'"):
        model_of(DATA, correlation=RandomIntercepts("region"))
    model_of(DATA, correlation=RandomIntercepts("region"), clusters="region")
    for lower, is_crossed in ("pupil", True), (DATA.g * 10 + DATA.pupil, False):
        data = DATA.assign(lower=DATA[lower] if is_crossed else lower)
        model = model_of(
            data, correlation=RandomIntercepts("g", "lower"), groups="region"
        )
        assert ("crossed" in model.fit().summary().extra_txt) == is_crossed


def test_too_many_pairs_are_refused_before_they_are_listed():
    data = pd.DataFrame({"g": np.arange(300_000) % 4, "y": np.arange(300_000.0) % 7})
    with pytest.raises(MemoryLimitError, match=r"11,249,850,000 pairs.*neighbors="):
        model_of(data, formula="y ~ 1")
    with pytest.raises(MemoryLimitError, match="Lower neighbors="):
        model_of(data, formula="y ~ 1", neighbors=50, memory_limit=0.5)
    with pytest.raises(MemoryLimitError, match="coords="):
        model_of(draw(sizes=[5] * 2500), time="t")


def advice(data, **options):
    return " ".join(
        model_of(data, time="visit", **options).fit().summary().extra_txt.split()
    )


def test_unequal_sizes_and_an_empty_table_are_pointed_out():
    unequal = draw(sizes=[3] * 54 + [25] * 6)
    said = advice(unequal)
    assert "size_weights=True" in said and "79% empty" in said and "coords=" in said
    assert "size_weights" not in advice(unequal, size_weights=True)
    said = advice(draw(sizes=[5] * 50 + [4] * 8 + [2] * 2))
    assert "size_weights" not in said and "coords" not in said


@pytest.mark.parametrize("kind", ["gaussian", "bernoulli"])
def test_a_sparse_visit_that_is_constant_is_no_fault(kind):
    data = draw(kind, sizes=[3] * 40 + [4] * 4)
    data.loc[data.visit == 3, "y"] = 1
    assert model_of(data, kind, time="visit").fit().converged


def test_a_sparse_visit_cannot_have_its_own_thresholds():
    data = draw("probit", sizes=[3] * 40 + [4] * 4)
    data.loc[data.visit == 3, "y"] = 1
    with pytest.raises(ValueError, match=r"few rows.*common.*coords=") as refusal:
        model_of(data, "probit", time="visit")
    assert "Remove" not in str(refusal.value)
    with pytest.raises(ValueError, match="few rows"):  # each time has one row
        model_of(
            data, formula="y ~ 1", time="t", family=families.Ordinal(), terms="marginal"
        )


def test_clusters_above_wide_rows():
    def fit(**options):
        return CompositeLikelihoodModel.from_formula(
            "y + east ~ x", DATA, **options
        ).fit()

    assert_same_fit(fit(clusters="region"), fit(groups="region"))
    assert_same_fit(fit(groups="g", clusters="region"), fit(groups="region"))


def test_clusters_sum_the_units_scores_in_long_data():
    data = draw(sizes=[4] * 40)
    plain = model_of(data, time="visit").fit()
    scores = plain.score_obsv.reshape(20, 2, -1).sum(axis=1)
    expected = np.linalg.norm(np.linalg.solve(plain.hessv, scores.T), axis=1)
    clustered = model_of(data, time="visit", clusters="region").fit()
    np.testing.assert_allclose(clustered.bse, expected)


def test_a_response_that_is_constant_within_the_lowest_level():
    data = DATA.assign(y=DATA.z + np.sin(7 * DATA.pupil + DATA.g))
    data["pupil"] += 10 * data.g
    model = model_of(data, correlation=RandomIntercepts("g", "pupil"), formula="y ~ 1")
    with pytest.warns() as caught:
        model.fit()
    assert any("add up to 1" in str(warning.message) for warning in caught)


def test_levels_from_arrays_come_from_the_index():
    family = families.Gaussian(correlation=RandomIntercepts("g", "pupil"))
    options = {"family": family, "terms": "pairwise", "groups": DATA.g.to_numpy()}
    with pytest.raises(ValueError, match="Use from_formula"):
        CompositeLikelihoodModel(DATA.y, **options)
    indexed = CompositeLikelihoodModel(DATA.set_index(["g", "pupil"]).y, **options)
    assert_same_fit(indexed.fit(), model_of(DATA, formula="y ~ 1", **options).fit())
