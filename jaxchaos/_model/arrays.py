"""What users give as numbers, as arrays."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._support.checks import is_concrete
from .._support.types import AnyArray


def real_array(name: str, value: Any) -> AnyArray:
    """An array of real numbers. It stays on the host if it came from there, which is quicker."""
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
            f"{name} must hold real numbers, but got {given!r:.200}.{_cure(name, given)}"
        ) from None
    return value


def _cure(name: str, value: object) -> str:
    """What to give in place of something that is no array."""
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
    """A Python number as an array: it does not decide the precision."""

    weak_type = True
