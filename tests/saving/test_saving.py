import copy
import datetime
import enum
import io
import pickle
import pickletools
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from cases import CASES, COORDS, KINDS, to_long
from dateutil import tz
from numpy.testing import assert_allclose

from statsmodels_cl import (
    CompositeLikelihoodModel,
    CompositeLikelihoodResults,
    SelectionResults,
    saving,
)
from statsmodels_cl._saving import files
from statsmodels_cl.correlations import Matern
from statsmodels_cl.exceptions import DataWarning
from statsmodels_cl.families import Gaussian, Ising, Ordinal

FORMULA = (
    "a + b + c + d ~ standardize(x) + cr(np.abs(x), df=3, constraints='center')"
    " + C(arm, Sum) + double(x > 1)"
)


def with_transforms():
    def double(values):
        return 2.0 * values

    data = CASES["probit"].data().assign(arm=["p", "q", "r"] * 50)
    return CompositeLikelihoodModel.from_formula(
        FORMULA, data, **CASES["probit"].options
    ), data


@pytest.mark.parametrize(
    "name", [*KINDS, "gamma", "negative-binomial", "gaussian-matern-conditional"]
)
def test_models_and_results_round_trip(name):
    model = CASES[name].model(CASES[name].data(n=300, missing=0.05))
    fit = model.fit()
    for twin in (
        pickle.loads(pickle.dumps(model)).fit(),
        pickle.loads(pickle.dumps(fit)),
        copy.deepcopy(fit),
    ):
        assert str(twin.summary()) == str(fit.summary())
        assert twin.params.equals(fit.params) and twin.cov_params().equals(
            fit.cov_params()
        )


@pytest.mark.slow
@pytest.mark.parametrize("remove_data", [False, True])
def test_a_new_process_predicts_through_the_formula(tmp_path, remove_data):
    model, data = with_transforms()
    chosen = model.select(target="standardize(x)", rng=0)
    chosen.save(tmp_path / "chosen.pickle", remove_data=remove_data)
    data[:5].to_csv(tmp_path / "new.csv")
    script = (
        "import pandas as pd, statsmodels.api as sm;"
        "r = sm.load('chosen.pickle');"
        "r.predict(pd.read_csv('new.csv')).to_csv('out.csv', index=False);"
        "print(r.summary())"
    )
    shown = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    assert shown.stdout.strip() == str(chosen.summary()).strip()
    assert_allclose(pd.read_csv(tmp_path / "out.csv"), chosen.fittedvalues[:5])


def test_a_loaded_selection_is_whole():
    long = to_long(CASES["gaussian"].data())
    long.index = pd.MultiIndex.from_arrays(
        [long.id, pd.date_range("2020", periods=600, tz="Europe/Oslo")],
        names=["i", "day"],
    )
    chosen = (
        CASES["gaussian"].model(long, "y ~ x", groups="id", time="visit").select(rng=0)
    )
    chosen.note = "my own attribute"
    stream = io.BytesIO()
    chosen.save(stream)
    loaded = SelectionResults.load(io.BytesIO(stream.getvalue()))
    assert (
        loaded.note == chosen.note
        and loaded.stable_set().attrs == chosen.stable_set().attrs
    )
    for report in "trace", "cov_jackknife", "diagnostics", "resid":
        assert str(getattr(loaded, report)) == str(getattr(chosen, report))
    for report in "stable_set", "compare_penalties", "term_estimates":
        assert getattr(loaded, report)().equals(getattr(chosen, report)())


def test_remove_data_keeps_the_summary_and_spares_the_model():
    model = CASES["probit"].model(CASES["probit"].data(n=3000))
    chosen = model.select(rng=0)
    size, before = len(pickle.dumps(chosen)), str(model.select(rng=0).summary())
    chosen.remove_data()
    assert str(chosen.summary()) == before and len(pickle.dumps(chosen)) < size / 8
    assert chosen.model.endog is None and chosen.full.model.endog is None
    assert chosen.cov_jackknife.shape == (9, 9) and model.fit().nobs == 3000
    for call in (
        chosen.predict,
        chosen.simulate,
        chosen.term_estimates,
        chosen.model.fit,
    ):
        with pytest.raises(ValueError, match="removed"):
            call()


