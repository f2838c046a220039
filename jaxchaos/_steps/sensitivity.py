"""Whether a solve by short steps serves a derivative, which the value's estimate cannot tell.

A parameter can act on a finer scale of time than the solution shows: it may shift a table, or scale
a fast forcing that is 0 for now. A derivative is about the integral over time of the change in b or
σ², damped at the model's rate of relaxation. That integral is taken by the segments' own rule and
by a finer one, and where the two differ the derivative is NaN.

A derivative also follows each point. Where neighbouring paths part fast, as at a neuron's threshold
or in chaos, a few points carry all of it, and it is far noisier than the value. Replicas of the
solve then disagree on it, and it is NaN.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from .._law.cloud import Cloud
from .._law.outcome import Outcome, nan_across_jumps, with_slopes
from .._model.problem import InitialValueProblem
from .._model.stiffness import jacobian, jacobians
from .._support.compilation import compiled
from .._support.derivatives import (
    FEW_INPUTS,
    Probe,
    add_nans,
    along_probe,
    nan_derivative,
    nan_derivative_in,
)
from .._support.numerics import einsum, safe_divide
from .._support.types import State
from .march import grid_of
from .step import follows_jumps

# A segment is trusted to follow a relaxation over so many of its time constants. More would give
# fewer NaNs and warnings of stiffness, but let less stable steps pass.
MAX_DECAY = 2.0
# The two rules may differ by this share, or by twice `max_error` if that is more. More would give
# fewer NaNs, and let worse derivatives through. So would more of the next constant.
TOLERANCE = 0.02
# A derivative that moves the law by less than this share of its spread is judged as if it did.
NEGLIGIBLE = 0.05
# The finer rule's steps over the horizon, each of three Gauss points. More would see a faster
# forcing, at the cost of every derivative of a model that reads t.
FINE_STEPS = 341
# A derivative's standard error may be this share of the largest one at its time, or else so many
# times the value's. More of either gives fewer NaNs, and lets noisier derivatives through.
NOISY, USUAL = 0.07, 10.0

# The `Moments` of each replica, without skewnesses.
Replicas = Callable[..., Float[Array, "replicas time values"]]


@functools.partial(compiled, static=(2, 3))
def with_checked_derivatives(
    outcome: Outcome,
    problem: InitialValueProblem,
    segments: int,
    steps: int,
    max_error: float | None,
) -> Outcome:
    """Return the outcome, with NaN for each derivative that the segments do not resolve.

    Without a `max_error`, the integrals over time are not compared.
    """
    check = functools.partial(_nan_where_unresolved, segments, steps)
    outcome = with_slopes(outcome, check, problem, max_error)
    return nan_across_jumps(outcome, problem, follows_jumps(problem.model))


def missed_in_time(
    problem: InitialValueProblem, segments: int, outcome: Outcome
) -> tuple[Float[Array, "time d"], Float[Array, "time d"]]:
    """Estimate what segments of one coarse step miss of the mean and the variance.

    Where the model reads t, both levels may step over a pulse or meet a season at one phase, and so
    agree with each other.
    """
    mean, std = outcome.law.mean[-1], jnp.sqrt(outcome.variance[-1])
    points, decay = jnp.stack([mean - std, mean + std]), _decay(problem, segments, mean)
    stepped, fine = _integrals(problem, segments, 1, points, decay)[0]
    gaps, grid = (
        jnp.abs(stepped - fine)[segments:].max(axis=-1),
        grid_of(problem.breaks, segments, False, mean.dtype),
    )
    gaps = jnp.where(grid.straddles | grid.pinned, jnp.inf, gaps)
    return gaps[:, 0], gaps[:, 1]


def _decay(problem: InitialValueProblem, segments: int, x: State) -> Float[Array, " d"]:
    """Return each component's rate of relaxation, as far as the segments follow it."""
    rates = -jnp.diagonal(jacobians(problem, x).mean(axis=0))
    return jnp.clip(rates, 0, safe_divide(MAX_DECAY * segments, problem.horizon))


