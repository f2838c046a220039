"""E f(X) for any f, kinks and jumps included."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from .._numerics import einsum, ratio
from .._truncation import rules
from .law import Law
from .lines import Lines
from .marginals import each_component

KNOTS = 64
CELLS_PER_KNOT = 256
SOBOL_POINTS = 2**17
BLOCK = 2**12
# f may be undefined on this much of the law: polynomial tails leave the process's domain.
STRAY_MASS = 1e-3


class Table(NamedTuple):
    """Φ⁻¹(cdf) of a scalar X and its slope, at knots `origin + unit * y` that carry no gradient.

    All dependence on the model is then in the masses, so f itself is never differentiated in x.
    """

    y: Float[Array, " knots"]
    score: Float[Array, " knots"]
    slope: Float[Array, " knots"]
    origin: Float[Array, ""]
    unit: Float[Array, ""]
    moments: Float[Array, " 2"]  # E y and E y²


def table(law: Law) -> tuple[Table, Float[Array, " d"]]:
    """The table of a scalar law, and its distortion."""

    def of(lines: Lines, mean: Array, unit: Array, random: Array) -> Table:
        reach = 8.0 if mean.dtype == np.float64 else 6.0
        z = jnp.linspace(-reach, reach, KNOTS, dtype=mean.dtype)
        y = jax.lax.stop_gradient(lines).quantile(z)
        # Even knots resolve a trough between two peaks, where quantiles are far apart.
        even = jnp.linspace(y[KNOTS // 3], y[-KNOTS // 3], KNOTS)
        y = jax.lax.stop_gradient(jnp.sort(jnp.concatenate([y, even])))
        origin = jax.lax.stop_gradient(mean)
        shift = (mean - origin) / unit
        moments = jnp.stack([shift, law.variance()[0] / unit**2 + shift**2])
        origin = jnp.where(random, origin, mean)
        score, slope = lines.score(y - shift)
        score, slope = jnp.where(random, score, jnp.linspace(-reach, reach, len(y))), slope * random
        return Table(y, score, slope, origin, unit * random, moments)

    result, distortion = each_component(of, law)
    return jax.tree.map(lambda a: a[..., 0], result), distortion


def on_table(function: Callable[[Array], Any], table: Table) -> Any:
    """E f(X) by the midpoint rule, on cells whose masses come from a cubic through the knots."""
    s = jnp.linspace(0, 1, CELLS_PER_KNOT + 1, dtype=table.y.dtype)[None]
    width, rise = jnp.diff(table.y)[:, None], jnp.diff(table.score)[:, None]
    # The limits keep the cubic rising.
    left, right = (
        jnp.minimum(a[:, None] * width, 3 * rise) for a in (table.slope[:-1], table.slope[1:])
    )
    z = (
        table.score[:-1, None]
        + s * s * (3 - 2 * s) * rise
        + s * (1 - s) * ((1 - s) * left - s * right)
    )
    side = jnp.where(z[:, :1] > 0, -1, 1).astype(z.dtype)
    masses = (side * jnp.diff(ndtr(side * z))).ravel()
    y = (table.y[:-1, None] + width * (s[:, 1:] + s[:, :-1]) / 2).ravel()
    masses = jnp.where(table.unit == 0, masses, _matched(masses, y, table))
    total, mass = _weighted_sum(
        function, (table.origin + table.unit * y)[:, None], masses, table.origin[None]
    )
    return _average(total, mass / masses.sum(), mass)


def on_points(function: Callable[[Array], Any], law: Law) -> Any:
    """E f(X) on Sobol points, for a vector state."""
    rule = _rule(law.all_indices.modes * law.all_indices.noises, law.indices.noises)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def block(inputs: tuple[Array, Array]) -> Any:
        xi, masses = inputs
        return _weighted_sum(function, law.mean[None] + law.at(xi)[0], masses, law.mean)

    blocks = (
        rule.points.reshape(len(rule.points), -1, BLOCK).swapaxes(0, 1),
        rule.weights.reshape(-1, BLOCK),
    )
    sums = jax.lax.map(block, tuple(jnp.asarray(a, law.mean.dtype) for a in blocks))
    total, mass = jax.tree.map(lambda a: a.sum(0), sums)
    return _average(total, mass, mass)


@functools.lru_cache(maxsize=2)
def _rule(columns: int, noises: int) -> rules.Rule:
    leading = np.arange(columns) < min(2 * noises, rules.WIDENED_COLUMNS)
    count = max(BLOCK, min(SOBOL_POINTS, SOBOL_POINTS * 64 // columns))
    return rules.sobol(np.where(leading, rules.WIDENING, 1), count)


def _matched(masses: Array, y: Array, table: Table) -> Array:
    """Masses tilted a little, so that they give the law's own mean and variance."""
    wanted = jnp.concatenate([jnp.ones(1, y.dtype), table.moments])
    powers = jnp.stack([jnp.ones_like(y), y, y * y])
    tilts = powers / jnp.sqrt(1 + powers[2:] ** 2 / 256) * masses[None]
    a, b, c = einsum("iq,jq->ji", powers, tilts)
    # Cramer's rule, as a library's solver would tie the program to one platform.
    inverse = jnp.stack([jnp.cross(b, c), jnp.cross(c, a), jnp.cross(a, b)])
    gap = wanted - einsum("iq,q->i", powers, masses)
    amounts = ratio(einsum("ji,i->j", inverse, gap), jnp.sum(a * inverse[0]))
    return masses + einsum("j,jq->q", jnp.where(table.unit == 0, 0, amounts), tilts)


def _weighted_sum(function: Callable[[Array], Any], x: Array, masses: Array, safe: Array) -> Any:
    """Σ mass · f(x) and Σ mass, over the points where f is a number."""
    values = jax.tree.leaves(jax.vmap(function)(jax.lax.stop_gradient(x)))
    bad = functools.reduce(
        jnp.logical_or, (~jnp.isfinite(a).reshape(len(x), -1).all(1) for a in values)
    )
    masses = masses * ~bad
    values = jax.vmap(function)(jnp.where(bad[:, None], safe[None], x))
    return jax.tree.map(lambda a: einsum("q,q...->...", masses, a * 1.0), values), masses.sum()


def _average(total: Any, share: Array, mass: Array) -> Any:
    return jax.tree.map(lambda a: a / jnp.where(share < 1 - STRAY_MASS, jnp.nan, 1) / mass, total)
