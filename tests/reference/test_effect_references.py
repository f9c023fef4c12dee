"""Against lme4, pbkrtest and ordinal; effects.R has their calls."""

import numpy as np
import pytest
from effects import model_of, reference, table
from numpy.testing import assert_allclose
from test_report_references import in_order_of


def our_name(level, first, second):
    level = level.removesuffix(".1").replace("cask:batch", "batch:cask")
    if first is None:
        return "scale"
    first = first.strip("()")
    return (
        f"sd[{level}:{first}]" if second is None else f"corr[{level}:{first},{second}]"
    )


def assert_same_fit(fit, expected, tolerance, of_llf):
    assert fit.llf == pytest.approx(expected["llf"], abs=of_llf)
    names = np.atleast_1d(expected["names"])
    errors = np.array(expected["std_err"])
    gaps = (in_order_of(fit.params, names) - expected["coef"]) / errors
    assert_allclose(gaps, 0, atol=tolerance)
    assert_allclose(in_order_of(fit.bse, names), errors, tolerance)
    of = expected["of"]
    parts = (np.atleast_1d(of[key]) for key in ("grp", "var1", "var2"))
    names = [our_name(*(None if p == "NA" else p for p in own)) for own in zip(*parts)]
    spread = fit.params[names]
    spread[spread.index == "scale"] **= 0.5
    assert_allclose(spread, expected["sdcor"], tolerance, tolerance / 10)
    modes, sds = fit.random_effects, fit.random_effects_se
    for level, effect, label, mode, sd in zip(*expected["modes"].values()):
        if level == "cask:batch":
            level, label = "batch:cask", ":".join(label.split(":")[::-1])
        place = modes[level].index.astype(str).get_loc(label)
        ours = [own[level][effect.strip("()")].iloc[place] for own in (modes, sds)]
        assert_allclose(ours, [mode, sd], 0, tolerance * sd)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(
    "name",
    [
        *["sleepstudy", "uncorrelated", "egsingle", "slopes", "Penicillin", "Pastes"],
        pytest.param("InstEval", marks=pytest.mark.slow),
    ],
)
def test_lmer(name, method):
    expected = reference()["lmer"][name]
    model = model_of(expected["formula"], table(expected["table"]))
    fit = model.fit(reml=method == "reml", cov_type="model")
    assert_same_fit(fit, expected[method], 1e-4, 1e-6)


@pytest.mark.parametrize("name", ["sleepstudy", "Penicillin"])
def test_kenward_and_roger(name):
    expected = reference()["lmer"][name]
    model = model_of(expected["formula"], table(name))
    fit = model.fit(reml=True, cov_kwds={"df": "kenward-roger"})
    expected = expected["kenward_roger"]
    count = np.size(expected["df"])
    assert_allclose(fit.bse[:count], expected["std_err"], 1e-5)
    assert_allclose(fit.df_params[:count], expected["df"], 1e-4)


@pytest.mark.parametrize("name", ["cbpp", "epil", "Contraception", "VerbAgg"])
def test_glmer(name):
    """VerbAgg is crossed, and has Laplace's approximation, which glmer finds only roughly."""
    expected = reference()["glmer"][name]
    formula, options = expected["formula"], {}
    if name == "cbpp":
        formula, options = "incidence ~ period + (1 | herd)", {"trials": "size"}
    kind = "count" if name == "epil" else "binary"
    fit = model_of(formula, table(name), kind, **options).fit(cov_type="model")
    assert_same_fit(
        fit, expected, *((3e-3, 1e-3) if name == "VerbAgg" else (1e-3, 1e-5))
    )


def test_clmm():
    expected = reference()["clmm"]
    model = model_of("rating ~ temp + contact + (1 | judge)", table("wine"), "ordinal")
    fit = model.fit(cov_type="model")
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-6)
    assert_allclose(fit.params, [*expected["coef"], expected["sd"]], 1e-4)
    assert_allclose(fit.bse[:-1], expected["std_err"], 1e-4)
    assert_allclose(fit.random_effects["judge"].Intercept, expected["modes"], atol=1e-4)
