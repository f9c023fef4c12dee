"""Workers, progress, interruption and import."""

import signal
import subprocess
import sys

import joblib
import pytest
from cases import CASES, location_model
from numpy.testing import assert_allclose

from statsmodels_cl._parallel import Runner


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


def test_the_result_does_not_depend_on_n_jobs():
    assert_same_results(jobs(2))


class CountsCopies:
    copies = 0

    def __reduce__(self):
        CountsCopies.copies += 1
        return int, (5,)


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
