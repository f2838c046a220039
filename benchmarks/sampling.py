"""The sampling peers: diffrax, Monte Carlo of weak order 2, and the same on Sobol points.

A sampler's time for a target is found from two measured parts, the bias of each step count and
the noise of a batch of paths, and then by running the cheapest pair where that takes under
`LONGEST` seconds. Longer times are extrapolated from a batch, and marked.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import ndtri
from scipy.stats import qmc

from .harness import timed

LONGEST = 2.0
BLOCK = 2048  # Paths that advance together: they stay in the cache.


class Problem(NamedTuple):
    """`statistics` maps final states, paths last, to what is averaged.

    `error(averages, truth)` judges them, by default against the right answer. With a number of
    `noises`, the diffusion and the increments have a first axis for them.
    """

    drift: Callable
    diffusion: Callable
    x0: Any
    t1: float
    statistics: Callable
    error: Callable
    noises: int | None = None


class Cost(NamedTuple):
    seconds: float
    steps: int
    paths: int
    extrapolated: bool


def step(problem: Problem, h: float, x: Any, z: Any) -> Any:
    """Platen's derivative-free scheme of weak order 2 (Kloeden and Platen, 15.1).

    It is spared the terms between two noises, and is granted its order all the same.
    """
    b, columns = problem.drift(x), [(problem.diffusion, z)]
    if problem.noises:
        columns = [(lambda x, j=j: problem.diffusion(x)[j], z[j]) for j in range(problem.noises)]
    ahead, first, noise = x + b * h, 0, 0
    for diffusion, z in columns:
        s, w = diffusion(x), z * h**0.5
        up, down = diffusion(ahead + s * h**0.5), diffusion(ahead - s * h**0.5)
        first += s * w
        noise += (up + down + 2 * s) * w / 4 + (up - down) * (w * w - h) / (4 * h**0.5)
    return x + (problem.drift(ahead + first) + b) * h / 2 + noise


def averages(problem: Problem, normals: Any, x0: Any = None) -> Any:
    """The statistics over paths driven by `normals`, of shape (blocks, steps, [noises,] paths)."""
    h, x0 = problem.t1 / normals.shape[1], jnp.asarray(problem.x0 if x0 is None else x0)

    def block(z):
        start = jnp.broadcast_to(x0[..., None], (*x0.shape, z.shape[-1]))
        x = jax.lax.scan(lambda x, z: (step(problem, h, x, z), None), start, z)[0]
        return problem.statistics(x).mean(axis=-1)

    return jax.lax.map(block, normals).mean(axis=0)


def plain(problem: Problem, steps: int, blocks: int, key: Any) -> Any:
    """Monte Carlo. Three-point increments keep the weak order, and cost less than Gaussians."""

    def block(key):
        u = jax.random.bits(key, (1, steps, BLOCK), jnp.uint16)
        return averages(problem, 3**0.5 * ((u >= 54613) * 1.0 - (u < 10923)))

    return jax.lax.map(block, jax.random.split(key, blocks)).mean(axis=0)


def stratonovich_drift(problem: Problem, x: Any) -> Any:
    """The drift with which a Runge–Kutta method converges to the solution of Itô's equation."""
    if problem.noises:
        columns = enumerate(problem.diffusion(x))
        slopes = (jax.jvp(problem.diffusion, (x,), (s,))[1][j] for j, s in columns)
        return problem.drift(x) - sum(slopes) / 2
    s, slope = jax.jvp(problem.diffusion, (x,), (jnp.ones_like(x),))
    return problem.drift(x) - s * slope / 2


