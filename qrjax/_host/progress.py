"""Progress: a bar on stderr in a terminal or in the cell of a notebook, and lines in a log."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Advance = Callable[[float], None]


@contextmanager
def progress_bar(label: str, total: float, *, show: bool) -> Iterator[Advance]:
    """Yield a function, safe to call from any thread, that reports work done out of `total`."""
    if not show:
        yield lambda _: None
    elif ipython := _notebook():
        handle = ipython.display(ipython.HTML(""), display_id=True)

        def draw(share: float) -> None:
            bar = f'<progress value="{share:.3f}"></progress> {html.escape(label)}: {share:.0%}'
            handle.update(ipython.HTML(bar))

        try:
            yield _at_intervals(0.2, total, draw)
        finally:
            handle.update(ipython.HTML(""))
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total)
            yield lambda amount: bar.advance(task, amount)
    else:
        yield _at_intervals(
            5.0, total, lambda share: print(f"{label}: {share:.0%}", file=sys.stderr)
        )


def _notebook() -> Any:
    """IPython's display module, if this is a notebook's kernel."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return sys.modules["IPython.display"] if hasattr(shell, "kernel") else None


def _at_intervals(seconds: float, total: float, draw: Callable[[float], None]) -> Advance:
    done, due = 0.0, time.monotonic() + seconds

    def advance(amount: float) -> None:
        nonlocal done, due
        done += amount
        if time.monotonic() > due:
            due = time.monotonic() + seconds
            draw(min(done / total, 1))

    return advance
