"""The projection of any function, by weighted least squares on fixed points."""

from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._expansion.hermite import psi
from ..._expansion.index_set import IndexSet
from ..._expansion.quadrature import Rule
from ..._support.numerics import einsum
from ..._support.types import AnyArray
from .affine import constant_expansion
from .base import AbstractProjection, Coefficients, Function


class General(AbstractProjection):
    """f_α = (VᵀWV)⁻¹ VᵀW f(Vx), where V holds Ψ^α at the points and W their weights."""

    exact: ClassVar[bool] = False
    fit: Float[AnyArray, "alpha points"]
    values: Float[AnyArray, "points alpha-1"]

    def __call__(self, function: Function, x: Coefficients) -> Float[Array, "alpha ..."]:
        # Working from the mean keeps the rounding of a large state out of small coefficients,
        # and leaves them exactly 0 where there is no noise.
        centre = function(x[0])
        points = x[:1] + einsum("qa,ad->qd", self.values, x[1:])
        change = jax.vmap(function)(points) - centre[None]
        return einsum("aq,q...->a...", self.fit, change) + constant_expansion(centre, len(x))


def general(indices: IndexSet, rule: Rule) -> General:
    """The tables for least squares on a rule's points."""
    values = psi(indices, rule.points)
    weighted = values * rule.weights
    return General(np.linalg.solve(weighted @ values.T, weighted), values[1:].T)
