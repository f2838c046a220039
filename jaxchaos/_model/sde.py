"""The equation as the user states it."""

import contextlib
import itertools
import types
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._checks import concrete
from .formulas import Formula

MAX_WATCHED = 200

Coefficient = Callable[[Any, Any, Any], Any]


class Packed(eqx.Module):
    """Any PyTree, with all but its arrays made static so that it passes through `jax.jit`."""

    arrays: tuple[Any, ...]
    rest: tuple[Any, tuple[Any, ...]] = eqx.field(static=True)

    def __init__(self, tree: Any):
        leaves, structure = jax.tree.flatten(tree)
        numeric = [isinstance(leaf, jax.Array | np.ndarray | np.number) for leaf in leaves]
        self.arrays = tuple(leaf for leaf, flag in zip(leaves, numeric, strict=True) if flag)
        rest = (None if flag else _Static(leaf) for leaf, flag in zip(leaves, numeric, strict=True))
        self.rest = structure, tuple(rest)

    def unpack(self) -> Any:
        arrays = iter(self.arrays)
        structure, rest = self.rest
        return structure.unflatten(next(arrays) if leaf is None else leaf.value for leaf in rest)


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


def surroundings(sde: "SDE") -> tuple[Any, ...]:
    """The floats and arrays that the functions read from outside, so that a change is noticed."""
    found, queue = [], [leaf.value for leaf in sde._functions.rest[1] if leaf is not None]
    seen = set(map(id, queue))
    for item in queue:  # It grows on the way.
        if isinstance(item, float | np.floating | np.ndarray | jax.Array) and concrete(item):
            found.append(_Static(item))
        inner = [part for part in _parts(item) if id(part) not in seen or isinstance(part, float)]
        seen.update(map(id, inner))
        queue.extend(inner[: max(0, MAX_WATCHED - len(queue))])
    return tuple(found)


def _parts(item: Any) -> list[Any]:
    if isinstance(item, dict):
        return list(itertools.islice(item.values(), MAX_WATCHED))
    if not isinstance(item, types.FunctionType):
        return []
    parts = [item.__globals__.get(name) for name in item.__code__.co_names]
    for cell in item.__closure__ or ():
        with contextlib.suppress(ValueError):  # A cell may be empty.
            parts.append(cell.cell_contents)
    # Libraries keep caches in their globals, so only the user's own helpers are followed.
    return [
        p
        for p in parts
        if not isinstance(p, types.FunctionType) or p.__globals__ is item.__globals__
    ]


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
