"""Checks that many parts share, and the warning that they give."""

import numbers
import sys
import warnings
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree


def whole_number(name: str, value: object, least: int) -> int:
    """Return `value` as an int, or say why it is not one of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
    return int(value)


def is_concrete(*trees: PyTree) -> bool:
    """Whether no JAX transformation is tracing any leaf."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def concrete_value(value: PyTree) -> np.ndarray | None:
    """The value, if Python can read it: in a plain call, or under `grad` without `jit`."""
    if not is_concrete(value):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def concrete_tree(tree: PyTree) -> PyTree:
    """The tree with its values, or None if Python cannot read one."""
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
