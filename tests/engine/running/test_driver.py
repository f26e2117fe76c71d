"""The same result on any devices, on a cluster, and across an interruption."""

import errno
import itertools
import os
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster

import qrjax
from qrjax.engine.running import driver
from qrjax.engine.running.block import BlockRunner


def python(code, **environment):
    cache = {"JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir}
    return subprocess.Popen(
        [sys.executable, "-c", code],
        env=os.environ | cache | environment,
        stdout=subprocess.PIPE,
        text=True,
    )


@pytest.mark.slow
def test_several_devices_are_all_used_and_agree(msft):
    code = """
import qrjax
from qrjax.engine.running.block import BlockRunner
used, run = set(), BlockRunner.run
BlockRunner.run = lambda self, *a: used.add(id(self)) or run(self, *a)
final = qrjax.simulate("msft-2012", 60, 512, block_size=64).final
print(len(used), final["bid_1"].tolist())
"""
    output = python(code, XLA_FLAGS="--xla_force_host_platform_device_count=3").communicate()[0]
    assert output.strip() == f"3 {qrjax.simulate(msft, 60, 512, threads=1).final['bid_1'].tolist()}"


@pytest.fixture(scope="module")
def client():
    environment = {"JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            env=environment,
            silence_logs=50,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_cluster_agrees_when_a_worker_is_killed_part_way(msft, client):
    order = qrjax.Metaorder.twap(msft, duration=30, shares=9000)
    victim, victims_pid = next(iter(client.run(os.getpid).items()))

    def die_in_the_second_task():
        run = BlockRunner.run
        tasks = itertools.count(1)

        def dying(*arguments):
            if next(tasks) == 2:
                os.kill(os.getpid(), signal.SIGKILL)
            return run(*arguments)

        BlockRunner.run = dying

    client.run(die_in_the_second_task, workers=[victim])
    remote = qrjax.impact(
        msft, order, 4096, baseline=False, scheduler=client.scheduler.address, block_size=64
    ).curve
    assert victims_pid not in client.run(os.getpid, on_error="ignore").values()
    local = qrjax.impact(msft, order, 4096, baseline=False).curve
    np.testing.assert_array_equal(remote.covariance, local.covariance)
    assert (remote.cost, remote.events) == (local.cost, local.events)


def test_an_anchored_market_gives_the_same_on_a_cluster(anchored, client):
    order = qrjax.Metaorder.twap(anchored, duration=30, shares=9000)
    remote, local = (qrjax.impact(anchored, order, 200, scheduler=x).curve for x in (client, None))
    np.testing.assert_array_equal(remote.covariance, local.covariance)
    assert remote.cost == local.cost


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* lie outside the range in which")
def test_a_notebooks_strategy_and_days_of_data_go_to_the_cluster(msft, client, tmp_path):
    class Local(qrjax.Strategy):
        shares: int = 1
        wakes_on_events = False

        def update(self, state, view):
            return state, qrjax.Action(take=self.shares * jnp.sign(view.book.imbalance), wake_in=1)

    sweeps = [
        qrjax.sweep(msft, Local(), {"shares": [1, 50]}, 20, 32, scheduler=x) for x in (client, None)
    ]
    assert sweeps[0].rows == sweeps[1].rows

    qrjax.simulate(msft, 60, 16, output=tmp_path / "days.parquet", scheduler=client)
    fits = [
        qrjax.fit(tmp_path / "days.parquet", recipe="paper", cache=False, components=1, scheduler=x)
        for x in (client, None)
    ]
    np.testing.assert_array_equal(fits[0].sizes, fits[1].sizes)


def test_a_scheduler_that_is_no_address(msft):
    with pytest.raises(qrjax.QrjaxError, match="address or a Dask client"):
        qrjax.simulate(msft, 1, 1, scheduler=8786)


@pytest.fixture
def lanes_run(monkeypatch):
    seen = []
    run = BlockRunner.run
    monkeypatch.setattr(
        BlockRunner, "run", lambda self, lanes, *a: seen.extend(lanes) or run(self, lanes, *a)
    )
    return seen


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result(msft, tmp_path, lanes_run):
    process = python(
        f"import qrjax; qrjax.simulate('msft-2012', 60, 10**7, checkpoint={str(tmp_path)!r})"
    )
    for _ in range(1200):
        stored = list(tmp_path.glob("[!.]*.npz"))
        if stored:
            break
        time.sleep(0.1)
    process.kill()
    process.communicate()
    done = int(np.load(stored[0])["lanes"])

    resumed = qrjax.simulate(msft, 60, done + 100, checkpoint=tmp_path, block_size=64)
    assert sorted(lanes_run) == list(range(done, done + 100))
    np.testing.assert_equal(resumed.final, qrjax.simulate(msft, 60, done + 100).final)


def test_a_checkpoint_serves_its_own_job_alone(msft, tmp_path, lanes_run):
    def run(market=msft, seed=0, paths=64):
        lanes_run.clear()
        qrjax.simulate(market, 5, paths, seed=seed, checkpoint=tmp_path)
        return len(lanes_run)

    assert run() == 64
    assert run() == 0
    assert run(seed=1) == 64
    assert run(msft.with_impact(0.01)) == 64
    assert run(paths=32) == 32
    assert run() == 0  # the shorter run has not replaced it
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:500])
    with pytest.warns(qrjax.QrjaxWarning, match="damaged"):
        assert run() == 64


def test_a_full_disk_does_not_stop_a_run(msft, tmp_path, monkeypatch):
    qrjax.simulate(msft, 5, 64, checkpoint=tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}

    def full(file, **_):
        file.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(qrjax.QrjaxWarning, match="Free some space.* The run goes on"):
        assert qrjax.simulate(msft, 5, 128, checkpoint=tmp_path).paths == 128
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_run_stops_at_the_requested_standard_error(msft):
    def curve(paths, **options):
        order = qrjax.Metaorder([0], [600])
        return qrjax.impact(msft, order, paths, observe=20, baseline=False, **options).curve

    precise = curve(100_000, until_stderr=0.02)
    stage_before = max(x for x in driver._stages(100_000) if x < precise.paths)
    assert precise.stderr.max() <= 0.02 < curve(stage_before).stderr.max()
    assert curve(100_000, until_stderr=0.02, block_size=64, threads=1).paths == precise.paths
    with pytest.warns(qrjax.QrjaxWarning, match="not yet 0.02"):
        assert curve(1500, until_stderr=0.02).paths == 1500
