"""Where a traced function changes from one smooth piece to the next, and how that place moves.

A switch is an operation such as a comparison or `floor`. Its level tells the pieces apart, and its
margin is smooth and passes through 0 between them. JAX differentiates within a piece, and so
misses what a moving switch adds to the derivative of an integral.

For example, `x < p` has its truth as the level and m(p, x) = x − p as the margin. If f has a switch
at x = c, then by Leibniz's rule ∫ f dx gains (f(c−) − f(c+)) dc as the parameters p change. Since
m(p, c) stays 0, the switch moves by dc = −(∂m/∂p) dp / (∂m/∂x). `crossing` supplies c and dc.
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
    """What is known of a function's switches in one variable.

    The four jaxprs take `(*parameters, variable)`, and each has one flat result.
    """

    levels: ClosedJaxpr
    margins: ClosedJaxpr
    signals: ClosedJaxpr  # These are all the values by which the variable acts on the results.
    turns: ClosedJaxpr  # These pass through 0 where a signal may have a pulse.
    entries: int  # This is the length of the longest table in which the variable is looked up.
    jumps: bool  # Whether an operation jumps by itself, as a comparison does.
    singular: bool  # Whether continuous ones may combine to a jump, as in z / |z|.
    opaque: str  # This names what may hide further switches, such as a callback, or is empty.

    @property
    def may_jump(self) -> bool:
        """Whether any of the known switches may be more than a kink."""
        return self.jumps or self.singular

    @property
    def size(self) -> int:
        """The number of switches."""
        return shape_of(self.levels.out_avals[0]).size

    def piece(self, parameters: Inputs, variable: Array) -> UInt32[Array, ""]:
        """Return a hash of the levels, which tells the smooth pieces apart.

        It is a sum modulo 2³² with random odd weights, so a change of one level always shows.
        """
        weights = np.random.default_rng(0).integers(2**31, size=self.size, dtype=np.uint32) | 1
        levels = evaluate(self.levels, parameters, variable).astype(jnp.int32).astype(jnp.uint32)
        return jnp.sum(levels * weights, dtype=jnp.uint32)

    def relevant(self, parameters: Inputs) -> list[Value]:
        """Return the parameters, without derivatives in those that move no switch."""
        jaxpr = self.margins.jaxpr
        used = {id(atom) for eqn in jaxpr.eqns for atom in eqn.invars}
        return [
            value if id(var) in used else jax.lax.stop_gradient(value)
            for var, value in zip(jaxpr.invars, parameters, strict=False)
        ]


def evaluate(closed: ClosedJaxpr, parameters: Inputs, variable: Array) -> Float[Array, " n"]:
    """Run one of the jaxprs of `Switches`."""
    return walk(closed, [*parameters, variable], apply)[0]


def find_switches(functions: Sequence[ClosedJaxpr], inputs: Inputs, dtype: np.dtype) -> Switches:
    """Find the switches of these functions in the last of `inputs`.

    The functions may take further inputs after it. Those count as unknown, and need no values.
    """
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
    """Return the place of a switch between two close numbers, and its move.

    The move has the value 0 and the derivatives of the place in the parameters. They come from two
    of Newton's steps on the margin, which make them right up to the third order. They are NaN if
    two switches lie there that do not move together, or if a level changes but no margin has a
    simple root there. `probe` is the direction in the parameters along which moves are compared.
    """
    margins = functools.partial(evaluate, switches.margins)
    fixed, one = jax.lax.stop_gradient(list(parameters)), jnp.ones_like(low)
    slack = 4 * (high - low) + 64 * jnp.finfo(low.dtype).eps * jnp.abs(low)
    at_low, slopes = jax.jvp(functools.partial(margins, fixed), (low,), (one,))
    changed = jnp.not_equal(*(evaluate(switches.levels, fixed, a) for a in (low, high)))
    # One switch may flip others, whose margins then jump past 0. A margin that passes through 0 is
    # at most about its slope times the bracket's width at both ends. The slack is a generous width.
    near = jnp.maximum(jnp.abs(at_low), jnp.abs(margins(fixed, high))) <= slack * jnp.abs(slopes)
    crossed = changed & near & (slopes != 0)
    first = jnp.argmax(crossed)

    def margin(parameters: Inputs, x: Array) -> Array:
        return jnp.where(crossed.any(), margins(parameters, x)[first], 0)

    place = newton(functools.partial(margin, fixed), (low + high) / 2, 1)
    move = tangent_only(newton(functools.partial(margin, parameters), place, 2))
    # Up to its sign, each speed is the dc of one switch. Those within 1% count as moving together.
    speeds = safe_divide(
        along_probe(lambda *p: margins(p, low), tuple(fixed), tuple(probe))[1], slopes
    )
    apart = crossed & (jnp.abs(speeds - speeds[first]) > 1e-2 * jnp.abs(speeds[first]))
    doubtful = jnp.where(crossed.any(), crossed & apart.any(), changed)
    return place, move + nan_derivative(margins(parameters, low), doubtful).sum()
