"""Compiled code on disk serves a later process, and never a run that it was not made for."""

import os
import subprocess
import sys

import jax
import pytest

import qrjax
from qrjax._host.compiled_code import use_compilation_cache
from qrjax.kernel import kept

PROGRAM = """
import sys, jax, qrjax
from qrjax.kernel import compiled
settings, steps, shares = dict(jax.config.values), [], int(sys.argv[1])
compile_it = compiled.object_code
compiled.object_code = lambda *given: steps.append(True) or compile_it(*given)
class Holder(qrjax.Strategy):
    def init(self):
        return {"calls": 0}
    def update(self, state, view):
        return {"calls": state["calls"] + 1}, qrjax.Action(take=shares - view.position)
if shares:
    result = qrjax.trade("msft-2012", Holder(), 5, 10).final["position"].max()
else:
    result = qrjax.simulate("msft-2012", 5, 10).final["add"].sum()
assert jax.config.values == settings
print(result, any(steps))
"""


def in_a_new_process(cache, shares, **settings):
    """The result, and whether the step was compiled for it."""
    names = {name: x for name, x in os.environ.items() if "JAX_COMPILATION" not in name}
    names |= {"QRJAX_CACHE": str(cache), **settings}
    command = [sys.executable, "-c", PROGRAM, str(shares)]
    result, compiled = subprocess.check_output(command, env=names, text=True).split()
    return int(result), compiled == "True"


@pytest.mark.slow
def test_a_new_process_finds_the_code_unasked_and_has_the_same_paths(tmp_path):
    adds, compiled = in_a_new_process(tmp_path, 0)
    assert adds > 0 and compiled
    assert in_a_new_process(tmp_path, 0) == (adds, False)
    assert in_a_new_process(tmp_path, 0, QRJAX_KEEP_COMPILED="0") == (adds, True)


@pytest.mark.slow
def test_a_users_strategy_is_found_again_unless_a_global_that_it_reads_has_changed(tmp_path):
    runs = [in_a_new_process(tmp_path, shares) for shares in (100, 100, 200)]
    assert runs == [(100, True), (100, False), (200, True)]


@pytest.fixture
def folder(tmp_path):
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)


def times(factor, name):
    """3 times the factor of whichever code is kept under the name."""
    code = kept.read(name)
    if code is None:
        code = bytes(range(200)) + bytes([factor])
        kept.write(name, code)
    return 3 * code[-1]


def test_all_that_shapes_the_code_is_in_its_name(folder, monkeypatch):
    assert [times(1, "a"), times(2, "a"), times(2, "b")] == [3, 3, 6]
    with jax.default_matmul_precision("bfloat16"):
        assert times(3, "a") == 9
    for factor, (owner, name, value) in enumerate(
        [(kept, "SOURCE", b""), (kept, "this_processor", str), (jax, "__version__", "9")], 4
    ):
        monkeypatch.setattr(owner, name, value)
        assert times(factor, "a") == 3 * factor


@pytest.mark.parametrize("damage", [lambda x: x[:-9], lambda x: x[:99] + b"!?" + x[101:]])
def test_a_damaged_file_is_replaced_by_code_that_is_compiled_anew(folder, damage):
    times(1, "a")
    (file,) = folder.glob("qrjax-*")
    file.write_bytes(damage(file.read_bytes()))
    assert [times(factor, "a") for factor in (2, 5)] == [6, 6]


@pytest.mark.parametrize("function", [lambda: 0, times])
def test_a_function_that_may_be_edited_does_not_name_kept_code(folder, function):
    assert [times(factor, function) for factor in (1, 2)] == [3, 6]
    assert not list(folder.glob("qrjax-*"))


def test_keeping_can_be_switched_off(folder, monkeypatch):
    monkeypatch.setenv("QRJAX_KEEP_COMPILED", "0")
    assert [times(factor, "a") for factor in (1, 2)] == [3, 6]
    assert not list(folder.glob("qrjax-*"))
    monkeypatch.setenv("QRJAX_KEEP_COMPILED", "no")
    with pytest.raises(qrjax.QrjaxError, match="0 or 1"):
        times(1, "a")


@pytest.mark.skipif(os.name != "posix", reason="modes tell nothing here")
def test_jaxs_own_cache_is_not_turned_on_in_a_folder_that_others_can_write_to(folder, monkeypatch):
    folder.chmod(0o777)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
    for switch_on in (use_compilation_cache, qrjax.keep_compiled):
        with pytest.warns(qrjax.QrjaxWarning, match="Others can write"):
            switch_on()
    assert "JAX_COMPILATION_CACHE_DIR" not in os.environ
    assert jax.config.values["jax_compilation_cache_dir"] is None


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
