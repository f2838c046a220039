"""Tracing the user's functions into a `TracedModel`.

They are traced at every call, as nothing else shows all that they read. The operations select the
compiled code, and every number among them becomes one of its inputs.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array

from .._jaxprs.hoisting import hoist, pack, run_hoisted, unpack
from .._jaxprs.interpreter import pruned, shape_of
from .._jaxprs.switches import find_switches
from .._support.numerics import full_precision
from .._support.pytrees import is_array
from .._support.types import AnyArray, Args, Coefficient, Time
from .equations import Part
from .formulas import Formula
from .sde import SDE
from .traced_model import Name, Structure, TracedModel
from .walls import Wall, sides_of

T = TypeVar("T")

MAX_REMEMBERED = 256  # Structures and functions. One that is forgotten must be compiled again.

# Further functions of `(t, x, args)` by their names, which are traced with the model.
More = Callable[[Time, Array, Args], dict[str, Array]]

_BUILT: dict[Hashable, Any] = {}


@full_precision
def trace(
    sde: SDE, args: Args, state_shape: tuple[int, ...], dtype: np.dtype, more: More | None = None
) -> TracedModel:
    """Trace the model. Functions that differ only in numbers share their `Structure`."""
    sde_arrays, sde_treedef = jax.tree.flatten(sde)
    leaves, treedef = jax.tree.flatten(args)
    sde_arrays = tuple(map(_kept, sde_arrays))
    arrays = tuple(_kept(a) if is_array(a) else None for a in leaves)
    sides = sides_of(sde.lower, sde.upper, math.prod(state_shape), sde.states)

    def results(
        sde_arrays: Sequence[Array], arrays: Sequence[Array | None], t: Time, x: Array
    ) -> dict[str, Array]:
        given = [leaf if a is None else a for leaf, a in zip(leaves, arrays, strict=True)]
        functions = sde_treedef.unflatten(sde_arrays) if sde_arrays else sde
        args = treedef.unflatten(given)
        outputs = {
            name: _call(name, getattr(functions, name), t, x, args)
            for name in ("drift", "diffusion")
        }
        levels = [_level(wall, t, args) for wall in (functions.lower, functions.upper) if wall]
        outputs |= {"levels": jnp.stack(levels)} if levels else {}
        return outputs | (more(t, x, args) if more else {})

    point = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct(state_shape, dtype)

    def structure(closed: ClosedJaxpr) -> Structure:
        named = zip(names, closed.jaxpr.outvars, strict=True)
        return Structure({name: pruned(closed, [a]) for name, a in named}, sde.stratonovich, sides)

    inputs = *jax.tree.map(shape_of, (sde_arrays, arrays)), *point
    # A jaxpr remembers the mesh that was set, and this one will serve under others too.
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        traced, shapes = jax.make_jaxpr(results, return_shape=True)(*inputs)
        names = tuple(sorted(shapes))
        shared, constants = _split(traced, structure, (sde.stratonovich, sides, names))
    if shared.recipe is None and more is None and _is_text(sde):
        blanks = _blanks(sde), _blanks(args), state_shape, dtype
        shared.recipe = _traced_anew, (*blanks, jax.dtypes.canonicalize_dtype(float) == np.float64)
    return TracedModel((*constants, *sde_arrays), arrays, shared)


def _is_text(sde: SDE) -> bool:
    walls = [wall.level for wall in (sde.lower, sde.upper) if wall]
    functions = sde.drift, sde.diffusion
    return all(isinstance(a, Formula | Part) for a in functions) and not any(map(callable, walls))


def _blanks(tree: T) -> T:
    """Replace a tree's arrays by zeros, so that no data and no tracer is kept."""
    return jax.tree.map(
        lambda a: np.broadcast_to(np.zeros((), a.dtype), a.shape) if _holds_numbers(a) else a, tree
    )


def _holds_numbers(leaf: object) -> bool:
    return is_array(leaf) and isinstance(getattr(leaf, "dtype", None), np.dtype)


