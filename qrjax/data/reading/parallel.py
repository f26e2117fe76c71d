"""Reading many sources at once, and again where one turns out to depend on the others."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from pathlib import Path

from qrjax._host.progress import progress_bar
from qrjax.data.custom.trades import read_trades
from qrjax.data.files.sources import Chain, Source, files_of
from qrjax.data.files.streams import File
from qrjax.data.hours import Hours
from qrjax.data.options import Options
from qrjax.data.reading.cache import CannotStore, Reading, keep_trades, read_cached
from qrjax.data.reading.continuation import Read, runs
from qrjax.data.reading.stamps import CODE_VERSION, content_of
from qrjax.data.tally import Damaged, Unreadable
from qrjax.errors import QrjaxError


@dataclass
class ReadingJob:
    options: Options
    executor: Executor
    remote: bool
    root: Path
    scratch: Path
    skip_damaged: bool
    progress: bool
    notes: list[str] = field(default_factory=list)

    def run(self, sources: list[Source], trades: list[Source], hours: Hours) -> list[Read]:
        """Afterwards `options` and `notes` are those of this run."""
        self.options = replace(self.options, hours=hours, trades=None)
        self.notes = []
        if trades:
            self.options = replace(
                self.options, trades=read_trades(trades, self.options, self._keep)
            )
        reads = self._read([(source,) for source in sources], alone=len(sources) == 1)
        joined = self._on_one_grid(self._joined([read for read in reads if read]))
        for read in joined:
            for fault in read.reading.log.faults[:1]:
                self._fail(read.chain, Unreadable(fault), alone=len(sources) == 1)
        return [read for read in joined if not read.reading.log.faults]

    def _keep(self, data: bytes) -> Path:
        try:
            return keep_trades(data, self.root)
        except CannotStore:
            return keep_trades(data, self.scratch)

    def _read(
        self, chains: list[Chain], tick: int | None = None, *, alone: bool = False
    ) -> list[Read | None]:
        """Files go to the executor. Frames are read here, and never kept beyond the dataset."""
        if not chains:
            return []
        futures = {
            n: self.executor.submit(
                _read, chain, self.options, self.root, self.scratch, tick, self._seen(chain)
            )
            for n, chain in enumerate(chains)
            if all(isinstance(source[0], File) for source in chain)
        }
        reads: list[Read | None] = []
        try:
            with progress_bar("Reading", len(chains), show=self.progress) as advance:
                for n, chain in enumerate(chains):
                    if n in futures:
                        result = futures[n].result()
                    else:
                        result = _read(chain, self.options, self.scratch, self.scratch, tick, None)
                    if isinstance(result, Reading):
                        reads.append(Read(chain, result))
                    else:
                        self._fail(chain, result, alone=alone)
                        reads.append(None)
                    advance(1)
        finally:
            for future in futures.values():
                future.cancel()
        return reads

    def _seen(self, chain: Chain) -> object:
        """What a worker must find too, if it runs elsewhere."""
        try:
            return [CODE_VERSION, content_of(files_of(chain))] if self.remote else None
        except Unreadable:
            return None

    def _joined(self, reads: list[Read]) -> list[Read]:
        """Read the pieces of a feed that was cut into files again as one."""
        found = runs(reads, self.options.hours)
        chains = [tuple(reads[n].chain[0] for n in run) for run in found]
        joined = dict(zip((min(run) for run in found), self._read(chains), strict=True))
        pieces = {n for run in found for n in run}
        kept = (joined.get(n) if n in pieces else read for n, read in enumerate(reads))
        return [read for read in kept if read]

    def _on_one_grid(self, reads: list[Read]) -> list[Read]:
        """Read again the quiet files whose few quotes suggested another tick."""
        logs = {n: read.reading.log for n, read in enumerate(reads) if read.reading.parts}
        ticks = {n: log.tick for n, log in logs.items() if log.tick_is_inferred and log.tick}
        tick = math.gcd(*([ticks[n] for n in ticks if logs[n].rounding] or ticks.values()))
        again = [n for n in ticks if ticks[n] != tick]
        anew = dict(zip(again, self._read([reads[n].chain for n in again], tick), strict=True))
        return [read for n, old in enumerate(reads) if (read := anew.get(n, old))]

    def _fail(self, chain: Chain, error: QrjaxError, *, alone: bool) -> None:
        name = str(chain[0][0]) if isinstance(chain[0][0], File) else "The DataFrame"
        name += f" (with the {len(chain) - 1:,} after it)" * bool(chain[1:])
        if not isinstance(error, Unreadable):
            raise QrjaxError(f"{name}: {error}") from None
        if not self.skip_damaged:
            helps = isinstance(error, Damaged) and not alone
            way_out = " To go on without it, give --skip-damaged." * helps
            raise QrjaxError(f"{name} {error}{way_out}") from None
        self.notes.append(f"Skipped: {name} {error}")


def _read(
    chain: Chain, options: Options, root: Path, spare: Path, tick: int | None, seen: object
) -> Reading | QrjaxError:
    """One task. A refusal is returned, since a worker would log a raised one as a crash."""
    try:
        if seen and seen != [CODE_VERSION, content_of(files_of(chain))]:
            return QrjaxError(
                "A worker has other content at this path, or another version of qrjax or of its "
                "libraries. Give all workers the same files and the same environment."
            )
        try:
            return read_cached(chain, options, root, tick)
        except CannotStore:
            return read_cached(chain, options, spare, tick)
    except QrjaxError as error:
        return type(error)(str(error))
    except OSError as error:
        return Damaged(f"cannot be read: {error.strerror or error}. Check the file and the disk.")
