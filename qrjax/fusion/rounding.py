"""Round each operation by itself, so that a result does not depend on how XLA arranges the code.

Where a product and a sum land in one loop, the processor does both at once and rounds only the sum.
Whether they do depends on the size of the block and on which values are stored, and one last digit
is enough to part two paths. XLA also regroups quotients, and sums with constants.

Adding −0 changes no number, but ends the expression: `a * b + zero` is the rounded product, whether
or not the two are fused. The compiler must not know that it is −0, so it is made from an argument.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float32, UInt32

from qrjax.fusion.graph import Graph, Node

_SUMS = ("add", "sub", "add_any")
_LOOPS_AND_SUMS = frozenset(
    """cond conv_general_dilated cumlogsumexp cumprod cumsum custom_vjp_call dot_general
    reduce_prod reduce_sum remat2 scan while""".split()  # noqa: SIM905
)
"""Left whole, these round as XLA pleases."""


def rounded(graph: Graph, outputs: Sequence[Node], unknown: UInt32[Array, ""]) -> list[Node]:
    """The same outputs, from a graph that leaves XLA no choice. `unknown` is any random word."""
    nodes, readers = graph.needed_for(outputs), defaultdict(list)
    for node in nodes:
        for source in node.inputs:
            readers[source].append(node)
    zero = graph.apply("zero", _minus_zero, [graph.given(unknown)], (), None, np.dtype(np.float32))
    copies: dict[Node, Node] = {}
    for node in nodes:
        inputs = [copies[source] for source in node.inputs]
        copy = graph.apply(node.name, node.function, inputs, node.shape, node, node.dtype)
        if _may_be_merged(node, readers[node]):
            copy = graph.apply("rounded", _plus, [copy, zero], node.shape, None, node.dtype)
        copies[node] = copy
    return [copies[node] for node in outputs]


def is_exact(nodes: Sequence[Node]) -> bool:
    """Whether `rounded` settles every digit of them."""
    return not any(
        node.name in _LOOPS_AND_SUMS and (node.dtype is None or node.dtype.kind not in "biu")
        for node in nodes
    )


def _may_be_merged(node: Node, readers: list[Node]) -> bool:
    if node.dtype not in (np.float32, np.float64):
        return False
    if node.name == "mul":
        return not any(map(_is_power_of_two, node.inputs))  # such a product needs no rounding
    if node.name in ("square", "integer_pow") or (node.name == "div" and _has_a_constant(node)):
        return True  # XLA makes products of these
    if node.name in _SUMS and _has_a_constant(node):
        return any(x.name in _SUMS and _has_a_constant(x) for x in readers)
    return node.name in ("div", "sqrt", "exp", "pow", "rsqrt") and any(
        x.name in ("div", "log") for x in readers
    )


def _has_a_constant(node: Node) -> bool:
    return any(source.name == "constant" for source in node.inputs)


def _is_power_of_two(node: Node) -> bool:
    return node.name == "constant" and abs(math.frexp(node.function())[0]) == 0.5


def _minus_zero(word: UInt32[Array, ""]) -> Float32[Array, ""]:
    """One word in 2^32 gives +0, which serves as well but for the sign of a zero."""
    return (jnp.uint32(word != 0x5EED5EED) << 31).view(jnp.float32)


def _plus(value: Array, zero: Float32[Array, ""]) -> Array:
    return lax.add(value, zero if value.dtype == zero.dtype else zero.astype(value.dtype))
