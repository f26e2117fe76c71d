"""Compiled code on disk serves a later process, and never a run that it was not made for."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import qrjax
from qrjax.engine.running import compiling, kept
from qrjax.engine.running.kernels import Kernels

DEVICE = jax.devices()[0]


@pytest.mark.slow
def test_a_new_process_neither_traces_nor_compiles_and_has_the_same_paths(tmp_path):
    code = """
import jax, qrjax
qrjax.keep_compiled()
steps = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: steps.append("advance" in fun_name)
)
print(list(qrjax.simulate("msft-2012", 5, 10).final["add"]), any(steps))
"""
    names = {name: x for name, x in os.environ.items() if "JAX_COMPILATION" not in name}
    names |= {"QRJAX_CACHE": str(tmp_path), "QRJAX_CPU_HINTS": "1"}
    first, second = (
        subprocess.check_output([sys.executable, "-c", code], env=names, text=True).rsplit(None, 1)
        for _ in range(2)
    )
    assert (first[1], second[1]) == ("True", "False")
    assert first[0] == second[0] and any(digit in first[0] for digit in "123456789")


@pytest.fixture
def folder(tmp_path):
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)


def times(factor, *shaping, suffixes=None):
    """3 times the factor of whichever kernel is kept under `shaping`."""

    def compile_them(suffix):
        if suffixes is not None:
            suffixes.append(suffix)

        def kernel(x):
            return x * factor

        kernel.__name__ += suffix
        return Kernels(*[jax.jit(kernel).lower(np.int32(0)).compile()] * 2)

    return kept.kept(compile_them, DEVICE, *shaping).advance(np.int32(3))


def test_all_that_shapes_the_code_is_in_its_name(folder, monkeypatch):
    assert [times(1, "a"), times(2, "a"), times(2, "b")] == [3, 3, 6]
    with jax.default_matmul_precision("bfloat16"):
        assert times(3, "a") == 9
    for factor, (owner, name, value) in enumerate(
        [(kept, "_SOURCE", b""), (kept, "processor", str), (jax, "__version__", "9")], 4
    ):
        monkeypatch.setattr(owner, name, value)
        assert times(factor, "a") == 3 * factor


@pytest.mark.parametrize("damage", [lambda x: x[:-9], lambda x: x[:99] + b"!?" + x[101:]])
def test_a_damaged_file_is_replaced_by_code_that_is_compiled_anew(folder, damage):
    suffixes = []
    times(1, "a", suffixes=suffixes)
    (file,) = folder.glob("qrjax-*")
    file.write_bytes(damage(file.read_bytes()))
    assert [times(factor, "a", suffixes=suffixes) for factor in (2, 5)] == [6, 6]
    assert len(set(suffixes)) == 2 and all(suffixes)


def test_what_has_no_name_is_not_kept(folder):
    assert [times(factor, lambda: 0) for factor in (1, 2)] == [3, 6]
    assert not list(folder.glob("qrjax-*"))


def test_a_users_code_is_not_kept(msft, monkeypatch):
    class Idle(qrjax.Strategy):
        def update(self, state, view):
            return state, qrjax.Action()

    ways = []
    monkeypatch.setattr(compiling, "_shared", compiling._shared.__wrapped__)
    monkeypatch.setattr(compiling, "kept", lambda *_: ways.append("kept") or 1 / 0)
    monkeypatch.setattr(compiling.Program, "_compile", lambda *_: ways.append("traced") or 1 / 0)
    for strategy in (Idle(), "imbalance"):
        with pytest.raises(ZeroDivisionError):
            qrjax.trade(msft, strategy, 1, 1)
    assert ways == ["traced", "kept"]


@pytest.mark.skipif(os.name != "posix", reason="modes tell nothing here")
def test_code_that_others_could_have_written_is_not_loaded(folder, monkeypatch):
    times(1, "a")
    (file,) = folder.glob("qrjax-*")
    assert not file.stat().st_mode & 0o077
    file.chmod(0o606)
    with pytest.warns(qrjax.QrjaxWarning, match="Others could have written"):
        assert [times(2, "a"), times(3, "a")] == [6, 6]
    folder.chmod(0o1777)
    with pytest.warns(qrjax.QrjaxWarning, match="Others can write"):
        assert times(4, "a") == 12
    folder.chmod(0o755)
    assert times(5, "a") == 6
    monkeypatch.setattr(os, "geteuid", lambda: file.stat().st_uid + 1)
    with pytest.warns(qrjax.QrjaxWarning, match="Others can write"):
        assert times(7, "a") == 21
