"""Play event tables to a strategy, real or simulated alike."""

from collections.abc import Iterable, Sequence

import pandas as pd

from qrjax.data.table import columns_of
from qrjax.market.market import Market
from qrjax.studies.tape.markouts import Replay
from qrjax.studies.tape.playback import Player
from qrjax.studies.tape.stretches import Forecast, stretches
from qrjax.trading.strategy import Strategy
from qrjax.trading.venue import Venue


def replay(
    strategy: Strategy,
    market: Market,
    venue: Venue,
    duration: float,
    horizons: Sequence[float],
    tables: Iterable[pd.DataFrame],
    *,
    forecast: Forecast | None = None,
    seed: int = 0,
) -> Replay:
    """Mark the orders that a strategy would have sent on tapes that do not react to them.

    It wakes as in a simulation, and sees the tape's book with its own quotes in it. `matching` has
    the rules by which its orders fill. No race is lost: an order meets the book of its arrival.

    Args:
        strategy: Any that `qrjax.check_strategy` passes.
        market: It gives `view.mes`, and the latency unless the venue or the strategy has one.
        venue: Its latency, fees and `max_position` apply.
        duration: In seconds. The strategy starts anew and flat so often, and after each gap.
        horizons: Of the markouts, in seconds.
        tables: Event tables in the market's ticks, of which one at a time is in memory: those of
            `day.load()` for each day of a `Dataset`, say, or an `EventTables`.
        forecast: Gives `view.signal`, which is otherwise 0.
        seed: Of the latencies and of `view.noise`.

    Returns:
        Markouts by role and horizon with their errors, and the volumes behind them.
    """
    player = Player(venue.trader(strategy, market), market.mes[0], duration, seed)
    fees = {"passive": venue.maker_fee, "aggressive": venue.taker_fee}
    result = Replay(tuple(horizons), {role: x / market.tick_value for role, x in fees.items()})
    for table in tables:
        for stretch in stretches(columns_of(table), forecast):
            result.add(stretch, *player.play(stretch))
    return result
