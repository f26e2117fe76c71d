"""Reading many sources at once, and again where one turns out to depend on the others."""

import math
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from qrjax._host.progress import progress_bar
from qrjax.data.custom.trades import read_trades
from qrjax.data.events.feed import Form
from qrjax.data.files.sources import Chain, Source, files_of
from qrjax.data.files.streams import File
from qrjax.data.hours import DAY, SECOND, SILENCE, Hours
from qrjax.data.options import Options
from qrjax.data.reading.cache import (
    CODE_VERSION,
    CannotStore,
    Reading,
    and_the_rest,
    content_of,
    read_cached,
    store_trades,
)
from qrjax.data.tally import Damaged, SourceLog, Unreadable
from qrjax.errors import QrjaxError

_INSTANT = SECOND // 1000
_OPEN_RUNS = 8
"""A source may continue any of this many, since other books or copies may lie between."""


@dataclass
class ReadingJob:
    options: Options
    executor: Executor
    remote: bool
    """Whether the executor's workers may be on other machines."""
    root: Path
    """The folder of the cache."""
    scratch: Path
    """A temporary folder for frames, and for whatever the cache has no room for."""
    skip_damaged: bool
    progress: bool
    notes: list[str] = field(default_factory=list)

    def run(self, sources: list[Source], trades: list[Source], hours: Hours) -> list[Reading]:
        """Read the sources within `hours`. Afterwards `options` and `notes` are of this run."""
        self.options = replace(self.options, hours=hours, trades=None)
        self.notes = []
        if trades:
            stored = read_trades(trades, self.options, self._store_trades)
            self.options = replace(self.options, trades=stored)

        is_alone = len(sources) == 1
        singly = self._read([(source,) for source in sources], is_alone=is_alone)
        readings = self._join_pieces([reading for reading in singly if reading])
        sound = []
        for reading in self._put_on_one_grid(readings):
            if reading.log.faults:
                self._fail(reading.chain, Unreadable(reading.log.faults[0]), is_alone=is_alone)
            else:
                sound.append(reading)
        return sound

    def _store_trades(self, data: bytes) -> Path:
        try:
            return store_trades(data, self.root)
        except CannotStore:
            return store_trades(data, self.scratch)

    def _read(
        self, chains: list[Chain], tick: int | None = None, *, is_alone: bool = False
    ) -> list[Reading | None]:
        """Give each chain's reading, or None if it is skipped."""
        if not chains:
            return []
        futures = [self._submit(chain, tick) for chain in chains]
        readings: list[Reading | None] = []
        try:
            with progress_bar("Reading", len(chains), show=self.progress) as advance:
                for chain, future in zip(chains, futures, strict=True):
                    if future is None:  # frames are read here, and never kept beyond the dataset
                        result = _task(chain, self.options, tick, self.scratch, self.scratch)
                    else:
                        result = future.result()
                    if isinstance(result, Reading):
                        readings.append(replace(result, chain=chain))
                    else:
                        self._fail(chain, result, is_alone=is_alone)
                        readings.append(None)
                    advance(1)
        finally:
            for future in futures:
                if future is not None:
                    future.cancel()
        return readings

    def _submit(self, chain: Chain, tick: int | None) -> Future[Reading | QrjaxError] | None:
        if not all(isinstance(source[0], File) for source in chain):
            return None
        try:
            expected = _fingerprint(chain) if self.remote else None
        except Unreadable:
            expected = None  # the task will say what is wrong with the file
        return self.executor.submit(
            _task, chain, self.options, tick, self.root, self.scratch, expected
        )

    def _join_pieces(self, readings: list[Reading]) -> list[Reading]:
        """Read the pieces of a feed that was cut into files again as one."""
        runs = _runs([reading.log for reading in readings], self.options.hours)
        chains = [tuple(readings[n].chain[0] for n in run) for run in runs]
        kept: dict[int, Reading | None] = dict(enumerate(readings))
        for run, joined in zip(runs, self._read(chains), strict=True):
            kept |= dict.fromkeys(run)
            kept[min(run)] = joined
        return [reading for reading in kept.values() if reading]

    def _put_on_one_grid(self, readings: list[Reading]) -> list[Reading]:
        """Read again the quiet files whose few quotes suggested another tick."""
        inferred = {}
        for n, reading in enumerate(readings):
            if reading.pieces and reading.log.tick_is_inferred and reading.log.tick:
                inferred[n] = reading.log.tick
        # A grid that was found under rounded prices goes before the step of the rounding.
        restored = [tick for n, tick in inferred.items() if readings[n].log.rounding]
        common = math.gcd(*(restored or inferred.values()))

        differing = [n for n, tick in inferred.items() if tick != common]
        again = self._read([readings[n].chain for n in differing], common)
        kept: dict[int, Reading | None] = dict(enumerate(readings))
        kept.update(zip(differing, again, strict=True))
        return [reading for reading in kept.values() if reading]

    def _fail(self, chain: Chain, error: QrjaxError, *, is_alone: bool) -> None:
        """Raise the error under its source's name, or only note it if the source is skipped."""
        first = chain[0][0]
        name = str(first) if isinstance(first, File) else "The DataFrame"
        name += and_the_rest(chain)
        if not isinstance(error, Unreadable):
            raise QrjaxError(f"{name}: {error}") from None
        message = f"{name} {error}"
        if self.skip_damaged:
            self.notes.append(f"Skipped: {message}")
            return
        if isinstance(error, Damaged) and not is_alone:
            message += " To go on without it, give --skip-damaged."
        raise QrjaxError(message) from None


