"""Run variants of a strategy side by side, and score each path. Searches and gradients both do."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from qrjax.engine.running.batch import Batch
from qrjax.engine.running.job import Job, RunOptions, Summary
from qrjax.engine.setup import Path
from qrjax.errors import QrjaxError
from qrjax.experiment.accounts import Columns, Terms, by_point, summarise_accounts
from qrjax.studies.strategies.backtest import Backtest
from qrjax.trading.venue import Venue

Score = Callable[[Columns], np.ndarray]


def accounts_of(
    backtest: Backtest,
    batch: Batch,
    venues: Sequence[Venue],
    paths: int,
    seed: int,
    options: RunOptions,
) -> tuple[Summary, list[Columns]]:
    """Of each point of the batch, which trades at its own venue."""
    market = backtest.market
    job = Job("Optimising", batch, paths, seed, partial(_with_closing, backtest.terms))
    summary, _ = backtest.run(job, options)
    accounts = by_point(summary, market, list(venues))
    return summary, [
        x | {"closing_spread": x["closing_spread"] * market.tick_value} for x in accounts
    ]


def scored(score: Score, accounts: Columns) -> Columns:
    """Each path's `score`, and any luck."""
    try:
        gains = np.asarray(score(accounts), float)
    except KeyError as error:
        raise QrjaxError(
            f"The accounts have no column {error}, but {', '.join(accounts)}."
        ) from error
    if gains.shape != accounts["pnl"].shape or not np.isfinite(gains).all():
        raise QrjaxError("objective must return one finite number for each path.")
    return {"score": gains} | ({"luck": accounts["luck"]} if "luck" in accounts else {})


def with_risk(columns: Columns, aversion: float, mean: float | None = None) -> Columns:
    """With scores whose mean is less by so many times their variance, about `mean` or their own."""
    gains = columns["score"]
    return columns | {
        "score": gains - aversion * (gains - (gains.mean() if mean is None else mean)) ** 2
    }


def checked_score(name: str, given: Any, default: Score) -> Score:
    if given is not None and not callable(given):
        raise QrjaxError(
            f'{name} must be a function, as in lambda accounts: accounts["cash"], not '
            f"{given!r:.60}."
        )
    return given or default


def _with_closing(terms: Terms, paths: Path, lanes: range) -> Summary:
    summary = summarise_accounts(terms, paths, lanes)
    summary.rows["closing_spread"] = [
        np.abs(paths.agent.account.position) * (paths.book.spread / 2)
    ]
    return summary
