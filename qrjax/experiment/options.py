"""How a study declares which of the shared options it takes, and refuses all others."""

import dataclasses
import difflib
import functools
import inspect
import textwrap
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar, get_args, get_type_hints

from qrjax.data.read_options import ReadOptions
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
    shared = [field for field in dataclasses.fields(Experiment) if field.name in names]
    hints = get_type_hints(Experiment, include_extras=True)

    def decorate(study: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(study)
        *parameters, var_keywords = signature.parameters.values()
        descriptions = []
        for field in shared:
            annotation, description = get_args(hints[field.name])
            default = None if field.default is dataclasses.MISSING else field.default
            parameters.append(
                inspect.Parameter(
                    field.name,
                    inspect.Parameter.KEYWORD_ONLY,
                    default=default,
                    annotation=annotation,
                )
            )
            descriptions.append(_argument_entry(field.name, description))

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
        checked.__doc__ = _with_arguments(inspect.getdoc(study) or "", descriptions)
        return checked

    return decorate


def read_options(options: DataOptions, *, has_data: bool = True) -> ReadOptions:
    """Pick out the options that say how to read data. Without data they are refused."""
    reading: Any = {name: x for name, x in options.items() if name in _READING}
    idle = sorted(reading.keys() - OPTIONS)
    if idle and not has_data:
        raise QrjaxError(f"{idle[0]} says how to read data, and none was given. Add `data`.")
    return reading


def _argument_entry(name: str, description: str) -> str:
    return textwrap.fill(
        f"{name}: {description}", width=96, initial_indent=" " * 4, subsequent_indent=" " * 8
    )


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