def _traced_anew(
    sde: SDE, args: Args, state_shape: tuple[int, ...], dtype: np.dtype, x64: bool
) -> Structure:
    """Trace the structure of a model again, when a solution is unpickled."""
    if dtype == np.float64 and jax.dtypes.canonicalize_dtype(float) != dtype:
        raise ValueError(
            "This solution was made in float64. Call jax.config.update('jax_enable_x64', True) "
            "before unpickling it."
        )
    with jax.enable_x64(x64):
        return trace(sde, args, state_shape, dtype).structure


class Function:
    """A function of the state, as a jaxpr of `(*constants, x)`. It compares by identity."""

    def __init__(self, closed: ClosedJaxpr):
        self.closed = closed
        inputs = list(map(shape_of, closed.in_avals))
        self.switches = find_switches([closed], inputs, inputs[-1].dtype)

    @property
    def has_pieces(self) -> bool:
        """Whether it may have a kink or a jump."""
        return bool(self.switches.size or self.switches.opaque)

    def __call__(self, constants: Sequence[Array], x: Array) -> list[Array]:
        return jaxpr_as_fun(self.closed)(*constants, x)

    @functools.cached_property
    def on_a_line(self) -> "Function":
        """The function of τ at x + τ·direction. Its last two constants are x and the direction."""
        *constants, x = map(shape_of, self.closed.in_avals)

        def moved(
            constants: Sequence[Array], x: Array, direction: Array, tau: Array
        ) -> list[Array]:
            return self(constants, x + tau * direction)

        tau = jax.ShapeDtypeStruct((), x.dtype)
        return Function(jax.make_jaxpr(moved)(constants, x, x, tau))


def split_function(traced: ClosedJaxpr) -> tuple[Function, list[Array]]:
    """Split a traced function into its operations, which like ones share, and its numbers."""
    return _split(traced, Function, Function)


def _split(
    traced: ClosedJaxpr, build: Callable[[ClosedJaxpr], T], kind: Hashable
) -> tuple[T, list[Array]]:
    """Return what `build` makes of the jaxpr with its numbers as first inputs, and the numbers.

    What is built is remembered for the same operations and `kind`. The least recently used goes
    first.
    """
    operations, numbers = hoist(traced)
    constants, places = pack(numbers)

    def rebuilt(constants: Sequence[Array], *inputs: Array) -> list[Array]:
        return run_hoisted(traced, unpack(constants, places), inputs)

    key = operations, places, kind, jax.dtypes.canonicalize_dtype(float)
    built = _BUILT.pop(key, None)
    if built is None:
        inputs = list(map(shape_of, constants)), *map(shape_of, traced.in_avals)
        # Newer JAX keeps `searchsorted` and others whole until `lojax`, which hides their switches.
        built = build(jax.jit(rebuilt).trace(*inputs).lojax.jaxpr)
    _BUILT[key] = built
    if len(_BUILT) > MAX_REMEMBERED:
        _BUILT.pop(next(iter(_BUILT)), None)
    return built, constants


def _kept(array: AnyArray) -> AnyArray:
    """Copy a NumPy array, which the caller may change while a solution still refers to it."""
    if isinstance(array, jax.Array):
        return array
    return np.array(array, jax.dtypes.canonicalize_dtype(array.dtype))


def _call(name: Name, function: Coefficient, t: Time, x: Array, args: Args) -> Array:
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
    _check_shape(name, value.shape, x.shape)
    return value


def _level(wall: Wall, t: Time, args: Args) -> Array:
    try:
        value = jnp.asarray(wall.level(t, args) if callable(wall.level) else wall.level)
    except (TypeError, KeyError, IndexError) as error:
        raise ValueError(
            f"Calling a wall's level(t, args) failed with {type(error).__name__}: {error}. It must "
            "be a jnp function of these two arguments, and args must hold all that it reads."
        ) from error
    if value.size != 1 or jnp.iscomplexobj(value):
        raise ValueError(f"A wall's level must be one real number, but is {shape_of(value)}.")
    return value.reshape(()).astype(t.dtype)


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