def by_diffrax(problem: Problem, steps: int, blocks: int, key: Any) -> Any:
    """Heun's method on Stratonovich's drift, diffrax's cheapest solver beyond Euler's.

    It is of weak order 2 for additive noise only, but is always granted the steps of `step`.
    """

    def path(key):
        noise = diffrax.UnsafeBrownianPath((problem.noises,) if problem.noises else (), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: stratonovich_drift(problem, x)),
            diffrax.ControlTerm(lambda t, x, _: jnp.transpose(problem.diffusion(x)), noise),
        )
        sol = diffrax.diffeqsolve(
            terms,
            diffrax.Heun(),
            0,
            problem.t1,
            problem.t1 / steps,
            jnp.asarray(problem.x0),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        return sol.ys[0]

    def block(key):
        return problem.statistics(jax.vmap(path, out_axes=-1)(jax.random.split(key, BLOCK))).mean(
            axis=-1
        )

    return jax.lax.map(block, jax.random.split(key, blocks)).mean(axis=0)


@functools.lru_cache(maxsize=4)
def _components(steps: int) -> np.ndarray:
    """From principal components of a Brownian path to its standardised increments."""
    times = np.arange(1, steps + 1)
    values, vectors = np.linalg.eigh(np.minimum.outer(times, times).astype(float))
    return np.diff((vectors * values**0.5)[:, ::-1], axis=0, prepend=0)


def sobol_normals(
    steps: int, paths: int, seed: int, block: int = BLOCK, noises: int | None = None
) -> Any:
    sequence = qmc.Sobol(steps * (noises or 1), rng=np.random.default_rng(seed))
    normals = _components(steps) @ ndtri(sequence.random(paths) + 2.0**-31).T.reshape(steps, -1)
    shape = steps, *[noises] * bool(noises), -1, min(paths, block)
    return jnp.asarray(np.moveaxis(normals.reshape(shape), -2, 0))


def measured_biases(problem: Problem, counts: list[int], paths: int) -> dict[int, float]:
    """For a vector state: the gap between the two coarsest step counts, falling at second order."""
    program = jax.jit(functools.partial(averages, problem))
    fine = sobol_normals(2 * counts[0], paths, 0, 64, problem.noises)
    coarse = (fine[:, ::2] + fine[:, 1::2]) / 2**0.5
    gap = problem.error(np.asarray(program(coarse)), np.asarray(program(fine))) * 4 / 3
    return {count: gap * (counts[0] / count) ** 2 for count in counts}


def biases(
    problem: Problem, interval: tuple[float, float], gaussian: bool, counts: list[int]
) -> dict[int, float]:
    """The error of `step` without sampling noise, by backward recursion on a grid."""
    z, weights = np.polynomial.hermite_e.hermegauss(15 if gaussian else 3)
    low, high = interval
    grid = np.linspace(low - (high - low) / 20, high, 400)
    move = jax.jit(lambda h: step(problem, h, jnp.asarray(grid)[:, None], jnp.asarray(z)[None]))
    cardinal, found = make_interp_spline(grid, np.eye(len(grid)), 5), {}
    for count in counts:
        reached = np.clip(move(problem.t1 / count), grid[0], grid[-1])
        matrix = np.einsum("gqh,q->gh", cardinal(reached), weights / weights.sum())
        row = cardinal(problem.x0)
        for _ in range(count):
            row = row @ matrix
        found[count] = problem.error(np.asarray(problem.statistics(grid)) @ row)
    # A bias that passes through zero is luck that no user could find.
    return {count: max(found[n] for n in counts if n >= count) for count in counts}


def cheapest(
    biases: dict[int, float], noise: Callable[[int], float], target: float, least: int = 64
) -> tuple[int, int]:
    """The steps and paths with the least product whose root-mean-square error is within target."""
    counts = np.unique(np.round(least * 2 ** np.arange(0, 40, 0.25))).astype(int)
    pairs = [
        (s, n) for s, bias in biases.items() for n in counts if bias**2 + noise(n) ** 2 <= target**2
    ]
    return tuple(map(int, min(pairs, key=math.prod)))


class Sobol:
    """The strongest peer. Making its points and paths is not timed."""

    def __init__(
        self,
        problem: Problem,
        biases: dict[int, float],
        tiny: bool,
        largest: int = 2**15,
        block: int = BLOCK,
    ):
        self.problem, self.biases, self.block = problem, biases, block
        self.program = jax.jit(functools.partial(averages, problem))
        # The noise is the scatter between scramblings, at a step count whose bias is moderate.
        self.probe = min(s for s, bias in biases.items() if bias < 3e-3)
        self.sizes = [2**8, 2**10] if tiny else [largest // 64, largest // 8, largest]
        self.noises = [self._scatter(n, 3 if tiny else 8) for n in self.sizes]

    def _scatter(self, paths: int, repeats: int) -> float:
        runs = np.array(
            [
                self.program(
                    sobol_normals(self.probe, paths, seed, self.block, self.problem.noises)
                )
                for seed in range(repeats)
            ]
        )
        errors = [self.problem.error(run, runs.mean(axis=0)) for run in runs]
        return float(np.sqrt(np.sum(np.square(errors)) / (repeats - 1)))

    def noise(self, paths: int) -> float:
        slope, level = np.polyfit(np.log(self.sizes), np.log(self.noises), 1)
        anchor = np.log(self.sizes).mean()
        return float(np.exp(level + slope * anchor + min(slope, -0.5) * (np.log(paths) - anchor)))

    def cost(self, target: float) -> Cost:
        steps, paths = cheapest(self.biases, self.noise, target)
        run = max(
            64,
            min(
                2 ** round(math.log2(paths)),
                2 ** int(math.log2(2**24 / steps / (self.problem.noises or 1))),
            ),
        )
        normals = sobol_normals(steps, run, 0, self.block, self.problem.noises)
        seconds = timed(lambda: self.program(normals), 0.1).warm * paths / run
        return Cost(seconds, steps, paths, paths > 2 * run or paths > 8 * self.sizes[-1])


def sampled_cost(
    sampler: Callable,
    problem: Problem,
    biases: dict[int, float],
    noise: float,
    target: float,
    blocks: int = 16,
) -> Cost:
    """For a sampler whose error with n paths is `noise / √n`."""
    steps, paths = cheapest(biases, lambda n: noise / n**0.5, target)
    program = jax.jit(functools.partial(sampler, problem, steps, blocks))
    each = timed(lambda: program(jax.random.key(0)), 0.1).warm / (blocks * BLOCK)
    if each * paths > LONGEST:
        return Cost(each * paths, steps, paths, True)
    repeats = max(1, round(paths / (blocks * BLOCK)))
    keys = list(jax.random.split(jax.random.key(1), repeats))
    seconds = timed(lambda: [program(key) for key in keys], 0).warm
    return Cost(seconds * paths / (repeats * blocks * BLOCK), steps, paths, False)
