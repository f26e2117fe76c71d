"""The notebooks at a small size, and every `python` and `sh` block of the README and the manual."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient

import qrjax

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

pytestmark = pytest.mark.example


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("QRJAX_SAMPLES", raising=False)  # as for a reader, who has none
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.long
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws_its_figures(path, monkeypatch):
    def figures():
        return sum(
            "image/png" in x.get("data", {}) for c in notebook.cells for x in c.get("outputs", ())
        )

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    committed = figures()
    (parameters,) = (c for c in notebook.cells if "parameters" in c.metadata.get("tags", ()))
    parameters.source += "\nPATHS = max(PATHS // 16, 64)"
    NotebookClient(notebook, timeout=900).execute()
    assert figures() == committed > 0


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def costs_in(text):
    return [(float(x), float(error)) for x, error in re.findall(r"([\d.]+) ± ([\d.]+) bps", text)]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "(?:python|sh)")], ids=lambda p: p.stem
)
def test_a_pages_examples_run(page):
    if any("data/" in block for block in blocks(page, "(?:python|sh)")):
        qrjax.simulate("msft-2012", "5min", 16, lobster="data")
    lines = "".join(blocks(page, "sh")).splitlines()
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("qrjax ")]
    for command in [*commands, [sys.executable, "-c", "".join(blocks(page, "python"))]]:
        result = subprocess.run(command, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
    # Another processor may draw other paths, so a cost that a page shows need only be near.
    printed = costs_in(result.stdout)
    for i, (shown, error) in enumerate(costs_in("".join(blocks(page, "text")))):
        assert printed[i][0] == pytest.approx(shown, abs=6 * error)


@pytest.mark.filterwarnings("ignore:Y = .* is more than the book")  # of the paper's deep queues
def test_the_recipe_to_copy_runs(monkeypatch):
    qrjax.simulate("msft-2012", "5min", 4, lobster="data")
    shares = np.geomspace(1000, 100_000, 50).round()
    slippage = 0.5 + shares**0.5 / 100
    orders = {"side": "buy", "shares": shares, "duration_s": 300, "slippage_ticks": slippage}
    pd.DataFrame(orders).to_csv("orders.csv", index=False)
    for study in ("audit", "validate"):
        monkeypatch.setattr(qrjax, study, partial(getattr(qrjax, study), paths=64))
    monkeypatch.setattr(sys, "argv", ["your_ticker.py", "data", "mine.qrjax", "orders.csv"])
    runpy.run_path(str(ROOT / "calibrate" / "your_ticker.py"), run_name="__main__")
    assert "assumption" not in qrjax.load("mine.qrjax").anchor.caveat
    assert Path("mine.html").exists()
