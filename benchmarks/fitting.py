"""Time and memory of `qrjax fit` against the number of days: python benchmarks/fitting.py

It writes 500 synthetic days of 200,000 rows, about 3 GB, to a temporary folder.
"""

import os
import tempfile
from pathlib import Path

from common import command, header, row
from generated_days import write_days


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = write_days(folder / "days", 501, 200_000)
        header("Days", "Cache", "Whole command", "Peak memory")
        for days, cache, state in (
            (5, 0, "empty"),
            (50, 1, "empty"),
            (500, 2, "empty"),
            (501, 2, "holds 500"),
        ):
            os.environ["QRJAX_CACHE"] = str(folder / f"cache-{cache}")
            result = command("fit -o", folder / "model", *files[:days])
            row(days, state, f"{result.seconds:.0f} s", f"{result.megabytes:,.0f} MB")


if __name__ == "__main__":
    main()
