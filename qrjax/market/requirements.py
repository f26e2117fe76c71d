"""What a study may require of the market that it is given."""

from qrjax._host.inputs.arguments import show_duration
from qrjax.errors import QrjaxError
from qrjax.market.market import TO_ANCHOR, Market


def require_anchor(market: Market) -> None:
    """Refuse to price an order on a market without a fair price."""
    if market.anchor is None:
        raise QrjaxError(
            f"{market.name} is the paper's model, which has no fair price. An order's cost there "
            f"depends on how it is sliced, and can be negative, so it is not priced. {TO_ANCHOR}"
        )


def require_open(market: Market, seconds: float) -> None:
    """Refuse to trade for so many `seconds` if that would go on after the close."""
    require_recorded(market, seconds)
    session = market.session
    if session is None or seconds <= market.seconds_to_close + 1:
        return
    start = session.clock(session.start or 0.0)
    left = show_duration(market.seconds_to_close)
    alternative = "or start earlier" if session.start else "or for `costs` give days, as in 2d"
    raise QrjaxError(
        f"Trading for {show_duration(seconds)} from {start} would go on after the close: the "
        f"session of {market.name} is {session}. Take {left} or less, {alternative}."
    )


def require_feedback_model(market: Market, what: str, instead: str) -> None:
    """Refuse an anchored market. `what` begins the message, and `instead` ends it."""
    if market.anchor:
        raise QrjaxError(
            f"{what} the paper's feedback, and {market.name} is anchored: it has an impact law in "
            f"its place. {instead}."
        )


def require_recorded(market: Market, seconds: float) -> None:
    """Refuse a path of so many `seconds` if it would outlast the day that the market follows."""
    if market.day and seconds > market.day.duration + 1:
        raise QrjaxError(
            f"The day that {market.name} follows lasts {market.day.duration:,.0f} s, and this "
            f"needs {seconds:,.0f} s. Ask for less, or follow a longer record."
        )
