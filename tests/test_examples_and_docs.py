"""Run every example, and the code in the README, the docs pages and the docstrings."""

import doctest
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import statsmodels_cl as cl

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
EXAMPLES = {
    "epilepsy_trial": ([], r"after:trt +-0\.\d+ .* 0\.6\d\n.*'y0,y1', 'y0,y2'"),
    "extreme_values": ([], "dependence +0.[45]"),
    "ordinal_panel": ([], "likelihood ratio test"),
    "plink_files": ([], r"Terms used: +1\d of 30"),
    "questionnaire": ([], r"=~ N1 \+ N2 \+ N3 \+ N4 \+ N5\n.*SRMR: +0\.08"),
    "reproduce_paper": (["--replications", "2"], "Table 1.*Table 2.*Table 3.*Figure 1"),
    "snp_case_control": (["--figure", "figure2.png"], "delete-10.*correlation matrix"),
    "trial_with_dropout": ([], r"taken as known.*unweighted +weighted"),
    "spatial_field": ([], r"range +[34]\."),
}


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
    "name", [path.stem for path in sorted(ROOT.glob("examples/*.py"))]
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
    assert re.search(r"Terms used: +\d+ of 51", shown) and "threshold 0.7" in shown


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_the_code_on_a_page_runs(page, capsys):
    namespace = {"__name__": "page"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), namespace)
    assert capsys.readouterr().out.strip()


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
