"""Progress bars: on stderr in a terminal, in the cell in a notebook."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[float], None]
_SECONDS_BETWEEN_LOG_LINES = 5.0


@contextmanager
def progress_bar(label: str, total: float, *, show: bool) -> Iterator[Advance]:
    """Yield a function, safe to call from any thread, that reports work done out of `total`."""
    if not show:
        yield lambda _: None
        return

    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if console.is_terminal or console.is_jupyter:
        with Progress(console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total)
            yield lambda amount: bar.advance(task, amount)
        return

    done, printed_at = 0.0, time.monotonic()

    def log(amount: float) -> None:
        nonlocal done, printed_at
        done += amount
        if time.monotonic() - printed_at > _SECONDS_BETWEEN_LOG_LINES:
            printed_at = time.monotonic()
            console.print(f"{label}: {min(done / total, 1):.0%}", markup=False, highlight=False)

    yield log
