"""Files as earlier formats wrote them. Never regenerate one: users have such files."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_cl as cl
from statsmodels_cl import SelectionResults
from statsmodels_cl.exceptions import DataWarning

SAVED = Path(__file__).parent


def by_refitting(chosen):
    """The Hausman statistic for the coefficients, from fits without each unit."""
    n, k = chosen.exog.shape

    def gap(rows):
        model = cl.CompositeLikelihoodModel(
            chosen.endog[rows],
            chosen.exog[rows],
            family=chosen.model.family,
            terms="pairwise",
        )
        fits = (model.fit(weights=w) for w in (chosen.weights.to_numpy(), None))
        return np.subtract(*(fit.params.to_numpy()[:k] for fit in fits))

    gaps = np.array([gap(np.arange(n) != unit) for unit in range(n)])
    whole = gap(np.arange(n))
    return whole @ np.linalg.solve(np.cov(gaps.T) * (n - 1) ** 2 / n, whole)


def test_files_of_format_one_still_open():
    chosen = SelectionResults.load(SAVED / "format_1/selection.pickle")
    expected = pd.read_json(SAVED / "format_1/expected.json", typ="series")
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
    assert chosen.hausman_test().df == 6
    assert chosen.hausman_test().statistic == pytest.approx(by_refitting(chosen), 0.25)
    models = pickle.loads((SAVED / "format_1/models.pickle").read_bytes())
    assert_allclose([model.fit().llf for model in models], expected["llf"])


def test_a_file_of_format_two_still_opens():
    chosen = SelectionResults.load(SAVED / "format_2/selection.pickle")
    expected = pd.read_json(SAVED / "format_2/expected.json", typ="series")
    assert_allclose(chosen.weights, expected["weights"], atol=1e-9)
    assert_allclose(chosen.bse, expected["bse"], atol=1e-9)
    assert_allclose(chosen.model.fit(chosen.weights).params, expected["params"], 1e-6)
    assert chosen.hausman_test().statistic == pytest.approx(expected["hausman"])
    assert "simulated" in chosen.summary().extra_txt and chosen.weights.min() < 0


def stored(name):
    expected = json.loads((SAVED / f"{name}.json").read_text())
    return pickle.loads((SAVED / f"{name}.pickle").read_bytes()), expected


def test_selections_of_format_one_with_and_without_data():
    files, expected = stored("format_1/variety")
    for chosen in files["selection"], files["selection without data"]:
        assert_allclose(chosen.bse, expected["selection"]["bse"])
        assert chosen.diagnostics["helped"]
        assert "checked on held-out units" in str(chosen.summary(details=True))
    anew = files["selection"].model.fit(weights=files["selection"].weights)
    assert_allclose(anew.params, expected["selection"]["params"])
    y = anew.endog
    paired = stats.ttest_rel(np.average(y, 1, anew.weights), y.mean(axis=1))
    assert files["selection"].hausman_test().pvalue == pytest.approx(
        paired.pvalue, 1e-3
    )
    with pytest.raises(ValueError, match="removed"):
        files["selection without data"].hausman_test()


@pytest.mark.parametrize("version", [1, 3])
def test_stored_formulas_predict_as_they_did(version):
    files, expected = stored(f"format_{version}/variety")
    new = pd.DataFrame(expected["new"]).fillna({"x": np.nan})
    new["edu"] = pd.Categorical(new.edu, ["low", "mid", "high"], ordered=True)
    for name, numbers in expected["fits"].items():
        for fit in files[name], pickle.loads(pickle.dumps(files[name])):
            assert_allclose(fit.params, numbers["params"], atol=1e-12)
            assert_allclose(fit.bse, numbers["bse"], atol=1e-12)
            assert_allclose(fit.model.fit().params, numbers["params"], atol=1e-7)
            predicted = np.array(numbers["predicted"], float)
            assert_allclose(fit.predict(new), predicted, atol=1e-12)


def test_a_time_zone_that_format_one_could_not_read_back():
    index = stored("format_1/variety")[0]["zone"].fittedvalues.index
    assert index[0] == pd.Timestamp("2019-12-31 23:00", tz="UTC") and index[0].hour == 0


def test_saving_an_old_file_again_leaves_out_the_table_that_it_held():
    fit = stored("format_1/variety")[0]["held the table"]
    assert b"a private name" in (SAVED / "format_1/variety.pickle").read_bytes()
    with pytest.warns(DataWarning, match="'kept' holds"):
        assert b"a private name" not in pickle.dumps(fit)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "public"),
    [
        ("_results.fit", cl.CompositeLikelihoodResults),
        ("_results.marginal_effects", cl.MarginalEffects),
        ("_results.prediction", cl.Prediction),
        ("_results.selection", cl.SelectionResults),
        ("_workflow.polychoric", cl.polychoric),
        ("families.base", cl.families.Family),
        ("families.gaussian", cl.families.Gaussian),
        ("results.hypotheses", cl.ChiSquareTest),
        ("terms", cl.Term),
    ],
)
def test_a_pickle_may_name_a_class_by_its_former_module(path, public):
    stored = f"cstatsmodels_cl.{path}\n{public.__name__}\n.".encode()
    assert pickle.loads(stored) is public
    script = f"import pickle; pickle.loads({stored!r})"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_files_of_format_four_still_open():
    fits, expected = stored("format_4/variety")
    for name, fit in fits.items():
        assert_allclose(
            fit.summary_frame().iloc[:, :2], expected[name]["table"], atol=1e-12
        )
        assert_allclose(fit.model.fit().params, fit.params, atol=1e-7)
        joint = fit.predict(expected["new"], which="joint", pair=("a", "d"))
        assert_allclose(joint, expected[name]["joint"], atol=1e-10)


def test_files_of_format_five_still_open():
    fits, expected = stored("format_5/variety")
    for name, fit in fits.items():
        assert_allclose(
            fit.summary_frame().iloc[:, :2], expected[name]["table"], atol=1e-12
        )
        assert_allclose(fit.loadings(), expected[name]["loadings"], atol=1e-12)
        assert expected[name]["srmr"] in str(fit.summary())
    for name in "fit", "selection":
        fit = fits[name]
        assert_allclose(fit.model.fit(fit.weights).params, fit.params, atol=1e-7)
        assert_allclose(
            fit.factor_scores().head(3), expected[name]["scores"], atol=1e-7
        )
        assert fit.goodness_of_fit().pvalue == pytest.approx(
            expected[name]["pvalue"], 1e-5
        )


def test_a_selection_that_format_one_refused_stays_refused():
    chosen = stored("format_1/refused")[0]["refused"]
    assert not chosen.diagnostics["helped"]
    assert "Selection did not help" in chosen.summary().extra_txt
    assert chosen.params["Intercept"] == pytest.approx(chosen.endog.mean())


def test_ordinal_responses_of_format_one_keep_their_own_thresholds():
    files, expected = stored("format_1/refused")
    fit = files["ordinal"]
    anew = cl.CompositeLikelihoodModel(fit.endog, fit.exog, family=fit.model.family)
    assert fit.model.family.thresholds == "separate"
    assert_allclose(anew.fit().params, list(expected["ordinal"].values()), atol=1e-7)


def test_statements_of_format_five_keep_the_meaning_that_they_had():
    files, expected = stored("format_5/statements")
    for fit in files["fit"], pickle.loads(pickle.dumps(files["fit"])).model.fit():
        assert fit.params.to_dict() == pytest.approx(expected["params"], abs=1e-6)
        assert fit.llf == pytest.approx(expected["llf"])
        assert list(fit.loadings()) == ["A", "! M"]


def test_older_files_lack_the_variables_of_their_formula():
    chosen = SelectionResults.load(SAVED / "format_1/selection.pickle")
    with pytest.raises(ValueError, match="did not keep"):
        chosen.get_margeff(variables=True)


def test_files_of_format_six_still_open():
    fits, expected = stored("format_6/variety")
    for name, fit in fits.items():
        for each in fit, fit.model.fit():
            assert each.params.to_dict() == pytest.approx(expected[name], abs=1e-6)
    effects = fits["labels"].get_margeff(variables=True).margeff
    assert_allclose(effects, expected["effects"], rtol=1e-6)
    assert "counts as 1 if it is 'Y'" in fits["labels"].summary().extra_txt


def test_files_of_format_seven_still_open():
    fits, expected = stored("format_7/variety")
    for name, fit in fits.items():
        assert fit.params.to_dict() == pytest.approx(expected[name], abs=1e-6)
        assert "Log-Lik" in str(fit.summary())
        if name != "without data":
            anew = fit.model.fit(weights=fit.weights)
            assert anew.params.to_dict() == pytest.approx(expected[name], abs=1e-6)


def test_an_older_file_is_checked_if_it_has_its_data():
    fits = stored("format_7/variety")[0]
    with pytest.raises(ValueError, match="remove_data"):
        fits.pop("without data").hausman_test()
    assert all(0 < fit.hausman_test().pvalue <= 1 for fit in fits.values())


def test_files_of_format_eight_still_open():
    fits, expected = stored("format_8/variety")
    for name, fit in fits.items():
        assert fit.bse.to_dict() == pytest.approx(expected[name], abs=1e-6)
        assert ("Dropout depends" in str(fit.summary())) == (name == "without data")
        if name != "without data":
            anew = fit.model.fit(fit.weights, fit.cov_type)
            assert anew.bse.to_dict() == pytest.approx(expected[name], abs=1e-6)


def test_rows_saved_without_their_labels_predict_only_themselves():
    fit = stored("format_8/variety")[0]["sequential rows"]
    assert fit.predict(which="conditional").notna().all()
    with pytest.raises(ValueError, match="Fit again"):
        fit.predict({"x": 0, "arm": 0}, which="conditional")


@pytest.mark.filterwarnings("ignore:.*is not in the fitted data")
def test_files_of_format_nine_still_open():
    fits, expected = stored("format_9/variety")
    for name, fit in fits.items():
        assert fit.bse.to_dict() == pytest.approx(expected[name]["bse"], abs=1e-6)
        assert ("rest on the model" in str(fit.summary())) == (name != "blocks")
        if name != "without data":
            found = fit.predict(expected[name]["new"], which="conditional")
            assert_allclose(found, expected[name]["predicted"], atol=1e-6)


def test_files_of_format_nine_keep_their_degrees_of_freedom():
    fit = stored("format_9/variety")[0]["blocks"]
    for each in fit, pickle.loads(pickle.dumps(fit)):
        each.use_t = True
        assert_allclose(each.df_params, each.df_resid)
        assert each.f_test(np.eye(2, len(each.params))).df_denom == each.df_resid


def test_files_of_format_ten_still_open():
    fits, expected = stored("format_10/variety")
    for name, fit in fits.items():
        assert_allclose(fit.summary_frame(), expected[name]["table"], 1e-6, 1e-9)
        assert fit.t_test("Intercept + x").pvalue == pytest.approx(
            expected[name]["pvalue"]
        )
    found = fits["months"].predict({"t": ["2026-02-01"], "x": [0]}, which="conditional")
    assert_allclose(found, expected["forecast"], 1e-6)


def test_files_of_format_eleven_still_open():
    fits, expected = stored("format_11/variety")
    for name, fit in fits.items():
        anew = fit.model.fit(cov_kwds=fit.cov_kwds, reml=name == "reml")
        for each in fit, anew:
            assert each.llf == pytest.approx(expected[name]["llf"])
            assert_allclose(each.anova(), expected[name]["anova"], 1e-5)
            means = each.marginal_means("arm").summary_frame()
            assert_allclose(means, expected[name]["means"], 1e-5, 1e-12)


def test_files_of_format_twelve_still_open():
    fits, expected = stored("format_12/variety")
    new = pd.DataFrame({"id": [0, 4], "item": [1, 2], "x": 0.5, "t": [-1.0, 1.0]})
    for name, fit in fits.items():
        for each in fit, fit.model.fit(reml=name == "reml"):
            assert each.llf == pytest.approx(expected[name]["llf"])
            assert_allclose(each.bse, expected[name]["bse"], 1e-3)
            found = each.predict(new, which="conditional")
            assert_allclose(found, expected[name]["predicted"], 1e-4)


@pytest.mark.filterwarnings("ignore::statsmodels_cl.exceptions.BoundaryWarning")
def test_files_of_format_thirteen_still_open():
    fits, expected = stored("format_13/variety")
    new = pd.DataFrame(
        {"station": ["s1", "s7"], "person": ["p2", "p30"], "nest": [3, 4], "x": 0.5}
    )
    new = new.assign(u=[1.0, 4], v=2.0, day=[3, 12], lat=42.0, lon=[1.0, 3])
    new["week"] = pd.to_datetime(["2021-03-08", "2021-05-24"])
    for name, fit in fits.items():
        for each in fit, fit.model.fit():
            assert each.llf == pytest.approx(expected[name]["llf"])
            assert_allclose(each.bse, expected[name]["bse"], 1e-3)
            found = each.predict(new, which="conditional")
            assert_allclose(found, expected[name]["predicted"], 1e-4)


def test_files_of_format_fourteen_still_open():
    fits, expected = stored("format_14/variety")
    new = pd.DataFrame({"x": [0.5, -1], "t": [0.0, 1], "id": [2, 7], "low": [0, -0.5]})
    for name, fit in fits.items():
        for each in fit, fit.model.fit():
            assert each.llf == pytest.approx(expected[name]["llf"])
            assert_allclose(each.bse, expected[name]["bse"], 1e-3)
            found = each.predict(new, which=expected[name]["which"])
            assert_allclose(found, expected[name]["predicted"], 1e-4)
