"""Ctrl-C stops every thread, and a checkpoint holds the work that was done until then."""

import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import qrjax
from qrjax._host import workers
from qrjax._host.workers import Threads, awaited, in_background, raise_if_stopped
from qrjax.engine.running import block, checkpoint
from qrjax.kernel.compiled import Kernel

_BUDGET = 250


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


class Meter:
    """Counts the steps that the compiled code takes, and presses Ctrl-C after `limit` of them."""

    def __init__(self):
        self.steps = 0
        self.limit = np.inf
        self.steps_at_ctrl_c = None
        self.lock = threading.Lock()

    def count(self, steps):
        with self.lock:
            self.steps += int(steps)
            if self.steps >= self.limit:
                self.limit = np.inf
                self.steps_at_ctrl_c = self.steps
                # A brief run gets here in milliseconds. A pool that is interrupted while it starts
                # this thread does not wait for it, and so not for its snapshot.
                time.sleep(0.1)
                press_ctrl_c()
                while not workers.is_stopped():
                    time.sleep(0.01)

    def measure(self, study):
        self.steps = 0
        return study(), self.steps

    def interrupt(self, study, after):
        self.steps = 0
        self.limit = after
        with pytest.raises(KeyboardInterrupt):
            study()


@pytest.fixture
def meter(monkeypatch):
    meter = Meter()
    run = Kernel.run

    def counting(kernel, arguments, rows, logs, budget):
        ended = run(kernel, arguments, rows, logs, budget)
        if budget == _BUDGET:  # and not where paths only start
            meter.count(budget)
        return ended

    monkeypatch.setattr(Kernel, "run", counting)
    for name in ("_FEWEST_STEPS", "_MOST_STEPS"):  # so that a brief run has many calls
        monkeypatch.setattr(block, name, _BUDGET)
    return meter


def final_books(market, **options):
    return qrjax.simulate(market, "5min", 600, **options).final


def one_short_block(market, **options):
    return qrjax.simulate(market, "20min", 5, **options).final


def fills_and_grid(market, **options):
    run = qrjax.trade(market, "market-maker", "5min", 300, record=["fills", "10s"], **options)
    return [run.final, run.fills, run.recorded]


def fills(market, **options):
    return qrjax.trade(market, "market-maker", "5min", 300, record="fills", **options).fills


def stages_of_costs(market, **options):
    rows = qrjax.costs(market, [5000, 20_000], "5min", paths=4096, until_stderr="2%", **options)
    return [row.paths for row in rows]


@pytest.mark.parametrize(
    ("study", "market"),
    [
        (final_books, "msft"),
        (one_short_block, "msft"),
        (fills_and_grid, "msft"),
        (fills, "msft"),
        (stages_of_costs, "anchored"),
    ],
)
def test_a_run_resumes_from_where_ctrl_c_stopped_it(study, market, meter, tmp_path, request):
    market = request.getfixturevalue(market)
    expected, whole = meter.measure(lambda: study(market, threads=1))
    meter.interrupt(lambda: study(market, threads=1, checkpoint=tmp_path), after=0.6 * whole)

    resumed, rest = meter.measure(lambda: study(market, threads=1, checkpoint=tmp_path))
    assert 0.3 < rest / whole < 0.5
    np.testing.assert_equal(resumed, expected)
    assert not list(tmp_path.glob("*.part"))


def test_a_run_resumes_on_another_number_of_threads(msft, meter, tmp_path):
    expected, whole = meter.measure(lambda: final_books(msft, threads=3))
    meter.interrupt(lambda: final_books(msft, threads=3, checkpoint=tmp_path), after=0.6 * whole)

    resumed, rest = meter.measure(lambda: final_books(msft, threads=1, checkpoint=tmp_path))
    assert rest < 0.5 * whole
    np.testing.assert_equal(resumed, expected)


