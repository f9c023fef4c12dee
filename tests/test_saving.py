import copy
import io
import pickle
import pickletools
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import CASES, KINDS, location_model, to_long
from numpy.testing import assert_allclose

from statsmodels_cl import (
    CompositeLikelihoodModel,
    CompositeLikelihoodResults,
    SelectionResults,
    saving,
)

SAVED = Path(__file__).parent / "saved"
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


def test_files_of_format_one_still_open():
    """Never regenerate these: they stand for what users have saved."""
    chosen = SelectionResults.load(SAVED / "format_1_selection.pickle")
    expected = pd.read_json(SAVED / "format_1_expected.json", typ="series")
    assert_allclose(chosen.params, expected["params"], atol=1e-9)
    assert_allclose(chosen.bse, expected["bse"], atol=1e-9)
    assert_allclose(
        chosen.predict({"x": [0.3], "arm": ["q"]}), expected["predicted"], atol=1e-9
    )
    assert_allclose(
        chosen.model.fit(chosen.weights).params, expected["params"], atol=1e-6
    )
    assert chosen.selected == expected["selected"]
    assert chosen.summary(details=True).tables[3].title == "Stable set"
    assert 0 < chosen.hausman_test().pvalue < 1
    models = pickle.loads((SAVED / "format_1_models.pickle").read_bytes())
    assert_allclose([model.fit().llf for model in models], expected["llf"])


def test_a_file_of_format_two_still_opens():
    """Never regenerate it: it stands for what users have saved."""
    chosen = SelectionResults.load(SAVED / "format_2_selection.pickle")
    expected = pd.read_json(SAVED / "format_2_expected.json", typ="series")
    assert_allclose(chosen.weights, expected["weights"], atol=1e-9)
    assert_allclose(chosen.bse, expected["bse"], atol=1e-9)
    assert_allclose(chosen.model.fit(chosen.weights).params, expected["params"], 1e-6)
    assert chosen.hausman_test().statistic == pytest.approx(expected["hausman"])
    assert "simulated" in chosen.summary().extra_txt and chosen.weights.min() < 0


@pytest.mark.parametrize("has_data", [True, False])
def test_a_selection_of_format_one_is_migrated(has_data):
    chosen = location_model(0).select(rng=0)
    expected = chosen.hausman_test().statistic
    if not has_data:
        chosen.remove_data()
    state = saving.reduce(chosen)[1][0] | {"format": 1}
    saved = state["selection"]
    saved["check"] = saved.pop("verdict") | {"passed": True}
    del saved["check"]["refusal"]
    del saved["outcome"]["hausman"]
    del saved["settings"]["criterion"], saved["settings"]["weighting"]
    loaded = saving.restore(state)
    assert loaded.diagnostics.equals(chosen.diagnostics)
    assert "checked on held-out units" in str(loaded.summary(details=True))
    if has_data:
        assert loaded.hausman_test().statistic == pytest.approx(expected)
    else:
        with pytest.raises(ValueError, match="removed"):
            loaded.hausman_test()


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(saving, "FORMAT_VERSION", 99)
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
        patch.setattr(saving.user_code.sys, "version_info", (3, 99))
        loaded = pickle.loads(stream)
    assert str(loaded.summary()) == str(fit.summary())
    with pytest.raises(RuntimeError, match="could not be loaded"):
        loaded.model.fit()
    assert np.array_equal(
        pickle.loads(pickle.dumps(loaded)).model.fit().params, fit.params
    )
