"""What `Market.replace` makes of a change: a market prints no figure that its paths lack."""

from typing import TYPE_CHECKING, Any

import numpy as np

from qrjax.errors import QrjaxError, warn
from qrjax.market.tables import OUTDATED

if TYPE_CHECKING:
    from qrjax.market.market import Market

_RATES = ("events_per_hour", "volume_per_hour")
_DECIDE_THE_RATES = (
    *("mes", "probabilities", "sizes", "mean_waits", "projection", "order_flow"),
    *("queue_sizes", "queue_probabilities"),
)
_ACTIVITY = ("daily_profile", "day_deviation")


def honest(old: "Market", new: "Market", given: set[str]) -> dict[str, Any]:
    """The provenance of `new`, once its changes are seen to reach its paths."""
    changed = [name for name in sorted(given) if not _is_same(vars(old)[name], vars(new)[name])]
    _refuse_idle(new, changed)
    provenance = dict(new.provenance)
    if "latency" in changed and "provenance" not in given:
        provenance.pop("clock_step_s", None)  # which says that no latency is known

    if "price" in changed and "tick" not in given:
        _refuse_price_in_currency(old, new)
    if {"price", "tick"} & {*changed} and "provenance" not in given:
        provenance.pop("stated", None)  # its volatility was a share of the old price

    causes = [name for name in changed if name in _DECIDE_THE_RATES]
    if abs(np.mean(new.daily_profile) / np.mean(old.daily_profile) - 1) > 0.02:
        causes.append("daily_profile")
    if old.anchor and new.anchor and old.anchor.volatility != new.anchor.volatility:
        causes.append("the anchor's volatility")
    is_flat = tuple(new.daily_profile) == (1,) and not new.day_deviation
    if new.anchor and {*_ACTIVITY} & {*changed} and not is_flat:
        raise QrjaxError(
            f"{new.name} is anchored, so daily_profile and day_deviation would change the pace of "
            "its events, while its volatility and law stay flat. Give `profile` or "
            "`day_deviation` to qrjax.stress instead."
        )
    if (rates := [name for name in changed if name in _RATES]) and not causes:
        if OUTDATED not in old.provenance:
            raise QrjaxError(
                f"{rates[0]} is measured from the paths of {new.name}, which would go on at "
                f"{vars(old)[rates[0]]:,.0f} an hour. It cannot be set. Use qrjax.stress on an "
                "anchored market, change mean_waits for the pace, or fit busier data."
            )
        provenance.pop(OUTDATED, None)
    elif causes and not {*_RATES} <= given:
        provenance[OUTDATED] = ", ".join(causes)
        warn(
            f"The hourly rates of {new.name} were measured before {provenance[OUTDATED]} changed. "
            "Default order sizes and the impact law rest on them, so measure them with "
            "qrjax.simulate, and replace events_per_hour and volume_per_hour."
        )
    return provenance


def _refuse_idle(market: "Market", changed: list[str]) -> None:
    for applies, names, reason in (
        (market.order_flow, ("probabilities", "sizes"), "its events come from its order_flow"),
        (market.anchor, ("kernel", "feedback_limit"), "an impact law takes the feedback's place"),
        (market.day, _ACTIVITY, "it keeps the pace of the day that it follows"),
    ):
        if applies and (idle := [name for name in changed if name in names]):
            raise QrjaxError(f"{idle[0]} would not change the paths of {market.name}: {reason}.")


def _refuse_price_in_currency(old: "Market", new: "Market") -> None:
    def is_about(price: float) -> bool:
        return abs(price) / 2 < abs(new.price) < 2 * abs(price)

    if is_about(old.price * old.tick) and not is_about(old.price):
        raise QrjaxError(
            f"price is the first bid in ticks, so paths would start at {new.price * new.tick:g}. "
            f"For a price of {new.price:g} in currency, give {round(new.price / new.tick)}. If you "
            "do mean ticks, give the tick too."
        )


def _is_same(old: Any, new: Any) -> bool:
    return old is new or np.array_equal(old, new)
