"""Workers, progress, interruption and import."""

import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import joblib
import pytest
import threadpoolctl
from cases import CASES, KINDS, assert_same_fit, location_model
from numpy.testing import assert_allclose

from statsmodels_cl import _parallel
from statsmodels_cl._parallel import Runner, one_blas_thread

TESTS = os.path.dirname(__file__)


def jobs(n_jobs):
    model, own = location_model(0, d=30), CASES["written"].model()
    pairs = CASES["gaussian-ar1-pairwise"].model()
    bootstrap = {
        "cov_type": "bootstrap",
        "cov_kwds": {"replicates": 6},
        "rng": 1,
        "n_jobs": n_jobs,
    }
    return [
        model.select(chains=3, rng=1, n_jobs=n_jobs),
        model.select("cls1", **bootstrap),
        model.select(weighting="real", rng=1, n_jobs=n_jobs),
        pairs.select(weighting="real", **bootstrap),
        own.fit(**bootstrap),
        model.fit(
            cov_type="jackknife", cov_kwds={"exact": True, "delete": 10}, n_jobs=n_jobs
        ),
    ]


def assert_same_results(found):
    for ours, serial in zip(found, jobs(1)):
        assert ours.weights.equals(serial.weights) and ours.params.equals(serial.params)
        assert_allclose(ours.cov_params(), serial.cov_params(), rtol=1e-10)


@pytest.mark.slow
def test_the_result_does_not_depend_on_n_jobs():
    assert_same_results(jobs(2))


@pytest.mark.slow
def test_folds_on_threads_give_the_serial_result(limits):
    expected = jobs(1)
    limits(_WORTH_THREADS=0)
    with threadpoolctl.threadpool_limits(2):
        found = jobs(1)
    # BLAS has two threads here, and rounds its sums differently than with one.
    for ours, serial in zip(found, expected):
        assert_allclose(ours.weights, serial.weights, atol=1e-6)
        assert_allclose(ours.params, serial.params, atol=1e-6)
        assert_allclose(ours.bse, serial.bse, rtol=1e-6)


@pytest.mark.parametrize("name", KINDS)
def test_units_in_several_runs_give_the_result_of_one(name, limits):
    def fits():
        model = CASES[name].model()
        jackknife = model.fit(cov_type="jackknife")
        return model.fit(), jackknife, jackknife.homogeneity_test().statistic

    whole = fits()
    limits(_TILE_CELLS=130, _LONG_RUN=40)
    split = fits()
    assert_same_fit(split[0], whole[0])
    assert_same_fit(split[1], whole[1])
    assert split[2] == pytest.approx(whole[2])


@pytest.mark.slow
def test_the_multiprocessing_backend_gives_the_serial_result():
    with joblib.parallel_config("multiprocessing"):
        found = jobs(2)
    assert_same_results(found)


@pytest.mark.slow
def test_selection_without_the_compiler():
    script = (
        "import sys; sys.path.insert(0, sys.argv[1]); from cases import *;"
        "two = CASES['gaussian'].model();"
        "runs = [(location_model(0), 'auto'), (location_model(0), 'cls1'), (two, 'cls1')];"
        "print([m.select(how, sweeps=30, rng=0).selected for m, how in runs])"
    )
    shown = [
        subprocess.run(
            [sys.executable, "-W", "error::RuntimeWarning", "-c", script, TESTS],
            env={**os.environ, "NUMBA_DISABLE_JIT": disabled},
            capture_output=True,
            text=True,
            check=True,
        ).stdout
        for disabled in "01"
    ]
    assert shown[0] == shown[1] and "y9" in shown[0]


def test_overlapping_limits_leave_blas_as_they_found_it():
    def counts():
        pools = threadpoolctl.threadpool_info()
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = counts()
        # The order in which two threads that select at once may come and go.
        first, second = one_blas_thread(True), one_blas_thread(True)
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() <= {1}
        second.__exit__(None, None, None)
        assert counts() == before


class CountsCopies:
    copies = 0

    def __reduce__(self):
        CountsCopies.copies += 1
        return int, (5,)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_result_and_gets_the_data_once():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    local = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        distributed.LocalCluster(**options, scheduler_kwargs=local) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        with distributed.get_task_stream(client) as stream:
            found = jobs(-1)
        sums = Runner(-1).map(
            lambda shared, item, _: shared + item, CountsCopies(), range(40), ""
        )
    assert (
        len(stream.data) > 4 and sums == list(range(5, 45)) and CountsCopies.copies <= 2
    )
    assert_same_results(found)


def test_progress_shows_on_request(capsys):
    location_model(0).select(rng=0, progress=True)
    shown = capsys.readouterr().err
    assert "Sampling: 100%" in shown and "Cross-fitting: 100%" in shown


@pytest.mark.parametrize("method", ["newton", "bfgs"])
def test_a_plain_fit_shows_progress_if_asked_or_long(
    method, capsys, limits, monkeypatch
):
    model = CASES["probit"].model()
    model.fit(method=method)
    assert not capsys.readouterr().err
    model.fit(method=method, progress=True)
    assert "Fitting: 100%" in capsys.readouterr().err
    monkeypatch.setattr(_parallel, "_is_watched", lambda: True)
    limits(_QUIET_SECONDS=0)
    model.fit(method=method)
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("progress", "is_watched", "is_shown"),
    [
        ("auto", True, True),
        ("auto", False, False),
        (True, False, True),
        (False, True, False),
    ],
)
def test_compiling_is_announced_once_where_a_bar_would_show(
    progress, is_watched, is_shown, capsys, monkeypatch
):
    from statsmodels_cl._compiled import cache
    from statsmodels_cl._selection.sampler.criteria.criterion import Criterion

    def sweep(*arguments):
        unused = cache.KernelCache(location_model)
        unused.disable()  # and so it is empty
        unused.load_overload((), SimpleNamespace(refresh=lambda: None))
        return plain_sweep(*arguments)

    plain_sweep = Criterion.sweep
    monkeypatch.setattr(Criterion, "sweep", sweep)
    monkeypatch.setattr(_parallel, "_is_watched", lambda: is_watched)
    cache._announce.cache_clear()
    location_model(0).select(rng=0, progress=progress)
    assert capsys.readouterr().err.count("is compiling code") == is_shown


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_run_that_would_take_hours(n_jobs):
    script = (
        "import numpy as np, signal, statsmodels_cl as cl;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "m = cl.CompositeLikelihoodModel(np.random.default_rng(0).normal(size=(50000, 20)));"
        "m.select('cls1', sweeps=2);"
        f"m.select('cls1', sweeps=10**7, chains=2, n_jobs={n_jobs}, progress=True)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stderr=subprocess.PIPE
    ) as process:
        try:
            seen = b""
            while seen.count(b"Sampling") < 3 and process.poll() is None:
                seen += process.stderr.read1()
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.slow
def test_importing_and_fitting_leave_numba_and_matplotlib_unloaded():
    script = (
        "import sys; from statsmodels_cl import *;"
        "CompositeLikelihoodModel([[1, 2], [3, 5], [2, 2]]).fit().summary();"
        "print({'numba', 'matplotlib'} & set(sys.modules))"
    )
    run = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", script],
        capture_output=True,
        text=True,
    )
    assert run.stdout.strip() == "set()", run.stderr
