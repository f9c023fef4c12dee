"""A formula means what it means in statsmodels, and says so where that is a trap."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats  # noqa: F401, as only formulas use it

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.exceptions import DataWarning
from statsmodels_cl.families import Ordinal

SCHOOLING = ["low", "mid", "high"]


def impute(values):
    return np.where(np.isnan(values), 0.25, values)


def is_high(values):
    return 1.0 * (values > 0)


def draw_table(seed, n=200):
    """`a` and `z`, `arm` and `k` have gaps; the rest are complete."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 4)), columns=["a", "b", "x", "z"])
    table = table.assign(
        age=rng.integers(18, 70, n),
        k=rng.integers(1, 4, n) * 1.0,
        arm=pd.Series(rng.choice(["u", "v", "NA"], n), dtype=object),
        site=pd.Series(rng.choice(["01", "02", "11"], n), dtype=object),
        edu=pd.Categorical.from_codes(rng.integers(3, size=n), SCHOOLING, True),
        flag=rng.random(n) < 0.5,
        wait=pd.to_timedelta(rng.integers(8, size=n), unit="D"),
        day=pd.Timestamp("2020") + pd.to_timedelta(rng.integers(900, size=n), unit="D"),
    )
    for name in "a", "z", "arm", "k":
        table[name] = table[name].mask(rng.random(n) < 0.07)
    return table.set_axis(rng.permutation(n) + 5)


DATA = draw_table(0)
# Factors of one list would be collinear, so a formula takes at most one from each.
FACTORS = [
    ["x", "center(x)", "bs(x, df=4)", "standardize(np.exp(x))", "np.sqrt(x + 1.5)"],
    ["z", "z.fillna(0)", "impute(z)", "np.where(z.isna(), 1, z)", "I(z**2)"],
    ["age", "pd.cut(age, [20, 40, 70])", "cr(age, df=3, constraints='center')"],
    ["C(k)", "k", "C(k, Sum)", "C(k.fillna(0))", "np.isnan(k)"],
    ["arm", "C(arm, Treatment('v'))", "C(arm.map({'u': 'p', 'v': 'q'}))"],
    ["C(site)", "site.str[0]", "site.isin(['01', '11'])", "I('02' == site)"],
    ["edu", "I(edu >= 'mid')", "edu.cat.codes", "C(edu, Poly)"],
    ["flag", "I(~flag)", "flag.astype(int)"],
    ["wait.dt.days", "I(wait / pd.Timedelta(hours=1))"],
    ["day.dt.month", "C(day.dt.year)"],
]
OF_OTHER_ROWS = [
    "z.shift(1)",
    "x.diff()",
    "x.groupby(site).cumsum()",
    "z.ffill().rank()",
]


def build(formula, data=DATA, **options):
    return CompositeLikelihoodModel.from_formula(
        formula, data, eval_env=globals(), **options
    )


def coefficients(formula, data=DATA, **options):
    return build(formula, data, **options).fit().params.drop("scale", errors="ignore")


@pytest.fixture(autouse=True)
def ols_through_patsy(monkeypatch):
    options = getattr(statsmodels.formula, "options", None)
    if options is not None:
        monkeypatch.setattr(options, "formula_engine", "patsy")


@pytest.mark.filterwarnings("ignore:invalid value", "ignore:In .* depends on the other")
@pytest.mark.parametrize("seed", range(60))
def test_drawn_formulas_against_ols(seed):
    rng, table = np.random.default_rng(seed), draw_table(seed)
    lists = rng.choice(len(FACTORS), rng.integers(2, 5), replace=False)
    factors = [rng.choice(FACTORS[j]) for j in lists]
    if seed % 4 == 0:
        factors.append(rng.choice(OF_OTHER_ROWS))
    right = factors[0] + rng.choice([" + ", " * "]) + " + ".join(factors[1:])
    left = rng.choice(["a", "b", "np.log(a + 2)", "I(a * b)"])
    formula = f"{left} ~ {rng.choice(['', '0 + '])}{right}"
    subset = table.age > 22 if seed % 3 == 0 else None
    fit = build(formula, table, subset=subset).fit()
    ols = smf.ols(formula, table, subset=subset).fit()
    assert list(fit.params.index[:-1]) == list(ols.params.index), formula
    assert list(fit.resid.index) == list(ols.resid.index), formula
    assert_allclose(fit.model.exog, ols.model.exog, atol=1e-10, err_msg=formula)
    assert_allclose(fit.model.endog[:, 0], ols.model.endog, err_msg=formula)
    new = (table if subset is None else table[subset]).sample(30, random_state=seed)
    expected = ols.predict(new).reindex(new.index)
    for results in fit, pickle.loads(pickle.dumps(fit)):
        assert_allclose(
            results.predict(new).iloc[:, 0], expected, atol=1e-7, err_msg=formula
        )


