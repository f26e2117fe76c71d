"""Make a built market's passive fills lose what is usual for its figures.

The *passive loss* is the ticks of the spread that a small order does not save by resting, beside a
TWAP. It differs much between stocks whose figures are alike, so that of one donor is a poor guide.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qrjax.calibration.building.donors import Donor
from qrjax.calibration.building.stated import StatedFigures
from qrjax.calibration.tuning.adjustments import with_trade_news
from qrjax.calibration.tuning.pilot_runs import Figures
from qrjax.market.order_flow import TRADE_PAIR, OrderFlow
from qrjax.model.next_event.pull import NEWS_EVEN

_MOST_USUAL_SPREAD = 1.3
"""No donor's spread is over so many times that which its other figures suggest."""
_LOSS_BY_NEWS = 0.4
"""The loss rises by so much for each tick more that trades foretell, at the same figures."""
_MOST_NEWS = 0.6
"""With more ticks than these added to the news of trades, the flow no longer gives the volume."""
_LEAST_NEWS_KEPT = 0.5
"""Trades keep this share of their own news. With less than none they would drive the price away
from the fair price, at many times the volume."""


class _Powers(NamedTuple):
    """Scaling raises a donor's passive loss by these powers of the factors on its figures."""

    fragility: float
    far_fragility: float
    """Beyond `_NEAR_FACTOR`, scaling changes the odds of trades more than the price's step."""
    spread: float


_NEAR_FACTOR = 1.5
_WIDE_SPREAD = 1.8
"""From so many ticks on, the loss follows the price's step. Below, the tick holds it back."""
_OF_A_NARROW_DONOR = _Powers(fragility=0.25, far_fragility=0.25, spread=0.45)
_OF_A_WIDE_DONOR = _Powers(fragility=0.45, far_fragility=0.2, spread=0.3)


class MoreNews(NamedTuple):
    """What a donor's trades must foretell beyond their own news."""

    ticks: float
    lacking_loss: float
    """The ticks by which the passive loss stays below the usual one even so."""


def news_for_usual_loss(
    donor: Donor, among: Sequence[Donor], wanted: Figures, stated: StatedFigures
) -> MoreNews:
    """Find the news that gives a scaled donor the usual passive loss.

    A price that is steady for its spread has no room for such moves, so the rest of that spread is
    left to passive orders.
    """
    spread = min(stated.mean_spread, _MOST_USUAL_SPREAD * stated.estimated_spread)
    lacking = usual_passive_loss(among, wanted, spread) - _once_scaled(donor, wanted, spread)
    ticks = float(np.clip(lacking / _LOSS_BY_NEWS, -_MOST_NEWS, _MOST_NEWS))
    return MoreNews(ticks, lacking_loss=lacking - _LOSS_BY_NEWS * ticks)


def with_more_news(flow: OrderFlow, news: MoreNews) -> OrderFlow:
    """Give that `news` to the trades of the donor's flow, as far as they can bear it."""
    own = max(flow.news_even[TRADE_PAIR, NEWS_EVEN.index("constant")], 0)
    return with_trade_news(flow, max(news.ticks, (_LEAST_NEWS_KEPT - 1) * own))


def _once_scaled(donor: Donor, wanted: Figures, spread: float) -> float:
    powers = _OF_A_WIDE_DONOR if donor.spread >= _WIDE_SPREAD else _OF_A_NARROW_DONOR
    factor = wanted.fragility / donor.figures.fragility
    near = float(np.clip(factor, 1 / _NEAR_FACTOR, _NEAR_FACTOR))
    by_fragility = near**powers.fragility * (factor / near) ** powers.far_fragility
    return donor.passive_loss * by_fragility * (spread / donor.spread) ** powers.spread


def usual_passive_loss(among: Sequence[Donor], wanted: Figures, spread: float) -> float:
    """Fit a power law in the fragility and the spread, in which near donors count the most."""
    logs = np.log([[donor.figures.fragility, donor.spread] for donor in among])
    design = np.column_stack([np.ones(len(among)), logs - np.log([wanted.fragility, spread])])
    losses = np.log([donor.passive_loss for donor in among])
    weights = 1 / (np.array([donor.distance(wanted, spread) for donor in among]) + 1e-3)
    at_these_figures, *_ = np.linalg.lstsq(weights[:, None] * design, weights * losses)[0]
    return float(np.exp(at_these_figures))
