"""The commands that look after the installation."""

from typing import Annotated

from rich.filesize import decimal
from typer import Option

import qrjax
from qrjax._host.cache import KINDS, cache_folder, entries, size_limit, trim
from qrjax.cli.flags import command, given
from qrjax.cli.options import Json, PathDuration, Paths
from qrjax.cli.output import show


@command(defaults_of="qrjax:doctor")
def doctor(
    benchmark: Annotated[
        str | None, Option(metavar="DURATION", help="How long to time simulation for; 0 skips it.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Check the installation, and time a short simulation."""
    checkup = qrjax.doctor(**given(benchmark=benchmark))
    show(checkup, checkup.to_dict(), as_json)


@command()
def cache(
    clear: Annotated[bool, Option("--clear", help="Remove all that is not in use.")] = False,
    as_json: Json = False,
) -> None:
    """Show or clear the cache of market data and compiled code."""
    folder = cache_folder()
    limit = size_limit()
    target = 0 if clear else limit
    before = sum(entry.bytes for entry in entries(folder))
    trim(folder, target)

    sizes = dict.fromkeys(KINDS, 0)
    for entry in entries(folder):
        sizes[entry.kind] += entry.bytes
    total = sum(sizes.values())
    removed = max(before - total, 0)

    lines = [f"{folder} (QRJAX_CACHE)"]
    fields = {"folder": str(folder), "bytes": total, "limit_bytes": limit, "removed_bytes": removed}
    for kind, size in sizes.items():
        lines.append(f"{decimal(size):>10}  {kind}")
        fields[kind.replace(" ", "_") + "_bytes"] = size
    lines.append(f"{decimal(total):>10}  in all, of at most {decimal(limit)} (QRJAX_CACHE_LIMIT)")
    if clear or removed:
        lines.append(f"{decimal(removed):>10}  removed")
    if total > target:
        lines.append("The rest is in use by a program that is running, or cannot be removed.")
    show("\n".join(lines), fields, as_json)


@command(defaults_of="qrjax:check_devices")
def check_devices(
    duration: PathDuration = None, paths: Paths = None, as_json: Json = False
) -> None:
    """Check each GPU against the CPU, and show its speed."""
    check = qrjax.check_devices(**given(duration=duration, paths=paths))
    show(check, check.to_dict(), as_json)
