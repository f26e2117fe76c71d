"""Traders' accounts at the end of their paths: as columns, in currency, and as means."""

from typing import NamedTuple

import numpy as np

from qrjax._host.display import Lines
from qrjax.engine.running.driver import Precision
from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path
from qrjax.errors import QrjaxError
from qrjax.experiment.checks import (
    check_prices,
    check_strategy_orders,
    matched_child,
    size_counts,
    taking_sizes,
)
from qrjax.experiment.control_variates import controlled
from qrjax.experiment.estimates import Estimate, mean_of, ratio_of
from qrjax.experiment.fair_value import FairValue
from qrjax.market.market import Market
from qrjax.trading.venue import Venue

Columns = dict[str, np.ndarray]
RECORD = "record_"
"""Begins the names of a summary's columns that are not of the accounts."""


class Terms(NamedTuple):
    """What a block's accounts need of their market."""

    mes: int
    tick: float
    child: float
    fair: FairValue | None = None
    """Without it, the last position is only marked to the mid."""

    @classmethod
    def of(cls, market: Market, fair: FairValue | None = None) -> "Terms":
        return cls(market.mes[0], market.tick, matched_child(market), fair)


def summarise_accounts(terms: Terms, paths: Path, lanes: range) -> Summary:
    """Each path's account, with money in ticks times shares and before fees."""
    account = paths.agent.account
    check_prices(account, terms.tick)
    position, cash = account.position.astype(np.int64), account.cash.to_int()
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
    if walk := paths.world.influences.get("fair_price"):
        columns["luck"] = walk.fair_pnl()
    if held := paths.world.influences.get("law"):
        columns["own_mark"] = position * held.impact.astype(float)
    if terms.fair:
        columns["fair_pnl"] = cash + position * terms.fair.prices(paths, lanes)
    sizes = {
        "children": size_counts(taking_sizes(account, terms.mes, terms.child)),
        "quotes": size_counts(account.largest_quote),
    }
    return Summary(sizes, {name: [x] for name, x in columns.items()})


def check_orders(market: Market, summary: Summary) -> None:
    if "children" in summary.sums:  # a stored checkpoint may lack them
        taken, made = (sum(map(np.sum, summary.rows[f"{x}_volume"])) for x in ("taker", "maker"))
        sizes = summary.sums["children"], summary.sums["quotes"]
        check_strategy_orders(market, *sizes, float(taken / max(taken + made, 1)))


def _in_currency(accounts: Columns, market: Market, venue: Venue) -> Columns:
    """Accounts with money in currency and after fees."""
    fees = fees_of(venue, accounts["maker_volume"], accounts["taker_volume"])
    gains = [name for name in ("pnl", "fair_pnl", "realised", "cash") if name in accounts]
    money: Columns = {name: accounts[name] * market.tick_value - fees for name in gains}
    if market.anchor:
        units = {"luck": market.anchor.unit * market.tick_value, "own_mark": market.tick_value}
        money |= {name: accounts[name] * unit for name, unit in units.items() if name in accounts}
    return (
        accounts
        | money
        | {"fees": fees, "volume": accounts["maker_volume"] + accounts["taker_volume"]}
    )


def by_point(summary: Summary, market: Market, venues: list[Venue]) -> list[Columns]:
    """The accounts of each point of a batch, in currency."""
    columns = {name: x for name, x in summary.columns().items() if not name.startswith(RECORD)}
    if "own_mark" in columns:
        # The paths of a stored checkpoint may lack a fair value. The law's own is close to it.
        known = columns.get("fair_pnl", np.zeros(0))
        by_the_law = columns["pnl"] - columns["own_mark"]
        columns["fair_pnl"] = np.append(by_the_law[: len(by_the_law) - len(known)], known)
    points = zip(split_points(columns, len(venues)), venues, strict=True)
    return [_in_currency(accounts, market, venue) for accounts, venue in points]


def split_points(columns: Columns, points: int) -> list[Columns]:
    """The rows of each point of a batch, whose lanes take turns."""
    return [{name: x[i::points] for name, x in columns.items()} for i in range(points)]


def prefixed(columns: Columns, prefix: str) -> Columns:
    """Take out of `columns` those whose names begin so, and give them without the prefix."""
    names = [name for name in columns if name.startswith(prefix)]
    return {name.removeprefix(prefix): columns.pop(name) for name in names}


def fees_of(venue: Venue, made: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """In currency, for so many shares that rested and so many that crossed."""
    return venue.maker_fee * made + venue.taker_fee * taken


def pnl_precision(
    stderr: float | str | None, market: Market, venues: list[Venue]
) -> Precision | None:
    if "bp" in str(stderr).lower():
        raise QrjaxError(f"until_stderr of a P&L is in currency, or as in 5%; not {stderr!r}.")

    def means(summary: Summary) -> list[Estimate]:
        return [mean_of(steady_pnl(x)) for x in by_point(summary, market, venues)]

    return Precision.of_means(stderr, means)


def path_pnl(accounts: Columns) -> np.ndarray:
    """What each path made. An anchored market values the last position at its fair price."""
    return accounts.get("fair_pnl", accounts["pnl"])


def steady_pnl(accounts: Columns) -> np.ndarray:
    """The same without luck. Every mean P&L and difference is of these, so that they add up."""
    return without_luck(accounts | {"pnl": path_pnl(accounts)})


def without_luck(accounts: Columns, name: str = "pnl") -> np.ndarray:
    """A column for taking means: on an anchored market, less what the fair price's moves gave."""
    return controlled(accounts[name], accounts["luck"]) if "luck" in accounts else accounts[name]


def account_statistics(accounts: Columns) -> dict[str, Estimate]:
    means = {
        "pnl": mean_of(steady_pnl(accounts)),
        "realised": mean_of(without_luck(accounts, "realised")),
    }
    plain = [name for name in ("fees", "volume", "races_lost", "own_mark") if name in accounts]
    means |= {name: mean_of(accounts[name]) for name in plain}
    means["fill_rate"] = ratio_of(accounts["volume"], accounts["shares_sent"])
    if "fair_pnl" in accounts:
        means["marked_pnl"] = mean_of(without_luck(accounts))
    return means


def fee_words(fees: Estimate) -> str:
    if fees.value < 0:
        return f"with rebates of {-fees:,.2f}"
    return f"after fees of {fees:,.2f}" if fees.value else "with no fees"


def account_notes(market: Market, accounts: Columns) -> Lines:
    """How to read a mean P&L."""
    lines = _idle_lines(accounts) + few_paths(len(accounts["volume"]))
    valued = "the fair price, which own orders do not move" if market.anchor else "the last mid"
    lines.append(("last position", f"valued at {valued}"))
    if market.anchor and not market.day:
        lines.append(("the price", "its random moves are left out of means, and kept in risks"))
    return lines


def few_paths(paths: int) -> Lines:
    return [("few paths", f"errors from {paths} paths may be far too small")] * (paths < 10)


def _idle_lines(accounts: Columns) -> Lines:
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
