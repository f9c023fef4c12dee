"""Summaries in every format, and plots."""

import csv
import io
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from cases import CASES, location_model
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary

from statsmodels_cl import CompositeLikelihoodModel, families

AWKWARD = [
    "a_b",
    "50%",
    "R&D",
    "<i>x</i>",
    "c,d",
    "=1+1",
    "[x]$^~\\#{",
    "Größe β 日",
    "long name " * 12,
]


@pytest.fixture(scope="module")
def awkward():
    rng = np.random.default_rng(0)
    y = pd.DataFrame(rng.integers(2, size=(80, 9)), columns=AWKWARD)
    x = pd.DataFrame({"-x_1 & <y>": 1e7 * rng.standard_normal(80)})
    return CompositeLikelihoodModel(y, x, family=families.Ordinal()).select(rng=0)


@pytest.fixture(scope="module")
def huge():
    rng = np.random.default_rng(0)
    y, x = rng.integers(2, size=(60, 5000)), np.arange(60) % 2
    return CompositeLikelihoodModel(y, x, family=families.Ordinal()).select(
        "cls1", sweeps=8, rule="min", rng=0
    )


def test_the_summary_shows_the_numbers():
    fit = CASES["gaussian-ar1-pairwise"].model().fit()
    summary = fit.summary(alpha=0.1, title="My table", yname="score")
    row = next(line for line in str(summary).splitlines() if line.startswith("x "))
    assert (
        isinstance(summary, Summary)
        and "My table" in str(summary)
        and "score" in str(summary)
    )
    assert_allclose(
        [float(cell) for cell in row.split()[1:]],
        fit.summary_frame(0.1).loc["x"],
        atol=6e-4,
    )
    assert summary._repr_html_() == summary.as_html()


def test_text_fits_eighty_columns(awkward, huge):
    for results in awkward, huge:
        lines = str(results.summary()).splitlines()
        assert max(map(len, lines)) <= 80 and len(lines) < 140
    assert all(name in str(awkward.summary()) for name in AWKWARD[:-1])
    assert "4,961 more parameters" in huge.summary().extra_txt
    assert (
        len(huge.summary(max_rows=None).tables[1])
        == len(huge.summary_frame()) + 1
        == 5002
    )


def test_html_shows_names_as_text(awkward):
    texts, parser = [], HTMLParser()
    parser.handle_data = texts.append
    parser.feed(awkward.summary().as_html())
    assert set(AWKWARD) <= set(texts)


def test_csv_keeps_names_whole_and_inert(awkward):
    cells = {
        cell
        for row in csv.reader(io.StringIO(awkward.summary().as_csv()))
        for cell in row
    }
    assert {"c,d", "'=1+1", "'-x_1 & <y>", "R&D"} <= cells
    assert not any(cell.startswith("=") for cell in cells)


def test_latex_escapes_names(awkward):
    latex = awkward.summary().as_latex()
    assert all(
        text in latex
        for text in (r"a\_b", r"50\%", r"R\&D", r"\textless{}i\textgreater{}")
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(awkward, huge, tmp_path):
    body = awkward.summary().as_latex() + "\n\n" + huge.summary().as_latex()
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "table.tex").write_text(source, encoding="utf-8")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "table"],
        cwd=tmp_path,
        capture_output=True,
        stdin=subprocess.DEVNULL,
    )
    assert run.returncode == 0, run.stdout[-600:]


@pytest.fixture
def pyplot():
    module = pytest.importorskip("matplotlib.pyplot")
    yield module
    module.close("all")


def test_plots_draw_the_results_on_the_given_axes(pyplot):
    chosen = location_model(0).select("cls1", threshold=0.7, rng=0)
    figure, (a, b, c, d, e, f) = pyplot.subplots(6)
    assert chosen.plot_trace(ax=a) is chosen.plot_frequencies(ax=b) is figure
    assert_allclose(a.lines[0].get_ydata(), chosen.trace.penalized)
    assert a.lines[1].get_ydata()[0] == chosen.diagnostics["control_limit"]
    assert_allclose(
        sorted(bar.get_height() for bar in b.patches), sorted(chosen.frequencies)
    )
    assert b.lines[0].get_ydata()[0] == 0.7
    assert (
        chosen.plot_progress(ax=c)
        is chosen.plot_distance([*chosen.selected, "y1"], ax=d)
        is figure
    )
    assert c.lines[0].get_ydata()[-1] == pytest.approx(chosen.criterion)
    assert d.lines[0].get_ydata()[-1] == ("y1" not in chosen.selected)
    assert chosen.plot_estimates(ax=e) is chosen.plot_terms(ax=f) is figure
    sampled = np.stack(chosen.trace.composition[~chosen.trace.burn_in])
    estimates = sampled @ chosen.model.endog.mean(axis=0) / sampled.sum(axis=1)
    edges = [bar.get_x() for bar in e.patches] + [np.inf]
    assert_allclose(
        [bar.get_height() for bar in e.patches], np.histogram(estimates, edges)[0]
    )
    points = np.concatenate([line.get_xdata() for line in f.lines[:2]])
    assert_allclose(np.sort(points), np.sort(chosen.model.endog.mean(axis=0)))


def test_matrix_plots(pyplot):
    chosen = CASES["probit-unstructured-pairwise"].model().select(rng=0)
    assert_allclose(
        chosen.plot_correlation().axes[0].images[0].get_array(), chosen.correlation()
    )
    image = chosen.plot_pair_frequencies().axes[0].images[0].get_array()
    assert image[1, 3] == image[3, 1] == chosen.frequencies["b,d"]


@pytest.mark.filterwarnings("ignore:.*has no finite estimate")
@pytest.mark.slow
def test_plots_render_with_awkward_names_and_many_terms(pyplot, awkward, huge):
    for results in awkward, huge:
        overview = results.plot_selection()
        assert len(overview.axes) == 4
        for figure in overview, results.plot_terms():
            figure.savefig(io.BytesIO(), format="png", dpi=40)


@pytest.mark.parametrize("d", [10, 15])
def test_the_summary_advises_details_only_for_what_it_left_out(d):
    summary = location_model(0, d=d).select(rng=0).summary()
    is_shown = summary.tables[-1].title == "Stable set"
    assert is_shown == (d == 10)
    assert ("Stable set" in summary.extra_txt) != is_shown


def test_a_legend_lies_below_long_names(pyplot):
    y = np.random.default_rng(0).standard_normal((60, 8))
    data = pd.DataFrame(y).add_prefix("a rather long name ")
    figure = CompositeLikelihoodModel(data).select(rng=0).plot_frequencies()
    figure.draw_without_rendering()
    (ax,) = figure.axes
    legend = ax.get_legend().get_window_extent()
    assert 0 <= legend.y0 < legend.y1 <= ax.xaxis.get_tightbbox().y0


def test_a_plot_without_matplotlib_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        location_model(0).fit().plot_terms()
