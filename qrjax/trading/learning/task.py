"""What is to be learned: a user's plain functions, and when they are called."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from qrjax.errors import QrjaxError
from qrjax.model.numerics import Flag, Scalar
from qrjax.trading.check import check_action, require_numbers, trace_or_explain, view_shapes
from qrjax.trading.learning.spaces import Discrete, Space
from qrjax.trading.resting import any_of
from qrjax.trading.strategy import Action, Quote, Strategy, View

LAST_STEP_SLACK = 1.01
"""A decision is the last if under so many steps of time are left, since timers are rounded."""


class Step(NamedTuple):
    """What a reward is made of, as in `reward=lambda step: step.pnl - step.closing`.

    Money is in currency.
    """

    before: View
    """The view from which the action was chosen."""
    after: View
    """The view at the next decision, or at the end."""
    pnl: Scalar
    """The change of the P&L, marked to the mid and after fees."""
    luck: Scalar
    """The part of `pnl` that the fair price's moves gave. Its mean is 0 whatever the policy."""
    edge: Scalar
    """What the step's fills gained against the fair price of their moment, after fees. It is `pnl`
    where no fair price is drawn."""
    gap: Scalar
    """The fair price less the mid after the step, for one share; or 0 without a fair price."""
    is_last: Flag
    """Whether the episode ends here."""
    closing: Scalar
    """At the last step, what the market order that leaves the `final_position` pays beyond the mid,
    with its fee; otherwise 0. It is no part of `pnl` or `edge`, so a reward subtracts it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """The arguments of a `TradingEnv` that hold in any market, with times in seconds."""

    observe: Callable[[View], PyTree]
    act: Callable[[Array, View], Action]
    reward: Callable[[Step], ArrayLike]
    is_over: Callable[[View], ArrayLike] | None
    actions: Space
    slots: int
    duration: float
    step: float | None
    events: int | None
    latency: float | None
    final_position: int

    def observation(self, view: View) -> PyTree:
        return jax.tree.map(jnp.float32, self.observe(view))

    def has_deadline(self, last: View) -> Flag:
        """Return whether the end of the time belongs to the task, or cuts short an endless one.

        It belongs to the task if shares must be traded by then, or if the agent can see it coming.
        """
        if self.final_position != 0:
            return jnp.bool_(True)
        at_end = jax.tree.leaves(self.observation(last))
        at_start = jax.tree.leaves(self.observation(last._replace(time=jnp.zeros_like(last.time))))
        return any_of(jnp.any(a != b) for a, b in zip(at_end, at_start, strict=True))

    def check_chosen(self, action: ArrayLike, *, by_policy: bool = False) -> Array:
        """Return a chosen action as an array, or refuse one of the wrong shape or kind."""
        what = "The policy's action" if by_policy else "An action"
        array = jnp.asarray(action)
        space = self.actions
        if array.shape != space.shape:
            advice = "" if by_policy else " For many environments at once, use jax.vmap."
            raise QrjaxError(
                f"{what} has the shape {array.shape}, where {space} needs {space.shape}.{advice}"
            )
        if isinstance(space, Discrete) and jnp.issubdtype(array.dtype, jnp.floating):
            raise QrjaxError(
                f"{what} is a float, where {space} needs a whole number, such as an argmax."
            )
        return array

    def strategy_class(self, choose: Callable[[PyTree, View], Array]) -> type:
        """Make a class of strategies that play this task with the actions `choose(weights, view)`.

        Once its episode is over, such a strategy pulls its quotes and sends nothing more.
        """
        task = self

        class Policy(Strategy):
            weights: PyTree

            slots = task.slots
            wakes_on_events = False
            events_a_wake = task.events
            default_latency = task.latency

            def init(self) -> Flag:
                return jnp.bool_(False)

            def update(self, was_over: Flag, view: View) -> tuple[Flag, Action]:
                orders = task._orders(choose(self.weights, view), view)
                if task.is_over is None:
                    return was_over, orders
                # An episode has at least one step, so it is never over at its first decision.
                is_over = was_over | ((view.time > 0) & task.is_over(view))
                return is_over, _without_shares(orders, where=is_over)

        return Policy

    def _orders(self, action: Array, view: View) -> Action:
        """Turn an action into orders, with the timer for the next decision."""
        orders = self.act(self.actions.clipped(action), view)
        if self.step is None:
            return orders
        # The last timer is set well beyond the end, so that no sliver of a step is left over.
        ends_soon = view.time + LAST_STEP_SLACK * self.step > self.duration
        is_last = (view.time < self.duration) & ends_soon
        return orders._replace(wake_in=jnp.where(is_last, 2 * self.step, self.step))

    def check_functions(self) -> PyTree:
        """Name what is wrong with any of the functions, and return the shapes of an observation."""
        view = view_shapes(self.slots)
        action = jax.ShapeDtypeStruct(self.actions.shape, self.actions.dtype)
        money = view.net_pnl
        step = Step(
            before=view,
            after=view,
            pnl=money,
            luck=money,
            edge=money,
            gap=money,
            is_last=view.on_timer,
            closing=money,
        )
        trace_or_explain("act", self._check_act, action, view)
        trace_or_explain("reward", self._check_reward, step)
        trace_or_explain("is_over", self._check_is_over, view)
        return trace_or_explain("observe", self._check_observe, view).shapes

    def _check_act(self, action: Array, view: View) -> None:
        orders = self.act(action, view)
        if not isinstance(orders, Action):
            raise QrjaxError(f"act must return a qrjax.Action, not a {type(orders).__name__}.")
        if orders.wake_in is not None:
            raise QrjaxError("act must not set wake_in: the environment's step decides that.")
        check_action("act", orders, self.slots, remedy="Give the environment `slots={}`")

    def _check_reward(self, step: Step) -> None:
        _require_single("reward", self.reward(step), "one number", dtype_kinds="fiu")

    def _check_is_over(self, view: View) -> None:
        if self.is_over is not None:
            _require_single("is_over", self.is_over(view), "one truth value", dtype_kinds="b")

    def _check_observe(self, view: View) -> PyTree:
        seen = self.observe(view)
        require_numbers(seen, "The result of observe", "Return an array.")
        if isinstance(seen, list) or not jax.tree.leaves(seen):
            raise QrjaxError("observe must return an array, or a dict of them. Use jnp.stack.")
        return jax.tree.map(jnp.float32, seen)


def _without_shares(orders: Action, where: Flag) -> Action:
    orders = orders._replace(take=jnp.where(where, 0, orders.take))
    if orders.quotes is None:
        return orders
    quotes = [Quote(price, jnp.where(where, 0, shares)) for price, shares in orders.quotes]
    return orders._replace(quotes=tuple(quotes))


def _require_single(name: str, result: PyTree, wanted: str, dtype_kinds: str) -> None:
    """Refuse the result of the function `name` unless it is one value of those NumPy kinds."""
    require_numbers(result, f"The result of {name}", f"Return {wanted}.")
    if result is None:
        raise QrjaxError(f"{name} must return {wanted}, not None.")
    if isinstance(result, tuple | list | dict):
        raise QrjaxError(f"{name} must return {wanted}, not a {type(result).__name__}.")
    if jnp.shape(result) != ():
        raise QrjaxError(f"{name} must return {wanted}, not an array of shape {jnp.shape(result)}.")
    if jnp.result_type(result).kind not in dtype_kinds:
        raise QrjaxError(f"{name} must return {wanted}, not a {jnp.result_type(result)}.")
