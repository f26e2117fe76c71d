"""The names that the manual and the notebooks show are promised, and `api.txt` pins them.

Run this file as a script to pin what the manual has come to show. Drop a line of `api.txt` only
with an upgrade step in the changelog.
"""

import dataclasses
import importlib
import inspect
import json
import re
from functools import cached_property
from pathlib import Path

import pytest
import typer

from qrjax.cli import app

ROOT = Path(__file__).parents[2]
PINS = Path(__file__).with_name("api.txt")
PACKAGES = "calibration data engine execution gym model report studies trading"
FOR_MAINTAINERS = ("architecture", "notes-", "samples")


def code_in(markdown):
    return " ".join(re.findall(r"```.*?```|`[^`]+`", markdown, re.S))


def shown_code():
    """All that the README, the manual and the notebooks set as code."""
    pages = [x for x in ROOT.glob("docs/*.md") if not x.name.startswith(FOR_MAINTAINERS)]
    parts = [code_in(page.read_text(encoding="utf-8")) for page in [ROOT / "README.md", *pages]]
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]:
            source = "".join(cell["source"])
            parts.append(source if cell["cell_type"] == "code" else code_in(source))
    return " ".join(parts)


SHOWN = shown_code()
SHOWN_NAMES = set(re.findall(r"\w+", SHOWN))
SHOWN_MEMBERS = set(re.findall(r"(?:[.`]|def )(\w+)", SHOWN))


def exported():
    for package in ["qrjax", *(f"qrjax.{name}" for name in PACKAGES.split())]:
        module = importlib.import_module(package)
        for name in sorted(module.__all__):
            value = getattr(module, name)
            if not inspect.ismodule(value):
                yield package, name, value


def signature(function):
    """Its parameters without annotations. A default that is an object is written `...`."""
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        if default is not parameter.empty and not isinstance(default, str | int | float | None):
            default = ...
        if not parameter.name.startswith("_"):
            parameters.append(parameter.replace(annotation=parameter.empty, default=default))
    return str(inspect.Signature(parameters))


def members(cls):
    """Each public member's name, with its signature if it is a method."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("qrjax")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    for name in sorted(name for name in names if not name.startswith("_")):
        value = getattr(cls, name, None)
        is_method = inspect.isroutine(value) and not isinstance(value, cached_property)
        yield name, signature(value) if is_method else ""


def api(*, only_shown):
    for package, name, value in exported():
        if not callable(value):
            yield f"{package}.{name} = {value!r}"
        elif not isinstance(value, type):
            yield f"{package}.{name}{signature(value)}"
        else:
            is_called = not only_shown or re.search(rf"\b{name}\(", SHOWN)
            has_arguments = is_called and not issubclass(value, Exception)
            yield f"{package}.{name}{signature(value) if has_arguments else ''}"
            for member, parameters in members(value):
                if member in SHOWN_MEMBERS or not only_shown:
                    yield f"{package}.{name}.{member}{parameters}"
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                if flag.startswith("-"):
                    yield f"qrjax {name} {flag}"


def pinned():
    return PINS.read_text(encoding="utf-8").splitlines()


def parsed(line):
    """A line's name, and its signature if it has one."""
    name, _, parameters = line.partition("(")
    if not parameters or " " in name:
        return line, None
    return name, inspect.signature(eval(f"lambda {parameters[:-1]}: None", {"nan": "nan"}))


def positional(signature):
    return [x.name for x in signature.parameters.values() if x.kind <= x.POSITIONAL_OR_KEYWORD]


def accepts_every_call(new, old):
    """Each old parameter keeps its kind, default and position, and each new one is optional."""
    is_kept = all(new.parameters.get(name) == x for name, x in old.parameters.items())
    is_in_order = positional(new)[: len(positional(old))] == positional(old)
    added = [x for name, x in new.parameters.items() if name not in old.parameters]
    variadic = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
    is_optional = all(x.default is not x.empty or x.kind in variadic for x in added)
    return is_kept and is_in_order and is_optional


@pytest.mark.parametrize(
    ("new", "accepts"),
    [
        ("a, b=1, d=2, *, c, e=3", True),
        ("a, b=2, *, c", False),
        ("a, d=2, b=1, *, c", False),
        ("a, b=1, *, c, e", False),
        ("a, *, b=1, c", False),
    ],
)
def test_a_break_is_told_from_a_new_option(new, accepts):
    assert accepts_every_call(parsed(f"f({new})")[1], parsed("f(a, b=1, *, c)")[1]) == accepts


def test_every_pinned_call_is_still_valid():
    current = dict(map(parsed, api(only_shown=False)))
    broken = [
        name
        for name, old in map(parsed, pinned())
        if name not in current or (old and not accepts_every_call(current[name], old))
    ]
    assert not broken


def test_all_that_is_shown_is_pinned():
    assert not set(api(only_shown=True)) - set(pinned())


def test_only_what_is_shown_is_exported():
    names = {name for _, name, _ in exported() if not name.startswith("plot_")}
    assert not names - SHOWN_NAMES


if __name__ == "__main__":
    lines = dict.fromkeys([*pinned(), *api(only_shown=True)])
    PINS.write_text("\n".join(lines) + "\n", encoding="utf-8")
