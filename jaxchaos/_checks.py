"""Checks of arguments that many parts share."""

import numbers
from typing import Any

import jax


def whole(name: str, value: Any, least: int) -> int:
    """Return `value` as an int, or say why it is not one of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
    return int(value)


def concrete(*trees: Any) -> bool:
    """Whether no JAX transformation is tracing any leaf."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))  # pyright: ignore[reportAttributeAccessIssue]
