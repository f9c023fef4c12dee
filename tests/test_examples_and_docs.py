"""Run every example, and the code in the README, the docs pages and the docstrings."""

import doctest
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pages
import pandas as pd
import pytest
from pages import ROOT

import statsmodels_cl as cl

# The numbers are those that each tutorial's prose repeats.
EXAMPLES = {
    "epilepsy_trial": (
        [],
        r"accepted.*after:trt +-0\.3\d+ .* 0\.6\d\n.*'y0', 'y0,y1', 'y0,y2', 'y0,y3', 'y0,y4'",
    ),
    "count_series": (
        [],
        r"1 of 6.*accepted.*rho +0\.36\d+ .*AR.*\[0\.86\d, 0\.78\d, 0\.96\d\].*0\.75\d, 0\.99\d\]",
    ),
    "house_prices": (
        [],
        r"Hausman.*accepted.*area +0\.53\d+ .*area +0\.534 +0\.013.*range +0\.36",
    ),
    "extreme_values": ([], r"did not help.*dependence +0\.50.* 0\.47\d+ +0\.53"),
    "invariance": (
        [],
        r"metric +0\.986 .* 0\.4[12]\d\nscalar +0\.959 .*\nN5:Intercept .*partial scalar +0\.982 "
        r".* 0\.003\n.*scalar +0\.29 +0\.20 +0\.39.*men +N +0\.75.*0\.79",
    ),
    "joint_outcomes": (
        [],
        r"bili:years\] +-0\.83 +-0\.91 +-0\.69.*drug_years +0\.67\d +7 +inf +0\.(69|70)",
    ),
    "multilevel_binary": (
        [],
        r"accepted.*urban\[T\.Y\] +0\.6\d+ .* 0\.6\d\n.* 0\.15\d "
        r".*\[(1\.9|2\.0)\d*, 1\.4\d*, 2\.[78]",
    ),
    "ordinal_panel": ([], r"trt +0\.52.* 0\.18\d+ +0\.87.*ratio test.*p = 0\.02"),
    "plink_files": ([], r"Terms used: +11 of 30.* 0\.2\d\n.*could undo the gain"),
    "questionnaire": (
        [],
        r"N =~ N1 \+ N2 \+ N3 \+ N4 \+ N5\n.*SRMR: +0\.08.*O4\] +0\.0\d+ ",
    ),
    "random_slope": (
        [],
        r"month +1\.83\d+ .* 0\.051 +0\.99\d+ +3\.38.*p = 0\.05.*0\.43 +0\.70 +0\.28 +0\.11 +0\.44",
    ),
    "subjects_and_items": ([], r"chi2 = 87\.[45].*self\] +0\.33 +0\.21 +0\.51"),
    "reproduce_paper": (["--replications", "2"], "Table 1.*Table 2.*Table 3.*Figure 1"),
    "snp_case_control": (
        ["--figure", "figure2.png"],
        r"gene12 [^\n]+\ngene29 [^\n]+e-0[4-9]\n.*accepted.*delete-10.*gene12, .*of 20 SNPs",
    ),
    "survey": (
        [],
        r"very\] +24\.40\d+ .* 14\.63\d+ +40\.68.*not +0\.035\d .*0\.022\d +0\.055\d"
        r".*very +0\.468\d .*0\.419\d +0\.517",
    ),
    "trial_with_dropout": (
        [],
        r"2 +therapy - usual +-4\.0 +-4\.0 +-6\.5\n.* -1\.1 +-3\.2 .*5\.23"
        r".*-4\.0 \(-7\.3, -0\.6\).*-1\.1 \(-5\.3, 3\.2\)",
    ),
    "station_network": (
        [],
        r"AR1\] +0\.8[34].*range +18\d\d.*rho +0\.4[67]"
        r".*'mean': 19\.[345], 'usual': 22\.6.*0\.9[345]",
    ),
    "spatial_field": ([], r"2375 of 2375.*range +3\.99.* 3\.81\d+ +4\.17"),
}
SLOW = (
    "count_series",
    "house_prices",
    "joint_outcomes",
    "multilevel_binary",
    "reproduce_paper",
    "snp_case_control",
    "station_network",
    "subjects_and_items",
)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def run_example(name, arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    return capsys.readouterr().out


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(path.stem, marks=[pytest.mark.slow] if path.stem in SLOW else [])
        for path in sorted(ROOT.glob("examples/*.py"))
    ],
)
def test_example(name, monkeypatch, capsys):
    arguments, expected = EXAMPLES[name]
    assert re.search(
        expected, run_example(name, arguments, monkeypatch, capsys), re.DOTALL
    )


def test_plink_files_with_unnamed_and_constant_snps(monkeypatch, capsys):
    rng = np.random.default_rng(0)
    counts = rng.binomial(2, 0.3, (200, 6)).astype(np.int8)
    counts[5:, 2] = 0
    counts[:, 3] = -127  # missing
    properties = {
        "pheno": ["-9"] * 5 + ["1", "2", "2"] * 65,
        "sid": [".", ".", "rs1", "rs2", "rs3", "rs3"],
    }
    pytest.importorskip("bed_reader").to_bed("s.bed", counts, properties=properties)
    shown = run_example("plink_files", ["s.bed"], monkeypatch, capsys)
    assert re.search(r"No. Units: +195", shown) and "of 4 " in shown


