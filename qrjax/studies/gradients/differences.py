"""A gradient by central differences, from pairs of paths that share their random numbers.

Each pair runs at x + h ε and at x − h ε, where ε holds a sign for every parameter. Half of their
difference, times ε / h, has the gradient as its mean. So every pair tells of every parameter.

The functions here take their array library as `xp`. It is NumPy where the paths run on the host,
and `jax.numpy` where they run under a `jit`.
"""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, Float, Float64, PyTree

Vector = Float64[np.ndarray, " n"]
Numbers = np.ndarray | Array

DEFAULT_STEP = 0.1
"""How far a parameter is moved, as a share of its size."""

_FEWEST_DIRECTIONS = 16
_MOST_DIRECTIONS = 512
_SIZE_AT_ZERO = 0.3


class Domain(NamedTuple):
    """The values that a parameter may take."""

    low: float = -math.inf
    high: float = math.inf
    size_at_zero: float = _SIZE_AT_ZERO
    """The size that it is taken to have while it is zero."""


class Slopes(NamedTuple):
    """Derivatives and their standard errors, in one shape."""

    values: PyTree
    stderr: PyTree


class Pairs(NamedTuple):
    """The pairs of paths to run. Lane j is at point j % len(points), on path number j // 2."""

    points: Float[Numbers, "2*directions n"]
    """The values of the parameters that are moved. Each row is followed by its opposite."""
    repeats: int
    """How many times each point is run."""
    parameters_at: Callable[[Float[Numbers, " n"]], PyTree]
    """Puts a row of `points` among the parameters that stay as they are."""


def central_differences(
    run: Callable[[Pairs], Float[Numbers, "pairs *shape"]],
    parameters: PyTree,
    wanted: Sequence[bool],
    *,
    domain_of: Callable[[KeyPath], Domain],
    step: float,
    pairs: int,
    seed: int,
    xp: ModuleType,
) -> Slopes:
    """Estimate the gradient of a mean over paths.

    Args:
        run: Runs the pairs, and returns half of the difference within each.
        parameters: The point at which to differentiate.
        wanted: For each leaf, whether to move it. The derivative by any other is given as 0.
        domain_of: Gives the domain of the leaf at a place in `parameters`.
        step: How far each leaf is moved, as a share of its size.
        pairs: The fewest pairs to run.
        seed: Chooses the signs.
        xp: The array library.

    Returns:
        Pytrees like `parameters`. Each leaf has its own axes, and then those of the mean.
    """
    places_and_leaves, structure = jax.tree.flatten_with_path(parameters)
    leaves = [leaf for _, leaf in places_and_leaves]

    # At a bound, the centre lies one step inside it.
    centres = []
    steps = []
    for (place, leaf), is_wanted in zip(places_and_leaves, wanted, strict=True):
        if is_wanted:
            low, high, size_at_zero = domain_of(place)
            values = xp.asarray(leaf, float).ravel()
            size = xp.minimum(step * size_of(values, size_at_zero, xp), (high - low) / 2)
            centres.append(xp.clip(values, low + size, high - size))
            steps.append(xp.full(len(values), size))
    centre = xp.concatenate(centres)
    step_sizes = xp.concatenate(steps)

    def unflatten(rows: Float[Numbers, "n *shape"], others: list[Numbers]) -> PyTree:
        """Give the wanted leaves their rows, and take all other leaves from `others`."""
        new_leaves = list(others)
        start = 0
        for index in np.flatnonzero(wanted):
            stop = start + np.size(leaves[index])
            shape = np.shape(leaves[index]) + rows.shape[1:]
            new_leaves[index] = rows[start:stop].astype(np.float32).reshape(shape)
            start = stop
        return jax.tree.unflatten(structure, new_leaves)

    design = Design.of(len(centre), pairs, seed)
    points = centre + step_sizes * mirrored(design.signs)
    halves = run(Pairs(points, design.repeats, lambda point: unflatten(point, leaves)))

    slopes = design.slopes(halves)
    shape = halves.shape[1:]
    divisors = step_sizes.reshape(-1, *(1 for _ in shape))
    zeros = [xp.zeros(np.shape(leaf) + shape, np.float32) for leaf in leaves]
    return Slopes(
        values=unflatten(slopes.values / divisors, zeros),
        stderr=unflatten(slopes.stderr / divisors, zeros),
    )


