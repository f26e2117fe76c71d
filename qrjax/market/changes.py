"""Checks of the changes that users make to a market, so that it shows no figure its paths lack.

Those that depend on an optional part are that part's `Component.check_changes`.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int64

from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError, warn
from qrjax.market.tables import OUTDATED, Tables
from qrjax.model.events import ASK, BID, DEPTH, MAX_SHARES

Levels = Mapping[float, int] | Iterable[tuple[float, int]]
"""The shares at each price, in currency."""

VOLATILITY = "the anchor's volatility"
"""It is no field of a market, but counts among the changes as if it were."""

_RATES = ("events_per_hour", "volume_per_hour")
_DECIDE_THE_RATES = (
    "mes",
    "probabilities",
    "sizes",
    "mean_waits",
    "projection",
    "order_flow",
    "queue_sizes",
    "queue_probabilities",
    VOLATILITY,
)
_WIDEST_SPREAD = 100


def changed_fields(old: Tables, new: Tables, given: Collection[str]) -> list[str]:
    """List those of the `given` fields whose values differ."""
    changed = []
    for name in sorted(given):
        before = getattr(old, name)
        after = getattr(new, name)
        if before is not after and not np.array_equal(before, after):
            changed.append(name)
    return changed


def check_price(old: Tables, new: Tables) -> None:
    """Refuse a new price that looks like the old one in currency, and unlike it in ticks."""

    def is_about(price: float) -> bool:
        return abs(price) / 2 < abs(new.price) < 2 * abs(price)

    if is_about(old.price * old.tick) and not is_about(old.price):
        raise QrjaxError(
            f"price is the first bid in ticks, so paths would start at {new.price * new.tick:g}. "
            f"For a price of {new.price:g} in currency, give {round(new.price / new.tick)}. If you "
            "do mean ticks, give the tick too."
        )


def updated_provenance(
    old: Tables, new: Tables, given: Collection[str], changed: Sequence[str]
) -> dict[str, Any]:
    """Return the provenance of `new`, without what its changes have made untrue.

    The hourly rates are measured from paths. So a change that outdates them gets a warning and is
    noted, and new rates are accepted only together with such a change, or after one.
    """
    provenance = dict(new.provenance)
    if "provenance" not in given:
        if "latency" in changed:
            provenance.pop("clock_step_s", None)  # which says that no latency is known
        if "price" in changed or "tick" in changed:
            provenance.pop("stated", None)  # its volatility was a share of the old price

    causes = [name for name in changed if name in _DECIDE_THE_RATES]
    if abs(np.mean(new.daily_profile) / np.mean(old.daily_profile) - 1) > 0.02:
        causes.append("daily_profile")
    new_rates = [name for name in changed if name in _RATES]
    if new_rates and not causes:
        if OUTDATED not in old.provenance:
            raise QrjaxError(
                f"{new_rates[0]} is measured from the paths of {new.name}, which would go on at "
                f"{getattr(old, new_rates[0]):,.0f} an hour. It cannot be set. Use qrjax.stress on "
                "an anchored market, change mean_waits for the pace, or fit busier data."
            )
        provenance.pop(OUTDATED, None)
    elif causes and not all(name in given for name in _RATES):
        provenance[OUTDATED] = ", ".join(causes)
        warn(
            f"The hourly rates of {new.name} were measured before {provenance[OUTDATED]} changed. "
            "Default order sizes and the impact law rest on them, so measure them with "
            "qrjax.simulate, and replace events_per_hour and volume_per_hour."
        )
    return provenance


def given_start(
    market: Tables, bids: Levels, asks: Levels
) -> tuple[int, Int64[np.ndarray, "books 9"]]:
    """Turn a book in prices and shares into a market's `price` and `start_books`.

    Queues behind the last price given stay those of the market's own books.
    """
    tick = market.tick
    queues = {BID: _by_tick("bids", bids, tick), ASK: _by_tick("asks", asks, tick)}
    best = {BID: max(queues[BID]), ASK: min(queues[ASK])}
    spread = best[ASK] - best[BID]
    if not 0 < spread <= _WIDEST_SPREAD:
        raise QrjaxError(
            f"The best bid is {best[BID] * tick:g} and the best ask {best[ASK] * tick:g}. The ask "
            f"must be 1 to {_WIDEST_SPREAD} ticks above the bid, with prices in currency."
        )
    warn_of_price(market, best[BID])

    books = market.start_books.copy()
    books[:, 0] = spread
    for side, first_column in ((BID, 1), (ASK, 1 + DEPTH)):
        deepest = max(side * (price - best[side]) for price in queues[side])
        for depth in range(min(deepest + 1, DEPTH)):
            books[:, first_column + depth] = queues[side].get(best[side] + side * depth, 0)
    return best[BID], books


def warn_of_price(market: Tables, ticks: float) -> None:
    """Warn if a price in `ticks` is over ten times the market's, or under a tenth of it."""
    if not 0.1 < (ticks + 0.5) / (market.price + 0.5) < 10:
        warn(
            f"The price is {ticks * market.tick:g}, and {market.name} was at "
            f"{market.price * market.tick:g}. It must be in currency, and of the same asset."
        )


def _by_tick(name: str, levels: Levels, tick: float) -> dict[int, int]:
    """The shares at each price in ticks that has any."""
    try:
        given = levels.items() if hasattr(levels, "items") else levels
        pairs = [(price, shares) for price, shares in given]
    except (TypeError, ValueError):
        raise QrjaxError(f"{name} must give the shares at each price: {{30.88: 1200}}.") from None
    queues: dict[int, int] = {}
    for price, given_shares in pairs:
        exact = arguments.number(f"A price of {name}", price) / tick
        ticks = round(exact)
        if abs(exact - ticks) > 0.01:
            raise QrjaxError(f"The price {price} of {name} is no multiple of the tick, {tick:g}.")
        shares = arguments.count(f"The shares at {price}", given_shares, 0, MAX_SHARES)
        if shares:
            queues[ticks] = queues.get(ticks, 0) + shares
    if not queues:
        raise QrjaxError(f"{name} must hold at least one price with shares.")
    return queues
