"""Putting a start on the nodes, and turning their weights into the law that users read."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._expansion.elements import Mesh, Nodal, both_ends, outermost, parted
from .._law.density import Density, Spans
from .._law.law import Exits
from .._model.edges import Domain
from .._model.problem import InitialValueProblem
from .._model.start import Normal, Points
from .._support.numerics import safe_divide, safe_sqrt
from .._support.types import Time
from .frame import Flags, Frame, Pair

# Next to an edge the density goes like d^(p − 1) in the distance d, with p = b d / a. Up to this p
# the mass on the edge counts as an atom. A higher figure would take a weak inflow for none.
STICKY = 1e-6
# A Gaussian start takes so many points in each element, since one element may hold all of it.
GAUSS_POINTS = 48


class Snapshot(NamedTuple):
    """The law at one time. The mesh is in the frame's coordinate."""

    t: Time
    mesh: Mesh
    weights: Nodal  # Without what is absorbed.
    absorbed: Pair
    stopped: Spans
    rates: Pair
    lived: Time


def first_weights(problem: InitialValueProblem, mesh: Mesh) -> Float[Array, " size"]:
    """Return the start's weights on the nodes."""
    x0, start = jnp.asarray(problem.x0), problem.start
    if isinstance(start, Points):
        return mesh.deposit(start.values[:, 0], start.masses)
    if not isinstance(start, Normal):
        return mesh.deposit(x0, jnp.ones_like(x0))
    # The rule is in the standard Gaussian, and is cut where the elements end.
    std = safe_sqrt(start._variance()[0]) if start.std is None else start.std[0]
    cuts = jax.lax.stop_gradient(safe_divide(mesh.ends - x0, std)).clip(-9, 9)
    cuts = jnp.pad(cuts, 1, constant_values=(-9, 9))
    z, shares = (a.astype(x0.dtype)[None] for a in np.polynomial.legendre.leggauss(GAUSS_POINTS))
    z = cuts[:-1, None] + jnp.diff(cuts)[:, None] * (z + 1) / 2
    masses = (jnp.diff(cuts)[:, None] * shares * jnp.exp(-z * z / 2)).ravel()
    return mesh.deposit(x0 + std * z.ravel(), masses / masses.sum())


def by_element(weights: Float[Array, " size"], shares: Nodal, absorbs: Flags) -> tuple[Nodal, Pair]:
    """Return each element's part of the weights, and what the two ends have absorbed."""
    return parted(weights) * shares, jnp.where(absorbs, both_ends(weights), 0)


def density_of(
    frame: Frame, at_limits: Flags, now: Snapshot, ended: Spans | None = None
) -> Density:
    """Turn a snapshot into a law in x.

    The weight on an edge that holds its paths becomes an atom, unless `ended` gives the atoms.
    """
    mesh, weights, dtype = now.mesh, now.weights, now.weights.dtype
    singular = at_limits & frame.edges
    places = jnp.stack([both_ends(mesh.ends), jnp.stack([mesh.ends[1], mesh.ends[-2]])])
    b, a = jax.lax.stop_gradient(frame.coefficients(now.t, places))
    sticky = singular & frame.reached & (jnp.abs(b[0] * (places[1] - places[0])) <= STICKY * a[1])
    held = sticky & (ended is None)
    atoms = jnp.where(held, both_ends(weights.ravel()), 0)
    weights = jnp.where(outermost(held, weights.size).reshape(weights.shape), 0, weights)

    mesh = mesh._replace(ends=frame.placed(now.t, mesh.ends))
    finite = jnp.isfinite(frame.limits)
    limits = jnp.where(
        finite, frame.placed(now.t, jnp.where(finite, frame.limits, 0)), frame.limits
    )
    record = None
    if frame.model.structure.sides:
        spread = ((mesh.ends[-1:] - mesh.ends[:1]) / 4) ** 2
        levels, rates = frame.model.both_levels(now.t), now.rates
        absorbed = now.absorbed + jax.lax.stop_gradient(now.absorbed.clip(0, 1) - now.absorbed)
        record = Exits(absorbed, rates, jnp.zeros_like(rates), now.lived, levels, spread)
    law = Density(
        mean=mesh.ends[:1],
        mesh=mesh,
        weights=weights,
        singular=singular.astype(dtype),
        atoms=Spans.atoms(atoms, both_ends(mesh.ends)) if ended is None else ended,
        stopped=now.stopped,
        domain=Domain(limits[:, None], jnp.ones((2, 1), dtype)),
        doubt=jnp.zeros((), dtype),
        record=record,
    ).centred()
    return dataclasses.replace(law, doubt=law.unresolved())
