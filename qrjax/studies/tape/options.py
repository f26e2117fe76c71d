"""The options of a study that simulates, and may read data too."""

from typing import TYPE_CHECKING, Any

from qrjax.data.read_options import ReadOptions
from qrjax.engine.running.job import RunOptions
from qrjax.errors import QrjaxError
from qrjax.market.market import Market

if TYPE_CHECKING:
    from qrjax.studies.tape.real_tape import RealTape


class TapeOptions(RunOptions, ReadOptions, total=False):
    """Both `progress` and `scheduler` apply to the reading and to the run."""


def opened(
    data: Any, market: Market, horizon: float, options: TapeOptions
) -> tuple["RealTape | None", RunOptions]:
    """The tape, if any data is given, and the options that are left for the run."""
    reading: Any = {name: x for name, x in options.items() if name in ReadOptions.__annotations__}
    only = reading.keys() - RunOptions.__annotations__.keys()
    running: Any = {name: x for name, x in options.items() if name not in only}
    if data is None:
        if only:
            raise QrjaxError(f"{min(only)} says how to read data, and none was given. Add `data`.")
        return None, running

    from qrjax.data.opening import open_for
    from qrjax.studies.tape.real_tape import RealTape

    return RealTape.of(open_for(market, data, **reading), market, horizon), running
