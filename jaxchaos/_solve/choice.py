"""The laws from several methods, of which each solve of a batch takes one.

Traced code does not know which method will serve, and the members of a batch may need different
ones. Their laws differ in kind and in size, so each is kept whole, and a statistic is taken of
those that were chosen.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._support.checks import concrete_value
from .._support.chunks import when
from .._support.derivatives import nan_where

Numbers = Int[Array, "*batch"]


class Choice(eqx.Module):
    """The solutions by several methods, which stand in a `Solution` in place of one law."""

    parts: tuple[Any, ...]  # The `Solution` by each method. Its law is NaN where it was not chosen.
    chosen: Numbers
    # Whether a result is NaN at the times that are not ok.
    withholds: bool = eqx.field(static=True, default=False)

    @staticmethod
    def among(parts: Sequence[Any], chosen: Numbers) -> "Choice":
        """Build a choice in which laws are NaN where not chosen, so that none warns there."""
        laws = (_blanked(part._law, chosen != n) for n, part in enumerate(parts))
        parts = [dataclasses.replace(a, _law=law) for a, law in zip(parts, laws, strict=True)]
        return Choice(tuple(parts), chosen)

    @property
    def mean(self) -> Float[Array, "..."]:
        return selected(self.chosen, [part.mean for part in self.parts])

    @property
    def size(self) -> Numbers:
        return selected(self.chosen, [part.stats["num_coefficients"] for part in self.parts])

    @property
    def used(self) -> list[int]:
        """Return the numbers of the parts that may have been chosen."""
        known = concrete_value(self.chosen)
        return [n for n in range(len(self.parts)) if known is None or (known == n).any()]

    def of(self, statistic: Callable[[Any], PyTree], ok: Bool[Array, "*batch time"]) -> PyTree:
        """Take a statistic of each member's chosen part. Its results lead with the axes of `ok`."""
        first, *others = self.used
        result = statistic(self.parts[first])
        for n in others:

            def taken(result: PyTree, n: int = n) -> PyTree:
                return selected(self.chosen == n, [result, statistic(self.parts[n])])

            result = when((self.chosen == n).any(), taken, result)
        return without(result, ~ok) if self.withholds else result


def selected(numbers: Numbers | Bool[Array, "*batch"], trees: Sequence[PyTree]) -> PyTree:
    """Return, for each member, its entries in the tree that has its number."""

    def leaf(*arrays: Array) -> Array:
        which = _leading(numbers, arrays[0])
        choose = lambda total, n: jnp.where(which == n, arrays[n], total)  # noqa: E731
        return functools.reduce(choose, range(1, len(arrays)), jnp.asarray(arrays[0]))

    return jax.tree.map(leaf, *trees)


def without(tree: PyTree, dropped: Bool[Array, "*rows"]) -> PyTree:
    """Return the tree with NaN in these rows, and in each derivative of them."""
    return jax.tree.map(lambda a: nan_where(a, _leading(dropped, a)), tree)


def _blanked(law: PyTree, dropped: Bool[Array, "*batch"]) -> PyTree:
    """Return the law with NaN in all floats of the dropped members."""
    floats, others = eqx.partition(law, eqx.is_inexact_array)
    floats = jax.tree.map(lambda a: jnp.where(_leading(dropped, a), jnp.nan, a), floats)
    return eqx.combine(floats, others)


def _leading(rows: Array, like: Array) -> Array:
    """Append axes to `rows`, so that it broadcasts along the leading axes of `like`."""
    return jnp.expand_dims(rows, range(rows.ndim, like.ndim))
