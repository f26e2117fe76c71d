"""What is to be learned: three plain functions, and when they are called."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qrjax.engine.step import Flag
from qrjax.errors import QrjaxError
from qrjax.model.influences.protocol import Scalar
from qrjax.trading.check import check_action, require_numbers, traced
from qrjax.trading.learning.spaces import Discrete, Space
from qrjax.trading.strategy import Action, Strategy, View


class Step(NamedTuple):
    """What a reward is made of. Money is in currency."""

    before: View
    """When the action was chosen."""
    after: View
    """At the next decision, or at the end."""
    pnl: Scalar
    """The change of the P&L, marked to the mid and after fees."""
    luck: Scalar
    """The part of `pnl` that the fair price's moves gave. Its mean is 0 whatever the policy."""
    edge: Scalar
    """What the step's fills gained against the fair price of their moment, after fees. It is `pnl`
    where no fair price is drawn."""
    gap: Scalar
    """The fair price less the mid after the step, for one share; or 0."""
    is_last: Flag
    """Whether the episode ends here."""
    closing: Scalar
    """At the last step, what the market order that leaves the `final_position` pays beyond the mid,
    with its fee; otherwise 0. It is no part of `pnl` or `edge`, so a reward subtracts it."""


@dataclass(frozen=True, eq=False)
class Task:
    observe: Callable[[View], Any]
    act: Callable[[Any, View], Action]
    reward: Callable[[Step], Any]
    is_over: Callable[[View], Any] | None
    actions: Space
    slots: int
    duration: float
    step: float | None
    events: int | None
    latency: float | None = None
    """That its strategies have, unless a venue sets one."""
    final_position: int = 0

    def observation(self, view: View) -> Any:
        return jax.tree.map(jnp.float32, self.observe(view))

    def has_deadline(self, last: View) -> Flag:
        """Whether the end of the time belongs to the task, or only cuts short an endless one.

        It does if shares must be traded by then, or if the agent can see it coming.
        """
        at_start = self.observation(last._replace(time=jnp.zeros_like(last.time)))
        differences = jax.tree.map(lambda a, b: jnp.any(a != b), self.observation(last), at_start)
        return jnp.stack(jax.tree.leaves(differences)).any() | (self.final_position != 0)

    def orders(self, action: Any, view: View) -> Action:
        """With the timer for the next decision. The last one sets it beyond the end."""
        orders = self.act(self.actions.clipped(self.checked(action)), view)
        if self.step is None:
            return orders
        is_last = (view.time < self.duration) & (view.time + 1.01 * self.step > self.duration)
        return orders._replace(wake_in=jnp.where(is_last, 2 * self.step, self.step))

    def checked(self, action: Any, *, is_policys: bool = False) -> Array:
        what = "The policy's action" if is_policys else "An action"
        array, space = jnp.asarray(action), self.actions
        if array.shape != space.shape:
            advice = "" if is_policys else " For many environments at once, use jax.vmap."
            raise QrjaxError(
                f"{what} has the shape {array.shape}, where {space} needs {space.shape}.{advice}"
            )
        if isinstance(space, Discrete) and jnp.issubdtype(array.dtype, jnp.floating):
            raise QrjaxError(
                f"{what} is a float, where {space} needs a whole number, such as an argmax."
            )
        return array

    def strategy_class(self, name: str, choose: Callable[[Any, View], Any], module: str) -> type:
        """Its one parameter, `weights`, goes to `choose` with each view.

        Once its episode is over, it pulls its quotes and sends nothing more.
        """

        def update(strategy: Any, was_over: Flag, view: View) -> tuple[Flag, Action]:
            orders = self.orders(choose(strategy.weights, view), view)
            if self.is_over is None:
                return was_over, orders
            is_over = was_over | (view.time > 0) & self.is_over(view)
            quotes = tuple(x._replace(shares=x.shares * ~is_over) for x in orders.quotes or ())
            return is_over, orders._replace(
                take=orders.take * ~is_over, quotes=orders.quotes and quotes
            )

        members: dict[str, Any] = {
            "slots": self.slots,
            "wakes_on_events": False,
            "events_a_wake": self.events,
        }
        own = {"init": lambda _: jnp.bool_(False), "update": update, "__module__": module}
        members["default_latency"] = self.latency
        return type(name, (Strategy,), {**members, **own, "__annotations__": {"weights": Any}})

    def check(self, view: View) -> Any:
        """Name what is wrong with a user's function, and return the shapes of an observation."""

        def observe(view: View) -> Any:
            require_numbers(seen := self.observe(view), "The result of observe", "Return an array.")
            if isinstance(seen, list) or not jax.tree.leaves(seen):
                raise QrjaxError("observe must return an array, or a dict of them. Use jnp.stack.")
            return jax.tree.map(jnp.float32, seen)

        def act(action: Any, view: View) -> None:
            if not isinstance(orders := self.act(action, view), Action):
                raise QrjaxError(f"act must return a qrjax.Action, not a {type(orders).__name__}.")
            if orders.wake_in is not None:
                raise QrjaxError("act must not set wake_in: the environment's step decides that.")
            check_action("act", orders, self.slots, "Give the environment `slots={}`")

        def single(name: str, result: Any, kinds: str, what: str) -> None:
            require_numbers(result, f"The result of {name}", f"Return {what}.")
            if isinstance(result, tuple | list | dict | None):
                given = "None" if result is None else f"a {type(result).__name__}"
                raise QrjaxError(f"{name} must return {what}, not {given}.")
            if shape := jnp.shape(result):
                raise QrjaxError(f"{name} must return {what}, not an array of shape {shape}.")
            if jnp.result_type(result).kind not in kinds:
                raise QrjaxError(f"{name} must return {what}, not a {jnp.result_type(result)}.")

        number, is_over = jnp.float32(0), self.is_over
        traced("act", act, jax.ShapeDtypeStruct(self.actions.shape, self.actions.dtype), view)
        step = Step(view, view, number, number, number, number, jnp.bool_(False), number)
        traced("reward", lambda x: single("reward", self.reward(x), "fiu", "one number"), step)
        if is_over:
            traced("is_over", lambda x: single("is_over", is_over(x), "b", "one truth value"), view)
        return traced("observe", observe, view)[1]
