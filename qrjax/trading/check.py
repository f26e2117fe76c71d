"""Find out what is wrong with a strategy, and say it in plain words."""

import contextlib
import dataclasses
import inspect
import io
import numbers
import re
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import PyTree

from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError, warn
from qrjax.model.book import Book
from qrjax.model.events import DEPTH
from qrjax.model.numerics.pytree import strong
from qrjax.model.numerics.random import Noise
from qrjax.trading.strategy import Action, Quote, Strategy, Trades, View

MAX_SLOTS = 16

_AS_ATTRIBUTE = "Make it a class attribute without a type annotation if it never changes."

# The first that fits an error is used, so each stands before any class that it derives from.
_HINTS: dict[type[Exception], str] = {
    jax.errors.TracerBoolConversionError: (
        "uses `if`, `and`, `or`, `min` or `max` on a value that is only known while the market "
        "runs. Use jnp.where(condition, a, b), &, |, jnp.minimum and jnp.maximum"
    ),
    jax.errors.TracerArrayConversionError: "hands a live value to NumPy. Use jax.numpy instead",
    jax.errors.TracerIntegerConversionError: (
        "uses a live value as a Python index or count. Index a jnp array, or use jnp.where"
    ),
    jax.errors.ConcretizationTypeError: (
        "turns a live value into a Python number, with int, float or math. Keep it an array"
    ),
    dataclasses.FrozenInstanceError: (
        "assigns to self. Parameters are fixed; return what changes as the new state"
    ),
}

_LIBRARY_FOLDERS = (*jax.__path__, *np.__path__, str(Path(__file__).parents[1]))


def check_strategy(strategy: Strategy) -> None:
    """Raise a `QrjaxError` that explains what is wrong with a strategy, if anything is.

    It traces the strategy without running it, and one that passes runs in any market. `trade` and
    `sweep` call it for you.

    Args:
        strategy: An instance of your subclass of `Strategy`.

    >>> class Forgetful(Strategy):
    ...     def update(self, state, view):
    ...         return Action(take=100)
    >>> try:
    ...     check_strategy(Forgetful())
    ... except QrjaxError as error:
    ...     print(error)
    Forgetful.update must return a pair: the new state, then an Action.
    """
    check_and_detect_prints(strategy)


def check_and_detect_prints(strategy: object) -> bool:
    """Do what `check_strategy` does, and return whether the strategy prints as it runs."""
    strategy = _check_declaration(strategy)
    name = type(strategy).__name__

    def init(strategy: Strategy) -> PyTree:
        state = strategy.init()
        require_numbers(state, f"The state from {name}.init")
        return strong(state)

    def update(strategy: Strategy, state: PyTree, view: View) -> tuple[PyTree, Action]:
        result = strategy.update(state, view)
        _check_result(name, strategy.slots, state, result)
        return result

    state = trace_or_explain(f"{name}.init", init, strategy).shapes
    view = view_shapes(strategy.slots)
    first = trace_or_explain(f"{name}.update", update, strategy, state, view).code
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        second = trace_or_explain(f"{name}.update", update, strategy, state, view).code
    if printed.getvalue():
        warn(
            f"{name}.update uses print, which runs only while the strategy is compiled. For each "
            'real call, use jax.debug.print("{} {}", view.time, view.position).'
        )
    is_pure = str(first) == str(second) and all(map(np.array_equal, first.consts, second.consts))
    if not is_pure:
        raise QrjaxError(
            f"{name}.update is not pure: two calls did different things. It runs once, to be "
            "compiled, so take random numbers from view.noise and keep counters in the state."
        )
    return bool(first.effects)


def _check_declaration(strategy: object) -> Strategy:
    """Check all that can be seen of a strategy without calling it."""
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
        arguments.count(f"{name}.events_a_wake", strategy.events_a_wake)
    for field, value in vars(strategy).items():
        if field in Strategy.__annotations__:
            raise QrjaxError(
                f"{name}.{field} is not a parameter. Set it without a type annotation."
            )
        require_numbers(value, f"The parameter {name}.{field}")
    return strategy


