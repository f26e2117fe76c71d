"""Traders' accounts at the end of their paths: as columns, in currency, and as means."""

from collections.abc import Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Float64, Int64

from qrjax._host.display import Lines
from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path
from qrjax.errors import QrjaxError
from qrjax.experiment.control_variates import controlled
from qrjax.experiment.estimates import Estimate, mean_of, ratio_of
from qrjax.market.market import Market
from qrjax.model.influences.signal import Signal, SignalDrift
from qrjax.trading.account import TradingAccount
from qrjax.trading.venue import Venue

Columns = dict[str, np.ndarray]
PerPath = Float64[np.ndarray, " paths"]
T = TypeVar("T")

RECORD = "record_"
"""The prefix of a summary's columns that are no part of the accounts."""


class FairValue(NamedTuple):
    """The price at which a trader's last position is valued on an anchored market.

    It is where the market would be if nobody had traded. The last mid would not do: it holds the
    trader's own impact, so buying and holding would pay, and so would sweeping the book in the last
    second. The engine's `outside_move` is the same price during a path.
    """

    unit: float
    """The ticks in one step of the fair price's walk."""
    drifts: tuple[float, ...]
    """For each point of a batch: the ticks that its signal adds in a second, at α = 1."""
    real_mid: float | None
    """On a real day: the mean last mid of paths on which nobody trades, in ticks."""

    @classmethod
    def of(cls, market: Market, duration: float, signals: Sequence[Signal | None]) -> Self | None:
        """Give a signal for each point, or one for all. A market without an anchor has no value."""
        if market.anchor is None:
            return None
        influence = market.parameters(signal=signals[0]).influences.get("signal")
        speed = float(influence.speed) if isinstance(influence, SignalDrift) else 0.0
        drifts = tuple(speed * float(x.strength) if x else 0.0 for x in signals)
        return cls(market.anchor.unit, drifts, _real_mid(market, duration))

    def prices(self, paths: Path, lanes: range) -> PerPath:
        """Give the price at the end of each path, in ticks."""
        states = paths.world.influences
        if self.real_mid is None:
            walk = states["fair_price"]
            moved = self.unit * np.asarray(walk.level, float) + walk.offset + walk.first_mid
            prices = moved + walk.origin
        else:
            prices = np.full(len(lanes), self.real_mid)
        if "signal" not in states:
            return prices
        points = np.array(lanes) % len(self.drifts)
        return prices + np.take(self.drifts, points) * states["signal"].integral


def _real_mid(market: Market, seconds: float) -> float | None:
    day = market.day
    if day is None:
        return None
    if not day.mids.any():  # a stored day may lack them
        return float(day.price_at(np.array([seconds]))[0])
    times = np.linspace(0, day.duration, len(day.mids))
    return float(np.interp(seconds, times, day.mids))


def summarise_accounts(
    paths: Path, lanes: range, *, tick: float, fair: FairValue | None = None
) -> Summary:
    """Turn a block's accounts into columns, with money in ticks times shares and before fees.

    Without a `fair` value, the last position is only marked to the mid.
    """
    account = paths.agent.account
    _check_prices(account, tick)
    position = account.position.astype(np.int64)
    cash = account.cash.to_int()
    columns = {
        "pnl": cash + position * (paths.book.bid_price + paths.book.ask_price) / 2,
        "realised": cash + position * account.origin + position * account.entry.astype(float),
        "cash": cash,
        "position": position,
        "maker_volume": account.made.to_int(),
        "taker_volume": account.taken.to_int(),
        "shares_sent": account.sent.to_int(),
        "orders": account.orders,
        "races": account.races,
        "races_lost": account.races_lost,
        "events": np.sum(paths.counts, axis=0, dtype=np.int64),
    }
    states = paths.world.influences
    if "fair_price" in states:
        columns["luck"] = states["fair_price"].fair_pnl()
    if "law" in states:
        columns["own_mark"] = position * states["law"].impact.astype(float)
    if fair is not None:
        columns["fair_pnl"] = cash + position * fair.prices(paths, lanes)
    return Summary(rows={name: [column] for name, column in columns.items()})


def _check_prices(account: TradingAccount, tick: float) -> None:
    """Refuse a block in which an order had a price far from the book that fits it as currency."""
    stray = np.asarray(account.stray_price)
    bid = np.asarray(account.origin) * tick
    is_currency = (stray != 0) & (np.abs(stray - bid) <= 0.2 * np.abs(bid) + 1)
    if is_currency.any():
        raise QrjaxError(
            f"The strategy sent an order at the price {stray[is_currency][0]}, which looks like "
            f"currency. Prices are in ticks of {tick:g}, as `view.book.bid_price` is: the bid of "
            f"{bid[0]:g} is {account.origin[0]}."
        )


