"""Memory limits, threads, the compiler's cache and the files that are written."""

import os
import shutil
import subprocess
import sys
import threading
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import exchangeable, normals
from scipy import special, stats

import statsmodels_cl
from statsmodels_cl import CompositeLikelihoodModel, correlations, families, polychoric
from statsmodels_cl._parallel import threaded
from statsmodels_cl.exceptions import MemoryLimitError

build = CompositeLikelihoodModel.from_formula


def table(n, d):
    values = normals(np.random.default_rng(0), n, exchangeable(d, 0.5))
    return pd.DataFrame(values, columns=[f"y{j}" for j in range(d)])


def peak_gigabytes(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1] / 1e9
    finally:
        tracemalloc.stop()


def by_id(**options):
    family = families.Gaussian(correlation=correlations.Unstructured(by="g"))
    data = table(3000, 2).assign(g=range(3000))
    build("y0 + y1 ~ 1", data, family=family, terms="pairwise", **options)


def id_as_a_covariate(**options):
    build("y0 ~ C(g):y1", table(3000, 2).assign(g=np.arange(3000) // 2), **options)


def many_factors(**options):
    text = "\n".join(f"F{f} =~ y{2 * f} + y{2 * f + 1}" for f in range(50))
    family = families.Gaussian("separate", correlations.Factor(text))
    CompositeLikelihoodModel(
        table(30, 100), family=family, terms="pairwise", specific="1", **options
    )


def ranked(n):
    return table(n, 2).apply(pd.Categorical, ordered=True)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (by_id, "3,000 columns"),
        (id_as_a_covariate, r"1,500 columns for 'C\(g\):y1'"),
        (many_factors, "1,525 parameters"),
        (lambda **options: polychoric(np.eye(10, 2000), **options), "2,000 columns"),
        (lambda **options: polychoric(ranked(3000), **options), "3,000 levels"),
    ],
)
def test_a_job_is_refused_before_it_takes_the_memory(job, message):
    def refused():
        with pytest.raises(MemoryLimitError, match=message):
            job(memory_limit=0.03)

    assert peak_gigabytes(refused) < 0.03


def test_columns_of_very_many_levels_take_little_memory():
    found = []
    assert peak_gigabytes(lambda: found.append(polychoric(ranked(1200)))) < 0.06
    scores = special.ndtri((stats.rankdata(table(1200, 2), axis=0) - 0.5) / 1200)
    assert found[0].iloc[0, 1] == pytest.approx(np.corrcoef(scores.T)[0, 1], abs=2e-3)
    with pytest.raises(ValueError, match="memory_limit must"):
        polychoric(ranked(10), memory_limit=0)


def test_groups_of_a_correlation_ignore_the_callers_names():
    family = families.Gaussian(correlation=correlations.Unstructured(by="g"))
    names = {"C": correlations, "Q": print, "g": np.arange(40) % 2}
    model = build(
        "y0 + y1 ~ 1", table(40, 2), family=family, terms="pairwise", eval_env=names
    )
    assert model.param_names[-2:] == ["g=0:rho[y0,y1]", "g=1:rho[y0,y1]"]


def test_trying_a_formula_silences_no_other_thread():
    def noisy(values):
        if len(values) == 1:  # it is being tried on a row alone
            warnings.warn("from the trial", stacklevel=1)
            other = threading.Thread(target=warnings.warn, args=["from elsewhere"])
            other.start()
            other.join()
        return values

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        filters = list(warnings.filters)
        build("y0 ~ noisy(y1)", table(20, 2))
        assert warnings.filters == filters
    assert {str(warning.message) for warning in caught} == {"from elsewhere"}


def test_threads_handle_floating_point_errors_as_their_caller_does():
    from threadpoolctl import threadpool_limits

    with threadpool_limits(2), np.errstate(all="ignore"):
        found = list(threaded(lambda _: np.geterr()["invalid"], range(4), True))
    assert found == ["ignore"] * 4


JOB = """
import sys
import numpy as np
from statsmodels_cl._compiled.tables import add_scores
sys.stderr = sys.stdout
sys.stderr.isatty = lambda: True
total, zeros = np.zeros((1, 1)), np.zeros((1, 1), int)
add_scores(total, 0, zeros, np.full((1, 1, 1), 2.0), zeros, np.ones((1, 1)))
print(total[0, 0], "loaded" if add_scores.stats.cache_hits else "compiled")
"""


@pytest.mark.slow
def test_the_cache_follows_every_file_and_survives_damage(tmp_path):
    resource = pytest.importorskip("resource")
    package, cache = tmp_path / "statsmodels_cl", tmp_path / "cache"
    source = Path(statsmodels_cl.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    helper = package / "_compiled" / "constant.py"
    helper.write_text("FACTOR = 1\n")
    kernel = package / "_compiled" / "tables.py"
    text = kernel.read_text().replace("+= shares", "+= FACTOR * shares")
    kernel.write_text(text + "from .constant import FACTOR\n")

    def run(before=""):
        settings = {"NUMBA_CACHE_DIR": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}
        settings["NUMBA_DISABLE_JIT"] = "0"
        command = [sys.executable, "-c", before + JOB]
        *notice, last = subprocess.check_output(
            command, cwd=tmp_path, env=os.environ | settings, text=True
        ).splitlines()
        assert ("is compiling code" in "".join(notice)) == ("compiled" in last)
        return last.split()

    assert run() == ["2.0", "compiled"]
    helper.write_text("FACTOR = 3\n")
    full_disk = (
        f"import resource; resource.setrlimit({resource.RLIMIT_FSIZE}, (4096, 4096))"
    )
    assert run(full_disk) == ["6.0", "compiled"]
    for index in cache.rglob("*.nbi"):
        index.write_bytes(b"")
    assert run() == ["6.0", "compiled"]
    assert run() == ["6.0", "loaded"]
    assert len(list(cache.rglob("*.nb?"))) == 2


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_a_draft_is_as_private_as_the_file_and_takes_any_name(tmp_path, monkeypatch):
    fit = CompositeLikelihoodModel(table(20, 2)).fit()
    path = tmp_path / ("a" * 250)
    modes = []
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(os.fstat(file).st_mode))
    mask = os.umask(0o022)
    try:
        fit.save(path)
        path.chmod(0o640)
        fit.save(path)
    finally:
        os.umask(mask)
    assert [mode & 0o777 for mode in (*modes, path.stat().st_mode)] == [
        0o644,
        0o600,
        0o640,
    ]
