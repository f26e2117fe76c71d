"""The command line: thin commands over the library, each importing only what it needs."""

import gc
import os
import sys
import warnings
from contextlib import suppress
from typing import Annotated, Any, NoReturn

import typer

import qrjax
from qrjax._host.compiled_code import forget_if_damaged, use_compilation_cache
from qrjax._host.display import SPELL_OUT
from qrjax._host.files import explained
from qrjax.cli.commands import (
    anchoring,
    building,
    execution,
    impact_fits,
    installation,
    markets,
    simulation,
    strategies,
    sweep,
    validation,
)
from qrjax.cli.output import printable
from qrjax.cli.stopping import stopping_promptly
from qrjax.cli.typed import as_typed

app = typer.Typer(
    help="A limit order book simulator for large-tick assets, whose spread is nearly always one "
    "tick. Make a market with `build` or `fit`, and then price an order in it with `costs` or "
    "test a strategy with `judge`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

for command in (
    simulation.demo,
    building.build,
    markets.events,
    markets.fit,
    markets.info,
    simulation.simulate,
    simulation.impact,
    execution.costs,
    execution.schedule,
    execution.basket,
    building.stress,
    anchoring.follow,
    validation.audit,
    anchoring.anchor,
    impact_fits.fit_law,
    impact_fits.fit_impact,
    impact_fits.match_impact,
    sweep.sweep,
    strategies.judge,
    strategies.optimise,
    strategies.trace,
    validation.validate,
    validation.compare,
    markets.import_params,
    markets.export_params,
    installation.cache,
    installation.doctor,
    installation.check_devices,
):
    app.command()(as_typed(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"qrjax {qrjax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    os.environ["MPLBACKEND"] = "agg"
    use_compilation_cache()


def main() -> None:
    """Run a command. A user's mistake gives one message and exit status 2."""
    gc.set_threshold(100_000)  # importing and tracing make many objects and little garbage
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=SPELL_OUT)  # a console may lack τ and ±
    with stopping_promptly(), warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(prog_name="qrjax")
        except qrjax.QrjaxError as error:
            _fail(error)
        except OSError as error:  # such as a full disk, wherever it strikes
            _fail(f"{error.filename}: " * bool(error.filename) + explained(error))


def _fail(message: object) -> NoReturn:
    with suppress(OSError):
        print(f"Error: {printable(message)}", file=sys.stderr)
    try:
        sys.stdout.flush()
    except OSError:  # Python would try again as it ends, and change the exit status
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(2)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not forget_if_damaged(str(message)):
        print(f"Warning: {printable(message)}", file=sys.stderr)
