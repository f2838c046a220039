"""The paper's propagator: the ODE that the chaos coefficients of X obey."""

from collections.abc import Sequence

import equinox as eqx
from jaxtyping import Array, Float

from .._expansion.basis import AbstractBasis, tail_variance
from .._expansion.index_set import IndexSet
from .._model.clock import Clock
from .._model.traced_model import Name, Structure, TracedModel
from .._support.numerics import on_device, safe_sqrt
from .._support.types import State, Time
from .parents import DenseParents, Parents, parents
from .projections.base import AbstractProjection, Coefficients, Function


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
        structure: Structure,
    ):
        self.parents = parents(indices, structure.dtype, structure.size == 1)
        self.used = on_device(indices._used, structure.dtype)
        self.project_drift, self.project_diffusion = projections
        self.basis, self.tail = basis, tail

    @property
    def pointwise(self) -> bool:
        """Whether the model is evaluated at points, whose rounding can hide small noise."""
        return not (self.project_drift.exact and self.project_diffusion.exact)

    def __call__(self, u: Time, x: Coefficients, args: tuple[TracedModel, Clock]) -> Coefficients:
        _, rate = args[1].at(u)
        b, sigma = self.drift(u, x, args), self.diffusion(u, x, args)
        return rate * b + safe_sqrt(rate) * self.parents(
            self.basis.values(u, len(self.used)), sigma
        )

    def at_mean(self, u: Time, x: State, args: tuple[TracedModel, Clock]) -> State:
        """One path that the last mode drives: cheap, and as hard to integrate as the whole."""
        (model, clock), wave = args, self.basis.values(u, len(self.used))[-1]
        t, rate = clock.at(u)
        return rate * model.drift(t, x) + safe_sqrt(rate) * wave * model.diffusion(t, x).sum(axis=1)

    def drift(self, u: Time, x: Coefficients, args: tuple[TracedModel, Clock]) -> Coefficients:
        """b_α."""
        return self.project_drift(self._coefficient("drift", u, *args), x)

    def diffusion(
        self, u: Time, x: Coefficients, args: tuple[TracedModel, Clock]
    ) -> Float[Array, "alpha d m"]:
        """σ_α."""
        return self.project_diffusion(self._coefficient("diffusion", u, *args), x)

    def tail_variance(self, u: Time, rate: Time) -> Float[Array, " noises"]:
        """The variance v(t) of each W that the dropped modes carry."""
        return rate * tail_variance(self.basis, u, self.used)

    def _coefficient(self, name: Name, u: Time, model: TracedModel, clock: Clock) -> Function:
        t, rate = clock.at(u)
        return model.coefficient(name, t, self.tail_variance(u, rate) if self.tail else None)