def _nan_where_unresolved(
    segments: int,
    steps: int,
    probe: Probe,
    problem: InitialValueProblem,
    parts: tuple[Cloud, Array],
    max_error: Array | None,
) -> tuple[Cloud, Array]:
    """Return zeros like `parts`, with NaN as their derivative in each input that is not served."""
    leaves, treedef = jax.tree.flatten(problem)
    sizes = {i: a for i, a in enumerate(treedef.flatten_up_to(probe[0])) if a is not None}
    inputs, unravel = ravel_pytree({i: leaves[i] for i in sizes})
    fixed, leaves = jax.lax.stop_gradient((problem, leaves))
    mean, std = parts[0].mean[-1], jnp.sqrt(parts[1][-1])
    # Without noise a solution may rest, and then its estimate is 0 whatever the segments are.
    rests = (jnp.sqrt(parts[1]) <= 8 * jnp.finfo(std.dtype).eps * jnp.abs(fixed.x0)[None]).all()
    slopes = jacobians(fixed, mean)
    unresolved = rests & (jnp.abs(slopes).max() * fixed.horizon > MAX_DECAY * segments)
    if max_error is not None and problem.model.structure.reads_time:
        decay = _decay(fixed, segments, mean)

        def integrals(inputs: Array) -> tuple[Array, Array]:
            moved = unravel(inputs)
            perturbed = treedef.unflatten(moved.get(i, a) for i, a in enumerate(leaves))
            return _integrals(
                perturbed, segments, steps, jnp.stack([mean - std, mean + std]), decay
            )

        tolerance = jnp.maximum(TOLERANCE, 2 * max_error)
        least = NEGLIGIBLE * jnp.stack([std, std**2])[..., None]
        at = jax.lax.stop_gradient(inputs), ravel_pytree(sizes)[0]
        wrong, growth = _compare(integrals, *at, least, tolerance)
        unresolved |= wrong | (rests & (growth > tolerance))
    nans = nan_derivative(jnp.where(unresolved, inputs, 0), unresolved).sum()
    return jax.tree.map(lambda a: add_nans(jnp.zeros_like(a), nans.astype(a.dtype)), parts)


def _compare(
    integrals: Callable[[Array], tuple[Array, Array]],
    inputs: Array,
    sizes: Array,
    least: Array,
    tolerance: Array,
) -> tuple[Bool[Array, " #inputs"], Float[Array, ""]]:
    """Tell which inputs the two rules disagree on, and return their gap in the log of the growth.

    Many inputs are moved in groups, with random signs, and share one verdict.
    """
    count = min(len(inputs), FEW_INPUTS)
    signs = np.random.default_rng(0).choice([-1, 1], len(inputs))
    groups = np.arange(len(inputs))[None] % count == np.arange(count)[:, None]

    def wrong(direction: Array) -> tuple[Array, Array]:
        _, (stepped, fine), growth = jax.jvp(integrals, (inputs,), (direction,), has_aux=True)
        size = jnp.maximum(jnp.abs(fine).max(axis=0), least)
        return (jnp.abs(stepped - fine).max(axis=0) > tolerance * size).any(), growth

    directions = jnp.asarray(groups * signs[None], inputs.dtype) * sizes[None]
    verdicts, growth = jax.vmap(wrong, out_axes=(0, None))(directions)
    return verdicts if count == len(inputs) else verdicts.any(), growth


def _integrals(
    problem: InitialValueProblem,
    segments: int,
    steps: int,
    points: Float[Array, "2 d"],
    decay: Array,
) -> tuple[Float[Array, "rules times moments d points"], Float[Array, ""]]:
    """Integrate b and σ² up to each segment's end and each output, by both rules.

    The integrals are ∫ exp(−k (t − s)) b ds and ∫ exp(−2k (t − s)) σ² ds at fixed `points`, where k
    is the `decay`. They are what b and σ add to the mean and the variance of a linear model. With
    them comes the largest gap between the rules in the integral of ∂b/∂x.
    """
    model, clock, dtype = problem.model, problem.clock, points.dtype
    fixed, grid = jax.lax.stop_gradient(model), grid_of(problem.breaks, segments, False, dtype)
    knots = jax.vmap(lambda n: clock.on_grid(grid.start(n), grid.pinned))(jnp.arange(segments + 1))
    branch = jax.vmap(grid.branch)(
        jax.lax.stop_gradient(safe_divide(problem.elapsed, problem.horizon))
    )
    starts = jnp.concatenate([knots[:-1], knots[branch]])
    durations = jnp.concatenate([knots[1:], problem.elapsed]) - starts
    shares, weights = (jnp.asarray(a, dtype) for a in _rules(segments, steps))
    rates = (decay[None] * jnp.array([[1], [2], [1]], dtype))[..., None]

    def integrands(t: Array, x: Array) -> Array:
        slope = jnp.diagonal(jacobian(fixed, jax.lax.stop_gradient(t), x))
        return jnp.stack([model.drift(t, x), jnp.sum(model.diffusion(t, x) ** 2, axis=1), slope])

    def step(span: tuple[Array, Array]) -> tuple[Array, Array]:
        ts = jax.vmap(functools.partial(clock.inside, *span))(shares)
        values = jax.vmap(jax.vmap(integrands, (None, 0), 2), (0, None))(ts, points)
        values *= jnp.exp(-rates[None] * span[1] * (1 - shares)[:, None, None, None])
        return jnp.exp(-rates * span[1])[None], span[1] * einsum("rmq,qmdp->rmdp", weights, values)

    def add(total: Array, segment: tuple[Array, Array]) -> tuple[Array, Array]:
        return segment[0] * total + segment[1], total

    dampings, gains = jax.lax.map(step, (starts, durations))
    totals = jax.lax.scan(add, jnp.zeros_like(gains[0]), (dampings[:segments], gains[:segments]))[1]
    outputs = dampings[segments:] * totals[branch] + gains[segments:]
    both = jnp.concatenate([totals, outputs]).swapaxes(0, 1)
    return both[:, :, :2], jnp.abs(both[0, :, 2] - both[1, :, 2]).max()


