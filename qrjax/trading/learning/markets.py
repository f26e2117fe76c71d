"""What every environment asks of its market."""

from qrjax._host.files import PathLike
from qrjax.errors import warn
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.market.requirements import require_open


def market_for_episodes(market: Market | PathLike, seconds: float) -> Market:
    """The market in which episodes of this length run. They must end by its close."""
    market = load(market).for_run(seconds)
    require_open(market, seconds)
    if not market.anchor:
        warn(
            f"{market.name} is the paper's model, in which some round trips make free money, "
            "and a learner may find them. Train on an anchored market, such as "
            "msft-2012-anchored."
        )
    return market
