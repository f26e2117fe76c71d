"""What commands print and write."""

import dataclasses
import json
import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qrjax._host.files import atomic_path, writable
from qrjax.errors import QrjaxError

TABLES, FIGURES = (".csv", ".parquet"), (".png", ".svg", ".pdf")
Inputs = Sequence[str | Path | None]
"""The files that a command reads, and None for each that was not given."""


def show(text: object, fields: dict[str, Any], as_json: bool) -> None:
    """Print the text; or the fields as one JSON object, in which a missing figure is null."""
    shown = json.dumps(_plain(fields), allow_nan=False) if as_json else printable(text)
    print(shown, flush=True)


@contextmanager
def showing(text: object, fields: dict[str, Any], as_json: bool) -> Iterator[None]:
    """`show` after the block has written its files, and also if it cannot: the work is done."""
    try:
        yield
    finally:
        show(text, fields, as_json)


def note(text: object) -> None:
    print(printable(text), file=sys.stderr)


def printable(text: object) -> str:
    """Text without the control characters that a name in a file could send to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in str(text))


def check_output(path: Path | None, suffixes: tuple[str, ...] = (), inputs: Inputs = ()) -> None:
    """Refuse an output path now that would fail, or destroy an input, after the work is done."""
    if path is None:
        return
    if suffixes and path.suffix.lower() not in suffixes:
        raise QrjaxError(f"{path} must end in {' or '.join(suffixes)}.")
    target, *sources = (Path(x).expanduser() for x in (path, *inputs) if x)
    if target.exists() and any(x.exists() and target.samefile(x) for x in sources):
        raise QrjaxError(f"{path} is also an input, and would be lost. Choose another output.")
    writable(path)


def save_table(frame: Any, path: Path) -> None:
    from qrjax.data.user_tables.formulas import escape_formulas  # it imports pandas

    with atomic_path(path) as scratch:
        if path.suffix.lower() == ".csv":
            escape_formulas(frame).to_csv(scratch, index=False)
        else:
            frame.to_parquet(scratch, index=False)
    note(f"Wrote {path}")


def save_figure(figure: Any, path: Path) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=130)
    note(f"Wrote {path}")


def save_market(market: Any, path: Path) -> None:
    market.save(path)
    note(f"Wrote {path}")


def save_result(result: Any, table: Path | None, figure: Path | None) -> None:
    if table:
        frame = result.to_frame()
        if hasattr(result, "assumptions"):
            frame = result.assumptions.label(frame, words=True)  # a csv has no `attrs`
        save_table(frame, table)
    if figure:
        save_figure(result.plot(), figure)


def deliver_market(market: Any, path: Path, as_json: bool) -> None:
    """Write a market and describe it."""
    with showing(repr(market), market_fields(market), as_json):
        save_market(market, path)


def market_fields(market: Any) -> dict[str, object]:
    return {
        "name": market.name,
        "constructed": market.constructed,
        "tick": market.tick,
        "multiplier": market.multiplier,
        "lot": market.lot,
        "mes": market.mes,
        "states": market.projection.size,
        "events_per_hour": market.events_per_hour,
        "volume_per_hour": market.volume_per_hour,
        "depth": market.depth,
        "latency_s": market.latency._asdict(),
        "tau": market.kernel.tau,
        "beta": market.kernel.beta,
        "m_plus": market.m_plus,
        "m_minus": market.m_minus,
        "anchor": market.anchor
        and {
            name: x for name, x in dataclasses.asdict(market.anchor).items() if name != "start_gaps"
        }
        | {"largest_y": market.anchor.largest_y(market)},
        "provenance": dict(market.provenance),
    }


def market_notes(market: Any) -> dict[str, Any]:
    """What stands beside every sum of money."""
    notes = {"market": market.label, "multiplier": market.multiplier, "lot": market.lot}
    return notes | ({"size_of_impact": market.anchor.caveat} if market.anchor else {})


def assumed(result: Any) -> dict[str, Any]:
    """The JSON field that holds a result's assumptions, if it has any."""
    return {"assumptions": dict(result.assumptions)} if hasattr(result, "assumptions") else {}


def with_errors(**estimates: Any) -> dict[str, float]:
    """Each estimate under its name, and its standard error beside it."""
    fields: dict[str, float] = {}
    for name, (value, stderr) in estimates.items():
        fields |= {name: value, f"{name}_stderr": stderr}
    return fields


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(x) for key, x in value.items()}
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(x) for x in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