@pytest.mark.parametrize(
    ("factor", "column"),
    [
        ("I(z > 0)", "z"),
        ("np.where(z > 0, 1.5, 0.5)", "z"),
        ("I(x * (z > 0).astype(int))", "z"),
        ("np.digitize(z, [0])", "z"),
        ("is_high(z)", "z"),
        ("z.between(0, 9)", "z"),
        ("I(arm == 'u')", "arm"),
        ("arm.isin(['u'])", "arm"),
        ("arm.str.startswith('u')", "arm"),
        ("C(k.astype(int))", "k"),
        ("center(z)", "z"),
        ("bs(z, df=4)", "z"),
        ("te(cr(z, df=3), cr(x.clip(-1, 1), knots=[0]), constraints='center')", "z"),
        ("stats.zscore(z)", "z"),
        ("I(z - np.median(z))", "z"),
    ],
)
def test_a_gap_stays_a_gap_and_transforms_learn_from_the_rest(factor, column):
    expected = smf.ols(
        f"a ~ {factor}", DATA.dropna(subset=column).infer_objects()
    ).fit()
    found = coefficients(f"a ~ {factor}")
    assert_allclose(found, expected.params, atol=1e-9)


def test_gaps_that_transforms_make_and_that_logic_settles():
    data = DATA.assign(edu=DATA.edu.mask(DATA.z.isna()), lag=DATA.x.shift(1))
    for factor, same in {
        "edu.cat.codes": data.edu.cat.codes.where(data.edu.notna()),
        "I(x.shift(1) > 0)": (data.lag > 0).astype(float).where(data.lag.notna()),
        "center(x.shift(1))": data.lag - data.lag.mean(),
        "I(flag & (z > 0))": (data.flag & (data.z.astype("Float64") > 0)),
        "I(flag | (z > 0))": (data.flag | (data.z.astype("Float64") > 0)),
        "np.where(flag, z > 0, False)": (data.flag & (data.z.astype("Float64") > 0)),
        "I(z.notna() & (z > 0))": data.z > 0,
    }.items():
        values = same.astype("Float64").to_numpy(float, na_value=np.nan)
        expected = smf.ols("a ~ same", data.assign(same=values)).fit()
        assert_allclose(
            coefficients(f"a ~ {factor}", data), expected.params, err_msg=factor
        )
    with pytest.raises(ValueError, match=r"'x.shift\(1\)' has missing"):
        build("b ~ x.shift(1)", missing="raise")


def test_names_and_types_survive_gaps():
    data = DATA.assign(
        isnative=DATA.z, yes=DATA.flag.astype("boolean").mask(DATA.z.isna())
    )
    data = data.astype({"k": "Int64"})
    names = coefficients("a ~ C(k) + yes + I(isnative > 0)", data).index
    assert {"C(k)[T.2]", "yes[T.True]"} <= set(names)
    assert (
        "C(np.minimum(k, 2))[T.2]" in build("a ~ C(np.minimum(k, 2))", data).param_names
    )
    assert build("b ~ I(isnative > 0)", data).nobs == data.z.count()


def test_the_left_side_gets_the_same_care():
    binomial = sm.families.Binomial()
    plain = DATA.assign(p=(DATA.a > 0).where(DATA.a.notna()), q=DATA.edu > "low")
    assert_allclose(
        coefficients("I(a > 0) + I(edu > 'low') ~ x", family=binomial),
        coefficients("p + q ~ x", plain, family=binomial),
    )
    cut = build("pd.cut(a, [-1, 0, 1]) ~ x", family=Ordinal())
    assert cut.nobs == DATA.a.between(-1, 1).sum()
    narrow = DATA.astype({"age": "int8"})
    assert coefficients("I(age**2) ~ 1", narrow).item() == pytest.approx(
        (DATA.age**2).mean()
    )
    assert coefficients("center(a) ~ 1").item() == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match="one plain column"):
        build("C(k) ~ x")


