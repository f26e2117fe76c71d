"""What `--help` shows, and that it costs no import of JAX."""

import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

from qrjax.cli import COMMANDS
from qrjax.cli.help import default_in_source

EVERY_COMMAND = [command for commands in COMMANDS.values() for command in commands]


def names(commands):
    return [command.__name__.replace("_", "-") for command in commands]


def test_the_commands_stand_under_their_jobs(cli):
    text = cli("--help").out
    for job, commands in COMMANDS.items():
        section = text.split(f"\n{job}:\n")[1].split("\n\n")[0]
        assert re.findall(r"^  (\S+)", section, re.MULTILINE) == names(commands)
        assert "..." not in section


def test_the_reference_has_the_same_groups():
    page = (Path(__file__).parents[2] / "docs" / "reference.md").read_text(encoding="utf-8")
    for job, commands in COMMANDS.items():
        section = page.split(f"\n### {job}\n")[1].split("\n#")[0]
        assert re.findall(r"^\| `([\w-]+)", section, re.MULTILINE) == names(commands)


@pytest.mark.parametrize("command", EVERY_COMMAND, ids=names(EVERY_COMMAND))
def test_a_default_that_is_read_from_the_source_is_the_real_one(command):
    for name, flag in command.flags.items():
        if flag.defaults_of:
            parameters = inspect.signature(pkgutil.resolve_name(flag.defaults_of)).parameters
            real = parameters[name].default if name in parameters else None
            expected = None if real is inspect.Parameter.empty else real
            assert default_in_source(flag.defaults_of, name) == expected, name


@pytest.mark.parametrize(
    ("command", "flag", "default"),
    [
        ("costs", "--paths", "512"),
        ("costs", "--duration", "10min"),
        ("costs", "--clock", "mixture"),
        ("costs", "--taker-fee", "0"),
        ("impact", "--side", "buy"),
        ("impact", "--baseline", "--baseline"),
        ("fit", "--components", "5"),
        ("compare", "--recipes", "paper,extended,anchored"),
        ("import-params", "--tick", "0.01"),
        ("demo", "--paths", "2048"),
    ],
)
def test_a_flag_shows_its_default(cli, command, flag, default):
    entries = re.split(r"\n  (?=-)", cli(f"{command} --help").out)
    (entry,) = (entry for entry in entries if entry.startswith(f"{flag} "))
    assert "".join(entry.split()).endswith(f"[default:{default}]")


def test_no_help_imports_a_heavy_library():
    code = f"""
import sys
from qrjax.cli import app
for name in {names(EVERY_COMMAND)}:
    app([name, "--help"], standalone_mode=False)
assert not {{"jax", "numpy", "pandas"}} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
