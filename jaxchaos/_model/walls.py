"""Walls as the user states them, and what the solvers need to know of them."""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .._support.checks import is_concrete, real_array, whole_number
from .._support.pytrees import Partitioned
from .._support.types import Args

Level = ArrayLike | Callable[[Array, Args], ArrayLike]


class Wall(eqx.Module):
    """A level that one component of the state cannot pass."""

    _level: Partitioned
    component: int | str | None = eqx.field(static=True)

    def __init__(self, level: Level, component: int | str | None = None):
        if isinstance(level, str):
            raise ValueError(f"level must be a number or a function of (t, args), not {level!r}.")
        if not callable(level):
            number = real_array("level", level)
            if number.ndim or (is_concrete(number) and not math.isfinite(np.asarray(number))):
                raise ValueError(
                    f"level must be one finite number or a function of (t, args), but got {level}. "
                    "Leave out a wall that is not there; for a batch, read the level from args."
                )
        if component is not None and not isinstance(component, str):
            component = whole_number("component", component, 0)
        self._level, self.component = Partitioned(level), component

    @property
    def level(self) -> Level:
        """The level, as it was given."""
        return self._level.combine()

    def __repr__(self) -> str:
        end = "" if self.component is None else f", component={self.component!r}"
        level = eqx.tree_pformat(self.level, short_arrays=False)
        return f"{type(self).__name__}({level}{end})"


class Absorbing(Wall):
    """A wall at which a path stops for good, in all its components.

    Args:
        level: A number, or a `jnp` function of `(t, args)`. Results are differentiable in it.
        component: The one of a vector state that meets the wall: its number, or its name.

    Example:
        >>> import jaxchaos as jc
        >>> choice = jc.SDE.from_formulas("1", "1", lower=Absorbing(-1), upper=Absorbing(1))
        >>> print(*(f"{p:.4f}" for p in jc.solve(choice, 0.0, 1.0).absorbed[0]))
        0.0898 0.6633
    """

    def __init__(self, level: Level, component: int | str | None = None):
        super().__init__(level, component)


class Reflecting(Wall):
    """A wall that pushes its component back, by just enough to keep it inside.

    Args:
        level: A number, or a `jnp` function of `(t, args)`. Results are differentiable in it.
        component: The one of a vector state that meets the wall: its number, or its name.

    Example:
        >>> import jaxchaos as jc
        >>> queue = jc.SDE.from_formulas("0", "1", lower=Reflecting(0))
        >>> print(f"{jc.solve(queue, 0.0, 1.0).mean[0]:.4f}")
        0.7979
    """

    def __init__(self, level: Level, component: int | str | None = None):
        super().__init__(level, component)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Side:
    """A wall without its level."""

    sign: int  # The way into the domain: 1 from the lower wall, and −1 from the upper.
    absorbs: bool
    component: int

    @property
    def end(self) -> int:
        """The wall's index in a pair: 0 for the lower, and 1 for the upper."""
        return (1 - self.sign) // 2


def sides_of(
    lower: Wall | None, upper: Wall | None, size: int, names: tuple[str, ...] | None
) -> tuple[Side, ...]:
    """Return the walls that are there, the lower first, for a state of this size."""
    walls = [(sign, wall) for sign, wall in ((1, lower), (-1, upper)) if wall is not None]
    sides = tuple(
        Side(sign, isinstance(wall, Absorbing), _number(wall.component, size, names or ()))
        for sign, wall in walls
    )
    if len({side.component for side in sides}) > 1:
        raise ValueError(
            f"Both walls must bound the same component, but they name {sides[0].component} and "
            f"{sides[1].component}."
        )
    return sides


def _number(component: int | str | None, size: int, names: tuple[str, ...]) -> int:
    if component is None and size > 1:
        raise ValueError(
            f"The state has {size} components, so a wall must say which one it bounds, as in "
            "Absorbing(1.0, component=0)."
        )
    number = names.index(component) if component in names else component or 0
    if isinstance(number, str) or number >= size:
        named = f", or one of {', '.join(names)}" if names else ""
        raise ValueError(
            f"A wall's component must be a number below {size}{named}, but is {component!r}."
        )
    return number