@pytest.mark.filterwarnings("ignore::statsmodels_cl.exceptions.BoundaryWarning")
def test_the_snp_example_on_real_genotypes(asthma, monkeypatch, capsys):
    asthma.to_csv("asthma.csv", index=False)
    shown = run_example("snp_case_control", ["asthma.csv"], monkeypatch, capsys)
    assert re.search(r"gene3 +11 .*Terms used: +\d+ of (20|11)", shown, re.DOTALL)
    assert "threshold 0.7" in shown


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
def test_a_page_shows_what_its_code_prints_and_draws(page):
    outputs = [(block["shown"], printed) for block, printed in pages.run(page)]
    compared = [pair for pair in outputs if pair[0] is not None]
    assert compared
    for shown, printed in compared:
        assert pages.agree(shown, printed), f"Run make refresh-docs.\n{printed}"
    pictures = set(re.findall(r"images/(\w+\.png)", page.read_text("utf-8")))
    assert pictures == {file.name for file in Path().glob("*.png")}
    assert all((ROOT / "docs" / "images" / name).exists() for name in pictures)


def calls_by_study(page):
    """The study, the formula and the arguments in each row of the first page's table."""
    text = (ROOT / page).read_text("utf-8")
    return re.findall(r'^\| ([^|]+) \| `"(.*?~.*?)"` \| `(.*?)`', text, re.MULTILINE)


def test_both_first_pages_have_the_same_calls():
    assert calls_by_study("README.md") == calls_by_study("docs/index.md")
    assert len(calls_by_study("README.md")) == 14


@pytest.mark.parametrize(("study", "formula", "arguments"), calls_by_study("README.md"))
def test_the_call_for_a_study_finds_its_effect(study, formula, arguments):
    rng = np.random.default_rng(0)
    row = np.arange(400)
    data = pd.DataFrame({"id": row // 4, "visit": row % 4, "year": row})
    data = data.assign(school=row // 10, rater=row // 20, item=row % 20, case=row % 2)
    data = data.assign(region=row // 100, w=1 + row % 3)
    data["day"] = 4 * data.visit + rng.random(400)
    data[["east", "north", "x"]] = rng.random((400, 3))
    if "AR1(on=" in arguments:
        data["day"] = data.visit
        data[["east", "north"]] = rng.random((100, 2))[data.id]
    smooth = 4 * np.sin(9 * data.east) * np.sin(9 * data.north) + np.sin(row / 3)
    effects = rng.standard_normal(20)[data.rater] + rng.standard_normal(20)[data.item]
    common = 0.5 * data.x + (smooth + effects + rng.standard_normal(100)[data.id]) / 2
    data["t"] = data.visit - 1.5
    if "t" in formula:
        common += rng.standard_normal(100)[data.id] * data.t / 2
    for name in "y", "y1", "y2", "y3":
        data[name] = common + rng.standard_normal(400) / 2
        if "several outcomes" in study:
            own = 2 * rng.standard_normal((2, 100))[:, data.id]
            data[name] += own[0] + own[1] * data.t
    snps = ["y1", "y2", "y3"]
    if "Ordinal" in arguments:
        data[snps] = np.digitize(data[snps], [0, 1])
    names = {**vars(cl.families), **vars(cl.correlations), "snps": snps}
    options = eval(f"dict({arguments})", names)
    formula = formula.replace(r"\|", "|")
    fit = cl.CompositeLikelihoodModel.from_formula(formula, data, **options).fit()
    assert fit.converged and np.isfinite(fit.bse).all()
    if "x" in formula:
        name = "x" if "x" in fit.params else "y1:x"
        assert abs(fit.params[name] - 0.5) < 4 * fit.bse[name]


def test_printed_output_may_differ_only_by_rounding():
    assert pages.agree("x  0.1234 -0.00 1.20e-05", "x 0.1235  0.00 1.21e-05")
    for other in "x 0.1236", "y 0.1234", "x -0.1234", "x 0.1234 0.5", "x 0.1":
        assert not pages.agree("x 0.1234", other)


@pytest.mark.parametrize(
    "public",
    [
        cl.CompositeLikelihoodModel,
        cl.CompositeLikelihoodResults,
        cl.SelectionResults,
        cl.polychoric,
        *(getattr(cl.families, name) for name in cl.families.__all__),
        *(getattr(cl.correlations, name) for name in cl.correlations.__all__),
    ],
)
def test_a_main_class_has_references_and_examples_that_run(public):
    assert "References\n" in public.__doc__
    test = doctest.DocTestParser().get_doctest(
        public.__doc__, {}, public.__name__, None, 0
    )
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.attempted and not outcome.failed
