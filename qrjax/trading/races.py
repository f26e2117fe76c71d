"""What becomes of an order that takes liquidity when another event reaches the market first."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float32

from qrjax.model.numerics import Int, Scalar
from qrjax.model.numerics.pytree import Part, lookup, select
from qrjax.model.numerics.random import Noise


class Race(Part):
    """The paper's rule for an order that is beaten to the market: the order is lost.

    Subclass it for any other rule, and give that to a `Venue`. An order that gets through still
    meets the book as it then is, within its limit.

    >>> class CoinToss(Race):
    ...     def probability(self, wait, strength):
    ...         return 0.5
    >>> import qrjax
    >>> qrjax.Venue(race=CoinToss()).race
    CoinToss()
    """

    def probability(self, wait: Scalar, strength: Scalar) -> Scalar | float:
        """Return the chance that the order gets through.

        Args:
            wait: The seconds from the decision to the event that came first.
            strength: How strong the cue behind the order was, as `Action.strength` gives it.
        """
        return 0.0

    def fraction(self, wait: Scalar, strength: Scalar, uniform: Scalar) -> Scalar | float:
        """Return the share of its size that is left of an order that gets through.

        Args:
            wait: The seconds from the decision to the event that came first.
            strength: How strong the cue behind the order was.
            uniform: A random number between 0 and 1, to draw the share with.
        """
        return 1.0


class NoRace(Race):
    """The rule that every order gets through, and is only late: `Venue(race=NoRace())`."""

    _checkpoint_label = "no race"

    def probability(self, wait: Scalar, strength: Scalar) -> float:
        return 1.0


class LogisticRace(Race):
    """A rule whose log-odds of a fill are linear in the log of the wait and in the strength.

    `qrjax.calibration.fit_race(table)` fits one to a log of your own orders.
    """

    intercept: float
    """The log-odds at a wait of one nanosecond and a strength of zero."""
    per_log_wait: float
    """What a tenfold wait adds to the log-odds."""
    per_strength: float
    """What one unit of strength adds to them."""
    fractions: Float32[Array, " quantiles"]
    """Equally likely shares of an order that are filled, given that any is."""

    def probability(self, wait: Scalar, strength: Scalar) -> Scalar:
        log_wait = jnp.log10(jnp.maximum(wait * 1e9, 1))
        log_odds = self.intercept + self.per_log_wait * log_wait + self.per_strength * strength
        return jax.nn.sigmoid(log_odds)

    def fraction(self, wait: Scalar, strength: Scalar, uniform: Scalar) -> Scalar:
        count = len(self.fractions)
        return lookup(self.fractions, jnp.minimum(jnp.int32(uniform * count), count - 1))


def run_race(race: Race, shares: Int, wait: Scalar, strength: Scalar, noise: Noise) -> Int:
    """Return how many of an order's signed shares get through."""
    chance = race.probability(wait, strength)
    is_certain = isinstance(chance, int | float) and chance in (0, 1)
    won = bool(chance) if is_certain else noise.uniform(0) < chance

    fraction = jnp.clip(race.fraction(wait, strength, noise.uniform(1)), 0, 1)
    # A whole order does not pass through float32, which would round a large one.
    part = jnp.where(fraction < 1, jnp.int32(jnp.float32(shares) * fraction), shares)
    return select(won, part, jnp.int32(0))