def test_the_file_names_no_class_of_this_package_or_of_pandas():
    stream = pickle.dumps(
        CASES["probit-exponential-pairwise"].model().select(rng=0), protocol=2
    )
    names = {
        name for code, name, _ in pickletools.genops(stream) if code.name == "GLOBAL"
    }
    assert {
        name
        for name in names
        if not name.startswith(("numpy", "_codecs", "__builtin__"))
    } == {"statsmodels_cl.saving restore"}


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(files, "FORMAT_VERSION", 99)
        stream = pickle.dumps(CASES["gaussian"].model())
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        pickle.loads(stream)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path):
    fit, path = CASES["gaussian"].model().fit(), tmp_path / "fit.pickle"
    fit.save(path)
    old = path.read_bytes()
    fit.unsaveable = threading.Lock()
    with pytest.raises(TypeError):
        fit.save(path, remove_data=True)
    assert path.read_bytes() == old and list(tmp_path.iterdir()) == [path]
    assert fit.model.endog is not None
    path.write_bytes(old[:200])
    with pytest.raises(ValueError, match="damaged"):
        CompositeLikelihoodResults.load(path)


@pytest.mark.parametrize("name", ["written", "subclass"])
def test_the_numbers_open_without_the_users_code(name, monkeypatch):
    fit = CASES[name].model().fit()
    stream = pickle.dumps(fit)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "cases", None)
        patch.setattr(sys, "version_info", (3, 99))
        loaded = pickle.loads(stream)
    assert str(loaded.summary()) == str(fit.summary())
    with pytest.raises(RuntimeError, match="could not be loaded"):
        loaded.model.fit()
    assert np.array_equal(
        pickle.loads(pickle.dumps(loaded)).model.fit().params, fit.params
    )


PEOPLE = CASES["gaussian"].data().assign(name="a private name")


def above_the_mean(values):
    return values - PEOPLE.x.mean()


class Centring:
    def __init__(self, table):
        self.table = table

    def __call__(self, values):
        return values - self.table["x"].mean()


def without_data(fit):
    stream = io.BytesIO()
    fit.save(stream, remove_data=True)
    saved = stream.getvalue()
    assert b"a private name" not in saved
    assert PEOPLE.x[:3].to_numpy().tobytes() not in saved
    return pickle.loads(saved)


@pytest.mark.parametrize(
    "right",
    [
        "I(x - people.x.mean())",
        "I(x - people[people.a > 1]['x'].median())",
        "I(x - values.mean())",
        "C(x > 0, Treatment(bool(people.x[0] > 0)))",
        "bs(x, knots=np.quantile(people.x, [0.5]))",
        "np.round(x).clip(-1, 1).map(lookup)",
    ],
)
def test_a_formula_keeps_only_the_numbers_that_it_takes_from_a_table(right):
    people = PEOPLE.copy()
    outside = {
        "people": people,
        "Treatment": patsy.Treatment,
        "values": PEOPLE.x.to_numpy(),
        "lookup": pd.Series([3, 1, 2], [-1.0, 0.0, 1.0]),
    }
    fit = CASES["gaussian"].model(PEOPLE, f"a + b ~ {right}", eval_env=outside).fit()
    people["x"] = 0.0
    assert_allclose(without_data(fit).predict(PEOPLE[:4]), fit.fittedvalues[:4])


def test_a_column_from_outside_is_not_stored():
    fit = CASES["gaussian"].model(PEOPLE, "a ~ p.x", eval_env={"p": PEOPLE}).fit()
    with pytest.raises(ValueError, match=r"'p\.x' is not a column"):
        without_data(fit).predict(PEOPLE)


@pytest.mark.parametrize(
    "table",
    [PEOPLE, PEOPLE[:20], {"x": PEOPLE.x.to_numpy(), "name": list(PEOPLE.name)}],
)
def test_code_that_holds_the_table_is_left_out(table):
    for helper in Centring(table), lambda values: values - table["x"].mean():
        fit = CASES["gaussian"].model(PEOPLE, "a ~ f(x)", eval_env={"f": helper}).fit()
        with pytest.warns(DataWarning, match="'f' holds or refers to a table"):
            loaded = without_data(fit)
        assert str(loaded.summary()) == str(fit.summary())
        with pytest.raises(ValueError, match="remove_data left out"):
            loaded.predict(PEOPLE)
        whole = pickle.loads(pickle.dumps(fit))
        assert_allclose(whole.predict(PEOPLE), fit.fittedvalues)


def test_an_importable_helper_and_attributes_without_the_table():
    outside = {"f": above_the_mean}
    fit = CASES["gaussian"].model(PEOPLE, "a ~ f(x)", eval_env=outside).fit()
    assert_allclose(without_data(fit).predict(PEOPLE), fit.fittedvalues)
    fit.source, fit.model.note = PEOPLE, "kept"
    with pytest.warns(DataWarning, match="'source'"):
        assert without_data(fit).model.note == "kept"


