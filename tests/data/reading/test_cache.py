"""The cache never gives a stale result, and keeps to its cap."""

import gc
import json
import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pandas as pd
import pytest
import typer
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

from benchmarks.generated_days import write_days
from qrjax._host.cache import size_limit
from qrjax.cli.commands.installation import cache
from qrjax.data.reading import cache as day_cache
from qrjax.errors import QrjaxError
from tests.data.samples import CASES, events, market, opened


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("QRJAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def size_of(folder):
    return sum(p.stat().st_size for p in folder.rglob("*") if p.is_file() and p.suffix != ".lease")


def command(*flags):
    app = typer.Typer()
    app.command()(cache)
    return CliRunner().invoke(app, flags, catch_exceptions=False).stdout


def test_a_worker_in_another_folder_reads_the_same_file(tmp_path, monkeypatch):
    for seed, name in enumerate(("here", "there")):
        (tmp_path / name).mkdir()
        market(seed=seed).to_parquet(tmp_path / name / "day.parquet")
    monkeypatch.chdir(tmp_path / "here")
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, os.chdir, (tmp_path / "there",)) as pool:
        for sources in ("day.parquet", "*.parquet", "."):
            assert_frame_equal(events(sources, scheduler=pool, cache="kept"), events(market()))


def test_a_worker_with_other_content_is_refused(tmp_path):
    class Elsewhere(ThreadPoolExecutor):
        def submit(self, *task):
            market(seed=1).to_parquet(tmp_path / "day.parquet")
            return super().submit(*task)

    market().to_parquet(tmp_path / "day.parquet")
    with Elsewhere() as pool, pytest.raises(QrjaxError, match="A worker has other content"):
        opened(tmp_path, scheduler=pool)


def test_a_file_that_changed_and_kept_its_size_and_times(tmp_path, monkeypatch, folder):
    path = tmp_path / "day.csv"
    monkeypatch.setattr(day_cache, "_times_of", lambda path: (0, 0))  # a clock that stands
    for seed in (0, 1):
        path.write_text(market(200, seed=seed).to_csv().ljust(99_999, "\n"))
        assert_frame_equal(events(path, cache=True), events(market(200, seed=seed)))


def test_a_changed_symbology_or_first_piece_is_read_again(tmp_path, folder):
    batch = shutil.copytree(CASES / "csv-without-symbols" / "batch", tmp_path / "batch")
    before = {symbol: events(batch, symbol=symbol, cache=True) for symbol in ("XYZ", "QRS")}
    text = (batch / "symbology.csv").read_text()
    (batch / "symbology.csv").write_text(text.replace("XYZ", "OLD").replace("QRS", "XYZ"))
    assert_frame_equal(events(batch, symbol="XYZ", cache=True), before["QRS"])

    frame = market(600, "mbo").copy()
    pieces = [tmp_path / "a.parquet", tmp_path / "b.parquet"]
    frame[300:].to_parquet(pieces[1])
    for _ in range(2):
        frame.loc[1:72, "size"] += 1
        frame[:300].to_parquet(pieces[0])
        assert_frame_equal(events(pieces, cache=True), events(frame))


def test_what_was_used_longest_ago_goes_first(tmp_path, monkeypatch, folder):
    days = write_days(tmp_path / "days", 3, 300, distinct=1)
    kept = [opened(day, cache=True).days[0]._files[0] for day in days[:2]]
    for path in kept:
        os.utime(path.parent, (1, 1 + kept.index(path)))
    monkeypatch.setenv("QRJAX_CACHE_LIMIT", f"{1.25 * size_of(folder)}B")
    opened(days[0], cache=True)
    opened(days[2], cache=True)
    assert [path.exists() for path in kept] == [True, False]
    assert size_of(folder) <= size_limit()


def test_an_open_dataset_keeps_its_days_until_it_goes(tmp_path, monkeypatch, folder):
    monkeypatch.setenv("QRJAX_CACHE_LIMIT", "1kB")
    days = write_days(tmp_path / "days", 2, 300)
    day = opened(days[0], cache=True).days[0]
    opened(days[1], cache=True)
    assert "in use" in command("--clear")
    assert len(day.load()) == day.events
    del day
    gc.collect()
    assert size_of(folder) == 0


def test_the_command_shows_and_clears_only_what_is_ours(tmp_path, folder):
    opened(write_days(tmp_path / "days", 2, 300), cache=True)
    data = size_of(folder)
    (folder / "compiled" / ("a" * 12)).mkdir(parents=True)
    (folder / "compiled" / ("a" * 12) / "kernel").write_bytes(bytes(2500))
    own = folder / "days" / "own.csv"
    pd.DataFrame().to_csv(own)
    shown = json.loads(command("--json"))
    assert (shown["market_data_bytes"], shown["compiled_code_bytes"]) == (data, 2500)
    assert "2.5 kB  compiled code" in command()
    assert "at most 10.0 GB" in command()
    assert json.loads(command("--clear", "--json"))["removed_bytes"] == data + 2500
    assert [path for path in folder.rglob("*") if path.is_file()] == [own]


def test_a_command_trims_compiled_code_as_it_ends_and_a_dead_process_holds_nothing(folder):
    script = """
import os, pathlib, sys
from qrjax._host.compiled_code import use_compilation_cache
use_compilation_cache()
for n in range(5):
    pathlib.Path(os.environ["JAX_COMPILATION_CACHE_DIR"], str(n)).write_bytes(bytes(1000))
assert "pandas" not in sys.modules
"""
    env = {k: x for k, x in os.environ.items() if not k.startswith("JAX_")}
    subprocess.run(
        [sys.executable, "-c", script], env=env | {"QRJAX_CACHE_LIMIT": "2kB"}, check=True
    )
    assert size_of(folder) == 2000

    killed = (
        "from qrjax._host.cache import *; x = Lease(Path(os.environ['QRJAX_CACHE'])); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", killed], check=True)
    (folder / "days" / ("b" * 32)).mkdir(parents=True)
    command("--clear")
    assert not [*folder.glob("days/*"), *folder.glob("open/*")]


@pytest.mark.parametrize(
    ("text", "size"), [("500MB", 5e8), ("1.5 gb", 15e8), ("2GiB", 2**31), ("1T", 1e12), ("0", 0)]
)
def test_the_cap_as_people_write_it(monkeypatch, text, size):
    monkeypatch.setenv("QRJAX_CACHE_LIMIT", text)
    assert size_limit() == size
    monkeypatch.setenv("QRJAX_CACHE_LIMIT", "50")
    with pytest.raises(QrjaxError, match="a size with a unit"):
        size_limit()
