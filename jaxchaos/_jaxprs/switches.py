"""Where a traced function changes from one smooth piece to the next, and how that place moves.

A switch is an operation such as a comparison or `floor`. Its level tells the pieces apart, and its
margin is smooth and passes through 0 between them. JAX differentiates within a piece, and so
misses what a moving switch adds to the derivative of an integral.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float, UInt32

from .._support.derivatives import along_probe, nan_derivative, tangent_only
from .._support.numerics import safe_divide
from .._support.roots import newton
from .interpreter import Value, apply, pruned, shape_of, walk
from .watching import Watcher, at_zeros

Inputs = Sequence[Value]


class Switches(NamedTuple):
    """Four jaxprs of `(*parameters, variable)`, each with one flat result."""

    levels: ClosedJaxpr
    margins: ClosedJaxpr
    signals: ClosedJaxpr  # All that the variable hands to the rest of the function.
    turns: ClosedJaxpr  # These pass through 0 where a signal may have a pulse.
    entries: int  # Of the longest table.
    jumps: bool  # Whether an operation jumps by itself, as a comparison does.
    singular: bool  # Whether continuous ones may combine to a jump, as in z / |z|.
    opaque: str  # Names what may hold further switches, such as a callback. Empty if nothing does.

    @property
    def may_jump(self) -> bool:
        """Whether any of the known switches may be more than a kink."""
        return self.jumps or self.singular

    @property
    def size(self) -> int:
        return shape_of(self.levels.out_avals[0]).size

    def piece(self, parameters: Inputs, variable: Array) -> UInt32[Array, ""]:
        """A number that differs between the pieces."""
        weights = np.random.default_rng(0).integers(2**31, size=self.size, dtype=np.uint32) | 1
        levels = evaluate(self.levels, parameters, variable).astype(jnp.int32).astype(jnp.uint32)
        return jnp.sum(levels * weights, dtype=jnp.uint32)

    def relevant(self, parameters: Inputs) -> list[Value]:
        """The parameters, without derivatives in those that move no switch."""
        jaxpr = self.margins.jaxpr
        used = {id(atom) for eqn in jaxpr.eqns for atom in eqn.invars}
        return [
            value if id(var) in used else jax.lax.stop_gradient(value)
            for var, value in zip(jaxpr.invars, parameters, strict=False)
        ]


def evaluate(closed: ClosedJaxpr, parameters: Inputs, variable: Array) -> Float[Array, " n"]:
    return walk(closed, [*parameters, variable], apply)[0]


def find_switches(functions: Sequence[ClosedJaxpr], inputs: Inputs, dtype: np.dtype) -> Switches:
    """The switches in the last of `inputs`. The functions' further inputs may be anything."""
    watchers: list[Watcher] = []

    def watch(*values: Value) -> list[Array]:
        watchers.append(watcher := Watcher(values[-1], dtype))
        for closed in functions:
            watcher.read(closed, values[:-1])
        levels, margins, signals, turns, zeros = watcher.arrays()
        if watcher.singular:
            # A jump of z / √(z²) or of atan(1 / z) lies where some factor or divisor is 0.
            more = at_zeros(jnp.concatenate([zeros, turns]))
            levels, margins = map(jnp.append, (levels, margins), more)
        return [levels, margins, signals, turns]

    closed, (seen,) = jax.make_jaxpr(watch)(*inputs), watchers
    levels, margins, signals, turns = (pruned(closed, [result]) for result in closed.jaxpr.outvars)
    return Switches(
        levels, margins, signals, turns, seen.entries, seen.jumps, seen.singular, seen.opaque
    )


def crossing(
    switches: Switches, probe: Inputs, parameters: Inputs, low: Array, high: Array
) -> tuple[Array, Array]:
    """Where a switch lies between two close numbers, and its move: 0, with its derivatives.

    Those are NaN where two switches lie there that do not move together.
    """
    margins = functools.partial(evaluate, switches.margins)
    fixed, one = jax.lax.stop_gradient(list(parameters)), jnp.ones_like(low)
    slack = 4 * (high - low) + 64 * jnp.finfo(low.dtype).eps * jnp.abs(low)
    at_low, slopes = jax.jvp(functools.partial(margins, fixed), (low,), (one,))
    changed = jnp.not_equal(*(evaluate(switches.levels, fixed, a) for a in (low, high)))
    # One switch may flip others, whose margins then jump past 0.
    near = jnp.maximum(jnp.abs(at_low), jnp.abs(margins(fixed, high))) <= slack * jnp.abs(slopes)
    crossed = changed & near & (slopes != 0)
    first = jnp.argmax(crossed)

    def margin(parameters: Inputs, x: Array) -> Array:
        return jnp.where(crossed.any(), margins(parameters, x)[first], 0)

    place = newton(functools.partial(margin, fixed), (low + high) / 2, 1)
    move = tangent_only(newton(functools.partial(margin, parameters), place, 2))
    speeds = safe_divide(
        along_probe(lambda *p: margins(p, low), tuple(fixed), tuple(probe))[1], slopes
    )
    apart = crossed & (jnp.abs(speeds - speeds[first]) > 1e-2 * jnp.abs(speeds[first]))
    doubtful = jnp.where(crossed.any(), crossed & apart.any(), changed)
    return place, move + nan_derivative(margins(parameters, low), doubtful).sum()