def test_large_whole_numbers_do_not_overflow():
    data = DATA.assign(income=DATA.age * 10**5)
    expected = coefficients("a ~ I(age**3)").iloc[1] / 1e15
    assert coefficients("a ~ I(income**3)", data).iloc[1] == pytest.approx(
        expected, rel=1e-9, abs=0
    )


def test_functions_see_text_and_cannot_change_the_table():
    def region(codes):
        return codes.str[0]

    def spoil(values):
        values.iloc[0] = 0.0
        return values

    data, outside = (
        DATA.assign(junk=DATA.x.astype(str).mask(DATA.z.isna(), "?")),
        locals(),
    )
    before = data.copy()
    model = CompositeLikelihoodModel.from_formula(
        "b ~ region(site) + spoil(z)", data, eval_env=outside
    )
    assert "region(site)[T.1]" in model.param_names and data.equals(before)
    assert (
        build("b ~ pd.to_numeric(junk, errors='coerce')", data).nobs == data.z.count()
    )
    with pytest.raises(ValueError, match="holds numbers as text"):
        build("b ~ junk.shift(1)", data)
    with pytest.warns(DataWarning, match=r"C\(zip\)"):
        build("b ~ zip", data.assign(zip=[f"{j:05}" for j in range(200)]))


def test_dates_and_durations_are_not_categories():
    for right in "wait", "day", "I(day - day.min())":
        with pytest.raises(ValueError, match="dates or durations"):
            build(f"a ~ {right}")
    with pytest.warns(DataWarning, match="dates or durations"):
        build("a ~ wait", DATA.astype({"wait": object}))
    assert len(coefficients("a ~ C(wait)")) == 8


def test_new_data_are_read_as_the_fit_read_them():
    data = DATA.assign(
        pain=DATA.arm.replace({"u": "None", "v": "Mild"}), old=1 * DATA.flag
    )
    right = "pain + old + I(edu >= 'mid') + edu.cat.codes + flag:x + day.dt.month"
    fit = build(f"b ~ {right}", data).fit()
    for label in "None", "Mild", "NA":
        rows = data[data.pain == label][:2]
        retyped = rows.assign(
            old=rows.old == 1,
            flag=1 * rows.flag,
            x=rows.x.astype(str),
            day=rows.day.astype(str),
            edu=rows.edu.astype(object).astype("category"),
        )
        assert_allclose(fit.predict(retyped), fit.fittedvalues.loc[rows.index])
    for change, message in [
        ({"edu": "top"}, "'edu' has the value 'top'"),
        ({"flag": 2}, "'flag' held True and False"),
        ({"x": "high"}, "'x' must be numeric"),
        ({"day": 3}, "'day' held dates"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.predict(rows.assign(**change))


def test_new_rows_without_a_value_are_predicted_as_missing():
    complete = DATA[DATA.age > 20].dropna()
    fit = build("b ~ pd.cut(age, [20, 40, 70]) + C(k.astype(int))", complete).fit()
    new = {"age": [30, 85, 30], "k": [1, 1, np.nan]}
    assert list(fit.predict(new).b.isna()) == [False, True, True]
    assert fit.predict({"age": None, "k": None}).b.isna().all()


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I(age^2)", r"\^ is Python's"),
        ("age ^ 2", r"I\(x\*\*2\)"),
        ("x + age**2", r"I\(age\*\*2\)"),
        ("age:age", r"I\(age\*\*2\)"),
    ],
)
def test_operators_that_mean_something_else(right, message):
    with pytest.warns(DataWarning, match=message):
        build(f"a ~ {right}")


def test_operators_that_fail_or_are_meant():
    for right, message in (
        ("I(x^2)", r"\*\*2"),
        ("(x + z)^2", r"\*\*2"),
        ("x:(1 | arm)", "parentheses of its own"),
    ):
        with pytest.raises(ValueError, match=message):
            build(f"a ~ {right}")
    assert len(coefficients("a ~ (x + age)**2 + I(flag ^ (x > 0))")) == 5


@pytest.mark.parametrize(
    "factor",
    [
        "I(x - x.mean())",
        "I(x / np.max(x))",
        "I(x > x.median())",
        "stats.zscore(x)",
        "pd.qcut(x, 3, labels=False)",
        "z.fillna(z.mean())",
        "site.astype('category').cat.codes",
    ],
)
def test_a_statistic_that_is_not_remembered_warns_at_prediction(factor):
    fit = build(f"a ~ {factor}").fit()
    fit.predict()
    with pytest.warns(DataWarning, match=r"other rows.*center\(\)"):
        pickle.loads(pickle.dumps(fit)).predict(DATA)


