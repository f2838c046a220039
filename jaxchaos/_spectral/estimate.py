"""The error of a law on a mesh, from solves with more elements and with more steps."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._expansion.elements import DEGREE, ENDS, NODES, TO_SERIES, Mesh, outermost
from .._law.density import Density
from .._law.outcome import (
    Outcome,
    has_failed,
    mass_outside_domain,
    relative_error,
    unit_variance,
    variance_rounding,
    with_rounding,
)
from .._model.problem import InitialValueProblem
from .._support.compilation import compiled
from .._support.numerics import safe_divide
from .frame import coefficients
from .generator import one_sided
from .long_run import FINER
from .mesh import has_hidden_switches
from .rungs import Errors, Seen

# The error is this many times the gaps to the finer solves, whose own errors are far smaller. Where
# a kink or a jump lies within an element they are not, and the second figure holds. Higher margins
# fall below the true error less often, and refine more than is needed.
MARGIN, ROUGH_MARGIN = 4.0, 40.0
NO_DIGIT = 0.5  # From this error on no solve means anything, and it is given as infinite.
# Two solves may share their rounding. So many roundings count in any case, and so does the second
# figure. Higher ones are safer, and raise the least `max_error` that can be met.
ROUNDINGS, LEAST_ERROR = 100.0, 1e-12
# The model is read at so many points between the nodes. More see thinner features, and cost time.
PROBES = 2**14

Rates = Float[Array, "time 2"]


@compiled
def estimate(
    problem: InitialValueProblem, outcome: Outcome, others: list[Outcome], seen: Seen
) -> tuple[Errors, tuple[Errors, Errors], tuple[Errors, Rates]]:
    """Return the error, its parts from steps and elements, and the doubts of densities and rates.

    The first of the `others` has more elements, and a second more steps.
    """
    outcome, structure = jax.lax.stop_gradient(outcome), problem.model.structure
    law, dtype = outcome.law, seen.lost.dtype
    rough = (seen.rough > 0) | has_hidden_switches(structure)
    margin = jnp.where(rough, ROUGH_MARGIN, MARGIN).astype(dtype)
    gaps, shapes, rates = jax.tree.map(
        lambda *a: jnp.stack(a), *(_gaps(outcome, a) for a in others)
    )
    parts = margin * gaps[1:].sum(axis=0), margin * gaps[0] + MARGIN * _unseen(problem, others[0])

    # The roundings of steps add up at random. The 3 covers what float32 loses on the known laws.
    rounding = ROUNDINGS * np.finfo(dtype).eps * (1 + 3 * jnp.sqrt(outcome.steps.astype(dtype)))
    error = sum(parts) + seen.lost + (rounding + LEAST_ERROR) * law.weights.any(axis=(1, 2))
    error += relative_error(outcome, 0 * law.mean, variance_rounding(outcome))
    outside = problem.start_outside()
    if structure.highest_degree == math.inf:
        x = jax.vmap(lambda a: a.mesh.places(origin=a.mean[0]).reshape(-1, 1))(law)
        masses = jnp.abs(law.weights).reshape(len(x), -1)
        outside = jnp.maximum(outside, mass_outside_domain(problem, law.mean, x, masses))
    error = with_rounding(error + outside, problem, outcome)
    useless = ~(error < NO_DIGIT) | (unit_variance(outcome)[:, 0] < 0)
    error = jnp.where(useless & ~has_failed(outcome), jnp.inf, error)
    return error, parts, (shapes.sum(axis=0), margin[:, None] * rates.sum(axis=0))


def _gaps(outcome: Outcome, other: Outcome) -> tuple[Errors, Errors, Rates]:
    """Return how far two solves differ in moments and exits, in density, and in exit rates."""
    law, exits, others = outcome.law, outcome.law.exits, other.law.exits
    moments = jnp.abs(law.mean - other.law.mean), jnp.abs(outcome.variance - other.variance)
    gap, shape = (
        relative_error(outcome, *moments),
        jax.vmap(Density.distance)(law, other.law),
    )
    if exits is None:
        return gap, shape, jnp.zeros((len(gap), 2), gap.dtype)
    lived = jnp.where(exits.lived == others.lived, 0, safe_divide(others.lived, exits.lived) - 1)
    gap = jnp.abs(jnp.column_stack([gap, exits.absorbed - others.absorbed, lived])).max(axis=1)
    return gap, shape, jnp.abs(exits.rates - others.rates)


def _unseen(problem: InitialValueProblem, finer: Outcome) -> Errors | float:
    """Return the error that the finer mesh shares. The last finite time stands for all of them.

    Its mesh is the widest. A polynomial model hides nothing between the nodes.
    """
    if problem.model.structure.highest_degree < math.inf:
        return 0.0

    def at(row: int, elements: int) -> Array:
        law = jax.tree.map(lambda a: a[row], finer.law)
        return _between_nodes(
            problem, jnp.nan_to_num(problem.elapsed[row], posinf=0), law, elements
        )

    count, elements = len(problem.ts) - problem.endless, finer.law.weights.shape[1]
    if not problem.endless:
        return jnp.where(problem.elapsed > 0, at(-1, elements), 0)
    early = at(count - 1, elements // FINER) if count else 0  # The other elements are padding.
    return jnp.where(problem.elapsed < jnp.inf, early * (problem.elapsed > 0), at(-1, elements))


def _between_nodes(problem: InitialValueProblem, elapsed: Array, law: Density, size: int) -> Array:
    """Return the error from what the model does between the nodes of the first `size` elements.

    Two meshes can both step over a thin well or barrier, and then agree. So b / a and log a are
    read at many more points, and compared with the polynomials through the nodes. Call the gaps δ.

    A scalar diffusion is determined by its speed density exp(Φ) / a and its scale density exp(−Φ),
    with Φ = ∫ b / a. Within an element, δΦ is the integral of δ(b / a) from its lower end, and what
    lies beyond the element sees three changes:

        δΦ at the upper end           the factor between the densities on its two sides,
        mean(exp(δΦ − δ log a) − 1)   the relative change of the time that paths spend in it,
        mean(exp(−δΦ) − 1)            and that of its resistance to being crossed.

    Their sizes are added, and count by the mass in or beyond the element, as seen from the start.
    That is a heuristic and no bound: the means take both densities as even across the element.
    """
    mesh, dtype = Mesh(law.mesh.ends[: size + 1], law.mesh.stretch[:size]), law.mean.dtype
    t, count = problem.clock.inside(0 * elapsed, elapsed, 1.0), max(PROBES // size, 64)
    s = (np.arange(count) + 0.5) / count
    between = (np.polynomial.legendre.legvander(2 * s - 1, DEGREE) @ TO_SERIES).T.astype(dtype)

    def terms(b: Array, a: Array, s: np.ndarray) -> Array:
        return jnp.stack([b / a * mesh.slopes(s), jnp.log(a)])

    # Polynomials follow b and a better towards an edge, and the terms better in a wide tail. So
    # both are tried, and the smaller change counts.
    b, a = coefficients(problem.model, t, one_sided(mesh))
    shown = jnp.stack([terms(b @ between, a @ between, s), terms(b, a, NODES) @ between], axis=1)
    pushes, logs = terms(*coefficients(problem.model, t, mesh.places(s)), s)[:, None] - shown
    potential = (jnp.cumsum(pushes, axis=2) - pushes / 2) / count
    densities = jnp.expm1(jnp.stack([potential - logs, -potential]).clip(max=50)).mean(axis=3)
    changes = jnp.fmin(*(jnp.abs(pushes.mean(axis=2)) + jnp.abs(densities).sum(axis=0)))

    ended = law.atoms.masses + (law.exits.absorbed if law.exits else 0)
    masses = jnp.abs(law.weights[:size].sum(axis=1)).at[ENDS].add(ended)
    below, above = jnp.cumsum(masses), jax.lax.cumsum(masses, reverse=True)
    got_there = jnp.where(mesh.ends[1:] <= problem.x0[0], below, above)
    # Where the noise vanishes, as on an edge, the densities are not defined.
    return jnp.nansum(jnp.where(outermost(law.singular > 0, size), 0, got_there * changes))


def with_doubts(law: Density, density: Errors, rates: Rates) -> Density:
    """Add the gaps to a finer solve to the law's doubts of its density and its exit rates.

    A density's own series misses the error that it has gathered on its way.
    """
    record = law.record and law.record._replace(doubts=rates)
    return dataclasses.replace(law, doubt=jnp.fmax(law.doubt, density), record=record)