def test_tasks_that_ended_before_an_earlier_one_do_not_run_again(
    msft, meter, tmp_path, monkeypatch
):
    def study(**options):
        return final_books(msft, threads=3, block_size=200, **options)

    expected, whole = meter.measure(study)
    run = block.BlockRunner.run
    later_ends = threading.Semaphore(0)

    def first_task_lags(runner, lanes, *rest):
        if lanes.start == 0:
            assert later_ends.acquire(timeout=60)
            assert later_ends.acquire(timeout=60)
            meter.limit = 0
        paths = run(runner, lanes, *rest)
        later_ends.release()
        return paths

    with monkeypatch.context() as lagging:
        lagging.setattr(block.BlockRunner, "run", first_task_lags)
        meter.interrupt(lambda: study(checkpoint=tmp_path), after=np.inf)

    resumed, rest = meter.measure(lambda: study(checkpoint=tmp_path))
    assert rest == whole - meter.steps_at_ctrl_c
    np.testing.assert_equal(resumed, expected)


def test_a_hard_kill_loses_only_the_time_since_the_last_save(msft, meter, tmp_path, monkeypatch):
    """The files are put back as they were in the middle of a run, before anything could tidy up."""
    expected, whole = meter.measure(lambda: final_books(msft, threads=1))
    monkeypatch.setattr(checkpoint._Pacing, "is_due", True)
    count = meter.count
    on_disk = {}

    def look(steps):
        count(steps)
        if meter.steps < 0.6 * whole:
            on_disk.update({file: file.read_bytes() for file in tmp_path.iterdir()})

    monkeypatch.setattr(meter, "count", look)
    meter.measure(lambda: final_books(msft, threads=1, checkpoint=tmp_path))
    monkeypatch.setattr(meter, "count", count)
    for file in tmp_path.iterdir():
        file.unlink()
    for file, content in on_disk.items():
        file.write_bytes(content)

    resumed, rest = meter.measure(lambda: final_books(msft, threads=1, checkpoint=tmp_path))
    assert rest < 0.55 * whole
    np.testing.assert_equal(resumed, expected)


@pytest.mark.parametrize("fault", ["damaged", "of another release"])
def test_unfinished_paths_that_cannot_be_trusted_run_again(
    fault, msft, meter, tmp_path, monkeypatch
):
    expected, whole = meter.measure(lambda: final_books(msft, threads=1))
    meter.interrupt(lambda: final_books(msft, threads=1, checkpoint=tmp_path), after=0.6 * whole)
    (snapshot,) = tmp_path.glob("*.part")
    if fault == "damaged":
        snapshot.write_bytes(snapshot.read_bytes()[:-100])
    else:
        monkeypatch.setattr(checkpoint, "SOURCE", b"")

    resumed, rest = meter.measure(lambda: final_books(msft, threads=1, checkpoint=tmp_path))
    assert rest == whole
    np.testing.assert_equal(resumed, expected)


def test_ctrl_c_stops_a_study_in_a_pool_inside_a_pool(msft, meter):
    def study():
        with Threads(2) as pool:
            pool.submit(qrjax.simulate, msft, "1h", 2000, threads=1).result()

    before = set(threading.enumerate())
    meter.interrupt(study, after=5000)
    assert meter.steps == meter.steps_at_ctrl_c
    assert not [x for x in set(threading.enumerate()) - before if x.is_alive()]


def test_a_stopped_task_does_not_wait_for_the_compiler():
    compiled = threading.Event()

    def task():
        compiling = in_background(compiled.wait, 60)
        press_ctrl_c()
        awaited(compiling)

    started = time.monotonic()
    with pytest.raises(KeyboardInterrupt), Threads(1) as pool:
        awaited(pool.submit(task))
    compiled.set()
    assert time.monotonic() - started < 30
    raise_if_stopped()  # the thread that was interrupted can go on working


STUCK = """
import hashlib, sys
from qrjax import cli

@cli.app.command()
def stuck():
    try:
        print("begun", flush=True)
        {work}
    finally:
        print("tidied", flush=True)

sys.argv = ["qrjax", "stuck"]
cli.main()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "work", "output"),
    [
        (signal.SIGTERM, "while True: pass", "tidied\n"),
        (signal.SIGINT, "hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1)", ""),
    ],
    ids=["SIGTERM unwinds", "Ctrl-C ends a native call that hears no signal"],
)
def test_a_command_ends_soon_after_a_signal(number, work, output):
    heard = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    code = heard + STUCK.format(work=work)  # a shell's background jobs ignore Ctrl-C
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as run:
        try:
            assert run.stdout.readline() == "begun\n"
            time.sleep(0.5)
            run.send_signal(number)
            assert run.wait(timeout=15) == 128 + number
            assert run.stdout.read() == output
        finally:
            run.kill()
