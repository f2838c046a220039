"""An `SDE` and its `args` as the solvers see them: traced, in Itô's form, on a flat state."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Bool, Float

from .._jaxprs.degree import degree
from .._jaxprs.domain import run_guarded
from .._jaxprs.interpreter import run, shape_of
from .._jaxprs.switches import Switches, find_switches
from .._support.numerics import added, cast, safe_sqrt
from .._support.types import AnyArray, State, Time
from .walls import Side

Name = Literal["drift", "diffusion"]


class Structure:
    """What selects a model's compiled code: its jaxprs of `(*values, t, x)`, shapes and degrees.

    It holds none of the model's numbers, and compares by identity.
    """

    def __init__(self, jaxprs: dict[str, ClosedJaxpr], stratonovich: bool, sides: tuple[Side, ...]):
        self.jaxprs, self.stratonovich, self.sides = jaxprs, stratonovich, sides
        self.absorbing = sum(side.absorbs for side in sides)
        # Whether there is an absorbing wall below, and above.
        self.absorbs = np.array([any(a.absorbs and a.end == end for a in sides) for end in (0, 1)])
        drift, diffusion = jaxprs["drift"], jaxprs["diffusion"]
        self.inputs = list(map(shape_of, drift.in_avals))
        state = self.inputs[-1]
        self.state_shape: tuple[int, ...] = state.shape
        self.dtype = state.dtype
        self.size = math.prod(self.state_shape)
        self.diffusion_shape: tuple[int, ...] = shape_of(diffusion.out_avals[0]).shape
        self.noises = math.prod(self.diffusion_shape) // self.size
        self._degrees: dict[tuple[Name, bool], float] = {}
        self._state_switches: dict[Name, Switches] = {}
        # The call that traces this anew, if the model is text. A jaxpr cannot be pickled.
        self.recipe: tuple[Callable[..., Structure], tuple] | None = None

    def __deepcopy__(self, memo: dict) -> "Structure":
        return self

    def __reduce__(self) -> tuple:
        if self.recipe is None:
            raise TypeError(
                "A solution can be pickled only if its model is text, from SDE.from_formulas or "
                "SDE.from_equations, and any walls are numbers. Pickle the arrays that you need, "
                "such as sol.mean."
            )
        return self.recipe

    def degree(self, name: Name, tail: bool = False) -> float:
        """Return the degree in x of the Itô drift or the diffusion.

        With `tail` it is that of the average over the dropped modes. See `TracedModel.coefficient`.
        """
        if (name, tail) not in self._degrees:
            *values, t, _ = self.inputs

            def function(values: Sequence[Array], t: Time, v: Array, x: State) -> Array:
                model = TracedModel(tuple(values), (), self)
                return model.coefficient(name, t, v if tail else None)(x)

            v, x = (jax.ShapeDtypeStruct((n,), self.dtype) for n in (self.noises, self.size))
            self._degrees[name, tail] = degree(jax.make_jaxpr(function)(values, t, v, x))
        return self._degrees[name, tail]

    @functools.cached_property
    def timed(self) -> frozenset[str]:
        """The names of the functions that read t."""
        return frozenset(name for name, closed in self.jaxprs.items() if degree(closed, -2) > 0)

    @property
    def reads_time(self) -> bool:
        return bool(self.timed)

    @functools.cached_property
    def switches(self) -> Switches:
        """The model's switches in t."""
        return find_switches(list(self.jaxprs.values()), self.inputs[:-1], self.dtype)

    @functools.cached_property
    def switches_at_a_state(self) -> Switches | None:
        """The switches in t with x as a last parameter, or None if they are just `switches`."""
        *values, t, x = self.inputs

        def functions(values: Sequence[Array], x: Array, t: Time) -> list[Array]:
            return [run(closed, [*values, t, x]) for closed in self.jaxprs.values()]

        closed = jax.make_jaxpr(functions)(values, x, t)
        both = self.switches, find_switches([closed], [*values, x, t], self.dtype)
        counts = {(a.size, shape_of(a.turns.out_avals[0]).size) for a in both}
        return both[1] if len(counts) > 1 else None

    def state_switches(self, name: Name) -> Switches:
        """Return the switches in x of the drift or of the diffusion."""
        if name not in self._state_switches:
            self._state_switches[name] = find_switches([self.jaxprs[name]], self.inputs, self.dtype)
        return self._state_switches[name]

    @functools.cached_property
    def scalar_switches(self) -> Switches:
        """The switches in x of the drift and the diffusion together."""
        functions = [self.jaxprs[name] for name in ("drift", "diffusion")]
        return find_switches(functions, self.inputs, self.dtype)

    def possible_jumps(self, name: Name) -> int:
        """Count the function's switches in x, or return 0 if none of them jumps by itself."""
        if degree(self.jaxprs[name]) < math.inf or not self.state_switches(name).jumps:
            return 0
        return self.state_switches(name).size

    def first_broken_derivative(self, name: Name, followed: bool = False) -> float:
        """Return the lowest order of a derivative that must count what crosses a switch in x.

        It is 1 for a jump, 2 for a kink and infinite for a smooth function. With `followed`, the
        method itself counts what crosses a known jump.
        """
        order = math.inf
        if degree(self.jaxprs[name]) == math.inf:
            switches = self.state_switches(name)
            jumps = switches.opaque or switches.singular or (switches.jumps and not followed)
            order = 1 if jumps else 2 if switches.size else math.inf
        if name == "drift" and self.stratonovich:  # Itô's drift holds the slope of σ.
            return min(order, max(self.first_broken_derivative("diffusion") - 1, 1))
        return order

    @property
    def highest_degree(self) -> float:
        return max(self.degree("drift"), self.degree("diffusion"))

    @property
    def gaussian(self) -> bool:
        """Whether the drift is affine and the noise additive."""
        return self.highest_degree <= 1 and self.degree("diffusion") == 0