def _rules(
    segments: int, steps: int
) -> tuple[Float[np.ndarray, " q"], Float[np.ndarray, "rules moments q"]]:
    """Return points in [0, 1], and the weights on them of a segment's rule and of a finer one.

    A step takes b by Simpson's rule on each half, and σ² at its middle. A segment's rule is
    Richardson's extrapolation of that from both levels.
    """

    def extrapolated(weights: list[int]) -> np.ndarray:
        both = np.zeros((2, 8 * steps + 1))
        for row, stride in zip(both, (2, 1), strict=True):
            for start in range(0, 8 * steps, 4 * stride):
                row[start : start + 4 * stride + 1 : stride] += weights
        return np.array([-1, 4]) @ (both / both.sum(axis=1, keepdims=True)) / 3

    stepped = np.stack(
        [extrapolated(a) for a in ([1, 4, 2, 4, 1], [0, 0, 1, 0, 0], [1, 4, 2, 4, 1])]
    )
    count = max(4 * steps, -(-FINE_STEPS // segments))
    points, weights = np.polynomial.legendre.leggauss(3)
    points = ((np.arange(count)[:, None] + (points + 1) / 2) / count).ravel()
    fine = np.tile(weights, (3, count)) / (2 * count)
    both = np.block([[stepped, 0 * fine], [0 * stepped, fine]]).reshape(2, 3, -1)
    return np.concatenate([np.linspace(0, 1, stepped.shape[1]), points]), both


def with_steady_derivatives(
    outcome: Outcome, problem: InitialValueProblem, replicas: Replicas, *fixed: PyTree
) -> Outcome:
    """Return the outcome, with NaN for derivatives on which the replicas of the solve disagree.

    `replicas` takes the problem and the `fixed` arrays.
    """
    return with_slopes(outcome, functools.partial(_nan_where_noisy, replicas), problem, fixed)


def units_of(variance: Float[Array, "time d"], absorbing: int) -> Float[Array, "time values"]:
    """Return the units of the means, the variances, the absorbed masses and the skewnesses."""
    ones = jnp.ones((len(variance), absorbing), variance.dtype)
    return jnp.concatenate([jnp.sqrt(variance), variance, ones, variance], axis=1)


def _nan_where_noisy(
    replicas: Replicas,
    probe: Probe,
    problem: InitialValueProblem,
    parts: tuple[Cloud, Array],
    fixed: tuple,
) -> tuple[Cloud, Array]:
    """Return zeros like `parts`, with NaN as their derivative at the times where it is noisy."""
    values, slopes = along_probe(
        lambda a: replicas(a, *fixed), (jax.lax.stop_gradient(problem),), probe[:1]
    )
    variance = parts[1]
    random = variance > jnp.finfo(variance.dtype).eps ** 2 * parts[0].mean ** 2
    units = units_of(jnp.where(random, variance, 0), problem.model.structure.absorbing)
    units = safe_divide(1, units[:, : values.shape[2]])

    def largest(a: Float[Array, "time values"]) -> Float[Array, " time"]:
        return jnp.abs(a * units).max(axis=1)

    usual, noise = (largest(a.std(axis=0, ddof=1)) / len(a) ** 0.5 for a in (values, slopes))
    size = jnp.maximum(largest(slopes.mean(axis=0)), NEGLIGIBLE)
    noisy = noise > size * jnp.maximum(NOISY, USUAL * usual)
    return nan_derivative_in(problem, probe[0], parts, noisy)
