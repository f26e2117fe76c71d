"""Find out what is wrong with a strategy, and say it in plain words."""

import contextlib
import dataclasses
import inspect
import io
import numbers
import re
import traceback
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qrjax._host.files import PathLike
from qrjax._host.inputs.arguments import count
from qrjax.engine.advance import start_path
from qrjax.engine.setup import Setup
from qrjax.errors import QrjaxError, warn
from qrjax.kernel.loop import tracing
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.book import Book
from qrjax.model.numerics.pytree import strong
from qrjax.model.numerics.time import Time
from qrjax.trading.desk.tape import Trades
from qrjax.trading.strategy import Action, Quote, Strategy, View
from qrjax.trading.venue import Venue

MAX_SLOTS = 16

_AS_ATTRIBUTE = "Make it a class attribute without a type annotation if it never changes."

_HINTS: list[tuple[type[Exception], str]] = [
    (
        jax.errors.TracerBoolConversionError,
        "uses `if`, `and`, `or`, `min` or `max` on a value that is only known while the market "
        "runs. Use jnp.where(condition, a, b), &, |, jnp.minimum and jnp.maximum",
    ),
    (jax.errors.TracerArrayConversionError, "hands a live value to NumPy. Use jax.numpy instead"),
    (
        jax.errors.TracerIntegerConversionError,
        "uses a live value as a Python index or count. Index a jnp array, or use jnp.where",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "turns a live value into a Python number, with int, float or math. Keep it an array",
    ),
    (
        dataclasses.FrozenInstanceError,
        "assigns to self. Parameters are fixed; return what changes as the new state",
    ),
]


def check_strategy(strategy: Strategy, market: Market | PathLike = "msft-2012-anchored") -> None:
    """Raise a `QrjaxError` that explains what is wrong with a strategy, if anything is.

    It traces the strategy without running it. `trade` and `sweep` call it for you.
    """
    checked_printing(strategy, market)


def checked_printing(strategy: Strategy, market: Market | PathLike) -> bool:
    """`check_strategy`, and then whether the strategy prints as it runs."""
    if isinstance(strategy, type) and issubclass(strategy, Strategy):
        raise QrjaxError(f"Give an instance, {strategy.__name__}(), and not the class.")
    if isinstance(strategy, list):
        raise QrjaxError("Give one strategy. Only qrjax.trade takes a list, for several traders.")
    if not isinstance(strategy, Strategy):
        raise QrjaxError(
            f"A strategy is an instance of a subclass of qrjax.Strategy, not {strategy!r:.60}."
        )
    name = type(strategy).__name__
    if type(strategy.slots) is not int or not 0 <= strategy.slots <= MAX_SLOTS:
        raise QrjaxError(f"{name}.slots must be a whole number from 0 to {MAX_SLOTS}.")
    if strategy.events_a_wake is not None:
        count(f"{name}.events_a_wake", strategy.events_a_wake)
    for field, value in vars(strategy).items():
        if field in Strategy.__annotations__:
            raise QrjaxError(
                f"{name}.{field} is not a parameter. Set it without a type annotation."
            )
        require_numbers(value, f"The parameter {name}.{field}")

    def init(strategy: Strategy) -> Any:
        state = strategy.init()
        require_numbers(state, f"The state from {name}.init")
        return strong(state)

    def update(strategy: Strategy, state: Any, view: View) -> Any:
        result = strategy.update(state, view)
        _check_result(name, strategy.slots, state, result)
        return result

    state = traced(f"{name}.init", init, strategy)[1]
    view = view_shapes(load(market), strategy.slots)
    first = traced(f"{name}.update", update, strategy, state, view)[0]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        second = traced(f"{name}.update", update, strategy, state, view)[0]
    if printed.getvalue():
        warn(
            f"{name}.update uses print, which runs only while the strategy is compiled. For each "
            'real call, use jax.debug.print("{} {}", view.time, view.position).'
        )
    same = str(first) == str(second) and all(map(np.array_equal, first.consts, second.consts))
    if not same:
        raise QrjaxError(
            f"{name}.update is not pure: two calls did different things. It runs once, to be "
            "compiled, so take random numbers from view.noise and keep counters in the state."
        )
    return bool(first.effects)


def view_shapes(market: Market, slots: int) -> View:
    """Of what a strategy with so many slots sees."""
    idle = type("Idle", (Strategy,), {"slots": slots, "update": lambda *_: ((), Action())})()
    params, trader = market.parameters(), Venue(latency=0).trader(idle, market)

    def first_view() -> View:
        path = start_path(Setup(params, Time.of(1.0), trader), (jnp.uint32(0), jnp.uint32(0)))
        return trader.view(path.agent, params, path.world)

    with tracing():  # so that the study finds parts of the step traced already
        return jax.eval_shape(first_view)


