"""What every projection does."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

Coefficients = Float[Array, "alpha d"]
Function = Callable[[Array], Array]


class AbstractProjection(eqx.Module):
    """Tables that depend on the truncation alone, and the map that they define."""

    # Whether small coefficients keep their digits beside a large mean.
    exact: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(self, function: Function, x: Coefficients) -> Float[Array, "alpha ..."]:
        """The coefficients of `function(X)`, from those of X."""
