"""Which parameters are standard deviations, or variances.

A law depends on σ only through σσᵀ, and on a measurement's noise only through its square. A search
may therefore end at either sign of such a parameter, and an interval may reach through 0. A
parameter counts as a spread if the model's covariances depend on it, and its negative either gives
the same law or, however close to 0, gives none.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.traced_model import TracedModel
from .._search.curvature import MAX_PARAMETERS
from .._search.parameters import Parameters, Template, Vector
from .._support.compilation import compiled
from .._support.numerics import einsum
from .._support.types import AnyArray

# The model is compared with its mirror image at so many states. More would see a smaller region in
# which the sign matters, and take longer.
STATES = 64


def find_spreads(
    model: TracedModel, parameters: Parameters, estimate: Vector, ts: AnyArray, xs: AnyArray
) -> Bool[np.ndarray, " free"]:
    """Mark the free parameters that are spreads. `ts` and `xs` are typical numbers."""
    rng, shape = np.random.default_rng(0), (STATES, model.structure.size)
    states = rng.choice(xs[np.isfinite(xs)], shape)
    states[::2] *= rng.normal(size=states[::2].shape)  # A hidden state may lie anywhere.
    times = rng.uniform(ts.min(), ts.max(), STATES)
    # Of a network, only the parameters with the fewest indices are tried.
    indices = np.array([name.count("[") + name.count(",") for name in parameters.names])
    tried = np.argsort(indices[parameters.free], kind="stable")[:MAX_PARAMETERS]
    points = (a.astype(model.structure.dtype) for a in (times, states))
    spreads = np.zeros(len(estimate), bool)
    spreads[tried] = _are_spreads(model, parameters.template, estimate, tried, *points)
    return spreads & (np.abs(estimate) <= parameters.high)


@compiled
def _are_spreads(
    model: TracedModel,
    template: Template,
    estimate: Float[Array, " free"],
    tried: Array,
    ts: Float[Array, " states"],
    xs: Float[Array, "states d"],
) -> Bool[Array, " tried"]:
    """Test each of the `tried` parameters, by the model's values at these times and states."""

    def law(vector: Array) -> tuple[Array, Array]:
        return jax.vmap(_law, (None, 0, 0))(
            model.with_args(jax.tree.leaves(template(vector))), ts, xs
        )

    def is_spread(i: Array) -> Array:
        size = jnp.where(estimate[i] == 0, 1, jnp.abs(estimate[i]))
        # Entries 0 and 1 test the mirror image. Pairs (0, 1) and (2, 3) test whether a negative
        # value makes the model undefined at more states. Entry 4 tests whether the covariances
        # depend on the parameter at all.
        values = jnp.array([size, -size, 1e-6 * size, -1e-6 * size, 1 + 2 * size])
        means, covariances = jax.vmap(lambda value: law(estimate.at[i].set(value)))(values)
        whole = jnp.concatenate([means, covariances], axis=2)
        undefined = jnp.isnan(whole).sum(axis=(1, 2))
        mirrored = jnp.allclose(whole[0], whole[1], 1e-9, 0, equal_nan=True)
        matters = (jnp.abs(covariances[0] - covariances[4]) > 0).any()
        return matters & (mirrored | (undefined[1::2] > undefined[:4:2]).all())

    return jax.lax.map(is_spread, tried)


def _law(model: TracedModel, t: Array, x: Array) -> tuple[Array, Array]:
    """Return all that the law depends on at one state: what moves it, and the covariances."""
    parts = {name: model.more(name, t, x) for name in model.structure.jaxprs}
    size, rng = len(x), np.random.default_rng(0)
    roots = [parts.pop(name).reshape(size, -1) for name in ("diffusion", "root") if name in parts]
    # Times a random vector, a covariance takes the room of one state.
    probe = rng.normal(size=size).astype(x.dtype)
    covariances = [einsum("dm,em,e->d", root, root, probe) for root in roots]
    covariances += [parts.pop("noise") ** 2] if "noise" in parts else []
    return jnp.concatenate(list(parts.values())), jnp.concatenate(covariances)
