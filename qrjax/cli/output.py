"""What commands print and write."""

import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from qrjax._host.display import printable
from qrjax._host.files import atomic_path, writable
from qrjax._host.json_values import Fields, json_object
from qrjax.errors import QrjaxError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from qrjax._host.page import HasPage
    from qrjax.market.market import Market

TABLES = (".csv", ".parquet")
PAGES = (".html", ".htm")
FIGURES = (".png", ".svg", ".pdf")

Inputs = Sequence[str | Path | None]
"""The files that a command reads, and None for each that was not given."""


class Result(Protocol):
    """What a command prints: as its summary, or as JSON."""

    def to_dict(self) -> Fields: ...


class Study(Result, Protocol):
    """A result that also has a table and a figure."""

    def to_frame(self) -> "pd.DataFrame": ...

    def plot(self) -> "Figure": ...


# Printing


def show(text: object, fields: Fields, as_json: bool) -> None:
    """Print the text, or else the fields as one JSON object."""
    if as_json:
        print(json.dumps(json_object(fields), allow_nan=False), flush=True)
    else:
        print(_printable_lines(text), flush=True)


@contextmanager
def showing(result: Result, as_json: bool, text: str | None = None) -> Iterator[Fields]:
    """Print a result once the block has written its files.

    It is printed even if they cannot be written, so that the work is not lost. The block gets the
    JSON's fields, and may add to them. `text` takes the place of the result's own summary.
    """
    fields = result.to_dict()
    try:
        yield fields
    finally:
        show(text or result, fields, as_json)


def note(text: object) -> None:
    """Print to stderr, so that stdout holds the result alone."""
    print(_printable_lines(text), file=sys.stderr)


def _printable_lines(text: object) -> str:
    return "\n".join(printable(line) for line in str(text).split("\n"))


# Writing


def check_output(path: Path | None, suffixes: tuple[str, ...] = (), inputs: Inputs = ()) -> None:
    """Refuse now an output that would fail, or destroy an input, after the work is done."""
    if path is None:
        return
    if suffixes and path.suffix.lower() not in suffixes:
        raise QrjaxError(f"{path} must end in {' or '.join(suffixes)}.")
    target = path.expanduser()
    sources = [Path(source).expanduser() for source in inputs if source]
    if target.exists() and any(source.exists() and target.samefile(source) for source in sources):
        raise QrjaxError(f"{path} is also an input, and would be lost. Choose another output.")
    writable(path)


def save_table(frame: "pd.DataFrame", path: Path) -> None:
    from qrjax.data.user_tables.formulas import escape_formulas  # it imports pandas

    with atomic_path(path) as scratch:
        if path.suffix.lower() == ".csv":
            escape_formulas(frame).to_csv(scratch, index=False)
        else:
            frame.to_parquet(scratch, index=False)
    note(f"Wrote {path}")


def save_study(study: Study, *, table: Path | None = None, figure: Path | None = None) -> None:
    """Write its table and its figure, each if it has a path."""
    if table:
        frame = study.to_frame()
        if hasattr(study, "assumptions"):
            frame = study.assumptions.label(frame, words=True)  # a csv has no `attrs`
        save_table(frame, table)
    if figure:
        with atomic_path(figure) as scratch:
            study.plot().savefig(scratch, dpi=130)
        note(f"Wrote {figure}")


def save_page(result: "HasPage", path: Path) -> None:
    result.to_html(path)
    note(f"Wrote {path}")


def save_market(market: "Market", path: Path) -> None:
    market.save(path)
    note(f"Wrote {path}")


def deliver_market(market: "Market", path: Path, as_json: bool) -> None:
    """Write a market and describe it."""
    with showing(market, as_json):
        save_market(market, path)
