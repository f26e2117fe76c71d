"""One line of an audit, and the terms on which all of the audit's adversaries trade."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from qrjax.experiment.accounts import Columns, accounts_by_point, summarise_accounts
from qrjax.experiment.estimates import Estimate
from qrjax.experiment.experiment import Experiment
from qrjax.market.market import Market
from qrjax.trading.races import NoRace
from qrjax.trading.strategy import Strategy
from qrjax.trading.venue import Venue

# The topics of the checks.
ROUND_TRIPS = "round trips"
BLOCKS = "blocks"
FORECASTS = "forecasts"
COSTS = "costs"
VARIANCE = "variance"

# The causes of failure that several topics share.
SQUARE_ROOTS = (
    "The paper's feedback grows with the square root of each trade's size, while the book moves "
    "with the size itself, so many small orders push the price further than their shares warrant."
)
NO_FAIR_VALUE = (
    "Nothing ties the price to a fair value, so whatever moves the book's state moves the price "
    "for good."
)
LAW_OUTRUNS_BOOK = (
    "The impact law moves the price further than it costs to trade through this book. Lower Y, or "
    "raise linear_below."
)
WEAK_PULL = "Order flow leans too weakly against these orders, so the price strays from fair value."

FEWEST_PATHS = 64
TAKER_FEE = 0.3
"""The fee in ticks a share. At a tick of a cent it is what US exchanges commonly charge."""
FRICTIONLESS = Venue(latency=0, race=NoRace())
"""A venue with no fee, no delay and no lost race, which is the best case for a manipulator."""


class Check(NamedTuple):
    """One line of an audit: what was tried, and what came of it. `Audit.checks` holds them.

    For example, this lists why a market failed:

        [check.cause for check in qrjax.audit("msft-2012").checks if not check.passed]
    """

    name: str
    """What was tried."""
    topic: str
    """One of "round trips", "blocks", "forecasts", "costs" and "variance"."""
    passed: bool
    """Whether the market behaved as a real one would."""
    value: float
    """The figure that decided the check, in `unit`."""
    stderr: float
    """The standard error of that figure."""
    unit: str
    """The unit of that figure, such as "ticks a share"."""
    finding: str
    """What was measured, in words."""
    cause: str
    """Why the market failed, in plain words. It is empty if the market passed."""


def make_check(
    name: str, *, topic: str, passed: bool, figure: Estimate, unit: str, finding: str, cause: str
) -> Check:
    """Make the check that `figure` decided. It keeps the `cause` only if it failed."""
    return Check(
        name=name,
        topic=topic,
        passed=bool(passed),
        value=figure.value,
        stderr=figure.stderr,
        unit=unit,
        finding=finding,
        cause="" if passed else cause,
    )


def is_profit(pnl: Estimate) -> bool:
    """Say whether a P&L is over two standard errors above zero. A P&L of NaN is not."""
    return bool(pnl.value > 2 * pnl.stderr)


def mean_queue(market: Market) -> float:
    """Give the mean best bid queue in shares, by which adversaries are sized to suit any market."""
    # `market.depth` also counts the asks. It can differ a little, and a seed's audit would change.
    return float(market.start_books[:, 1].mean())


def seconds_per_event(market: Market) -> float:
    """Give the mean time between events, by which adversaries are timed to suit any market."""
    return 3600 / market.events_per_hour


def with_fewer_paths(experiment: Experiment) -> Experiment:
    """Keep a quarter of the paths, which is enough for an adversary that trades often on each."""
    return replace(experiment, paths=max(experiment.paths // 4, FEWEST_PATHS))


def trade_frictionless(experiment: Experiment, strategy: Strategy, seconds: float) -> Columns:
    """Run a strategy at the frictionless venue, and give each path's account in currency."""
    market = experiment.market
    setup = replace(experiment, duration=seconds).setup(FRICTIONLESS.trader(strategy, market))
    totals = experiment.run("Auditing", setup, partial(summarise_accounts, tick=market.tick))
    return accounts_by_point(totals.summary, market, [FRICTIONLESS])[0]
