"""Agents in the market, as pure JAX: built-in strategies, races and the execution environment."""

from typing import TYPE_CHECKING

from qrjax._host.lazy import lazy_names

if TYPE_CHECKING:
    from qrjax.trading.execution import ExecutionEnv
    from qrjax.trading.fills import EveryFill
    from qrjax.trading.races import LogisticRace, NoRace, Race
    from qrjax.trading.strategies import ImbalanceStrategy, MarketMaker, SignalStrategy

__all__ = [
    "EveryFill",
    "ExecutionEnv",
    "ImbalanceStrategy",
    "LogisticRace",
    "MarketMaker",
    "NoRace",
    "Race",
    "SignalStrategy",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "execution": ["ExecutionEnv"],
        "fills": ["EveryFill"],
        "races": ["LogisticRace", "NoRace", "Race"],
        "strategies": ["ImbalanceStrategy", "MarketMaker", "SignalStrategy"],
    },
)
