"""Data as they really come: the clean answer, or a message that names the column."""

import io

import numpy as np
import pandas as pd
import pytest
from cases import CASES, FORMULA, NAMES, assert_same_fit, to_long
from numpy.testing import assert_allclose

from statsmodels_cl import CompositeLikelihoodModel, allele_counts
from statsmodels_cl.exceptions import DataWarning
from statsmodels_cl.families import Gaussian, Ordinal

LEVELS = ["low", "medium", "high"]
ORDINAL = CASES["probit"].data(missing=0.08).round(3)
NORMAL = CASES["gaussian"].data(missing=0.08).round(3)
for frame in ORDINAL, NORMAL:
    frame.loc[[4, 9], "x"] = np.nan
LABELLED = ORDINAL.assign(**{n: ORDINAL[n].map(dict(enumerate(LEVELS))) for n in NAMES})


def build(data, formula=FORMULA, **options):
    return CompositeLikelihoodModel.from_formula(formula, data, **options)


def ordinal(data, formula=FORMULA, levels=None, **options):
    return build(data, formula, family=Ordinal(levels=levels), **options).fit()


def assert_same_numbers(first, second):
    assert_allclose(first.params, second.params, atol=1e-9)
    assert_allclose(first.bse, second.bse, rtol=1e-7)


def recoded(function, data=ORDINAL):
    return data.assign(**{name: function(data[name]) for name in NAMES})


def declared(levels):
    return recoded(
        lambda column: pd.Categorical(column, levels, ordered=True), LABELLED
    )


@pytest.mark.parametrize(
    ("data", "levels"),
    [
        (declared(LEVELS), None),
        (declared(["none", "low", "some", "medium", "high", "top"]), None),
        (LABELLED, LEVELS),
        (LABELLED.astype(dict.fromkeys(NAMES, "category")), [*LEVELS, "unused"]),
        (LABELLED.astype(dict.fromkeys(NAMES, "string")), dict.fromkeys(NAMES, LEVELS)),
        (recoded(lambda c: c.astype(object).where(c.notna(), None), LABELLED), LEVELS),
        (recoded(lambda c: c.fillna(" "), LABELLED), LEVELS),
        (recoded(lambda c: c.map({0: -3, 1: 2, 2: 10})), None),
        (recoded(lambda c: c.map({0: "2", 1: " 9", 2: "10"})), None),
        (recoded(lambda c: 2 - c), [2, 1, 0]),
        (recoded(lambda c: c.astype("Int8")), None),
        (recoded(lambda c: c.astype(object).where(c.notna(), pd.NA)), None),
    ],
)
def test_levels_in_every_form(data, levels):
    assert_same_numbers(ordinal(data, levels=levels), ordinal(ORDINAL))


def test_labels_without_an_order_are_never_sorted():
    for data in LABELLED, LABELLED.astype({"a": "category"}):
        with pytest.raises(ValueError, match=r"response 'a'.*Ordinal\(levels="):
            ordinal(data)
    assert "a:low/medium" in ordinal(LABELLED, levels=LEVELS).params


@pytest.mark.parametrize("twin", ["Low", "low "])
@pytest.mark.parametrize("levels", [None, LEVELS])
def test_labels_that_differ_in_case_or_spaces(twin, levels):
    data = LABELLED.copy()
    data.loc[0, "a"] = twin
    with pytest.raises(ValueError, match=r"'a'.*differ only in case, outer spaces"):
        ordinal(data, levels=levels)
    with pytest.raises(ValueError, match=r"'arm'.*differ only in case, outer spaces"):
        build(NORMAL.assign(arm=data.a), "a + b ~ arm")


def test_booleans_and_unequal_numbers_of_levels():
    binary = (ORDINAL.a > 0).astype("boolean").mask(ORDINAL.a.isna())
    fit = ordinal(ORDINAL.assign(a=binary))
    assert_same_fit(fit, ordinal(ORDINAL.assign(a=ORDINAL.a.clip(upper=1))))
    assert len(fit.params) == 8 and fit.predict(which="prob").shape[1] == 11


def test_a_continuous_column_is_not_ordinal():
    with pytest.raises(ValueError, match=r"'a'.*looks continuous"):
        ordinal(ORDINAL.assign(a=NORMAL.a))


