"""How far rounding a series to float32 moves its log-likelihood.

A step's log-density is about −z²/2 − log(Δt)/2, with z = Δx/s for a typical step s ∝ √Δt. Rounding
both ends to multiples of q adds an error of standard deviation q/√6 to a difference. That moves the
log-density by z·q/(s√6) if they are values, and by (z² − 1)/2 · q/(Δt√6) if they are times. These
errors are independent, so they add up in squares.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support.checks import is_concrete
from .._support.types import AnyArray

# The largest error of the whole log-likelihood. A fit bears more, since almost all of that error is
# the same for all parameters. A long series may always be off by what float32 loses in its sum.
# Higher figures refuse fewer series, and let rounding move the result further.
FOR_A_VALUE, FOR_A_FIT, PER_STEP = 0.1, 1.0, 1e-5


def check_digits(ts: AnyArray, xs: AnyArray, limit: float) -> list[Bool[Array, ""]]:
    """Refuse a concrete array that has lost its steps, and return a flag for each traced one."""
    lost = []
    for name, array in ("ts", ts), ("xs", xs):
        too_far = has_lost_steps(array, name == "ts", limit)
        if isinstance(too_far, jax.Array):
            lost.append(too_far)
        elif too_far:
            largest = np.nanmax(np.abs(np.asarray(array)))
            raise ValueError(
                f"{name} is in {array.dtype}, which near {largest:g} rounds to multiples of "
                f"{np.spacing(largest):.2g}. That is too coarse for its steps. Give it as a NumPy "
                "array of float64, or enable float64 in JAX before you make it, or count it from "
                "its first value."
            )
    return lost


def has_lost_steps(array: AnyArray, are_times: bool, limit: float) -> Bool[AnyArray, ""] | bool:
    """Tell whether the array's precision has moved the log-likelihood by more than `limit`."""
    if array.dtype not in (np.float16, np.float32):
        return False
    xp: Any = np if is_concrete(array) else jnp
    columns = np.asarray(array) if xp is np else jax.lax.stop_gradient(array)
    with np.errstate(all="ignore"):
        error = _error(xp, columns.reshape(len(array), -1), are_times)
    return xp.asarray(error > max(limit, PER_STEP * len(array)))


def _error(xp: Any, columns: Float[AnyArray, "time k"], are_times: bool) -> Float[AnyArray, ""]:
    """Return the standard deviation of what rounding adds to the log-likelihood.

    As E[z²] = 1 and E[(z² − 1)²] / 4 = 1/2, a step adds the variance (q / scale)² / 6, where the
    scale is s for values and √2 Δt for times.
    """
    spacing = xp.spacing(xp.maximum(abs(columns[1:]), abs(columns[:-1]))).astype(np.float32)
    steps = xp.diff(columns, axis=0).astype(np.float32)
    seen = ~xp.isnan(steps)
    steps, spacing = xp.where(seen, steps, 0), xp.where(seen, spacing, 0)
    count = xp.maximum(seen.sum(axis=0, keepdims=True), 1)
    if are_times:
        scale = steps * 2**0.5
    else:
        mean = steps.sum(axis=0, keepdims=True) / count
        spread = xp.sqrt(xp.sum(seen * (steps - mean) ** 2, axis=0, keepdims=True) / count)
        # A short or a steady series does not show its noise by its spread.
        scale = xp.maximum(spread, abs(mean) / xp.minimum(count, 100))
    # Where no step uses the last bit, as with counts, nothing was rounded.
    rounded = (seen & (steps % (2 * spacing) > 0)).any(axis=0, keepdims=True)
    return xp.asarray(xp.sqrt(xp.sum(xp.where(rounded, spacing / scale, 0) ** 2) / 6))
