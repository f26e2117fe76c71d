"""The rounds that take a fitted or scaled market's free money away. `free_money` has the means."""

from typing import TYPE_CHECKING

from qrjax.calibration.tuning.anchor_settings import anchor_of, step_at_an_event
from qrjax.errors import warn
from qrjax.market.market import Market

if TYPE_CHECKING:
    from qrjax.calibration.order_flow.free_money import TradeWays

ROUNDS = 5
"""A market is quickened and tuned again at most so often. Two or three times are usual."""
_HARMLESS_STEP = 0.15
"""Where the fair price moves by fewer ticks over a mean wait, no market of ours pays too much."""


class Quickening:
    """Quickens one market, round by round, and keeps its trades as they first were.

    After each round the caller must tune the volume, the depth and the spread again.
    """

    def __init__(self) -> None:
        self._rounds = 0
        self._first_trades: TradeWays | None = None

    def next_round(self, market: Market) -> Market | None:
        """Return the market after one more round, or None if no more is to be taken."""
        if market.order_flow is None or not market.order_flow.has_news:
            return None
        if step_at_an_event(anchor_of(market).volatility, market.events_per_hour) < _HARMLESS_STEP:
            return None
        # Only now, since a quiet market's first answer should not wait for pandas to load.
        from qrjax.calibration.order_flow import free_money

        seed = self._rounds
        measured = free_money.measure_takings(market, seed)
        if measured.takings.are_harmless:
            return None
        if self._rounds == ROUNDS:
            warn(
                f"This market's price trails its order flow: {measured.takings}. Costs of orders "
                "hold, but audit it before you trust a strategy's profit in it."
            )
            return None

        self._rounds += 1
        if self._first_trades is None:
            self._first_trades = free_money.TradeWays.of(market, seed)
        return self._first_trades.restored_in(free_money.quickened(market, measured), seed)
