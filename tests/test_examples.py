"""The notebooks at a small size, and every `python` and `sh` block of the README and the manual."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import nbformat
import pytest
from nbclient import NotebookClient

import qrjax

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

pytestmark = pytest.mark.example


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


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
    parameters.source += "\nPATHS //= 16"
    NotebookClient(notebook, timeout=900).execute()
    assert figures() == committed > 0


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "(?:python|sh)")], ids=lambda p: p.stem
)
def test_a_pages_examples_run(page):
    qrjax.simulate("msft-2012", "5min", 16, lobster="data")
    lines = "".join(blocks(page, "sh")).splitlines()
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("qrjax ")]
    for command in [*commands, [sys.executable, "-c", "".join(blocks(page, "python"))]]:
        result = subprocess.run(command, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr


def test_the_recipe_to_copy_runs():
    qrjax.simulate("msft-2012", "5min", 16, lobster="data")
    script = ROOT / "calibrate" / "your_ticker.py"
    subprocess.run([sys.executable, script, "data", "mine.qrjax"], check=True, capture_output=True)
    assert qrjax.load("mine.qrjax").m_plus > 0
    assert Path("mine.html").exists()
