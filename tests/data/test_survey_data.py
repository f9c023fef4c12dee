"""Questionnaires as they come: codes, labels, skip logic, and tables that are no data."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import NAMES, assert_same_fit, to_long
from copulas import draw
from factors import implied, latent, normal_model, ordinal_model
from numpy.testing import assert_allclose

from statsmodels_cl import CompositeLikelihoodModel, families, polychoric
from statsmodels_cl.exceptions import DataWarning

build = CompositeLikelihoodModel.from_formula
ITEMS = (
    latent(0, 400).iloc[:, [0, 2, 3]].apply(np.digitize, bins=[-1.2, -0.4, 0.4, 1.2])
    + 1
)
IS_CODED = np.random.default_rng(1).random(ITEMS.shape) < 0.06
CLEAN = polychoric(ITEMS.mask(IS_CODED))
SCALE = dict(enumerate(["Never", "Rarely", "Sometimes", "Often", "Always"], 1))
UNSTRUCTURED = {"family": families.Ordinal(correlation="unstructured")}


def coded(codes, items=ITEMS):
    return items.mask(IS_CODED, np.random.default_rng(2).choice(codes, items.shape))


def through_stata(data, labels):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=dict.fromkeys(data, labels))
    return pd.read_stata(io.BytesIO(file.getvalue()))


def ordered(levels):
    column = pd.Categorical.from_codes(np.arange(120) % len(levels), levels, True)
    return CompositeLikelihoodModel({"a": column}, family=families.Ordinal())


@pytest.mark.parametrize("codes", [[7], [8, 9], [-1], [-2, -1], [50], [97, 98, 99]])
def test_values_apart_from_a_scale(codes):
    data = coded(codes)
    advice = rf"'a1', 'a3', 'a4'.*missing_values=\[{', '.join(map(str, codes))}\]"
    for read in polychoric, CompositeLikelihoodModel:
        with pytest.warns(DataWarning, match=advice):
            read(data)
    assert_allclose(polychoric(data, missing_values=codes), CLEAN)
    polychoric(data, missing_values=[])


@pytest.mark.parametrize(
    ("items", "codes"),
    [(ITEMS - 1, [-1]), (1 + (ITEMS > 3), [7, 8, 9]), (ITEMS - 3, [9])],
)
def test_codes_beside_other_scales(items, codes):
    with pytest.warns(DataWarning, match=rf"missing_values=\{codes}"):
        polychoric(coded(codes, items))


def test_a_covariate_is_pointed_out_only_for_values_that_look_like_codes():
    with pytest.warns(DataWarning, match=r"'a3'.*=\[8, 9\]"):
        build("a1 ~ a3", ITEMS.assign(a3=coded([8, 9]).a3))
    weeks = np.resize([0, 1, 2, 3, 4, 12], len(ITEMS))
    build("a1 ~ week", ITEMS.assign(week=weeks))


def test_scales_and_counts_without_codes_raise_no_alarm():
    outlier = ITEMS.copy()
    outlier.iloc[0] = 8
    for data in ITEMS - 3, 10 * ITEMS, 2 * ITEMS, ITEMS.replace(1, 0), outlier:
        polychoric(data)
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, np.geomspace(0.2, 4, 500), (300, 500)))
    CompositeLikelihoodModel(counts, family=sm.families.Poisson())


@pytest.mark.parametrize("labels", [SCALE, {1: "Never", 5: "Always"}, {3: "Middle"}])
@pytest.mark.parametrize("code", [99, 8, -9])
def test_a_code_among_the_labels_of_a_categorical(labels, code):
    data = through_stata(coded([code]), labels)
    with pytest.warns(DataWarning, match=rf"missing_values=\[{code}\]"):
        polychoric(data)
    assert_allclose(polychoric(data, missing_values=[code]), CLEAN)


@pytest.mark.parametrize(
    "label",
    ["Don\N{RIGHT SINGLE QUOTATION MARK}t know", "8. REFUSED", "DK/NA", "Not sure"],
)
def test_a_label_that_is_no_answer(label):
    data = through_stata(coded([8]), SCALE | {8: "other"})
    data = data.apply(lambda column: column.cat.rename_categories({"other": label}))
    with pytest.warns(DataWarning, match="among its ordered levels"):
        polychoric(data)
    assert_allclose(polychoric(data, missing_values=[label]), CLEAN)
    polychoric(data, missing_values=[])
    polychoric(data, levels=[*SCALE.values(), label])
    polychoric(data[~IS_CODED.any(axis=1)])


def test_only_a_middle_may_be_unsure():
    ordered(["No", "Not sure", "Yes"])
    with pytest.warns(DataWarning, match="Don't know"):
        ordered(["No", "Don't know", "Yes"])


@pytest.mark.parametrize(
    "levels", [sorted(map(str, range(11))), ["-1", "-2", "0"], ["10-19", "20+", "5-9"]]
)
def test_numerals_in_the_order_of_text(levels):
    with pytest.warns(DataWarning, match="order of text"):
        ordered(levels)


def test_numerals_in_another_order_are_the_users_choice():
    for levels in ["3", "2", "1"], ["5", "10", "15"], ["6 months", "1 year", "2 years"]:
        ordered(levels)
    long = to_long(draw(["gaussian"] * 4))
    long["visit"] = long.visit.cat.rename_categories(["1", "10", "2", "3"])
    with pytest.warns(DataWarning, match="'visit' are in the order of text"):
        build("y ~ x", long, groups="id", time="visit")


@pytest.mark.parametrize("codes", [[8], {"a3": [{"lo": 8.0, "hi": 9.0}]}])
def test_numbers_that_cannot_match_a_label(codes):
    data = through_stata(coded([8]), SCALE | {8: "Ei osaa sanoa"})
    with pytest.warns(DataWarning, match="'a3'.*cannot match"):
        polychoric(data, missing_values=codes)


def test_numbers_for_a_labelled_covariate():
    data = ITEMS.assign(sex=np.resize(["f", "m"], len(ITEMS)))
    build("a1 ~ sex", data, missing_values=[9])
    with pytest.warns(DataWarning, match="'sex'.*cannot match"):
        build("a1 ~ sex", data, missing_values={"sex": [9]})
    with pytest.warns(DataWarning, match="'Refused'.*cannot match"):
        build("a1 ~ sex", data.replace({"m": "Refused"}), missing_values=[9])


def test_the_ranges_of_a_whole_file():
    data = coded([8, 9])
    eight_to_nine = [{"lo": 8.0, "hi": 9.0}]
    ranges = dict.fromkeys([*data, "age"], eight_to_nine) | {"name": ["none"]}
    assert_allclose(polychoric(data, missing_values=ranges), CLEAN)
    with pytest.raises(ValueError, match="names 'A1'"):
        polychoric(data, missing_values=ranges | {"A1": eight_to_nine})
    with pytest.warns(DataWarning, match="removes nothing"):
        polychoric(ITEMS, missing_values={"age": eight_to_nine})


def screened():
    """The second item is asked only after a yes to the first."""
    data = ITEMS.assign(a1=1 * (ITEMS.a1 > 3))
    return data.assign(a3=data.a3.where(data.a1 == 1))


@pytest.mark.parametrize("order", [["a1", "a3", "a4"], ["a4", "a3", "a1"]])
def test_skip_logic_gives_no_correlation(order):
    data = screened()[order]
    with pytest.warns(DataWarning, match="skip logic.*NaN"):
        matrix = polychoric(data)
    with pytest.warns(DataWarning, match="skip logic.*left out"):
        fit = CompositeLikelihoodModel(data, terms="pairwise", **UNSTRUCTURED).fit()
    for found in matrix, fit.correlation():
        assert np.isnan(found.loc["a1", "a3"]) and found.isna().sum().sum() == 2
    assert matrix.loc["a1", "a4"] == pytest.approx(
        polychoric(data[["a1", "a4"]]).iloc[0, 1]
    )
    with pytest.raises(ValueError, match=r"'a1,a3'.*skip logic"):
        CompositeLikelihoodModel(
            data, terms=[("a1", "a3"), ("a1", "a4")], **UNSTRUCTURED
        )


def test_skip_logic_under_a_structure_is_told_from_chance():
    with pytest.warns(DataWarning, match="'a1,a3'.*skip logic.*biased"):
        ordinal_model(screened(), "A =~ a1 + a3 + a4")
    rare = ITEMS.assign(a1=1 * (ITEMS.index < 2), a3=ITEMS.a3[5:])
    assert len(ordinal_model(rare, "A =~ a1 + a3 + a4").term_names) == 3


def test_one_unit_with_another_value_is_no_skip_logic():
    data = screened()
    data.loc[np.flatnonzero(data.a1 == 0)[-1], "a3"] = 3
    data = pd.concat([screened()] * 5 + [data], ignore_index=True)
    model = CompositeLikelihoodModel(data, terms="pairwise", **UNSTRUCTURED)
    assert len(model.term_names) == 3


def test_a_correlation_matrix_is_no_sample():
    matrix = implied()
    lower = matrix.where(np.tri(8) > 0)
    with_means = pd.concat([matrix, matrix.mean().to_frame("mean").T])
    for table in matrix, 4 * matrix.iloc[::-1], lower, with_means:
        with pytest.raises(ValueError, match="correlation or covariance matrix"):
            normal_model(table, "A =~ a1 + a2 + a3")
    with pytest.warns(DataWarning, match="look like a correlation"):
        CompositeLikelihoodModel(matrix.to_numpy())
    with pytest.warns(DataWarning, match="look like a correlation"):
        normal_model(matrix.reset_index(), "A =~ a1 + a2 + a3")
    CompositeLikelihoodModel(latent(n=8).abs().set_axis(matrix.columns))


BINARY = draw(["bernoulli"] * 4, missing=0.05)


def as_labels(data, labels=("N", "Y"), names=NAMES):
    return data.assign(**{n: data[n].map(dict(enumerate(labels))) for n in names})


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("terms", ["marginal", "pairwise"])
def test_binary_labels(terms, is_long):
    def fitted(data):
        family = families.Copula(sm.families.Binomial())
        options = {"family": family if terms == "pairwise" else family.margins}
        if is_long:
            return build(
                "y ~ x",
                to_long(data),
                groups="id",
                time="visit",
                terms=terms,
                **options,
            ).fit()
        return build("a + b + c + d ~ x", data, terms=terms, **options).fit()

    fit, expected = (
        pickle.loads(pickle.dumps(fitted(as_labels(BINARY)))),
        fitted(BINARY),
    )
    assert_same_fit(fit, expected)
    assert "counts as 1 if it is 'Y'" in fit.summary().extra_txt
    assert (fit.simulate(0) == "Y").equals(expected.simulate(0) == 1)


def test_binary_labels_beside_other_margins():
    data = draw(["bernoulli", "probit", "bernoulli"])
    margins = {
        "a": sm.families.Binomial(),
        "b": families.Ordinal(),
        "c": sm.families.Binomial(),
    }
    options = {"family": families.Copula(margins), "terms": "pairwise", "specific": "x"}
    labelled = as_labels(data, names="a")
    labelled["c"] = pd.Categorical.from_codes(data.c.astype(int), ["well", "ill"])
    fit, expected = (
        build("a + b + c ~ x", d, **options).fit() for d in (labelled, data)
    )
    assert_same_fit(fit, expected)
    assert "a = 'Y', c = 'ill'" in fit.summary().extra_txt
    assert list(fit.predict(which="prob")["c"]) == ["well", "ill"]
    assert set(fit.simulate(0).a) == {"N", "Y"}


def test_labels_that_are_no_binary_response():
    options = {"family": sm.families.Binomial()}
    with pytest.raises(ValueError, match="same two"):
        build("a ~ x", as_labels(BINARY).fillna("maybe"), **options)
    with pytest.raises(ValueError, match="'a' has the labels 'N', 'Y'"):
        build("a ~ x", as_labels(BINARY), trials=3, **options)


def test_ids_that_restart_in_each_centre(dataset):
    data = dataset("geepack", "respiratory")
    options = {"time": "visit", "family": sm.families.Binomial()}
    with pytest.raises(ValueError, match=r"ids restart.*ngroup"):
        build("outcome ~ treat", data, groups="id", **options)
    unique = data.groupby(["center", "id"]).ngroup()
    assert build("outcome ~ treat", data, groups=unique, **options).nobs == 111
