"""The equation as the solvers see it: traced once, in Itô's form, on a state of shape (d,)."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Bool, Float

from .._checks import concrete
from .._numerics import full_precision, root
from .domain import run_guarded
from .sde import SDE, Packed, surroundings
from .structure import degree, run

Time = Float[Array, ""]
State = Float[Array, " d"]
Name = Literal["drift", "diffusion"]


class Equations:
    """The static half of a model: jaxprs of `(*values, t, x)`. It compares by identity."""

    def __init__(self, drift: ClosedJaxpr, diffusion: ClosedJaxpr, stratonovich: bool):
        self.jaxprs = {"drift": drift, "diffusion": diffusion}
        self.stratonovich = stratonovich
        state: Any = drift.in_avals[-1]
        self.state_shape: tuple[int, ...] = state.shape
        self.dtype = state.dtype
        self.size = math.prod(self.state_shape)
        self.diffusion_shape: tuple[int, ...] = diffusion.out_avals[0].shape  # pyright: ignore[reportAttributeAccessIssue]
        self.noises = math.prod(self.diffusion_shape) // self.size

    @functools.cache  # noqa: B019 (instances are themselves cached for good by jit)
    def degree(self, name: Name, tail: bool = False) -> float:
        """The degree in x of the Itô drift or the diffusion, before or after the tail."""
        *values, t, _ = (
            jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type)  # pyright: ignore[reportAttributeAccessIssue]
            for a in self.jaxprs[name].in_avals
        )

        def function(values: Any, t: Time, v: Array, x: State) -> Array:
            return Model(tuple(values), self).coefficient(name, t, v if tail else None)(x)

        v, x = (jax.ShapeDtypeStruct((n,), self.dtype) for n in (self.noises, self.size))
        return degree(jax.make_jaxpr(function)(values, t, v, x))

    @functools.cached_property
    def reads_time(self) -> bool:
        return any(degree(closed, -2) > 0 for closed in self.jaxprs.values())

    @property
    def highest_degree(self) -> float:
        return max(self.degree("drift"), self.degree("diffusion"))


class Model(eqx.Module):
    """Drift and diffusion, with every array that they depend on among the leaves."""

    values: tuple[Array, ...]
    equations: Equations = eqx.field(static=True)

    def drift(self, t: Time, x: State) -> State:
        drift = self._run(run_guarded, "drift", t, x)
        if not self.equations.stratonovich:
            return drift
        columns = self.diffusion(t, x)
        slopes = jax.vmap(_derivative(lambda y: self.diffusion(t, y)), (None, 1))(x, columns)
        own = np.eye(self.equations.noises, dtype=bool)[:, None, :]
        return drift + jnp.where(own, slopes, 0).sum((0, 2)) / 2

    def diffusion(self, t: Time, x: State) -> Float[Array, "d noises"]:
        return self._run(run_guarded, "diffusion", t, x).reshape(len(x), -1)

    def defined(self, t: Time, x: State) -> Bool[Array, ""]:
        """Whether the user's own functions are finite here."""
        finite = [jnp.isfinite(self._run(run, name, t, x)).all() for name in ("drift", "diffusion")]
        return finite[0] & finite[1]

    def coefficient(
        self, name: Name, t: Time, leftover: Float[Array, " noises"] | None
    ) -> Callable[[State], Array]:
        """The drift or diffusion as a function of x, averaged over the dropped modes.

        Those modes of each W have the variance `leftover`, and move X by σ√leftover to first order.
        """
        function = functools.partial(getattr(self, name), t)
        if leftover is None or self.equations.degree(name) <= 1:
            return function

        def by_derivative(x: State) -> Array:
            # Exact to degree three, and it keeps a polynomial's degree as low as it can be.
            def curvature(column: State) -> Array:
                return _derivative(lambda y: _derivative(function)(y, column))(x, column)

            return (
                function(x)
                + _sum_columns(curvature, self.diffusion(t, x) * root(leftover)[None]) / 2
            )

        def by_difference(x: State) -> Array:
            # Stays bounded at kinks and at the edge of the domain, where f″ does not.
            noises = self.equations.noises
            steps = self.diffusion(t, x) * root(leftover * noises)[None]
            total = _sum_columns(lambda step: function(x + step) + function(x - step), steps)
            return total / (2 * noises)

        return by_derivative if self.equations.degree(name) < math.inf else by_difference

    def _run(self, runner: Callable[..., Array], name: str, t: Time, x: State) -> Array:
        state = x.reshape(self.equations.state_shape)
        value = runner(self.equations.jaxprs[name], [*self.values, t, state])
        return jnp.asarray(value, x.dtype).reshape(-1)


