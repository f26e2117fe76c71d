"""Run traders on an experiment's paths and gather their accounts, for every study of a strategy."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from qrjax.engine.running.batch import Batch
from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path, Setup
from qrjax.errors import QrjaxError
from qrjax.experiment.accounts import (
    Columns,
    FairValue,
    PerPath,
    accounts_by_point,
    controlled_pnl,
    pop_prefixed,
    summarise_accounts,
)
from qrjax.experiment.control_variates import PathValues
from qrjax.experiment.estimates import Estimate, mean_of
from qrjax.experiment.experiment import Experiment, Means
from qrjax.model.influences.signal import Signal
from qrjax.paper.order_sizes import SizeCounter
from qrjax.trading.crowd import Crowd
from qrjax.trading.venue import Venue

Gain = Callable[[Columns], PerPath]
"""A user's function from the columns of `Trading.final` to each path's gain in currency."""

Summarise = Callable[[Path, range], Summary]


class TraderRun(NamedTuple):
    """What one trader, or a batch of its variants, did on all paths."""

    summary: Summary
    """All that was kept of the paths, with money in ticks times shares."""
    seconds: float
    """The wall time of the run, without compilation."""
    accounts: list[Columns]
    """For each point of the batch, every path's account in currency and after fees."""


class _Bookkeeper(NamedTuple):
    """Sums up a block of one trader's paths. It holds just what it needs of the market."""

    tick: float
    fair: FairValue | None
    sizes: SizeCounter
    records: Summarise | None = None

    @classmethod
    def of(cls, experiment: Experiment, signals: Sequence[Signal | None]) -> Self:
        market = experiment.market
        fair = FairValue.of(market, experiment.duration, signals)
        return cls(market.tick, fair, SizeCounter.of(market))

    def summarise(self, paths: Path, lanes: range) -> Summary:
        summary = summarise_accounts(paths, lanes, tick=self.tick, fair=self.fair)
        summary.add(self.sizes.summarise(paths.agent.account))
        if self.records is not None:
            summary.add(self.records(paths, lanes))
        return summary


def run_trader(
    experiment: Experiment,
    label: str,
    batch: Batch | Setup,
    *,
    venues: Sequence[Venue] | None = None,
    signals: Sequence[Signal | None] | None = None,
    records: Summarise | None = None,
    settings: tuple[object, ...] = (),
) -> TraderRun:
    """Run one trader, or a batch of its variants. `until_stderr` applies to each mean P&L.

    Args:
        experiment: It gives the market, the paths and how to run them.
        label: What the progress bar shows. It is part of a checkpoint's name.
        batch: The trader's setup, or one for each variant.
        venues: The venue of each point of a batch. A single setup has the experiment's.
        signals: The signal of each point of a batch, if they differ from the experiment's.
        records: Sums up whatever is to be kept beside the accounts.
        settings: Whatever `records` depends on, as for `Experiment.run`.
    """
    bookkeeper = _Bookkeeper.of(experiment, signals or [experiment.signal])
    accounts_of = partial(
        accounts_by_point, market=experiment.market, venues=venues or [experiment.venue]
    )
    summary, seconds = experiment.run(
        label,
        batch,
        bookkeeper._replace(records=records).summarise,
        settings=settings,
        means=Means("currency", lambda summary: _mean_pnls(accounts_of(summary))),
    )
    return TraderRun(summary, seconds, accounts_of(summary))


def run_crowd(experiment: Experiment, crowd: Crowd, venues: Sequence[Venue]) -> list[TraderRun]:
    """Run several traders in one book, each at its own venue, and give each its own results."""

    def split(summary: Summary, seconds: float = 0.0) -> list[TraderRun]:
        runs = []
        for seat, venue in enumerate(venues):
            sums = pop_prefixed(dict(summary.sums), f"{seat}.")
            rows = pop_prefixed(dict(summary.rows), f"{seat}.")
            own = Summary(sums, rows)
            accounts = accounts_by_point(own, experiment.market, [venue])
            runs.append(TraderRun(own, seconds, accounts))
        return runs

    def mean_pnls(summary: Summary) -> list[Estimate]:
        return _mean_pnls([run.accounts[0] for run in split(summary)])

    summarise = partial(_summarise_seats, _Bookkeeper.of(experiment, [experiment.signal]))
    means = Means("currency", mean_pnls)
    totals = experiment.run("Trading", experiment.setup(crowd), summarise, means=means)
    return split(totals.summary, totals.seconds)


def _summarise_seats(bookkeeper: _Bookkeeper, paths: Path, lanes: range) -> Summary:
    """Keep each trader's summary under names that begin with the number of its seat."""
    summary = Summary()
    walk = paths.world.influences.get("fair_price")
    for number, seat in enumerate(paths.agent.seats):
        own = bookkeeper.summarise(paths._replace(agent=seat.desk), lanes)
        if walk is not None:  # the walk itself knows only what all traders gained together
            position = np.asarray(seat.desk.account.position, np.int64)
            own.rows["luck"] = [position * walk.level - seat.paid.to_int()]
        summary.sums |= {f"{number}.{name}": x for name, x in own.sums.items()}
        summary.rows |= {f"{number}.{name}": x for name, x in own.rows.items()}
    return summary


def _mean_pnls(accounts: Sequence[Columns]) -> list[Estimate]:
    return [mean_of(controlled_pnl(own)) for own in accounts]


def run_variants(experiment: Experiment, batch: Batch, venues: Sequence[Venue]) -> TraderRun:
    """Run the variants of a search or a gradient. Their accounts gain a `closing_spread`."""
    run = run_trader(experiment, "Optimising", batch, venues=venues, records=_closing_spread)
    for accounts in run.accounts:
        accounts["closing_spread"] = accounts["closing_spread"] * experiment.market.tick_value
    return run


def _closing_spread(paths: Path, lanes: range) -> Summary:
    shares = np.abs(paths.agent.account.position)
    return Summary(rows={"closing_spread": [shares * (paths.book.spread / 2)]})


def checked_gain(name: str, given: Gain | None, default: Gain) -> Gain:
    """Check the function that a user gave as the argument `name`."""
    if given is None:
        return default
    if not callable(given):
        raise QrjaxError(
            f'{name} must be a function, as in lambda accounts: accounts["cash"], not '
            f"{given!r:.60}."
        )
    return given


def gains_of(gain: Gain, accounts: Columns) -> PathValues:
    """Apply a user's function to the accounts, and check what it returns."""
    try:
        gains = np.asarray(gain(accounts), float)
    except KeyError as error:
        raise QrjaxError(
            f"The accounts have no column {error}, but {', '.join(accounts)}."
        ) from error
    if gains.shape != accounts["pnl"].shape or not np.isfinite(gains).all():
        raise QrjaxError("objective must return one finite number for each path.")
    return PathValues(gains, control=accounts.get("luck"))