def _task(
    chain: Chain,
    options: Options,
    tick: int | None,
    root: Path,
    spare: Path,
    expected: str | None = None,
) -> Reading | QrjaxError:
    """Read one chain. A refusal is returned, since a worker would log a raised one as a crash."""
    try:
        if expected and expected != _fingerprint(chain):
            return QrjaxError(
                "A worker has other content at this path, or another version of qrjax or of its "
                "libraries. Give all workers the same files and the same environment."
            )
        try:
            return read_cached(chain, options, root, tick)
        except CannotStore:
            return read_cached(chain, options, spare, tick)
    except QrjaxError as error:
        return type(error)(str(error))  # without the traceback, which holds the rows
    except OSError as error:
        return Damaged(f"cannot be read: {error.strerror or error}. Check the file and the disk.")


def _fingerprint(chain: Chain) -> str:
    """Sum up the code and the files that a worker on another machine must have too."""
    return repr([CODE_VERSION, *(content_of(file.path) for file in files_of(chain))])


def _runs(logs: list[SourceLog], hours: Hours) -> list[list[int]]:
    """Give the indexes of each run of two or more sources that are one feed cut into pieces."""
    timed = [n for n, log in enumerate(logs) if log.edges]
    timed.sort(key=lambda n: [edge.time for edge in logs[n].edges])
    runs: list[list[int]] = []
    for n in timed:
        for run in runs[-_OPEN_RUNS:]:
            if _continues(logs[run[-1]], logs[n], hours):
                run.append(n)
                runs.sort(key=lambda run: logs[run[-1]].edges[-1].time)
                break
        else:
            runs.append([n])
    return [run for run in runs if len(run) > 1]


def _continues(earlier: SourceLog, later: SourceLog, hours: Hours) -> bool:
    start, end = earlier.edges
    resumes = later.edges[0]
    wait = resumes.time - end.time
    overlaps = wait < -_INSTANT or (wait < 0 and resumes.time <= start.time)
    if not _are_one_book(earlier, later) or overlaps or earlier.edges == later.edges:
        return False
    ends_in_snapshot = (end.snapshot or start.time == end.time) and wait <= SILENCE
    if resumes.snapshot and not ends_in_snapshot:
        return False

    days, parts = hours.locate(np.sort([end.time, resumes.time]))
    if later.form in (Form.ORDERS, Form.LEVELS):  # its rows mean nothing without the book so far
        return bool(days[0] == days[1]) or wait <= SILENCE
    # Rows that show their own book need the source before only for the step from one to the
    # other. That is not worth tying a vendor's daily files together, and wrong if rows are missing.
    shares_a_side = any(old == new for old, new in zip(end.sides, resumes.sides, strict=True))
    is_one_date = end.time // DAY == resumes.time // DAY
    return (wait <= _INSTANT or shares_a_side) and is_one_date and bool(parts.any())


def _are_one_book(one: SourceLog, other: SourceLog) -> bool:
    return (
        one.form == other.form
        and one.chosen == other.chosen
        and one.unnamed == other.unnamed
        and one.publishers == other.publishers
        and one.venues == other.venues
    )
