"""The paper's propagator: the ODE that the chaos coefficients of X obey."""

from collections.abc import Sequence

import equinox as eqx
from jaxtyping import Array, Float

from ._model.model import Equations, Model, Time
from ._numerics import on_device, root
from ._parents import DenseParents, Parents, parents
from ._projection.base import AbstractProjection, Coefficients
from ._truncation.basis import AbstractBasis, leftover
from ._truncation.index_set import IndexSet


class Propagator(eqx.Module):
    """x′_α = b_α + Σ_j √α_j e_j σ_{α⁻(j)}, in the fraction u of the horizon."""

    parents: Parents | DenseParents
    project_drift: AbstractProjection
    project_diffusion: AbstractProjection
    basis: AbstractBasis
    used: Float[Array, "modes noises"]  # 1 where the index set holds the Gaussian, else 0
    tail: bool = eqx.field(static=True)

    def __init__(
        self,
        indices: IndexSet,
        basis: AbstractBasis,
        projections: Sequence[AbstractProjection],
        tail: bool,
        equations: Equations,
    ):
        self.parents = parents(indices, equations.dtype, equations.size == 1)
        self.used = on_device(indices._used, equations.dtype)
        self.project_drift, self.project_diffusion = projections
        self.basis, self.tail = basis, tail

    @property
    def blurred(self) -> bool:
        """Whether the model is evaluated at rounded points, which blurs small noise."""
        return not (self.project_drift.exact and self.project_diffusion.exact)

    def __call__(self, u: Time, x: Coefficients, args: tuple[Model, Time, Time]) -> Coefficients:
        model, t0, horizon = args
        b = self.project_drift(model.coefficient("drift", *self._moment(u, t0, horizon)), x)
        noise = self.parents(self.basis.values(u, len(self.used)), self.diffusion(u, x, args))
        return horizon * b + root(horizon) * noise

    def diffusion(
        self, u: Time, x: Coefficients, args: tuple[Model, Time, Time]
    ) -> Float[Array, "alpha d m"]:
        """σ_α."""
        model, t0, horizon = args
        sigma = model.coefficient("diffusion", *self._moment(u, t0, horizon))
        return self.project_diffusion(sigma, x)

    def leftover(self, u: Time, horizon: Time) -> Float[Array, " noises"]:
        """The variance v(t) of each W that the dropped modes carry."""
        return horizon * leftover(self.basis, u, self.used)

    def _moment(self, u: Time, t0: Time, horizon: Time) -> tuple[Time, Array | None]:
        return t0 + u * horizon, self.leftover(u, horizon) if self.tail else None
