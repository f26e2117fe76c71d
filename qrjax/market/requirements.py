"""What a study may require of the market that it is given."""

from qrjax._host.inputs.arguments import show_duration
from qrjax.errors import QrjaxError
from qrjax.market.market import TO_ANCHOR, Market


def require_anchor(market: Market) -> None:
    """For the cost of an order."""
    if market.anchor is None:
        raise QrjaxError(
            f"{market.name} is the paper's model, which has no fair price. An order's cost there "
            f"depends on how it is sliced, and can be negative, so it is not priced. {TO_ANCHOR}"
        )


def require_open(market: Market, seconds: float) -> None:
    """No order trades after the close."""
    require_recorded(market, seconds)
    session = market.session
    if session is None or seconds <= market.seconds_to_close + 1:
        return
    start = session.clock(session.start or 0.0)
    left = show_duration(market.seconds_to_close)
    raise QrjaxError(
        f"Trading for {show_duration(seconds)} from {start} would go on after the close: the "
        f"session of {market.name} is {session}. Take {left} or less"
        + (", or start earlier." if session.start else ", and price each day's part by itself.")
    )


def require_feedback_model(market: Market, what: str, instead: str) -> None:
    if market.anchor:
        raise QrjaxError(
            f"{what} the paper's feedback, and {market.name} is anchored: it has an impact law in "
            f"its place. {instead}."
        )


def require_recorded(market: Market, seconds: float) -> None:
    """A path must fit within any day that it follows."""
    if market.day and seconds > market.day.duration + 1:
        raise QrjaxError(
            f"The day that {market.name} follows lasts {market.day.duration:,.0f} s, and this "
            f"needs {seconds:,.0f} s. Ask for less, or follow a longer record."
        )
