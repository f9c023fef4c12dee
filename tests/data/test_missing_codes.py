"""Cleaning keeps meaning, and codes for "missing" are read or noticed."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import CASES, FORMULA, NAMES, assert_same_fit, to_long
from numpy.testing import assert_allclose

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.exceptions import DataWarning
from statsmodels_cl.families import Ising, Ordinal

build = CompositeLikelihoodModel.from_formula
GAPS = CASES["probit"].data(missing=0.1).round(2)
GAPS.loc[[3, 8], "x"] = np.nan


def ordinal(data, formula=FORMULA, levels=None, **options):
    return build(formula, data, family=Ordinal(levels=levels), **options).fit()


@pytest.mark.parametrize(
    ("data", "codes"),
    [
        (GAPS.fillna(-99), [-99, 999]),
        (GAPS.fillna(-99), -99),
        (GAPS.fillna(-99).astype(str), [-99]),
        (GAPS.fillna(-99).astype(dict.fromkeys(NAMES, "int8")), ["-99"]),
        (GAPS.fillna(-99).astype(dict.fromkeys(NAMES, "category")), range(-99, -90)),
        (GAPS.fillna(-99.9).astype(dict.fromkeys(NAMES, "float32")), [-99.9]),
        (GAPS.astype(object).where(GAPS.notna(), " Refused"), ["Refused"]),
        (GAPS.astype(object).where(GAPS.notna(), "None"), ["None"]),
        (GAPS.fillna({"a": 7, "x": 9}), {"a": 7, "x": [{"lo": 8, "hi": np.inf}]}),
        (GAPS.astype(object).where(GAPS.notna(), ".a"), None),
        (GAPS.astype(object).where(GAPS.notna(), "#NULL!"), None),
        (GAPS.fillna(np.finfo(float).min), None),
    ],
)
def test_codes_mean_missing(data, codes):
    before, expected = data.copy(), ordinal(GAPS)
    fit = pickle.loads(pickle.dumps(ordinal(data, missing_values=codes)))
    assert_same_fit(fit, expected)
    assert_allclose(fit.predict(data), expected.predict(GAPS))
    assert data.equals(before)


def test_codes_in_arrays_expressions_and_extra_columns():
    coded = GAPS.fillna(-99)
    arrays = [
        CompositeLikelihoodModel(
            d[NAMES].to_numpy(), d.x.to_numpy(), missing_values=c
        ).fit()
        for d, c in ((coded, [-99]), (GAPS, None))
    ]
    assert_same_fit(*arrays)
    assert arrays[0].predict([-99]).isna().all().all()
    options = {"formula": "I(a > 0) + np.exp(b) ~ center(x)", "offset": "c"}
    assert_same_fit(
        build(data=coded, missing_values=[-99], **options).fit(),
        build(data=GAPS, **options).fit(),
    )


def test_a_code_for_all_columns_spares_an_ordinary_id():
    long = to_long(GAPS).fillna({"y": 99})
    options = {"groups": "id", "time": "visit", "missing_values": [99, -99]}
    assert build("y ~ x", long, **options).nobs == 148
    with pytest.raises(ValueError, match="'id' is missing"):
        build("y ~ x", long.replace({"id": {99: -99}}), **options)


def test_bad_codes():
    for codes, message in (
        ({"e": 1}, "names 'e'"),
        ([[1]], r"has \[1\]"),
        (True, "has True"),
    ):
        with pytest.raises(ValueError, match=f"missing_values {message}"):
            ordinal(GAPS, missing_values=codes)


@pytest.mark.parametrize("code", [-9, -99, 99, 999, -999.9, 9998])
@pytest.mark.parametrize("column", ["a", "x"])
@pytest.mark.parametrize("family", [None, Ordinal()])
def test_a_likely_code_is_pointed_out(code, column, family):
    data = GAPS.fillna({column: code})
    with pytest.warns(DataWarning, match=rf"'{column}'.*missing_values=\[{code}\]"):
        build("a + b ~ I(2 * x)", data, family=family)
    for settled in [], {column: []}, [code]:
        build("a + b ~ I(2 * x)", data, family=family, missing_values=settled)


def test_codes_that_the_user_has_seen_to_are_not_pointed_out():
    data = GAPS.fillna(-99)
    with pytest.warns(DataWarning, match="-99"):
        CompositeLikelihoodModel(GAPS[NAMES], data.x)
    with pytest.warns(DataWarning, match="'a' has the value -99"):
        build("I(a > 0) ~ 1", data)
    ordinal(data, "a ~ C(b) + x.where(x > -50) + c.replace(-99, 0)", [-99, 0, 1, 2])
    build("a ~ x", data, subset=(data.a >= 0) & (data.x > -50))


@pytest.mark.parametrize(
    ("package", "name"),
    [
        ("psych", "bfi"),
        ("MASS", "epil"),
        ("MASS", "Boston"),
        ("geepack", "dietox"),
        ("lme4", "grouseticks"),
        ("wooldridge", "wagepan"),
        ("wooldridge", "big9salary"),
        ("datasets", "airquality"),
    ],
)
@pytest.mark.filterwarnings("ignore:The response")
def test_clean_packaged_data_raise_no_alarm(dataset, package, name):
    numbers = dataset(package, name).select_dtypes("number")
    varied = numbers.loc[:, numbers.nunique() > 1]
    assert CompositeLikelihoodModel(varied).nobs == len(numbers)


def test_real_codes_in_packaged_data(dataset):
    with pytest.warns(DataWarning, match="'educatn', 'kids'.*98, 99"):
        build("hours ~ educatn + kids", dataset("Ecdat", "PSID"))


def test_stata_files():
    file = io.BytesIO()
    GAPS.to_stata(file, write_index=False)
    data = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    assert data.a.notna().all()
    assert_same_fit(ordinal(data), ordinal(GAPS))
    assert_same_fit(ordinal(data, "a ~ C(b)"), ordinal(GAPS, "a ~ C(b)"))


def test_spss_files(tmp_path):
    pyreadstat, path = pytest.importorskip("pyreadstat"), str(tmp_path / "s.sav")
    ranges = {"a": [{"lo": 7, "hi": 9}], "x": [-5.0]}
    pyreadstat.write_sav(GAPS.fillna({"a": 8, "x": -5}), path, missing_ranges=ranges)
    data, meta = pyreadstat.read_sav(path, user_missing=True)
    assert_same_fit(ordinal(data, missing_values=meta.missing_ranges), ordinal(GAPS))
    data.attrs = {"missing_ranges": meta.missing_ranges}
    assert_same_fit(ordinal(data), ordinal(GAPS))


def test_none_among_numbers():
    data = GAPS.assign(a=GAPS.a.map({0: "None", 1: "1", 2: "2"}))
    with pytest.warns(DataWarning, match="'a' has 'None'"):
        ordinal(data)
    declared = ordinal(data, levels={"a": ["None", 1, 2]})
    assert_allclose(declared.params, ordinal(GAPS).params)


@pytest.mark.parametrize("labels", [["AA", "Aa", "aa"], ["b", "B", "c"]])
def test_declared_labels_may_differ_in_case_alone(labels):
    data = GAPS.assign(a=GAPS.a.map(dict(enumerate(labels))))
    assert_allclose(ordinal(data, levels={"a": labels}).params, ordinal(GAPS).params)
    expected = ordinal(GAPS, "b ~ C(a)").params
    categorical = data.assign(a=pd.Categorical(data.a, labels))
    assert_allclose(ordinal(categorical, "b ~ a").params, expected)
    assert_allclose(ordinal(data, f"b ~ C(a, levels={labels})").params, expected)


def test_look_alikes_that_are_not_declared():
    data = GAPS.assign(g=GAPS.a.map({0: "AA", 1: "Aa", 2: "aa"}))
    assert_allclose(ordinal(data, "b ~ g").params, ordinal(GAPS, "b ~ C(a)").params)
    data["g"] = GAPS.a.map({0: "Low", 1: "low", 2: "high"})
    for factor in "C(g)", "I(g == 'low')":
        with pytest.warns(DataWarning, match="differ only in case"):
            build(f"b ~ {factor}", data)
    assert len(build("b ~ g.str.lower()", data).param_names) == 3


def test_several_header_rows():
    text = "Q1,Q2\nCalm?,Glad?\nid1,id2\n" + GAPS[["a", "b"]].to_csv(
        header=False, index=False
    )
    for header, message in (
        (0, r"header rows.*skiprows=\[1, 2\]"),
        ([0, 1, 2], "3 header"),
    ):
        with pytest.raises(ValueError, match=message):
            build("Q1 + Q2 ~ 1", pd.read_csv(io.StringIO(text), header=header))
    with pytest.raises(ValueError, match="right header="):
        build("id1 + id2 ~ 1", pd.read_csv(io.StringIO(text)))
    assert CompositeLikelihoodModel(
        pd.read_csv(io.StringIO(text), header=[0, 1, 2])
    ).nobs


@pytest.mark.parametrize("values", [(-1, 1), (1, 2), ("no", "Yes"), ("up", "down")])
def test_ising_responses_with_two_values(values):
    case = CASES["ising-common"]
    data = case.data(missing=0.05)
    labelled = data.assign(**{n: data[n].map(dict(enumerate(values))) for n in NAMES})
    if values[0] == "up":
        labelled = labelled.astype(dict.fromkeys(NAMES, pd.CategoricalDtype(values)))
    fit, expected = (
        pickle.loads(pickle.dumps(case.model(labelled).fit())),
        case.model(data).fit(),
    )
    assert_same_fit(fit, expected)
    assert_allclose(
        fit.predict(labelled, which="conditional"),
        expected.predict(data, which="conditional"),
    )
    assert (fit.simulate(0) == values[1]).equals(expected.simulate(0) == 1)
    assert f"counts as 1 if it is {values[1]!r}" in fit.summary().extra_txt
    assert list(fit.predict(which="prob")["a"]) == list(values)


def test_ising_labels_that_differ_by_response_need_their_order():
    data = CASES["ising-common"].data()
    pairs = dict.fromkeys(NAMES, ("no", "yes")) | {"a": ("disagree", "agree")}
    labelled = data.assign(**{n: np.array(own)[data[n]] for n, own in pairs.items()})
    with pytest.raises(ValueError, match="same two numbers or labels"):
        build(FORMULA, labelled, family=Ising(), terms="conditional")
    labelled["a"] = pd.Categorical(labelled.a, pairs["a"], ordered=True)
    case = CASES["ising-common"]
    assert_same_fit(case.model(labelled).fit(), case.model(data).fit())