def traced(where: str, function: Any, *arguments: Any) -> tuple[Any, Any]:
    try:
        return jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*arguments)
    except QrjaxError:
        raise
    except Exception as error:
        ours = [str(Path(module.__file__ or "").parent) for module in (jax, np)] + [
            str(Path(__file__).parents[1])
        ]
        frames = [
            f
            for f in traceback.extract_tb(error.__traceback__)
            if not f.filename.startswith(tuple(ours))
        ]
        line = (
            f" (line {frames[-1].lineno}: {frames[-1].line})" if frames and frames[-1].line else ""
        )
        raise QrjaxError(f"{where} {_explained(error).rstrip('.')}{line}.") from error


def _explained(error: Exception) -> str:
    if hint := next((hint for kind, hint in _HINTS if isinstance(error, kind)), None):
        return hint
    text = str(error).partition("\n")[0].rstrip(".")
    if isinstance(error, AttributeError) and isinstance(error.obj, View | Book | Quote | Trades):
        members = inspect.getmembers(type(error.obj), inspect.isdatadescriptor)
        text += f". It has {', '.join(name for name, _ in members if name[0] != '_')}"
    if isinstance(error, TypeError) and re.match("(and|or) does not accept dtype float", text):
        text += ". Put each comparison in parentheses, as in (a > 0.5) & (b == 0)"
    return f"fails with {type(error).__name__}: {text}"


def require_numbers(tree: Any, what: str, remedy: str = _AS_ATTRIBUTE) -> None:
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            raise QrjaxError(
                f"{what} holds a random key, which would be the same on every path. Draw with "
                "view.noise.uniform(i) and view.noise.normal(i)."
            )
        is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
        if not (isinstance(leaf, numbers.Real) or (is_array and leaf.dtype.kind not in "OSU")):
            raise QrjaxError(
                f"{what} holds {leaf!r:.40}, which is not a number or an array. {remedy}"
            )


def _check_result(name: str, slots: int, state: Any, result: Any) -> None:
    is_pair = isinstance(result, tuple) and len(result) == 2
    if not (is_pair and isinstance(result[1], Action)):
        raise QrjaxError(f"{name}.update must return a pair: the new state, then an Action.")
    new, action = result
    require_numbers(new, f"The state from {name}.update")
    forms: list[Any] = [jax.tree.structure(tree) for tree in (new, state)]
    if forms[0] != forms[1]:
        raise QrjaxError(
            f"{name}.update returns a state of the form {forms[0]}, but init gave "
            f"{forms[1]}. They must have the same form: define `init(self)` to return the first "
            "state."
        )
    for (path, old), leaf in zip(
        jax.tree.leaves_with_path(state), jax.tree.leaves(new), strict=True
    ):
        part = f"state{jax.tree_util.keystr(path)}"
        if jnp.shape(leaf) != old.shape:
            raise QrjaxError(
                f"{name}.update changes the shape of {part} from {old.shape} to {jnp.shape(leaf)}."
            )
        if not np.can_cast(jnp.result_type(leaf), old.dtype, "same_kind"):
            raise QrjaxError(
                f"{name}.update puts a {jnp.result_type(leaf)} in {part}, which init made "
                f"{old.dtype}, so it would be cut. Start it with the wider type, as in 0.0."
            )
    check_action(name, action, slots, "Set `slots = {}` in the class")


def check_action(name: str, action: Action, slots: int, remedy: str) -> None:
    """`remedy` says where to set a number of slots."""
    quotes = action.quotes
    if quotes is not None:
        if not isinstance(quotes, tuple | list) or not all(
            isinstance(q, tuple) and len(q) == 2 for q in quotes
        ):
            raise QrjaxError(f"{name}: Action.quotes must be a tuple of Quote(price, shares).")
        if len(quotes) != slots:
            raise QrjaxError(
                f"{name} returns {len(quotes)} quotes but has {slots} slots. "
                f"{remedy.format(len(quotes))}, and give an unused slot 0 shares."
            )
    require_numbers(
        action, f"{name}'s Action", "Give shares, ticks and seconds, as in wake_in=1.0."
    )
    for field, value in action._asdict().items():
        parts = jax.tree.leaves(value) if field == "quotes" else [value]
        if any(isinstance(x, list | tuple) or np.shape(x) != () for x in parts):
            raise QrjaxError(f"{name}: Action.{field} must hold single numbers, not arrays.")
