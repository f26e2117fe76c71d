"""What `--help` shows: the commands by job, and the library's defaults beside the flags.

Importing a study takes a second, since it imports JAX. So its defaults are read from its source.
"""

import ast
import functools
import importlib.util
from pathlib import Path
from typing import Any, NamedTuple

from typer.core import TyperCommand, TyperGroup, TyperOption

from qrjax.cli.flags import Flag

_FOLDER_OF_PACKAGE = Path(__file__).parents[2]


# The context and the formatter are click's. Some releases of typer have their own copy of click,
# so no one type can be named for them.


class CommandsByJob(TyperGroup):
    """Lists the commands under the headings that they were registered with."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        rows_by_job: dict[str, list[tuple[str, str]]] = {}
        for name, command in self.commands.items():
            rows = rows_by_job.setdefault(vars(command)["rich_help_panel"], [])
            rows.append((name.ljust(width), command.get_short_help_str(limit=100)))
        for job, rows in rows_by_job.items():
            with formatter.section(job):
                formatter.write_dl(rows)


class CommandWithDefaults(TyperCommand):
    """Shows the library's default beside each flag that has none of its own."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        flags: dict[str | None, Flag] = vars(self.callback)["flags"]
        for option in self.params:
            source = flags[option.name].defaults_of
            if source and option.name and isinstance(option, TyperOption):
                default = default_in_source(source, option.name)
                if default is not None:
                    option.help = f"{option.help}  [default: {_as_typed(default, option)}]"
        super().format_options(ctx, formatter)


def _as_typed(default: object, option: TyperOption) -> str:
    if isinstance(default, bool):
        return option.opts[0] if default else option.secondary_opts[0]
    if isinstance(default, tuple):
        return ",".join(default)
    return f"{default:g}" if isinstance(default, float) else str(default)


def default_in_source(owner: str, parameter: str) -> object:
    """Find the default of a function's parameter or a dataclass's field, and import nothing.

    It must be a literal, or a constant that holds one. Where there is none, this returns None.

    >>> default_in_source("qrjax:Metaorder.twap", "side")
    'buy'
    """
    module, _, qualified_name = owner.partition(":")
    name, _, method = qualified_name.partition(".")
    module, node = _definition(module, name)
    if method and isinstance(node, ast.ClassDef):
        node = next(member for member in node.body if _name_of(member) == method)

    default = _defaults_of(node).get(parameter)
    if isinstance(default, ast.Name):
        constant = _definition(module, default.id).node
        assert isinstance(constant, ast.Assign | ast.AnnAssign)
        default = constant.value
    return None if default is None else ast.literal_eval(default)


class _Definition(NamedTuple):
    module: str
    node: ast.stmt


def _definition(module: str, name: str) -> _Definition:
    """Follow a module's imports to the statement that defines one of its names."""
    for node in _statements(module):
        if _name_of(node) == name:
            return _Definition(module, node)
        if isinstance(node, ast.ImportFrom) and name in [alias.name for alias in node.names]:
            origin = "." * node.level + (node.module or "")
            return _definition(importlib.util.resolve_name(origin, module), name)
    raise LookupError(f"{module} has no {name}.")


@functools.cache
def _statements(module: str) -> list[ast.stmt]:
    """Parse a module, or the stub in which a package lists its names."""
    path = _FOLDER_OF_PACKAGE.joinpath(*module.split("."))
    file = path / "__init__.pyi" if path.is_dir() else path.with_suffix(".py")
    return ast.parse(file.read_bytes()).body


def _name_of(node: ast.stmt) -> str | None:
    match node:
        case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
            return name
        case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
            return name
    return None


def _defaults_of(node: ast.stmt) -> dict[str | None, ast.expr | None]:
    if isinstance(node, ast.ClassDef):
        fields = [member for member in node.body if isinstance(member, ast.AnnAssign)]
        return {_name_of(field): field.value for field in fields}

    assert isinstance(node, ast.FunctionDef)
    signature = node.args
    # Of the positional parameters, only the last ones have defaults.
    positional = zip(reversed(signature.args), reversed(signature.defaults), strict=False)
    keyword_only = zip(signature.kwonlyargs, signature.kw_defaults, strict=True)
    return {parameter.arg: default for parameter, default in (*positional, *keyword_only)}