Grade = enum.Enum("Grade", "LOW MID HIGH", module=__name__)


@pytest.mark.parametrize(
    "index",
    [
        *(
            pd.date_range("2020", periods=150, tz=zone)
            for zone in (
                tz.tzoffset("mine", 5400),
                tz.tzutc(),
                datetime.timezone(datetime.timedelta(hours=-3), "here"),
            )
        ),
        pd.period_range("2020", periods=150, freq="M"),
        pd.CategoricalIndex(["b", "a"] * 75, ["b", "c", "a"], ordered=True),
        pd.interval_range(0, 150),
        pd.Index(list(Grade) * 50),
    ],
)
def test_every_index_loads_as_it_was(index):
    fit = CASES["gaussian"].model(PEOPLE.set_axis(index)).fit()
    found = pickle.loads(pickle.dumps(fit)).resid.index
    assert found.equals(index) and list(map(str, found)) == list(map(str, index))
    assert type(found) is type(index)


@pytest.mark.parametrize("as_in_format_one", [False, True])
def test_a_named_dateutil_zone(as_in_format_one):
    try:
        index = pd.date_range("2020", periods=150, tz="dateutil/Europe/Paris")
    except AttributeError:
        pytest.skip("this pandas cannot use this dateutil")
    state = CASES["gaussian"].model(PEOPLE.set_axis(index)).fit().__reduce__()[1][0]
    if as_in_format_one:
        state["model"]["rows"]["levels"][0]["zone_code"] = None
    assert list(map(str, saving.restore(state).resid.index)) == list(map(str, index))


def test_labels_of_the_users_own_class_open_without_it(monkeypatch):
    data = CASES["probit"].data()
    data["a"] = np.array(list(Grade))[data.a]
    fit = CASES["probit"].model(data, "a ~ x", family=Ordinal(levels=list(Grade))).fit()
    stream = pickle.dumps(fit)
    assert pickle.loads(stream).model.family.levels == list(Grade)
    monkeypatch.setitem(sys.modules, __name__, None)
    assert pickle.loads(stream).params.equals(fit.params)


class MyGaussian(Gaussian):
    def __init__(self, correlation):
        super().__init__(2.0, correlation)
        self.origin = "mine"


class MyMatern(Matern):
    def __init__(self):
        super().__init__(COORDS, 1.5)


class MyOrdinal(Ordinal):
    pass


class MyIsing(Ising):
    pass


class MyPoisson(sm.families.Poisson):
    pass


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("gaussian-matern-pairwise", MyGaussian(MyMatern())),
        ("logit", MyOrdinal("logit")),
        ("ising-common", MyIsing()),
        ("poisson", MyPoisson()),
    ],
)
def test_a_subclass_loads_as_itself_or_else_as_its_base(name, family, monkeypatch):
    fit = CASES[name].model(family=family).fit()
    with monkeypatch.context() as patch:
        stream = pickle.dumps(fit)
        patch.setitem(sys.modules, __name__, None)
        plain = pickle.loads(stream)
    assert type(plain.model.family) is type(family).__base__
    loaded = pickle.loads(pickle.dumps(plain)).model
    assert type(loaded.family) is type(family)
    assert set(vars(loaded.family)) == set(vars(fit.model.family))
    assert type(getattr(loaded.family, "correlation", 0)) is type(
        getattr(family, "correlation", 0)
    )
    assert loaded.fit().params.equals(fit.params)


def test_a_read_only_file_is_not_replaced(tmp_path):
    fit, path = CASES["gaussian"].model().fit(), tmp_path / "fit.pickle"
    path.write_text("a,b\n1,2")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        fit.save(path)
    assert path.read_text() == "a,b\n1,2" and list(tmp_path.iterdir()) == [path]
    with pytest.raises(ValueError, match="not a saved model"):
        CompositeLikelihoodResults.load(path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        fit.save(tmp_path / "absent" / "fit.pickle")


def test_a_large_covariance_is_made_square_only_to_be_saved(limits):
    model = CASES["probit-unstructured-pairwise"].model()
    expected = model.fit().cov_params()
    limits(_MOST_COMPACTED=0)
    fit = model.fit()
    assert fit._record.covariance.root.shape == (15, 150)
    assert_allclose(fit.cov_params(), expected, atol=1e-12)
    loaded = pickle.loads(pickle.dumps(fit))
    fit.remove_data()
    for kept in loaded, fit:
        assert kept._record.covariance.root.shape == (15, 15)
        assert_allclose(kept.cov_params(), expected, atol=1e-12)
