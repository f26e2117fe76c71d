"""Traced code as one flat graph, in which nothing is computed twice."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np


@dataclass(eq=False, slots=True)
class Node:
    """The value `function(*inputs)`. `name` is that of its operation, as JAX has it."""

    name: str
    function: Callable[..., Any]
    inputs: tuple["Node", ...]
    shape: tuple[int, ...] | None
    """None for a list of results."""
    dtype: np.dtype | None
    """None for a list, and for a random key."""


class Graph:
    """Nodes in an order in which they can be computed."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self.effects: list[Node] = []
        """Operations that print or call back, which are needed for their own sake."""

    def given(self, value: Any) -> Node:
        """An argument or a constant."""
        kind = jax.typeof(value)
        if isinstance(value, jax.Array) or np.ndim(value):
            return self.apply("given", lambda: value, (), kind.shape, id(value), kind.dtype)
        key = (kind, np.asarray(value).tobytes())
        return self.apply("constant", lambda: value, (), (), key, kind.dtype)

    def apply(
        self,
        name: str,
        function: Callable[..., Any],
        inputs: Iterable[Node],
        shape: tuple[int, ...] | None = (),
        settings: Hashable = None,
        dtype: Any = None,
    ) -> Node:
        """The node of an operation. Its `name` and `settings` must tell it from every other."""
        inputs = tuple(inputs)
        key = (name, settings, inputs)
        if key not in self._nodes:
            plain = dtype if isinstance(dtype, np.dtype) else None
            self._nodes[key] = Node(name, function, inputs, shape, plain)
        return self._nodes[key]

    def needed_for(self, outputs: Sequence[Node]) -> list[Node]:
        needed = set(outputs)
        for node in reversed(self._nodes.values()):
            if node in needed:
                needed.update(node.inputs)
        return [node for node in self._nodes.values() if node in needed]
