"""Refusing a start or data that a filtered model cannot have."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.traced_model import TracedModel
from .observed import NEEDS_X0, Filtered, first_gaussian
from .series import Series


def check_start(model: TracedModel, series: Series, whole: bool) -> None:
    """Before any filtering. `whole` says that the columns are the state itself."""
    dtype = model.structure.dtype
    ts, ys = np.asarray(series.ts, dtype), np.asarray(series.columns, dtype)
    firsts = np.flatnonzero(series.first)
    means, inside, expected = map(np.asarray, _starts(model, ts[firsts], ys[firsts]))
    given = "mean" in model.structure.jaxprs
    if not given and not np.isfinite(means).all():
        raise ValueError(f"The first observation does not tell the whole state. {NEEDS_X0}")
    if given and not inside.all():
        raise ValueError(
            f"x0 is {means[0]}, where the drift or the diffusion is not finite. Start inside the "
            "model's domain."
        )
    scale = np.nan_to_num(np.abs(ys)).max(axis=0, keepdims=True)
    if len(wrong := np.argwhere(np.abs(expected - ys[firsts]) > 1e-5 * scale)):
        i, column = wrong[0]
        first = int(firsts[i])
        raise ValueError(
            f"{series.name(first)} is {ys[first, column]:g} and has no noise, but x0 makes "
            f"it {expected[i, column]:g}. Match them, or give x0 a spread with Start.normal."
        )
    if whole and (outside := np.asarray(_outside(model, ts, ys))).any():
        i = int(np.argmax(outside))
        raise ValueError(
            f"{series.name(i)} is {ys[i]}, outside the model's domain with these parameters: the "
            "drift or the diffusion is not finite there. Change the parameters or the model, "
            "leave such values out, or give their noise."
        )


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _starts(model: TracedModel, t: Array, y: Array) -> tuple[Array, Bool[Array, ""], Array]:
    """The mean, whether it is inside the domain, and the observations that it fixes, or NaN."""
    if "masses" in model.structure.jaxprs:
        zero = jnp.zeros(model.structure.size, t.dtype)
        mean, root = (
            model.more("mean", t, zero),
            model.more("offsets", t, zero).reshape(len(zero), -1),
        )
    else:
        mean, root = first_gaussian(model, t, y)
    observe = functools.partial(model.more, "observe", t)
    others = jax.vmap(observe, 1)(mean[:, None] + root)
    fixed = (others == observe(mean)[None]).all(axis=0) & (model.more("noise", t, mean) == 0)
    return mean, model.defined(t, mean), jnp.where(fixed, observe(mean), jnp.nan)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _outside(model: TracedModel, t: Array, y: Float[Array, " k"]) -> Bool[Array, ""]:
    exact = ~jnp.isnan(y).any() & (model.more("noise", t, y) == 0).all()
    return exact & ~model.defined(t, y)


def check_densities(found: Filtered, series: Series, ends: np.ndarray) -> None:
    """After a filter whose law stayed finite up to some value without a density."""
    lacking = np.isnan(found.logs[ends]) & ~series.first
    if lacking.any() and np.isfinite(found.covariance[ends[i := int(np.argmax(lacking))]]).all():
        raise ValueError(
            f"{series.name(i)} has no density: no noise of the model reaches it, or not each of "
            "its columns apart. Give the noise of the measurement, or observe fewer components."
        )