def accounts_by_point(summary: Summary, market: Market, venues: Sequence[Venue]) -> list[Columns]:
    """Give the accounts of each point of a batch, in currency and after its venue's fees."""
    columns = {name: x for name, x in summary.columns().items() if not name.startswith(RECORD)}
    if "own_mark" in columns:
        # The first paths of a stored checkpoint may lack a fair value. The law's is close to it.
        known = columns.get("fair_pnl", np.zeros(0))
        by_the_law = columns["pnl"] - columns["own_mark"]
        lacking = len(by_the_law) - len(known)
        columns["fair_pnl"] = np.append(by_the_law[:lacking], known)
    points = split_points(columns, len(venues))
    return [_in_currency(x, market, venue) for x, venue in zip(points, venues, strict=True)]


def _in_currency(accounts: Columns, market: Market, venue: Venue) -> Columns:
    converted = dict(accounts)
    fees = fees_of(venue, accounts["maker_volume"], accounts["taker_volume"])
    for name in ("pnl", "fair_pnl", "realised", "cash"):
        if name in accounts:
            converted[name] = accounts[name] * market.tick_value - fees
    if market.anchor and "luck" in accounts:
        converted["luck"] = accounts["luck"] * (market.anchor.unit * market.tick_value)
    if "own_mark" in accounts:
        converted["own_mark"] = accounts["own_mark"] * market.tick_value
    converted["fees"] = fees
    converted["volume"] = accounts["maker_volume"] + accounts["taker_volume"]
    return converted


def split_points(columns: Columns, points: int) -> list[Columns]:
    """Give each point of a batch its own rows. The points take turns in the lanes."""
    return [{name: x[point::points] for name, x in columns.items()} for point in range(points)]


def pop_prefixed(columns: dict[str, T], prefix: str) -> dict[str, T]:
    """Take out of `columns` those whose names have the prefix, and return them without it."""
    names = [name for name in columns if name.startswith(prefix)]
    return {name.removeprefix(prefix): columns.pop(name) for name in names}


def fees_of(
    venue: Venue, made: Int64[np.ndarray, "*paths"], taken: Int64[np.ndarray, "*paths"]
) -> Float64[np.ndarray, "*paths"]:
    """Give the fees in currency, for so many shares that rested and so many that crossed."""
    return venue.maker_fee * made + venue.taker_fee * taken


def path_pnl(accounts: Columns) -> PerPath:
    """Give what each path made. An anchored market values the last position at its fair price."""
    return accounts.get("fair_pnl", accounts["pnl"])


def controlled_pnl(accounts: Columns) -> PerPath:
    """Give `path_pnl` without the fair price's noise.

    Every mean P&L and every difference is taken of these values, so that the figures add up.
    """
    return controlled(path_pnl(accounts), accounts.get("luck"))


def without_luck(accounts: Columns, name: str = "pnl") -> PerPath:
    """Give a column for taking means, less what a drawn fair price's moves added to it."""
    return controlled(accounts[name], accounts.get("luck"))


def account_statistics(accounts: Columns) -> dict[str, Estimate]:
    """Give the means for a path that a result shows, by name."""
    means = {
        "pnl": mean_of(controlled_pnl(accounts)),
        "realised": mean_of(without_luck(accounts, "realised")),
    }
    for name in ("fees", "volume", "races_lost", "own_mark"):
        if name in accounts:
            means[name] = mean_of(accounts[name])
    means["fill_rate"] = ratio_of(accounts["volume"], accounts["shares_sent"])
    if "fair_pnl" in accounts:
        means["marked_pnl"] = mean_of(without_luck(accounts))
    return means


def fee_words(fees: Estimate) -> str:
    """Describe the mean fees, in words that follow a P&L."""
    if fees.value < 0:
        return f"with rebates of {-fees:,.2f}"
    if fees.value > 0:
        return f"after fees of {fees:,.2f}"
    return "with no fees"


def account_notes(market: Market, accounts: Columns) -> Lines:
    """Give the lines of a summary that say how to read a mean P&L."""
    lines = _no_trade_notes(accounts) + few_path_notes(len(accounts["volume"]))
    price = "the fair price, which own orders do not move" if market.anchor else "the last mid"
    lines.append(("last position", f"valued at {price}"))
    if market.anchor and not market.day:
        lines.append(("the price", "its random moves are left out of means, and kept in risks"))
    return lines


def few_path_notes(paths: int) -> Lines:
    """Give a line of caution if the paths are too few to tell their own error."""
    if paths >= 10:
        return []
    return [("few paths", f"errors from {paths} paths may be far too small")]


def _no_trade_notes(accounts: Columns) -> Lines:
    if accounts["volume"].any():
        return []
    if accounts["shares_sent"].any():
        why = "No order filled. Prices are in ticks, and a Quote is a price, then signed shares."
    else:
        why = (
            "It sent no order. Prices are in ticks and sizes in whole shares, and a strategy that "
            "does not wake on events needs wake_in."
        )
    return [("no trades", f"{why} qrjax.trace shows each wake and order.")]