class TracedModel(eqx.Module):
    """Drift and diffusion: a `Structure`, and every array that it reads."""

    constants: tuple[AnyArray, ...]  # All that the functions read, apart from `args`.
    args: tuple[AnyArray | None, ...]  # For each leaf of `args`, its value if that is an array.
    structure: Structure = eqx.field(static=True)

    @property
    def values(self) -> list[AnyArray]:
        return [*self.constants, *(leaf for leaf in self.args if leaf is not None)]

    def with_args(self, leaves: Sequence[AnyArray | None]) -> "TracedModel":
        """Return the model for other values of the leaves of `args`. None keeps a leaf."""
        args = (
            old if old is None or new is None else cast(new, old.dtype)
            for old, new in zip(self.args, leaves, strict=True)
        )
        return TracedModel(self.constants, tuple(args), self.structure)

    def drift(self, t: Time, x: State) -> State:
        """Return Itô's drift. Stratonovich's gains ½ Σ_j (∂σ_j/∂x) σ_j over the columns σ_j."""
        drift = self._run(run_guarded, "drift", t, x)
        if not self.structure.stratonovich:
            return drift
        correction = self._ito_correction(t, x)
        if degree(self.structure.jaxprs["diffusion"]) == math.inf:
            # On an edge where σ is a root, σσ′ is 0 · ∞. Its limit is read just beside the edge.
            # Beyond the edge a guarded σ is 0, so the sum over both sides is that from inside.
            eps, fixed = jnp.finfo(x.dtype).eps, jax.lax.stop_gradient(x)
            beside = (fixed + side * eps * (jnp.abs(fixed) + eps) for side in (-4, 4))
            limit = added(self._ito_correction(t, y) for y in beside)
            correction = jnp.where((self.diffusion(t, x) == 0).all(axis=1), limit, correction)
        return drift + correction

    def _ito_correction(self, t: Time, x: State) -> State:
        columns = self.diffusion(t, x)
        slopes = jax.vmap(_derivative(lambda y: self.diffusion(t, y)), (None, 1))(x, columns)
        same_noise = np.eye(self.structure.noises, dtype=bool)[:, None, :]
        return jnp.where(same_noise, slopes, 0).sum((0, 2)) / 2

    def diffusion(self, t: Time, x: State) -> Float[Array, "d noises"]:
        return self._run(run_guarded, "diffusion", t, x).reshape(len(x), -1)

    def levels(self, t: Time) -> Float[Array, " walls"]:
        """Return the levels of the walls that there are, the lower first."""
        return self._run(run, "levels", t, jnp.zeros(self.structure.size, self.structure.dtype))

    def both_levels(self, t: Time) -> Float[Array, " 2"]:
        """Return the levels of the lower and the upper wall. A missing one is infinite."""
        levels = [jnp.asarray(end, self.structure.dtype) for end in (-np.inf, np.inf)]
        for i, side in enumerate(self.structure.sides):
            levels[side.end] = self.levels(t)[i]
        return jnp.stack(levels)

    def more(self, name: str, t: Time, x: State) -> Float[Array, " entries"]:
        """Evaluate a further function that was traced with the model."""
        return self._run(run_guarded, name, t, x)

    def defined(self, t: Time, x: State) -> Bool[Array, ""]:
        """Tell whether the user's own functions are finite here."""
        finite = [jnp.isfinite(self._run(run, name, t, x)).all() for name in ("drift", "diffusion")]
        return finite[0] & finite[1]

    def coefficient(
        self, name: Name, t: Time, tail_variance: Float[Array, " noises"] | None
    ) -> Callable[[State], Array]:
        """Return the drift or diffusion as a function of x, averaged over the dropped modes.

        With the variance v_j in each of m noises, those modes move X by Σ_j c_j Z_j to first order,
        where c_j = σ_j √v_j and the Z_j are standard Gaussians. By Taylor's series the mean of f is
        then f + ½ Σ_j f″(c_j, c_j). For a function that is no polynomial it is the average over the
        2m points x ± √m c_j, which have the same moments up to the third.
        """
        function = functools.partial(getattr(self, name), t)
        if tail_variance is None or self.structure.degree(name) <= 1:
            return function

        def by_derivative(x: State) -> Array:
            # Exact to degree three, and it keeps a polynomial's degree as low as it can be.
            def curvature(column: State) -> Array:
                return _derivative(lambda y: _derivative(function)(y, column))(x, column)

            return (
                function(x)
                + _sum_columns(curvature, self.diffusion(t, x) * safe_sqrt(tail_variance)[None]) / 2
            )

        def by_difference(x: State) -> Array:
            # Stays bounded at kinks and at the edge of the domain, where f″ does not.
            noises = self.structure.noises
            steps = self.diffusion(t, x) * safe_sqrt(tail_variance * noises)[None]
            total = _sum_columns(lambda step: function(x + step) + function(x - step), steps)
            return total / (2 * noises)

        return by_derivative if self.structure.degree(name) < math.inf else by_difference

    def _run(self, runner: Callable[..., Array], name: str, t: Time, x: State) -> Array:
        state = x.reshape(self.structure.state_shape)
        value = runner(self.structure.jaxprs[name], [*self.values, t, state])
        return jnp.asarray(value, x.dtype).reshape(-1)


def _derivative(function: Callable[[State], Array]) -> Callable[[State, State], Array]:
    """Return the function's derivative at a point along a direction."""
    return lambda x, direction: jax.jvp(function, (x,), (direction,))[1]


def _sum_columns(function: Callable[[State], Array], matrix: Float[Array, "d noises"]) -> Array:
    """Sum a function over the columns of a matrix. A few are written out, so that they fuse."""
    if matrix.shape[1] <= 4:
        return added(function(column) for column in matrix.T)
    return jax.vmap(function, 1)(matrix).sum(0)
