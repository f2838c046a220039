"""PyTrees whose leaves are not all arrays, made fit to pass through `jax.jit`."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .types import AnyArray

# The static part is the tree's structure and its leaves, with None in place of each array.
_Rest = tuple[PyTree, tuple["_Static | None", ...]]


def is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number)


@jax.tree_util.register_pytree_with_keys_class
class Partitioned:
    """A wrapper that makes all but the arrays of a PyTree static, so it passes through `jax.jit`.

    It refers to the tree and holds no copy, so a later change to the tree shows.
    """

    def __init__(self, tree: PyTree):
        self._tree = tree
        self._parts: tuple[tuple[AnyArray, ...], _Rest] | None = None

    def combine(self) -> PyTree:
        """Return the wrapped tree, with its arrays as the last transformation left them."""
        if self._parts is None:
            return self._tree
        arrays, (treedef, rest) = iter(self._parts[0]), self._parts[1]
        return treedef.unflatten(next(arrays) if leaf is None else leaf.value for leaf in rest)

    def __reduce__(self) -> tuple:
        return Partitioned, (self.combine(),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Partitioned) and bool(eqx.tree_equal(self, other))

    def __hash__(self) -> int:
        return hash(self._parts or self._split())

    def tree_flatten_with_keys(self) -> tuple[list[tuple], _Rest]:
        arrays, static = self._parts or self._split()
        return [(jax.tree_util.GetAttrKey("arrays"), arrays)], static

    @classmethod
    def tree_unflatten(
        cls, static: _Rest, children: Sequence[tuple[AnyArray, ...]]
    ) -> "Partitioned":
        partitioned = cls(None)
        partitioned._parts = children[0], static
        return partitioned

    def _split(self) -> tuple[tuple[AnyArray, ...], _Rest]:
        leaves, treedef = jax.tree.flatten(self._tree)
        rest = tuple(None if is_array(leaf) else _Static(leaf) for leaf in leaves)
        return tuple(filter(is_array, leaves)), (treedef, rest)


class _Static:
    """A leaf that compares by value where it can be hashed, and by identity otherwise."""

    def __init__(self, value: object):
        self.value = value
        try:
            self.key = type(value), hash(value), value
        except TypeError:
            self.key = id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key