@pytest.mark.parametrize("terms", ["marginal", "pairwise"])
@pytest.mark.parametrize("rare", [0.5, 7])
@pytest.mark.slow
def test_a_level_seen_once_may_vanish_from_resamples(rare, terms):
    data = ORDINAL[:60].copy()
    data.loc[0, "b"] = rare
    model = build(data, family=Ordinal(), terms=terms)
    runs = [
        model.fit(cov_type="jackknife"),
        model.fit(cov_type="jackknife", cov_kwds={"exact": True, "delete": 3}),
        model.fit(cov_type="bootstrap", cov_kwds={"replicates": 30}, rng=0),
        model.select(rng=0),
    ]
    for results in runs:
        assert (results.bse > 0).all() and (results.bse < 1.5).all()
        assert results.bse["x"] == pytest.approx(model.fit().bse["x"], rel=0.5)


def spreadsheet(data, read=None, encoding="utf-8", **written):
    raw = data.to_csv(index=False, **written).encode(encoding)
    return pd.read_csv(io.BytesIO(raw), encoding=encoding, **read or {})


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.astype(object).where(d.notna(), None),
        lambda d: d.astype(str),
        lambda d: d.to_dict("list"),
        lambda d: d.set_axis([7] * len(d)),
        lambda d: d.set_axis([f"id{i}" for i in range(len(d))]).sample(
            frac=1, random_state=0
        ),
        lambda d: d.reindex(range(-3, len(d) + 2)),
        lambda d: spreadsheet(d, {"sep": ";"}, sep=";", decimal=","),
        lambda d: spreadsheet(d, {"sep": "\t"}, "utf-16", sep="\t", na_rep=" "),
        lambda d: spreadsheet(d, na_rep=" NA"),
        lambda d: (
            pytest.importorskip("pyarrow") and d.convert_dtypes(dtype_backend="pyarrow")
        ),
        lambda d: (
            pytest.importorskip("polars").DataFrame(d.to_dict("list")).fill_nan(None)
        ),
    ],
)
def test_storage_does_not_change_the_fit(change):
    assert_same_fit(build(change(NORMAL)).fit(), build(NORMAL).fit(), 1e-9)
    assert_same_fit(ordinal(change(ORDINAL)), ordinal(ORDINAL), 1e-9)


def test_polars_enums_and_arrow_dictionaries_keep_their_order():
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    table = arrow.Table.from_pandas(declared(LEVELS))
    enums = polars.from_arrow(table).with_columns(
        polars.col(NAMES).cast(str).cast(polars.Enum(LEVELS))
    )
    for data in enums, table, table.to_pandas(types_mapper=pd.ArrowDtype):
        assert_same_numbers(ordinal(data), ordinal(ORDINAL))


@pytest.mark.parametrize("column", ["a", "x"])
@pytest.mark.parametrize(
    "cells",
    [
        ["1,234", "2,500"],
        ["1.5", "2.5", "?"],
        ["12%", "7%"],
        ["(0.5)", "1.5"],
        ["1.234,5", "7,1"],
    ],
)
def test_ambiguous_numbers_are_refused(column, cells):
    with pytest.raises(ValueError, match=rf"'{column}'.*decimal="):
        build(NORMAL.assign(**{column: np.resize(cells, 150)}))


def test_codes_held_as_text_are_pointed_out():
    data = NORMAL.assign(site=["1", "2", "3"] * 50)
    with pytest.warns(DataWarning, match=r"C\(site\)"):
        assert "site" in build(data, "a + b ~ site").param_names
    assert "C(site)[T.3]" in build(data, "a + b ~ C(site)").param_names


def test_hints_for_a_file_read_wrongly():
    with pytest.raises(ValueError, match="sep="):
        build(spreadsheet(NORMAL, sep=";"))
    with pytest.raises(ValueError, match="Did you mean ' b'"):
        build(NORMAL.rename(columns={"b": " b"}))


