"""A PyTree of parameters as the vector that an optimiser moves, with names and bounds."""

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._support.checks import is_concrete
from .._support.pytrees import Partitioned
from .._support.types import AnyArray, Params

Vector = Float[np.ndarray, " free"]
Entries = Float[np.ndarray, " entries"]
# `(low, high)` for all parameters, or by name and nested at will. None is an open end.
Bounds: TypeAlias = Mapping[str, "Bounds"] | Sequence[ArrayLike | None] | None


class Template(eqx.Module):
    """Builds the tree from the free entries. Its values are data, so fits share compiled code."""

    tree: Partitioned
    entries: Float[AnyArray, " entries"]
    free: Array | np.ndarray

    def __call__(self, vector: Float[AnyArray, " free"]) -> PyTree:
        return _fill(self.tree.combine(), jnp.asarray(self.entries).at[self.free].set(vector))


class Parameters:
    """The floats of a PyTree, in float64. Python's whole numbers count, integer arrays do not."""

    def __init__(self, params: Params, bounds: Bounds, fixed: Iterable[str] | str):
        if not is_concrete(params):
            raise ValueError("A fit cannot run under jit, vmap or grad. Call it from plain Python.")
        self.given, self.names, self.constants, parts = params, [], [], []
        for path, leaf in jax.tree.leaves_with_path(params):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
            if _is_parameter(leaf):
                parts.append(np.asarray(leaf, float).ravel())
                self.names += [name + str(list(i)) * bool(i) for i in np.ndindex(np.shape(leaf))]
            elif hasattr(leaf, "dtype") or isinstance(leaf, str | complex):
                self.constants.append(name)
        self.entries: Entries = np.concatenate([np.zeros(0), *parts])
        low, high = self._limits(bounds)
        self.free = low < high
        for name in [fixed] if isinstance(fixed, str) else fixed or ():
            self.free &= ~self._named(name, "fixed")
        self._check(low, high)
        self.low, self.high, self.start = low[self.free], high[self.free], self.entries[self.free]
        self.limits = low, high
        self.template = Template(
            Partitioned(_fill(params, self.entries)), self.entries, np.flatnonzero(self.free)
        )

    def spread(self, vector: Vector, rest: Entries | float) -> Entries:
        """Return all entries: the free ones from `vector`, and the others from `rest`."""
        entries = np.array(np.broadcast_to(rest, self.entries.shape), float)
        entries[self.free] = vector
        return entries

    def tree(self, entries: Entries) -> PyTree:
        """Return the caller's tree with these entries, in the caller's precision."""

        def leaf(given: Any, value: Any) -> Any:
            if not _is_parameter(given):
                return given
            weak = not hasattr(given, "dtype") or getattr(given, "weak_type", False)
            return jnp.asarray(value, jax.dtypes.canonicalize_dtype(float if weak else given.dtype))

        return jax.tree.map(leaf, self.given, _fill(self.given, entries))

    def _named(self, name: object, option: str) -> Bool[np.ndarray, " entries"]:
        """Return the entries that a name stands for: one, or all those of an array or a subtree."""
        starts = f"{name}.", f"{name}["
        matches = np.array([n == str(name) or n.startswith(starts) for n in self.names], bool)
        if not matches.any():
            close = difflib.get_close_matches(str(name), self.names, 8, 0)
            raise ValueError(
                f"{option} names {name!r}, which is not a parameter. Use such as "
                f"{', '.join(map(repr, close))}."
            )
        return matches

    def _limits(self, bounds: Bounds) -> tuple[Entries, Entries]:
        """Return the lower and the upper bound of every entry."""
        low, high = np.full(len(self.names), -math.inf), np.full(len(self.names), math.inf)
        for name, pair in _flat({} if bounds is None else bounds, None):
            which = np.ones(len(low), bool) if name is None else self._named(name, "bounds")
            try:
                first, last = pair
                low[which] = -math.inf if first is None else np.asarray(first, float).ravel()
                high[which] = math.inf if last is None else np.asarray(last, float).ravel()
                if not (low <= high).all():
                    raise ValueError
            except (TypeError, ValueError):
                raise ValueError(
                    "bounds must map each name to (low, high), with low ≤ high and None for an "
                    f"open end, but got {pair!r}" + (f" for {name!r}." if name else ".")
                ) from None
        return low, high

    def _check(self, low: Entries, high: Entries) -> None:
        for name, value, first, last in zip(self.names, self.entries, low, high, strict=True):
            if not math.isfinite(value):
                raise ValueError(f"The parameter {name} starts at {value}. Give a finite number.")
            # A start on a bound may have been rounded to float32.
            if not math.isclose(value, min(max(value, first), last), rel_tol=2e-7):
                raise ValueError(
                    f"The parameter {name} starts at {value:g}, outside its bounds "
                    f"({first:g}, {last:g}). Start inside them."
                )
        self.entries = np.clip(self.entries, low, high)
        if not self.free.any():
            raise ValueError(
                "There is nothing to fit: params holds no float that is not fixed. Give starting "
                "values, such as {'sigma': 0.5}, and write arrays with floats, not integers."
            )


def _is_parameter(leaf: object) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.number):
        return jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, float | int) and not isinstance(leaf, bool)


def _fill(tree: PyTree, entries: AnyArray) -> PyTree:
    """Return the tree with these entries in place of its parameters."""
    leaves, treedef = jax.tree.flatten(tree)
    start = 0
    for i, leaf in enumerate(leaves):
        if _is_parameter(leaf):
            leaves[i] = entries[start : start + np.size(leaf)].reshape(np.shape(leaf))
            start += np.size(leaf)
    return treedef.unflatten(leaves)


def _flat(bounds: Bounds, name: str | None) -> Iterable[tuple[str | None, Any]]:
    """Yield nested bounds under dotted names. A bare pair has none, and holds for every entry."""
    if not isinstance(bounds, Mapping):
        yield name, bounds
        return
    for key, value in bounds.items():
        yield from _flat(value, str(key) if name is None else f"{name}.{key}")
