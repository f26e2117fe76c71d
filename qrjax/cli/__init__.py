"""The command line: thin commands over the library.

`commands/` has a file for each job, `options.py` the flags that they share, and `output.py` what
they print and write. Until a command runs, nothing here imports JAX or pandas.
"""

import gc
import os
import sys
import warnings
from contextlib import suppress
from functools import partial
from typing import Annotated, NoReturn

import typer

import qrjax
from qrjax._host.compiled_code import forget_if_damaged, use_compilation_cache
from qrjax._host.display import SPELL_OUT
from qrjax._host.files import explain
from qrjax.cli.commands import (
    checks,
    data,
    impact,
    installation,
    markets,
    orders,
    paper,
    strategies,
)
from qrjax.cli.help import CommandsByJob, CommandWithDefaults
from qrjax.cli.output import note
from qrjax.cli.stopping import stopping_promptly

COMMANDS = {
    "Make a market": [markets.build, markets.fit, markets.info, markets.stress, markets.follow],
    "Price an order": [orders.costs, orders.schedule, orders.basket, orders.impact, orders.demo],
    "Review your trades": [orders.tca],
    "Test a strategy": [strategies.judge, strategies.sweep, strategies.optimise, strategies.trace],
    "Check a market": [checks.validate, checks.audit, checks.compare],
    "Make event tables": [data.simulate, data.events],
    "Calibrate impact": [impact.anchor, impact.fit_law, impact.match_impact],
    "Work with the paper's model": [paper.fit_impact, paper.import_params, paper.export_params],
    "Look after the installation": [
        installation.doctor,
        installation.cache,
        installation.check_devices,
    ],
}
"""The commands by job, in the order of `qrjax --help`. The most used come first."""

app = typer.Typer(
    cls=CommandsByJob,
    help="A limit order book simulator for liquid stocks and futures, with spreads of up to five "
    "ticks. Make a market with `build` or `fit`, and then price an order in it with `costs` or "
    "test a strategy with `judge`. For a first look, run `qrjax demo`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for job, commands in COMMANDS.items():
    for command in commands:
        app.command(cls=CommandWithDefaults, rich_help_panel=job)(command)


def _show_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"qrjax {qrjax.__version__}")
        raise typer.Exit


@app.callback()
def _prepare(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    os.environ["MPLBACKEND"] = "agg"  # figures go to files, and there may be no display
    use_compilation_cache()


def main() -> None:
    """Run a command. A user's mistake gives one message and exit status 2."""
    gc.set_threshold(100_000)  # importing and tracing make many objects and little garbage
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=SPELL_OUT)  # a console may lack τ and ±
    with stopping_promptly(), warnings.catch_warnings():
        warnings.showwarning = partial(_show_once, set())
        try:
            app(prog_name="qrjax")
        except qrjax.QrjaxError as error:
            _fail(str(error))
        except OSError as error:  # such as a full disk, wherever it strikes
            where = f"{error.filename}: " if error.filename else ""
            _fail(where + explain(error))


def _fail(message: str) -> NoReturn:
    with suppress(OSError):
        note(f"Error: {message}")
    try:
        sys.stdout.flush()
    except OSError:  # Python would try again as it ends, and change the exit status
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(2)


def _show_once(shown: set[str], message: Warning | str, *_: object, **__: object) -> None:
    """Show a warning unless it was `shown`, which Python forgets whenever its filters change."""
    text = str(message)
    if text not in shown and not forget_if_damaged(text):
        shown.add(text)
        note(f"Warning: {text}")