@pytest.mark.parametrize("family", [Gaussian(), Ordinal()])
def test_constant_or_missing_responses(family):
    for options, message in [
        ({"data": ORDINAL.assign(**dict.fromkeys(NAMES, 1))}, "is constant"),
        ({"data": ORDINAL.assign(c=None)}, "'c' is missing in every row"),
        ({"data": ORDINAL, "subset": ORDINAL.c.isna()}, "'c' is missing in every row"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(family=family, **options)
    with pytest.warns(DataWarning, match="'c' is constant.*left out"):
        model = build(ORDINAL, family=family, subset=ORDINAL.c == 1)
    assert model.endog_names == [name for name in NAMES if name != "c"]


def test_identical_responses():
    with pytest.warns(DataWarning, match="'a', 'b' are identical"):
        model = build(NORMAL.assign(b=NORMAL.a))
    assert_same_fit(
        model.fit(), build(NORMAL, "a + c + d ~ x", weights=[2, 1, 1]).fit()
    )
    with pytest.warns(DataWarning):
        pairs = build(
            NORMAL.assign(b=NORMAL.a),
            family=Gaussian(correlation="unstructured"),
            terms="pairwise",
        )
    with pytest.raises(ValueError, match="'a,b' reaches the boundary"):
        pairs.fit()


@pytest.mark.parametrize("form", ["names", "arrays", "shuffled series"])
def test_extra_columns_stay_aligned_when_rows_are_dropped(form):
    rng = np.random.default_rng(0)
    data = NORMAL.assign(
        groups=rng.integers(40, size=150),
        offset=rng.random(150),
        freq_weights=rng.integers(4, size=150),
    )
    keys, subset = ("groups", "offset", "freq_weights"), data.index >= 2
    given = {
        "names": {key: key for key in keys},
        "arrays": {key: data[key].to_numpy() for key in keys},
        "shuffled series": {
            key: data[key].sample(frac=1, random_state=1) for key in keys
        },
    }[form]
    clean = data[subset].dropna(subset="x")
    clean = clean.loc[clean.index.repeat(clean.freq_weights)]
    clean[NAMES] = clean[NAMES].to_numpy() - clean[["offset"]].to_numpy()
    assert_same_fit(
        build(data, subset=subset, **given).fit(), build(clean, groups="groups").fit()
    )


def test_a_category_that_subset_empties_is_forgotten():
    data = NORMAL.assign(arm=pd.Categorical(["p", "q", "r"] * 50))
    assert build(data, "a + b ~ arm", subset=data.arm != "p").param_names == [
        "Intercept",
        "arm[T.r]",
        "scale",
    ]


def test_a_repeated_unit_and_time():
    long = to_long(NORMAL).dropna()
    with pytest.raises(
        ValueError, match="'id' = 2 has more than one row with 'visit' = "
    ):
        build(pd.concat([long, long[long.id == 2]]), "y ~ x", groups="id", time="visit")


@pytest.mark.parametrize("kind", ["timestamps", "dates", "durations", "text"])
def test_dates_as_time_count_in_days(kind):
    long = to_long(NORMAL)
    days = pd.Series(np.array([0, 7, 14, 35])[long.visit.cat.codes])
    durations = pd.to_timedelta(days, "D")
    stamps = pd.Timestamp("2021-03-01") + durations
    time = {
        "timestamps": stamps,
        "dates": stamps.dt.date,
        "durations": durations,
        "text": stamps.astype(str),
    }[kind]
    options = {
        "family": Gaussian(correlation="ar1"),
        "terms": "pairwise",
        "groups": "id",
        "max_lag": 21,
    }
    assert_same_fit(
        build(long, "y ~ x", time=time, **options).fit(),
        build(long, "y ~ x", time=days, **options).fit(),
    )


def test_awkward_column_names():
    names = {
        "a": "my score",
        "b": "item.2",
        "c": "größe",
        "d": "x, y",
        "x": "âge (years)",
    }
    data, expected = NORMAL.rename(columns=names), build(NORMAL).fit()
    for model in (
        build(data, "my score + item.2 + größe + Q('x, y') ~ `âge (years)`"),
        build(data, '~ Q("âge (years)")', responses=list(names.values())[:4]),
    ):
        assert model.term_names == list(names.values())[:4]
        assert_same_numbers(model.fit(), expected)


def test_transformed_responses_and_the_callers_variables():
    shift = np.arange(150.0)
    fit = CompositeLikelihoodModel.from_formula(
        "np.exp(a) + I(b + 1) ~ x + shift", NORMAL
    ).fit()
    clean = NORMAL.assign(a=np.exp(NORMAL.a), b=NORMAL.b + 1, shift=shift)
    assert_same_fit(fit, build(clean, "a + b ~ x + shift").fit())


def test_thousands_of_names_on_the_left():
    data = pd.DataFrame(
        np.random.default_rng(0).standard_normal((10, 4000))
    ).add_prefix("y")
    fit = build(data, " + ".join(data.columns) + " ~ 1").fit()
    assert fit.params["Intercept"] == pytest.approx(data.to_numpy().mean())


def test_no_intercept_with_a_categorical_in_an_ordinal_model():
    data = ORDINAL.assign(arm=["p", "q", "r"] * 50)
    assert_same_fit(ordinal(data, "a + b ~ 0 + arm"), ordinal(data, "a + b ~ arm"))


@pytest.mark.parametrize("name", ["probit", "poisson", "gaussian-ar1-pairwise"])
def test_covariates_on_very_different_scales(name):
    case, formula = CASES[name], "a + b + c + d ~ x + z"
    data = case.data().assign(z=np.random.default_rng(1).standard_normal(150))
    raw = data.assign(x=2015 + 3 * data.x, z=5e7 + 2e7 * data.z)
    clean, messy = (
        case.model(d, formula).select(penalty="bic", rng=0) for d in (data, raw)
    )
    assert messy.selected == clean.selected and messy.llf == pytest.approx(clean.llf)
    assert_allclose(messy.tvalues[["x", "z"]], clean.tvalues[["x", "z"]], rtol=1e-6)


@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
@pytest.mark.parametrize("method", ["auto", "cls1"])
@pytest.mark.parametrize("terms", ["marginal", "pairwise", "conditional"])
def test_very_large_or_small_responses(factor, shift, method, terms):
    raw = recoded(lambda column: shift + factor * column, NORMAL)
    clean, messy = (
        build(d, terms=terms).select(method, penalty="aic", rng=0)
        for d in (NORMAL, raw)
    )
    assert messy.selected == clean.selected
    assert messy.params["x"] == pytest.approx(factor * clean.params["x"], rel=1e-5)
    assert messy.bse["x"] == pytest.approx(factor * clean.bse["x"], rel=1e-4)


def test_genotypes_as_letters():
    letters = pd.DataFrame(
        {
            "s1": ["AG", "g/g", "G|A", "GG", "--", "AA"],
            "s2": ["CC", None, "C C", "CC", "NA", "00"],
        }
    )
    counts = allele_counts(letters)
    assert_allclose(counts.s1, [1, 0, 1, 0, np.nan, 2])
    assert_allclose(counts.s2, [0, np.nan, 0, 0, np.nan, np.nan])
    assert counts.attrs["minor_allele"] == {"s1": "A", "s2": None}
    assert allele_counts(letters.s1).equals(counts.s1)
    for values, message in (
        (["AG", "CT"], "alleles"),
        (["AG", "A"], "value 'A'"),
        (["AG", 1], "value 1"),
        (["0/1", "1/2"], "alleles"),
        (["AG", "0/1"], "value 'AG'"),
    ):
        with pytest.raises(ValueError, match=f"'s3'.*{message}"):
            allele_counts({"s3": values})


@pytest.mark.parametrize(
    ("genotypes", "counts", "minor"),
    [
        (["AA", "Aa", "aa", "AA", "NA"], [0, 1, 2, 0, np.nan], "a"),
        (["bb", "BB", "bb"], [0, 2, 0], "B"),
        (["NN", "Nn", "NN"], [0, 1, 0], "n"),
        (
            ["0/0", "0|1", "1/1:35,2", "./.", "0/0", "./1"],
            [0, 1, 2, np.nan, 0, np.nan],
            "1",
        ),
        (["1/1", "1|0", "."], [0, 1, np.nan], "0"),
        (["0/0", "./.:0"], [0, np.nan], None),
        (["A/G", "0/0", "A/A"], [1, np.nan, 0], "G"),
    ],
)
def test_case_and_vcf_genotypes(genotypes, counts, minor):
    found = allele_counts(pd.Series(genotypes, name="s"))
    assert_allclose(found, counts)
    assert found.attrs["minor_allele"] == {"s": minor} and found.name == "s"


def test_levels_from_pandas_cut():
    cut = recoded(lambda column: pd.cut(column, [-1, 0.5, 1.5, 9]))
    assert_same_numbers(ordinal(cut), ordinal(ORDINAL))


def test_a_response_named_like_a_formula_function():
    data = NORMAL.assign(arm=np.arange(150) % 3)
    renamed = build(data.rename(columns={"c": "C"}), "a + C ~ C(arm)")
    assert_same_fit(renamed.fit(), build(data, "a + c ~ C(arm)").fit())


@pytest.mark.filterwarnings("error::statsmodels_cl.exceptions.DataWarning")
def test_a_row_of_totals_is_pointed_out():
    data = NORMAL.assign(a=NORMAL.a + 3)
    CompositeLikelihoodModel.from_formula("a ~ x", data)
    with_totals = pd.concat(
        [data, data[["a", "x"]].sum().round(1).to_frame().T], ignore_index=True
    )
    with pytest.warns(DataWarning, match="'a' is the sum of all the other rows"):
        CompositeLikelihoodModel.from_formula("a ~ x", with_totals)
    rare = pd.DataFrame({"a": [1] + [0] * 20 + [1]})
    CompositeLikelihoodModel.from_formula("a ~ 1", rare)
