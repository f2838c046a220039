"""The pdf, cdf and quantiles of each component."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PyTree

from .._support.chunks import map_chunks
from .cloud import Cloud
from .conditionals import Conditionals, Points, conditionals, raw_conditionals, unfolded
from .forms import Doubts, Forms
from .law import Law
from .smoothing import marginal
from .table import Table

CHUNK = 256
FOLDS = 5e-3  # The distortion from which narrow Gaussians are more exact, and worth their cost.
NEXT_TO_EDGE = 0.1  # Of the mean's distance from it.
# An unresolved edge spoils the law up to so many times its mass, and far quantiles up to so many.
SPOILT, SPOILT_TAIL = 8.0, 3.0

Query = Float[Array, " points"]
Answer = tuple[Float[Array, "points d"], Doubts]


class Component(NamedTuple):
    """One component, whose mixture is the law of (X − mean) / unit."""

    mixture: Conditionals
    mean: Float[Array, ""]
    unit: Float[Array, ""]
    random: Array
    ends: Float[Array, " 2"]  # Of its domain.
    unresolved: Float[Array, " 2"]  # The mass beyond each, and next to it if paths reach it.

    def tails(self, x: Query) -> tuple[Points, Points, Points]:
        far = jnp.finfo(x.dtype).max ** 0.25
        return map_chunks(
            self.mixture.tails, jnp.clip((x - self.mean) / self.unit, -far, far), CHUNK
        )

    def confined(self, x: Array) -> Array:
        return jnp.where(
            x < self.ends[0], self.ends[0], jnp.where(x > self.ends[1], self.ends[1], x)
        )

    def doubt(self, x: Query, below: Points, above: Points) -> Float[Array, ""]:
        """The unresolved mass, if any of these places lies close to it."""
        inside = (x >= self.ends[0]) & (x < self.ends[1])
        close = inside[None] & (jnp.stack([below, above]) < SPOILT * self.unresolved[:, None])
        return jnp.where(close.any(axis=1), self.unresolved, 0).max()


def pdf(forms: Forms, x: Query) -> Answer:
    def of(own: Component) -> tuple[Points, Array]:
        below, above, density = own.tails(x)
        outside = (x < own.ends[0]) | (x > own.ends[1])
        return jnp.where(outside, 0, density / own.unit * own.random), own.doubt(x, below, above)

    return _with_table(of, lambda table: table.pdf(x), forms)


def cdf(forms: Forms, x: Query) -> Answer:
    def of(own: Component) -> tuple[Points, Array]:
        below, above, _ = own.tails(x)
        value = jnp.where(x < own.ends[0], 0, jnp.where(x >= own.ends[1], 1, jnp.minimum(below, 1)))
        return jnp.where(own.random, value, x >= own.mean), own.doubt(x, below, above)

    return _with_table(of, lambda table: table.cdf(x), forms)


def quantile(forms: Forms, q: Query) -> Answer:
    def of(own: Component) -> tuple[Points, Array]:
        inner = (q > 0) & (q < 1)
        y = map_chunks(own.mixture.quantile, ndtri(jnp.where(inner, q, 0.5)), CHUNK)
        y = own.unit * y + jnp.where(inner, 0, ndtri(jax.lax.stop_gradient(q)))
        x, tails = own.confined(own.mean + jnp.where(own.random, y, 0)), jnp.stack([q, 1 - q])
        # However little mass is unresolved, a quantile within it has no right digit.
        within = (inner[None] & (tails < SPOILT_TAIL * own.unresolved[:, None])).any()
        middle = jnp.broadcast_to(own.mean, q.shape)
        return x, jnp.maximum(own.doubt(middle, *jnp.where(inner[None], tails, jnp.inf)), within)

    return _with_table(of, lambda table: table.quantile(q), forms)


def _with_table(
    of_component: Callable[[Component], tuple[Points, Array]],
    of_table: Callable[[Table], Points],
    forms: Forms,
) -> Answer:
    if forms.table is None:
        return each_component(of_component, forms.law)
    own = of_table(forms.table), Doubts.of_table(forms.table)
    if forms.is_table:
        return jax.tree.map(lambda a: a[..., None], own)
    others = each_component(of_component, forms.law)
    return jax.tree.map(lambda a, b: a.at[..., forms.component].set(b), others, own)


def each_component(
    function: Callable[[Component], tuple[PyTree, Array]], law: Law | Cloud
) -> tuple[PyTree, Doubts]:
    """The function gives its result, and its doubt from the edges."""

    def component(i: Array | int) -> tuple[PyTree, Doubts]:
        if isinstance(law, Cloud):
            own = marginal(law, i)
            indices, weights, coefficients = own.indices, own.weights, own.centred[..., 0]
        else:
            indices, weights, coefficients = law.all_indices, law.weights, law.centred[..., i]
        random = variance[i] != 0
        unit = jax.lax.stop_gradient(jnp.sqrt(jnp.where(random, variance[i], 1)))
        expansions = indices, weights, coefficients / unit

        def of(mixture: Conditionals) -> tuple[PyTree, Doubts]:
            ends = jnp.array([-1, 1], unit.dtype)
            found = Component(mixture, law.mean[i], unit, random, jnp.inf * ends, 0 * ends)
            if law.domain is not None:
                found = _within(found, *(a[:, i] for a in law.domain))
            result, doubt = function(found)
            distortion = _distortion(mixture) * random
            return result, Doubts(distortion, jax.lax.stop_gradient(doubt), 0 * unit)

        rising = conditionals(*expansions)
        if isinstance(law, Cloud) or len(law.mean) == 1 or indices.order == 1:
            return of(rising)
        # A vector's component may well turn back, as the cosine of a noisy phase does.
        folds = random & (_distortion(rising) > FOLDS)
        return jax.lax.cond(
            folds, lambda: of(unfolded(raw_conditionals(*expansions))), lambda: of(rising)
        )

    variance = law.variance()
    if len(law.mean) == 1:
        return jax.tree.map(lambda a: a[..., None], component(0))
    results = jax.lax.map(component, jnp.arange(len(law.mean)))
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), results)


def _within(own: Component, ends: Array, reached: Array) -> Component:
    fixed, places = jax.lax.stop_gradient((own, ends))
    finite = jnp.isfinite(places)
    places += jnp.where(finite, reached * NEXT_TO_EDGE * (fixed.mean - places), 0)
    below, above, _ = fixed.tails(places)
    masses = jnp.where(finite & own.random, jnp.stack([below[0], above[1]]), 0)
    return own._replace(ends=ends, unresolved=masses)


def _distortion(mixture: Conditionals) -> Array:
    first, second = jax.lax.stop_gradient(mixture).moments()
    return jnp.maximum(jnp.abs(first), jnp.abs(second - 1))
