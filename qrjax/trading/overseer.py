"""The base of agents that run a trader and keep notes on it."""

from typing import Any

from qrjax.engine.agent import Agent
from qrjax.engine.step import World
from qrjax.model.book import Event
from qrjax.model.influence import OwnTrade
from qrjax.model.pytree import pytree
from qrjax.model.time import Time
from qrjax.trading.trader import Trader


@pytree
class Overseer(Agent):
    """Its state holds the trader's as `desk`."""

    trader: Trader

    @property
    def acts_often(self) -> bool:
        return self.trader.acts_often

    def alarm(self, state: Any) -> Time:
        return self.trader.alarm(state.desk)

    def admit(self, state: Any, world: World, event: Event) -> Event:
        return self.trader.admit(state.desk, world, event)

    def filled_by(self, state: Any, world: World, event: Event) -> OwnTrade:
        return self.trader.filled_by(state.desk, world, event)