def _check_result(name: str, slots: int, state: PyTree, result: object) -> None:
    """Check what `update` returned when it was given this `state`."""
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Action)):
        raise QrjaxError(f"{name}.update must return a pair: the new state, then an Action.")
    new_state, action = result
    require_numbers(new_state, f"The state from {name}.update")

    old_form: object = jax.tree.structure(state)
    new_form: object = jax.tree.structure(new_state)
    if new_form != old_form:
        raise QrjaxError(
            f"{name}.update returns a state of the form {new_form}, but init gave "
            f"{old_form}. They must have the same form: define `init(self)` to return the first "
            "state."
        )
    pairs = zip(jax.tree.leaves_with_path(state), jax.tree.leaves(new_state), strict=True)
    for (place, old), new in pairs:
        part = f"state{jax.tree_util.keystr(place)}"
        if jnp.shape(new) != old.shape:
            raise QrjaxError(
                f"{name}.update changes the shape of {part} from {old.shape} to {jnp.shape(new)}."
            )
        if not np.can_cast(jnp.result_type(new), old.dtype, "same_kind"):
            raise QrjaxError(
                f"{name}.update puts a {jnp.result_type(new)} in {part}, which init made "
                f"{old.dtype}, so it would be cut. Start it with the wider type, as in 0.0."
            )
    check_action(name, action, slots, remedy="Set `slots = {}` in the class")


def check_action(name: str, action: Action, slots: int, remedy: str) -> None:
    """Check the action that `name` returned. The `remedy` says where to set `{}` slots."""
    quotes = action.quotes
    if quotes is not None:
        if not (isinstance(quotes, tuple | list) and all(map(_is_pair, quotes))):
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
        if any(isinstance(part, list | tuple) or np.shape(part) != () for part in parts):
            raise QrjaxError(f"{name}: Action.{field} must hold single numbers, not arrays.")


def _is_pair(value: object) -> bool:
    return isinstance(value, tuple) and len(value) == 2


def require_numbers(tree: PyTree, what: str, remedy: str = _AS_ATTRIBUTE) -> None:
    """Refuse a tree with a leaf that is no number or array of numbers. `what` names the tree."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            raise QrjaxError(
                f"{what} holds a random key, which would be the same on every path. Draw with "
                "view.noise.uniform(i) and view.noise.normal(i)."
            )
        if isinstance(leaf, jax.Array | np.ndarray | np.generic):
            is_numeric = leaf.dtype.kind not in "OSU"  # objects, bytes and text
        else:
            is_numeric = isinstance(leaf, numbers.Real)
        if not is_numeric:
            raise QrjaxError(
                f"{what} holds {leaf!r:.40}, which is not a number or an array. {remedy}"
            )


def view_shapes(slots: int) -> View:
    """Return the shapes and types of what a strategy with so many slots sees, in any market."""
    whole: PyTree = jax.ShapeDtypeStruct((), jnp.int32)
    real: PyTree = jax.ShapeDtypeStruct((), jnp.float32)
    word: PyTree = jax.ShapeDtypeStruct((), jnp.uint32)
    flag: PyTree = jax.ShapeDtypeStruct((), jnp.bool_)
    return View(
        time=real,
        book=Book(whole, whole, bids=(whole,) * DEPTH, asks=(whole,) * DEPTH),
        signal=real,
        position=whole,
        pnl=real,
        orders=(Quote(whole, whole),) * slots,
        ahead=(whole,) * slots,
        bought=whole,
        sold=whole,
        events_since_trade=whole,
        on_timer=flag,
        mes=whole,
        noise=Noise(key=(word, word), counter=whole, stream=whole),
        market=Trades(real, real, bought=whole, sold=whole, last_price=whole, last_shares=whole),
        net_pnl=real,
    )


class TracedCall(NamedTuple):
    code: ClosedJaxpr
    shapes: PyTree
    """The shapes and types of the result."""


def trace_or_explain(name: str, function: Callable[..., PyTree], *given: PyTree) -> TracedCall:
    """Trace a user's function, or raise an error that gives its `name`, the cause and the line."""
    try:
        # The lambda is new each time, so JAX cannot reuse an earlier trace.
        code, shapes = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*given)
    except QrjaxError:
        raise
    except Exception as error:
        raise QrjaxError(f"{name} {_explain(error)}{_users_line(error)}.") from error
    return TracedCall(code, shapes)


def _explain(error: Exception) -> str:
    for kind, hint in _HINTS.items():
        if isinstance(error, kind):
            return hint
    text = str(error).partition("\n")[0].rstrip(".")
    if isinstance(error, AttributeError) and isinstance(error.obj, View | Book | Quote | Trades):
        members = inspect.getmembers(type(error.obj), inspect.isdatadescriptor)
        public = [name for name, _ in members if not name.startswith("_")]
        text += f". It has {', '.join(public)}"
    if isinstance(error, TypeError) and re.match("(and|or) does not accept dtype float", text):
        text += ". Put each comparison in parentheses, as in (a > 0.5) & (b == 0)"
    return f"fails with {type(error).__name__}: {text}"


def _users_line(error: Exception) -> str:
    """Quote the last line of the user's own code that led to an error, if its source is known."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith(_LIBRARY_FOLDERS):
            return f" (line {frame.lineno}: {frame.line})" if frame.line else ""
    return ""
