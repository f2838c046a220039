"""Checks that many parts share, and the warning that they give."""

import numbers
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from .types import AnyArray


def whole_number(name: str, value: object, least: int) -> int:
    """Return `value` as an int, or say why it is not one of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
    return int(value)


def is_concrete(*trees: PyTree) -> bool:
    """Return whether no JAX transformation is tracing any leaf."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def concrete_value(value: PyTree) -> np.ndarray | None:
    """Return the value as a NumPy array, or None if Python cannot read it.

    It can in a plain call, and under `grad` without `jit`.
    """
    if not is_concrete(value):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def concrete_tree(tree: PyTree) -> PyTree:
    """Return the tree with NumPy arrays as its leaves, or None if Python cannot read one."""
    leaves, treedef = jax.tree.flatten(tree)
    values = list(map(concrete_value, leaves))
    return None if any(value is None for value in values) else treedef.unflatten(values)


def positive_number(name: str, value: Any) -> float:
    """Return `value` as a float, or say why it is not one above 0."""
    try:
        if not isinstance(value, bool | str) and float(value) > 0:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be a plain number above 0, but got {value!r}.")


class AccuracyWarning(UserWarning):
    """A result may be less accurate than was asked for. The message says what to change."""


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


_LIBRARIES = "jaxchaos.", "jax.", "jaxtyping.", "equinox."


def real_array(name: str, value: Any) -> AnyArray:
    """Return `value` as an array of real numbers, or say why it is not one.

    It stays on the host if it came from there, which is quicker.
    """
    if isinstance(value, float | int):
        return np.asarray(value, float).view(_Weak)
    given = value
    try:
        if not isinstance(value, jax.Array):
            value = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
        if value.dtype.kind not in "fiubV":
            raise TypeError
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must hold real numbers, but got {given!r:.200}.{_advice(name, given)}"
        ) from None
    return value


def _advice(name: str, value: object) -> str:
    """Return a sentence that says what to give in place of something that is no array."""
    if name != "x0":
        return " Give a number or an array."
    if any(hasattr(value, draw) for draw in ("rvs", "sample")):
        return (
            " For a random start give Start.normal(mean, std=...), or a distribution's draws or "
            "even quantiles as Start.points(values)."
        )
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        return " Give a number, or a vector such as jnp.array([1.0, 0.0])."
    return (
        " The state is one flat vector of real numbers: join its parts, as in jnp.array([x, v]) or "
        "jax.flatten_util.ravel_pytree(x0), and index it in the drift and the diffusion."
    )


class _Weak(np.ndarray):
    """An array that holds a Python number and, like JAX's weak types, does not set the dtype."""

    weak_type = True