def _derivative(function: Callable[[State], Array]) -> Callable[[State, State], Array]:
    return lambda x, direction: jax.jvp(function, (x,), (direction,))[1]


def _sum_columns(function: Callable[[State], Array], matrix: Float[Array, "d noises"]) -> Array:
    if matrix.shape[1] <= 4:  # XLA fuses a written-out sum, and not a reduction.
        return functools.reduce(jnp.add, (function(column) for column in matrix.T))
    return jax.vmap(function, 1)(matrix).sum(0)


def trace(sde: SDE, args: Packed, state_shape: tuple[int, ...], dtype: Any) -> Model:
    """Trace an SDE, or find it traced. New values of its arrays give the same `Equations`."""
    arrays, structure = jax.tree.flatten((sde, args))
    kinds = tuple((a.shape, jax.dtypes.canonicalize_dtype(a.dtype, True)) for a in arrays)
    x64 = jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]
    key = structure, kinds, state_shape, dtype, x64, surroundings(sde)
    equations, constants = _TRACED.get(key) or _trace(*key[:4])
    # A function that closes over a tracer is good for this one transformation.
    if concrete(constants):
        _TRACED[key] = equations, constants
        if len(_TRACED) > 256:
            del _TRACED[next(iter(_TRACED))]
    return Model((*constants, *arrays), equations)


_TRACED: dict[Any, tuple[Equations, list[Any]]] = {}


@full_precision
def _trace(structure: Any, kinds: Any, state_shape: Any, dtype: Any) -> tuple[Equations, list[Any]]:
    arrays = [jax.ShapeDtypeStruct(*kind) for kind in kinds]
    point = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct(state_shape, dtype)

    def call(name: Name, arrays: list[Array], t: Time, x: Array) -> Array:
        sde, args = structure.unflatten(arrays)
        value = _call(name, getattr(sde, name), t, x, args.unpack())
        _check_shape(name, value.shape, state_shape)
        return value

    names: tuple[Name, Name] = "drift", "diffusion"
    first = [jax.make_jaxpr(functools.partial(call, name))(arrays, *point) for name in names]
    constants = [closed.consts for closed in first]

    # Closed-over arrays become inputs, so that they can be differentiated like any other.
    def hoisted(i: int, constants: Any, arrays: list[Array], t: Time, x: Array) -> Array:
        return run(ClosedJaxpr(first[i].jaxpr, constants[i]), [*arrays, t, x])

    jaxprs = [
        jax.make_jaxpr(functools.partial(hoisted, i))(constants, arrays, *point) for i in (0, 1)
    ]
    stratonovich = structure.unflatten(arrays)[0].stratonovich
    return Equations(jaxprs[0], jaxprs[1], stratonovich), jax.tree.leaves(constants)


def _call(name: Name, function: Any, t: Time, x: Array, args: Any) -> Array:
    try:
        value = jnp.asarray(function(t, x, args))
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"JAX cannot trace the {name}. Use jnp in place of numpy or math, and jnp.where in "
            "place of `if`. Numbers in args are traced too: close over those that set a shape."
        ) from error
    except (TypeError, KeyError, IndexError) as error:
        raise ValueError(
            f"Calling {name}(t, x, args) with x of shape {x.shape} failed with "
            f"{type(error).__name__}: {error}. It must take these three arguments and return an "
            "array, and x0 and args must hold all that it reads."
        ) from error
    if jnp.iscomplexobj(value):
        raise ValueError(f"The {name} is complex. Make real and imaginary parts two components.")
    return value


def _check_shape(name: Name, shape: tuple[int, ...], state: tuple[int, ...]) -> None:
    if name == "drift":
        if shape != state:
            raise ValueError(
                f"The drift has shape {shape}, but x0 has shape {state}. Return one value for "
                "each component of the state."
            )
    elif state and shape == state:
        raise ValueError(
            f"The diffusion has shape {shape} like the state, which is ambiguous. Return "
            "sigma[:, None] for one noise shared by all components, or jnp.diag(sigma) for an "
            "independent noise in each."
        )
    elif shape[: len(state)] != state or len(shape) > len(state) + 1 or 0 in shape:
        expected = f"({state[0]}, m)" if state else "() or (m,)"
        raise ValueError(
            f"The diffusion has shape {shape}, but x0 of shape {state} needs {expected}, with a "
            "column for each of m noises."
        )
