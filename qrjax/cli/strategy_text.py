"""A strategy, a sweep's grid and a search's bounds, as they are typed on the command line."""

import dataclasses
import importlib.util
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import qrjax
from qrjax._host.inputs import arguments, spelling
from qrjax.errors import QrjaxError, warn

if TYPE_CHECKING:
    ClassOrInstance = type[qrjax.Strategy] | qrjax.Strategy

Grid = dict[str, list[float | str]]
"""The values of each key. Text is for the sweep to read, which knows the key's unit."""


def read_strategy(text: str) -> "qrjax.Strategy":
    """Make the strategy that is written as in imbalance,threshold=0.9 or own.py:Buyer."""
    name, *settings = [part.strip() for part in text.split(",")]
    strategy = _find_strategy(name)

    values: dict[str, float] = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals:
            raise QrjaxError(f"{setting!r} is no parameter. Write it as threshold=0.9.")
        types = {field.name: field.type for field in dataclasses.fields(strategy)}
        key = arguments.choice(f"A parameter of {name}", key, types)
        read = arguments.whole if types[key] in (int, "int") else arguments.ratio
        values[key] = read(key, value)

    try:
        if isinstance(strategy, type):
            return strategy(**values)
        return dataclasses.replace(strategy, **values)
    except TypeError as error:
        raise QrjaxError(f"Cannot make {name}: {error}.") from error


def _find_strategy(name: str) -> "ClassOrInstance":
    from qrjax.trading.built_in import BUILT_IN

    file, colon, attribute = name.rpartition(":")
    if colon:
        return _strategy_in_file(Path(file).expanduser(), attribute)
    if name.endswith(".py"):
        return _strategy_in_file(Path(name).expanduser(), "")
    return BUILT_IN[arguments.choice("--strategy (if not FILE.py:NAME)", name, BUILT_IN)]


def _strategy_in_file(path: Path, name: str) -> "ClassOrInstance":
    """Find a strategy that a Python file defines. Its only one needs no name."""
    module = _import_file(path)
    found: dict[str, ClassOrInstance] = {}
    for key, value in vars(module).items():
        is_class = isinstance(value, type) and issubclass(value, qrjax.Strategy)
        is_own_class = is_class and value.__module__ == module.__name__
        if is_own_class or isinstance(value, qrjax.Strategy):
            found[key] = value
    if not found:
        raise QrjaxError(f"{path} defines no subclass of qrjax.Strategy.")
    if not name and len(found) == 1:
        (name,) = found
    return found[arguments.choice(f"The NAME in {path}:NAME", name, found)]


def _import_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"strategy_{path.stem}", path)
    if not (path.is_file() and spec and spec.loader):
        raise QrjaxError(f"{path} is no Python file. Give a strategy as FILE.py:NAME.")
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    sys.path.append(str(path.resolve().parent))  # so that it can import the files beside it
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise QrjaxError(f"{path} fails with {type(error).__name__}: {error}") from error
    return module


def read_grid(terms: list[str]) -> Grid:
    """Read the terms of `--grid`.

    >>> read_grid(["threshold=0.5,0.6", "latency=30us"])
    {'threshold': [0.5, 0.6], 'latency': ['30us']}
    """
    grid: Grid = {}
    for term in terms:
        key, _, values = term.partition("=")
        key = key.strip().replace("-", "_")
        if not key or not values:
            raise QrjaxError(f"{term!r} is no grid. Write it as --grid threshold=0.5,0.6.")
        if key in grid:
            raise QrjaxError(f"The grid gives {key} twice. List its values in one place.")
        # 10,100 may be two values. 1,000 cannot, since no value is written as 000.
        if spelling.may_be_thousands(values) and not re.search(r",0\d\d", values):
            warn(f"{term} is taken as a list. Write thousands without a comma.")
            values += ","
        grid[key] = arguments.listed(key, values, _number_or_text)
    return grid


def _number_or_text(_key: str, text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def read_bounds(terms: list[str]) -> dict[str, list[str] | None]:
    """Read the terms of `--free`.

    >>> read_bounds(["threshold=0:1,order_size"])
    {'threshold': ['0', '1'], 'order_size': None}
    """
    bounds = {}
    for item in ",".join(terms).split(","):
        key, _, limits = item.partition("=")
        bounds[key.strip()] = limits.split(":") if limits else None
    return bounds
