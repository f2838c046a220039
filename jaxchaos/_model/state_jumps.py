"""Where the drift or the diffusion jumps as the state moves.

A derivative that follows each path sees only the smooth pieces of a function. It misses the mass
that a change moves across a jump, and a second derivative misses that across a kink. So wherever a
method does not count that mass itself, `nan_at_breaks` makes those derivatives NaN. Solves and
likelihoods share this one check, and differ only in the `Region` that they give it.

The check searches the values of the function along lines, so it also sees a jump that a quotient,
a loop or a callback makes. `nearest_jump` measures the jump at one known switch, for a method that
counts the mass.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._jaxprs.switches import evaluate
from .._support.derivatives import nan_derivative_in
from .._support.numerics import added, safe_divide
from .._support.roots import newton
from .._support.types import State, Time
from .traced_model import Name, TracedModel

# The search runs along so many lines through a vector's range, each cut into so many cells, at so
# many times. More would find smaller regions and closer pairs of jumps, at the cost of a gradient.
LINES, CELLS, TIMES = 16, 127, 8
# A break counts within so many standard deviations of a state. Beyond lies 3e-5 of a Gaussian.
REACH = 4.0
SIDES = np.array([-1, 1, -16, 16])  # Where a break is read: in tiny gaps from its place.

T = TypeVar("T")


class Jump(NamedTuple):
    """One switch, as a state sees it. It has no derivatives."""

    margin: Float[Array, ""]
    normal: State  # The margin's gradient.
    rise: Float[Array, " entries"]  # Of the function across it, or 0 if that is continuous.


def margin(model: TracedModel, name: Name, number: Array, t: Time, x: State) -> Array:
    """Return the switch's margin, which passes through 0 where it flips."""
    switches, shape = model.structure.state_switches(name), model.structure.state_shape
    return evaluate(switches.margins, [*model.values, t], x.reshape(shape))[number]


def nearest_jump(
    model: TracedModel, name: Name, number: Array, t: Time, scale: State, x: State
) -> Jump:
    """Measure the jump at the point of this switch that is nearest to x.

    `scale` is the unit of distance in each component. In those units the shortest way to a flat
    switch with the normal n is along scale² n. That direction is scaled so that the margin grows by
    1 along it, and Newton's steps go from there to a curved switch.
    """
    model, t, scale, x = jax.lax.stop_gradient((model, t, scale, x))
    margin_at, eps = functools.partial(margin, model, name, number, t), jnp.finfo(x.dtype).eps
    value, normal = jax.tree.map(jnp.nan_to_num, jax.value_and_grad(margin_at)(x))
    unit = jnp.sqrt(jnp.sum((scale * normal) ** 2))
    direction = safe_divide(scale**2 * normal, unit**2)
    y = x + direction * newton(lambda tau: margin_at(x + tau * direction), -value, 4)
    gap = (eps**0.6 * unit + 16 * eps * jnp.sum(jnp.abs(normal * y))) * direction
    sides = y[None] + SIDES.astype(x.dtype)[:, None] * gap[None]
    levels = model.structure.state_switches(name).levels
    shaped = sides[:2].reshape(2, *model.structure.state_shape)
    changed = jnp.not_equal(*(evaluate(levels, [*model.values, t], a) for a in shaped))
    values = jax.vmap(lambda y: getattr(model, name)(t, y).ravel())(sides)
    rise, real = values[1] - values[0], _is_jump(values, 64 * eps * abs(values[1]))
    # Of several switches at one place, the first counts.
    first = changed[number] & (jnp.argmax(changed) == number)
    return Jump(value, normal, jnp.where(real & first, rise, 0))


def _is_jump(values: Float[Array, "4 ..."], rounding: Array) -> Bool[Array, "..."]:
    """Judge the values at `SIDES`. A jump's rise is the same over the narrow gap and the wide one.

    Across a kink the rise grows with the gap, and at a pole it shrinks.
    """
    near, far = jnp.abs(values[1] - values[0]), jnp.abs(values[3] - values[2])
    return (near > rounding + 0.9 * far) & (near < 1.5 * far)


class Search(NamedTuple):
    """A kind of break that a method's derivatives would miss."""

    name: Name
    order: int  # 1 for a jump of the function. 2 for a jump of its slope, which is a kink.
    followed: bool = False  # Whether the method follows those at known switches.


def searches(model: TracedModel, followed: bool) -> tuple[Search, ...]:
    """Return the searches that the model calls for. `followed` is said of the drift's jumps."""
    kinds: list[tuple[Name, bool]] = [("drift", followed), ("diffusion", False)]
    return tuple(
        Search(name, order, is_followed and order == 1)
        for name, is_followed in kinds
        for order in (1, 2)
        if order >= model.structure.first_broken_derivative(name, is_followed)
    )


class Region(NamedTuple):
    """Where the paths of a model go: states at some times, each with its standard deviation."""

    model: TracedModel
    ts: Float[Array, " n"]
    xs: Float[Array, "n d"]
    spreads: Float[Array, "n d"]


