"""How a study declares which of the shared options it takes, and refuses all others."""

import dataclasses
import difflib
import functools
import inspect
import textwrap
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, ParamSpec, TypeVar, get_args

from qrjax.data.options import ReadOptions
from qrjax.engine.running.job import RunOptions
from qrjax.errors import QrjaxError
from qrjax.experiment.experiment import OPTIONS, Experiment, Options

P = ParamSpec("P")
R = TypeVar("R")

USUAL = ("clock", "seed", *RunOptions.__annotations__)
"""The options that suit nearly every study."""

_READING = tuple(ReadOptions.__annotations__)


class DataOptions(Options, ReadOptions, total=False):
    """The keywords of a study that also reads data. `progress` and `scheduler` apply to both."""


def takes_options(
    *names: str, reads_data: bool = False
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Declare which options of `Experiment` a study takes through its `**options`.

    They join its signature and its docstring, so `help` and `inspect.signature` show them with
    their defaults. Any other keyword is refused by name.

    Args:
        *names: The options that the study can use.
        reads_data: Whether it also takes the options of `qrjax.data.open_days`.
    """
    shared = [_option(field) for field in dataclasses.fields(Experiment) if field.name in names]

    def decorate(study: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(study)
        *own, var_keywords = signature.parameters.values()
        parameters = own + [option.parameter for option in shared]
        accepted = [parameter.name for parameter in parameters]
        if reads_data:
            accepted += _READING
            parameters.append(var_keywords)

        @functools.wraps(study)
        def checked(*args: P.args, **kwargs: P.kwargs) -> R:
            for name in kwargs:
                if name not in accepted:
                    raise _refusal(study.__qualname__.removesuffix(".__init__"), name, accepted)
            return study(*args, **kwargs)

        vars(checked)["__signature__"] = signature.replace(parameters=parameters)
        checked.__doc__ = _with_arguments(inspect.getdoc(study) or "", [x.entry for x in shared])
        return checked

    return decorate


def read_options(options: DataOptions, *, has_data: bool = True) -> ReadOptions:
    """Pick out the options that say how to read data. Without data they are refused."""
    reading: Any = {name: x for name, x in options.items() if name in _READING}
    idle = sorted(reading.keys() - OPTIONS)
    if idle and not has_data:
        raise QrjaxError(f"{idle[0]} says how to read data, and none was given. Add `data`.")
    return reading


class _Option(NamedTuple):
    parameter: inspect.Parameter
    entry: str
    """Its lines among the `Args` of a docstring."""


def _option(field: dataclasses.Field) -> _Option:
    annotation, description = get_args(field.type)
    default = field.default
    if default is dataclasses.MISSING:  # the experiment makes one, for which None stands
        default = None
        annotation = annotation | None
    kind = inspect.Parameter.KEYWORD_ONLY
    parameter = inspect.Parameter(field.name, kind, default=default, annotation=annotation)
    text = f"{field.name}: {description}"
    entry = textwrap.fill(text, width=96, initial_indent=" " * 4, subsequent_indent=" " * 8)
    return _Option(parameter, entry)


def _with_arguments(docstring: str, entries: list[str]) -> str:
    """Add the entries to the end of the docstring's paragraph of `Args`."""
    paragraphs = [
        "\n".join([paragraph, *entries]) if paragraph.startswith("Args:") else paragraph
        for paragraph in docstring.split("\n\n")
    ]
    return "\n\n".join(paragraphs)


def _refusal(study: str, name: str, accepted: Collection[str]) -> TypeError:
    if name in OPTIONS:
        return TypeError(f"{study}() cannot use {name!r}, although other studies do. Leave it out.")
    similar = difflib.get_close_matches(name, accepted, n=1)
    advice = f"Did you mean {similar[0]!r}?" if similar else f"It takes {', '.join(accepted)}."
    return TypeError(f"{study}() got an unexpected keyword argument {name!r}. {advice}")
