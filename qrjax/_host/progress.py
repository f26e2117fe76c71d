"""Progress: a bar on stderr in a terminal or in the cell of a notebook, and lines in a log."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

Advance = Callable[[float], None]
"""Reports that so much more of the work is done. Any thread may call it."""

_SECONDS_BETWEEN_DRAWINGS = 0.2
_SECONDS_BETWEEN_LINES = 5.0


def progress_bar(label: str, total: float, *, show: bool) -> AbstractContextManager[Advance]:
    """Show how much of `total` is done, for as long as the `with` block lasts."""
    if not show:
        return nullcontext(lambda amount: None)
    if _is_notebook():
        return _in_notebook(label, total)
    if sys.stderr.isatty():
        return _in_terminal(label, total)
    return _in_log(label, total)


def _is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def _in_notebook(label: str, total: float) -> Iterator[Advance]:
    """Draw the browser's own bar, since that of rich needs ipywidgets in a notebook."""
    ipython = sys.modules["IPython.display"]
    handle = ipython.display(ipython.HTML(""), display_id=True)

    def draw(share: float) -> None:
        bar = f'<progress value="{share:.3f}"></progress> {html.escape(label)}: {share:.0%}'
        handle.update(ipython.HTML(bar))

    try:
        yield _at_intervals(_SECONDS_BETWEEN_DRAWINGS, total, draw)
    finally:
        handle.update(ipython.HTML(""))


@contextmanager
def _in_terminal(label: str, total: float) -> Iterator[Advance]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)


@contextmanager
def _in_log(label: str, total: float) -> Iterator[Advance]:
    def draw(share: float) -> None:
        print(f"{label}: {share:.0%}", file=sys.stderr)

    yield _at_intervals(_SECONDS_BETWEEN_LINES, total, draw)


def _at_intervals(seconds: float, total: float, draw: Callable[[float], None]) -> Advance:
    """Add up the work, and draw the share that is done at most once in so many `seconds`."""
    done = 0.0
    due = time.monotonic() + seconds

    def advance(amount: float) -> None:
        nonlocal done, due
        done += amount
        if time.monotonic() > due:
            due = time.monotonic() + seconds
            draw(min(done / total, 1))

    return advance
