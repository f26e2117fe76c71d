"""The base of agents that run a trader and keep notes on it."""

import dataclasses
from typing import Any

from qrjax.engine.agent import Agent
from qrjax.engine.step import Flag, Order, World
from qrjax.model.book import Event
from qrjax.model.influences.protocol import OwnTrade
from qrjax.model.numerics.pytree import pytree
from qrjax.model.numerics.time import Time
from qrjax.model.parameters import Parameters
from qrjax.trading.agents.trader import Trader


@pytree
class Overseer(Agent):
    """Its state holds the trader's as `desk`."""

    trader: Trader

    @property
    def acts_often(self) -> bool:
        return self.trader.acts_often

    def padded(self) -> "Overseer":
        return dataclasses.replace(self, trader=self.trader.padded())

    def alarm(self, state: Any) -> Time:
        return self.trader.alarm(state.desk)

    def admit(self, state: Any, world: World, event: Event) -> Event:
        return self.trader.admit(state.desk, world, event)

    def filled_by(self, state: Any, world: World, event: Event) -> OwnTrade:
        return self.trader.filled_by(state.desk, world, event)

    def wake(self, state: Any, params: Parameters, world: World, awake: Flag) -> Any:
        return state._replace(desk=self.trader.wake(state.desk, params, world, awake))

    def act(self, state: Any, params: Parameters, world: World, awake: Flag) -> tuple[Any, Order]:
        desk, order = self.trader.act(state.desk, params, world, awake)
        return state._replace(desk=desk), order

    def rest(self, state: Any) -> Any:
        return state._replace(desk=self.trader.rest(state.desk))

    def observe(
        self, state: Any, params: Parameters, before: World, after: World, event: Event, fired: Flag
    ) -> tuple[Any, World]:
        desk, after = self.trader.observe(state.desk, params, before, after, event, fired)
        return state._replace(desk=desk), after
