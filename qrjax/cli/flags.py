"""How a function becomes a command, and how its flags are read.

Typer makes a flag of each parameter. `command` adds three things:

- A parameter whose type is a dataclass is a group of flags. Groups may share a flag.
- An `int` or `float` flag takes 50,000, 50k or 5e4, and a list of them takes 10k,50k. A function
  in the annotation reads the flag instead, as in `Annotated[float, Option(), arguments.seconds]`.
- A flag whose default is None leaves its default to the library. The command passes it on through
  `given`, and `--help` looks the default up.
"""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from typer import Option
from typer.models import OptionInfo, ParameterInfo

from qrjax._host.inputs import arguments

Command = Callable[..., None]
Reader = Callable[[str, str], object]
"""Takes a flag's name and its text, and returns its value or raises an error that names it."""

_READERS: dict[type, Reader] = {int: arguments.whole, float: arguments.number}
_METAVARS = {int: "INTEGER", float: "NUMBER", str: "TEXT", Path: "PATH"}


def given(**flags: object) -> dict[str, Any]:
    """Keep the flags that the user gave, so that a function's own defaults apply to the rest."""
    return {name: value for name, value in flags.items() if value is not None}


def flag_name(parameter: str) -> str:
    """Spell a parameter as on the command line: `taker_fee` is `--taker-fee`."""
    return "--" + parameter.replace("_", "-")


def command(defaults_of: str | None = None) -> Callable[[Command], Command]:
    """Prepare a function for typer.

    Args:
        defaults_of: The function whose defaults `--help` shows, as in "qrjax:costs". It is named
            and not imported, so that help stays quick. A group of flags names its own in a class
            attribute `defaults_of`.
    """

    def decorate(function: Command) -> Command:
        flags = {flag.parameter.name: flag for flag in _flags_of(function, defaults_of)}

        @functools.wraps(function)
        def run(**texts: Any) -> None:
            values = {name: flags[name].read(text) for name, text in texts.items()}
            function(**_arguments_of(function, values))

        parameters = [flag.for_typer() for flag in flags.values()]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        vars(run).update(__signature__=inspect.Signature(parameters), flags=flags)
        return run

    return decorate


@dataclasses.dataclass
class Flag:
    """An option or a positional argument, as its annotation describes it."""

    parameter: inspect.Parameter
    info: ParameterInfo
    """Typer's `Option` or `Argument`."""
    kind: type
    """The type of one value."""
    is_list: bool
    reader: Reader | None
    """Without one, typer reads the value."""
    defaults_of: str | None
    """The function or class that has its default, if it leaves that to the library."""

    @classmethod
    def of(cls, parameter: inspect.Parameter, defaults_of: str | None) -> "Flag":
        kind = parameter.annotation
        extras: list[Any] = []
        if get_origin(kind) is Annotated:
            kind, *extras = get_args(kind)
        if get_origin(kind) in (Union, UnionType):
            (kind,) = set(get_args(kind)) - {NoneType}
        is_list = get_origin(kind) is list
        if is_list:
            (kind,) = get_args(kind)

        info = Option()
        reader = _READERS.get(kind)
        for extra in extras:
            if isinstance(extra, ParameterInfo):
                info = extra
            else:
                reader = extra
        if parameter.default is not None or not info.show_default:
            defaults_of = None
        return cls(parameter, info, kind, is_list, reader, defaults_of)

    @property
    def name(self) -> str:
        """Its longest spelling, for messages."""
        if isinstance(self.info.default, str):  # in an annotation, typer keeps the first name there
            return max([self.info.default, *(self.info.param_decls or ())], key=len)
        return flag_name(self.parameter.name)

    def for_typer(self) -> inspect.Parameter:
        """Declare it to typer, which hands over as text whatever has a reader."""
        info = copy.copy(self.info)
        if isinstance(info, OptionInfo) and info.metavar is None:
            info.metavar = self._metavar()

        kind: Any = str if self.reader else self.kind
        if self.is_list:
            kind = list[kind]
        default = self.parameter.default
        if self.reader and default not in (None, inspect.Parameter.empty):
            default = [str(item) for item in default] if self.is_list else str(default)
        return self.parameter.replace(
            kind=inspect.Parameter.KEYWORD_ONLY,
            annotation=Annotated[kind | None, info],
            default=default,
        )

    def read(self, typed: Any) -> object:
        """Turn what typer hands over into the value that the command gets."""
        if self.is_list and not typed:
            return None
        if self.reader is None or typed is None:
            return typed
        if not self.is_list:
            return self.reader(self.name, typed)
        values = []
        for text in typed:  # a flag may be repeated, and each time hold a list
            values += arguments.listed(self.name, text, self.reader)
        return values

    def _metavar(self) -> str | None:
        metavar = "DURATION" if self.reader is arguments.seconds else _METAVARS.get(self.kind)
        return f"{metavar},..." if self.is_list and self.reader else metavar


def _flags_of(function: Callable[..., object], defaults_of: str | None) -> Iterator[Flag]:
    for parameter in inspect.signature(function).parameters.values():
        if _is_group(parameter):
            group = parameter.annotation
            yield from _flags_of(group, getattr(group, "defaults_of", None))
        else:
            yield Flag.of(parameter, defaults_of)


def _arguments_of(function: Callable[..., object], values: dict[str, object]) -> dict[str, object]:
    """Pick a function's arguments from the values of all flags, and make each of its groups."""
    keywords = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if _is_group(parameter):
            group = parameter.annotation
            keywords[name] = group(**_arguments_of(group, values))
        else:
            keywords[name] = values[name]
    return keywords


def _is_group(parameter: inspect.Parameter) -> bool:
    return dataclasses.is_dataclass(parameter.annotation)