def test_what_is_remembered_does_not_warn():
    right = (
        "center(z) + bs(x, df=3) + np.log(age) + I(k - DATA.k.mean()) + arm.str.len()"
    )
    fit = build(f"b ~ {right}").fit()
    assert_allclose(
        fit.predict(DATA.dropna()[:3]), fit.fittedvalues.loc[DATA.dropna().index[:3]]
    )


@patsy.stateful_transform
class FillByMean:
    def memorize_chunk(self, values):
        self.mean = np.asarray(values).mean()

    def memorize_finish(self):
        pass

    def transform(self, values):
        return values.fillna(self.mean)


def test_a_users_stateful_transform():
    fit = build("b ~ FillByMean(z)").fit()
    assert fit.nobs == 200
    assert_allclose(fit.predict({"z": [np.nan]}), fit.predict({"z": [DATA.z.mean()]}))


@pytest.mark.parametrize(
    "right",
    [
        "other.x",
        "other['x']",
        "series",
        "I(1 * series)",
        "other[['x']]",
    ],
)
def test_what_comes_from_outside_is_matched_by_index(right):
    other = DATA.sort_values("age")
    outside = {"other": other, "series": other.x}
    for table, subset in (DATA, None), (DATA[50:], None), (DATA, DATA.age > 30):
        model = CompositeLikelihoodModel.from_formula(
            f"a ~ {right}", table, subset, eval_env=outside
        )
        assert_allclose(
            model.fit().params[:2], coefficients("a ~ x", table, subset=subset)
        )
    with pytest.raises(ValueError, match="is not a column"):
        model.fit().predict(DATA)
    with pytest.raises(ValueError, match="index"):
        CompositeLikelihoodModel.from_formula(
            f"a ~ {right}", DATA.reset_index(), eval_env=outside
        )


def test_outside_arrays_responses_and_lookups():
    scores = DATA.x.sort_index()  # by id, and as long as the table
    data = DATA.assign(id=DATA.index).reset_index(drop=True)
    outside = {"X": DATA[["x", "z"]].to_numpy(), "y": data.a[::-1], "scores": scores}
    for formula in (
        "a ~ X",
        "y ~ X[:, 0] + z",
        "a ~ id.map(scores) + z",
        "y.values ~ x + z",
    ):
        model = CompositeLikelihoodModel.from_formula(formula, data, eval_env=outside)
        assert_allclose(model.fit().params[:3], coefficients("a ~ x + z"))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("logg(x)", "function 'logg'.*not defined"),
        ("offset(x)", "offset="),
        ("id", "'id' is not a column"),
        ("I(3)", "a value for each of the 200 rows"),
        ("x.nothing", "'x.nothing' in the formula cannot be computed"),
        ("bs(x, df=1)", "too small"),
        ("C(arm, Treatment('w'))", "does not fit the data"),
        ("C(arm, levels=['u', 'v'])", "has the value 'NA'"),
        ("I(x * 1j)", "real numbers"),
        ("center(np.log(age - 18))", "infinite"),
    ],
)
@pytest.mark.filterwarnings("ignore:divide by zero")
def test_errors_name_the_factor(right, message):
    with pytest.raises(ValueError, match=message):
        build(f"b ~ {right}")


def test_a_function_that_returns_its_rows_in_another_order():
    outside = {"tidy": lambda values: values.sort_values()}
    model = CompositeLikelihoodModel.from_formula("a ~ tidy(x)", DATA, eval_env=outside)
    assert_allclose(model.fit().params[:2], coefficients("a ~ x"))


def test_a_function_that_gives_new_rows_another_kind_of_value():
    outside = {
        "f": lambda x: x if len(x) > 3 else np.c_[x, x] if len(x) > 2 else x.astype(str)
    }
    fit = CompositeLikelihoodModel.from_formula(
        "a ~ f(x)", DATA, eval_env=outside
    ).fit()
    for n_rows, message in (3, "had 1 columns"), (2, "was a number"):
        with pytest.warns(DataWarning), pytest.raises(ValueError, match=message):
            fit.predict(DATA[:n_rows])