def nan_at_breaks(region: Region, followed: bool, inputs: PyTree, probe: PyTree, like: T) -> T:
    """Return zeros like `like`, with NaN for each derivative in `inputs` that misses a break."""
    each = (
        nan_derivative_in(inputs, probe, like, _reaches(region, search), search.order)
        for search in searches(region.model, followed)
    )
    return jax.tree.map(lambda *zeros: added(zeros), *each)


def reaches_jump(region: Region, followed: bool) -> Bool[Array, ""]:
    """Tell whether first derivatives would miss a jump."""
    jumps = (search for search in searches(region.model, followed) if search.order == 1)
    return jnp.array([_reaches(region, search) for search in jumps], bool).any()


def _reaches(region: Region, search: Search) -> Bool[Array, ""]:
    """Search the box that holds the region for one kind of break."""
    model, ts, xs, spreads = jax.lax.stop_gradient(region)
    scales = REACH * spreads
    low, high = (xs - scales).min(axis=0), (xs + scales).max(axis=0)
    starts, ends = (low[None] + (high - low)[None] * a.astype(xs.dtype) for a in _lines(len(low)))
    count = TIMES if search.name in model.structure.timed else 1
    times = jnp.linspace(ts.min(), ts.max(), count, dtype=xs.dtype)
    rows = jnp.repeat(times, len(starts)), *(jnp.tile(a, (count, 1)) for a in (starts, ends))
    return jax.lax.map(lambda row: _on_line(model, search, *row), rows).any()


def _lines(size: int) -> Float[np.ndarray, "2 lines d"]:
    """Return the ends of lines in the unit box: diagonals, which a plane meets, and chords."""
    if size == 1:
        return np.array([[[0.0]], [[1.0]]])
    rng = np.random.default_rng(0)
    corners = rng.integers(2, size=(LINES // 2, size))
    corners[:, :3] = (np.arange(LINES // 2)[:, None] >> np.arange(min(size, 3))) % 2
    chords = rng.uniform(-0.2, 1.2, (2, LINES // 2, size)).clip(0, 1)
    return np.concatenate([np.stack([corners, 1 - corners]), chords], axis=1)


def _on_line(model: TracedModel, search: Search, t: Time, start: State, end: State) -> Array:
    """Tell whether there is a break on a line.

    Each cell is bisected down to its roughest place. A rise that is left there is a jump.
    """
    structure, eps = model.structure, jnp.finfo(t.dtype).eps

    def over(function: Callable[[State], Array]) -> Callable[[Array], Array]:
        return jax.vmap(jax.vmap(lambda s: function(start + s * (end - start))))

    def value(x: State) -> Array:
        function = functools.partial(getattr(model, search.name), t)
        entries = function(x) if search.order == 1 else jax.jvp(function, (x,), (end - start,))[1]
        return jnp.nan_to_num(entries.ravel(), posinf=0, neginf=0)

    def piece(x: State) -> Array:
        switches = structure.state_switches(search.name)
        return switches.piece([*model.values, t], x.reshape(structure.state_shape))

    # The cells come twice. The second set goes to the first known switch that flips in it.
    low = jnp.tile(jnp.arange(CELLS, dtype=t.dtype) / CELLS, 2)
    by_switch, quarters = np.arange(2 * CELLS) >= CELLS, np.linspace(0, 1, 5, dtype=t.dtype)

    def halve(low: Array, width: Array) -> tuple[Array, None]:
        places = low[None] + width * quarters[:, None]
        bends = jnp.abs(jnp.diff(over(value)(places), 2, axis=0)).max(axis=2)
        flips = jnp.not_equal(*over(piece)(places[:3:2]))
        return jnp.where(jnp.where(by_switch, flips, bends[0] > bends[2]), low, places[2]), None

    widths = 0.5 ** np.arange(int(-0.6 * np.log2(eps)) - 4, dtype=t.dtype) / CELLS
    low = jax.lax.scan(halve, low, jnp.asarray(widths))[0]
    digits = safe_divide(jnp.maximum(abs(start), abs(end)), abs(end - start)).max()
    gap = widths[-1] + 16 * eps * digits
    sides = low[None] + gap * SIDES.astype(t.dtype)[:, None]
    values = over(value)(sides)
    rounding = eps**0.5 * jnp.median(jnp.abs(values[0]), axis=0, keepdims=True)
    real = _is_jump(values, rounding).any(axis=1)
    real &= over(functools.partial(model.defined, t))(sides).all(axis=0)
    if search.followed:
        real &= jnp.equal(*over(piece)(sides[:2]))
    if search.order == 2:  # No path crosses a kink beyond which a noise is off, as in max(v, 0).
        noisy = over(lambda x: (model.diffusion(t, x) != 0).any(axis=1))(sides[:2])
        real &= (noisy.all(axis=0) == noisy.any(axis=(0, 1))[None]).all(axis=1)
    return real.any()
