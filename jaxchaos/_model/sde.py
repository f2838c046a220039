"""The equation as the user states it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .formulas import Formula

Coefficient = Callable[[Any, Any, Any], Any]


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number)


@jax.tree_util.register_pytree_with_keys_class
class Packed:
    """Any PyTree, with all but its arrays made static so that it passes through `jax.jit`.

    It refers to the tree and holds no copy, so a later change to the tree shows.
    """

    def __init__(self, tree: Any):
        self._tree = tree
        self._parts: tuple[tuple[Any, ...], Any] | None = None

    def unpack(self) -> Any:
        if self._parts is None:
            return self._tree
        arrays, (structure, rest) = iter(self._parts[0]), self._parts[1]
        return structure.unflatten(next(arrays) if leaf is None else leaf.value for leaf in rest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Packed) and bool(eqx.tree_equal(self, other))

    def __hash__(self) -> int:
        return hash(self._parts or self._split())

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        arrays, static = self._parts or self._split()
        return [(jax.tree_util.GetAttrKey("arrays"), arrays)], static

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Packed":
        packed = cls(None)
        packed._parts = children[0], static
        return packed

    def _split(self) -> tuple[tuple[Any, ...], Any]:
        leaves, structure = jax.tree.flatten(self._tree)
        rest = tuple(None if is_array(leaf) else _Static(leaf) for leaf in leaves)
        return tuple(filter(is_array, leaves)), (structure, rest)


class _Static:
    """A leaf that compares by value where it can be hashed, and by identity otherwise."""

    def __init__(self, value: Any):
        self.value = value
        try:
            self.key = type(value), hash(value), value
        except TypeError:
            self.key = id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key


class SDE(eqx.Module):
    """The equation dX = drift(t, X, args) dt + diffusion(t, X, args) dW.

    Args:
        drift: A `jnp` function or Equinox module of `(t, x, args)`, with the shape of `x`.
        diffusion: Likewise, the σ that multiplies dW (not its square). For a scalar `x` it is a
            scalar, or `(m,)` for m independent noises. For `x` of shape `(d,)` it is `(d, m)`.
        stratonovich: Whether the noise is meant as σ ∘ dW. The default is Itô's reading.

    Example:
        >>> sde = SDE(lambda t, x, a: -a["kappa"] * x, lambda t, x, a: 0.3)
        >>> sde.drift(0.0, 2.0, {"kappa": 1.5})
        -3.0
    """

    _functions: Packed
    stratonovich: bool = eqx.field(static=True)

    def __init__(self, drift: Coefficient, diffusion: Coefficient, *, stratonovich: bool = False):
        for name, function in ("drift", drift), ("diffusion", diffusion):
            if not callable(function):
                raise ValueError(
                    f"The {name} must be a function of (t, x, args), but got {function!r}. Write "
                    "lambda t, x, args: ..., or give text to SDE.from_formulas."
                )
        self._functions = Packed((drift, diffusion))
        self.stratonovich = bool(stratonovich)

    @classmethod
    def from_formulas(cls, drift: str, diffusion: str, *, stratonovich: bool = False) -> "SDE":
        """A scalar equation from text, with `^` or `**` for a power.

        Names other than `t`, `x`, `pi`, `e` and the usual functions are keys of `args`.

        Example:
            >>> SDE.from_formulas("kappa*(theta - x)", "sigma*x^0.5")
            SDE.from_formulas('kappa*(theta - x)', 'sigma*x^0.5')
        """
        for text in drift, diffusion:
            if not isinstance(text, str):
                raise ValueError(f"A formula is text, such as '0.5*x', but got {text!r}.")
        return cls(Formula(drift), Formula(diffusion), stratonovich=stratonovich)

    @property
    def drift(self) -> Coefficient:
        """The drift, as it was given."""
        return self._functions.unpack()[0]

    @property
    def diffusion(self) -> Coefficient:
        """The diffusion, as it was given."""
        return self._functions.unpack()[1]

    def __repr__(self) -> str:
        drift, diffusion = self._functions.unpack()
        end = ", stratonovich=True)" if self.stratonovich else ")"
        if isinstance(drift, Formula) and isinstance(diffusion, Formula):
            return f"SDE.from_formulas({drift.text!r}, {diffusion.text!r}{end}"
        return f"SDE({eqx.tree_pformat(drift)}, {eqx.tree_pformat(diffusion)}{end}"