def size_of(
    values: Float[Numbers, " n"], at_zero: float = _SIZE_AT_ZERO, xp: ModuleType = np
) -> Float[Numbers, ""]:
    """Give the size that the numbers of one parameter share, which is their root mean square."""
    return xp.where(values.any(), xp.sqrt(xp.mean(values**2)), at_zero)


def mirrored(steps: Float64[np.ndarray, "pairs n"]) -> Float64[np.ndarray, "2*pairs n"]:
    """Follow each step by its opposite."""
    return np.stack([steps, -steps], axis=1).reshape(-1, steps.shape[1])


class Design(NamedTuple):
    """The directions of the pairs. Pair number i moves along row i % len(signs)."""

    signs: Float64[np.ndarray, "directions n"]
    repeats: int
    """How many pairs move along each direction."""
    is_orthogonal: bool
    """If the columns are, no parameter adds noise to the derivative by another."""

    @classmethod
    def of(cls, count: int, pairs: int, seed: int) -> Self:
        """Choose directions for `count` parameters and at least so many `pairs`."""
        from scipy.linalg import hadamard

        random = np.random.default_rng(seed)
        directions = _within_limits(1 << count.bit_length())
        if count < directions <= max(pairs // 2, _FEWEST_DIRECTIONS):
            # The first column is all ones, so it would never move its parameter the other way.
            columns = 1 + random.permutation(directions - 1)[:count]
            signs = hadamard(directions)[:, columns] * random.choice([-1.0, 1.0], count)
            return cls(signs, repeats=max(math.ceil(pairs / directions), 2), is_orthogonal=True)
        directions = _within_limits(pairs)
        signs = random.choice([-1.0, 1.0], (directions, count))
        return cls(signs, repeats=math.ceil(pairs / directions), is_orthogonal=False)

    def slopes(self, halves: Float[Numbers, "pairs *shape"]) -> Slopes:
        """Turn half of each pair's difference into the change of the mean for one step."""
        directions, count = self.signs.shape
        result_shape = (count, *halves.shape[1:])
        halves = halves.reshape(self.repeats, directions, -1)
        means = halves.mean(0)
        with jax.default_matmul_precision("highest"):
            slopes = self.signs.T @ means / directions
            fitted = self.signs @ slopes
        if self.is_orthogonal:
            pairs = directions * self.repeats
            common = ((halves - fitted) ** 2).sum((0, 1)) / (pairs - count) / pairs
            variance = np.ones((count, 1)) * common
        else:
            variance = ((means**2).mean(0) - slopes**2) / (directions - 1)
        stderr = variance.clip(0) ** 0.5
        return Slopes(slopes.reshape(result_shape), stderr.reshape(result_shape))


def _within_limits(directions: int) -> int:
    return min(max(directions, _FEWEST_DIRECTIONS), _MOST_DIRECTIONS)


def on_the_host(function: Callable[..., PyTree], shapes: PyTree, *arguments: PyTree) -> PyTree:
    """Call a NumPy function whose results have those `shapes`, also under `jit` and `vmap`."""

    def in_numpy(*given: PyTree) -> PyTree:
        results = function(*jax.device_get(given))
        return jax.tree.map(lambda x, like: np.asarray(x, like.dtype), results, shapes)

    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments)):
        return jax.pure_callback(in_numpy, shapes, *arguments, vmap_method="sequential")
    # Outside a callback, an error keeps its own type and message.
    with jax.core.eval_context():
        results = in_numpy(*arguments)
    return jax.tree.map(jnp.asarray, results)
