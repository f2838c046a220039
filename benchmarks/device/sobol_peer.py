"""The peer for a batch: Sobol sampling in diffrax.

All members share one set of scrambled Sobol points, with paths built from principal components.
Making the increments is not timed. One solve advances a whole array of members × paths.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from jaxchaos._support.chunks import map_chunks

from .. import sampling
from ..references import error
from ..sampling import Problem

# Heun's method has weak order 2 for additive noise. For multiplicative noise, a solver of higher
# order may need far fewer steps.
SOLVERS = diffrax.Heun(), diffrax.Tsit5()
STEPS = 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 28, 32, 40
PATHS = [2**power for power in range(6, 15)]
SCRAMBLINGS = 8


class _SobolNoise(diffrax.AbstractTerm):
    """σ(x) dW on equal steps. `ControlTerm` would take a matrix of members × paths for σ dW."""

    diffusion: Callable
    increments: jax.Array
    step: jax.Array

    def vf(self, t, y, args):
        return jnp.broadcast_to(self.diffusion(y), y.shape)

    def contr(self, t0, t1, **kwargs):
        return self.increments[jnp.round(t0 / self.step).astype(int)]

    def prod(self, vf, control):
        return vf * control[None]


class Sampler(NamedTuple):
    """A solver of diffrax on the members of a batch. `pose(sigmas)` gives their problem."""

    solver: diffrax.AbstractSolver
    pose: Callable[[Any], Problem]

    def final_states(self, sigmas: Any, normals: Any, steps: Any) -> Any:
        """The result has a row of paths for each member. `normals` has a row for each step."""
        problem = self.pose(sigmas[:, None])
        starts = jnp.full((len(sigmas), normals.shape[1]), problem.x0, normals.dtype)
        step = jnp.asarray(problem.t1 / steps)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: sampling.stratonovich_drift(problem, x)),
            _SobolNoise(problem.diffusion, normals * step**0.5, step),
        )
        options = {"adjoint": diffrax.ForwardMode(), "throw": False}
        return diffrax.diffeqsolve(terms, self.solver, 0, problem.t1, step, starts, **options).ys[0]

    def least_work(
        self, sigmas: np.ndarray, exact: np.ndarray, target: float
    ) -> tuple[int, int] | None:
        """The steps and paths with the least product whose error is within the target, if any.

        The error is the root mean square over scramblings, for the worst of these members.
        """
        best = None
        for steps, errors in self._errors(sigmas, exact):
            if best and steps * PATHS[0] >= np.prod(best):
                break
            enough = [paths for paths, e in zip(PATHS, errors, strict=True) if e <= target]
            if enough and (best is None or steps * enough[0] < np.prod(best)):
                best = steps, enough[0]
        return best

    def _errors(self, sigmas: np.ndarray, exact: np.ndarray) -> Iterator[tuple[int, list[float]]]:
        """For each count of steps, the error with each count of paths, from one compilation.

        The first 2ᵏ points of a Sobol sequence are a Sobol set themselves.
        """
        program = jax.jit(self.final_states)
        for steps in STEPS:
            normals = np.zeros((STEPS[-1], SCRAMBLINGS, PATHS[-1]), np.float32)
            for seed in range(SCRAMBLINGS):
                normals[:steps, seed] = increments(steps, PATHS[-1], seed)
            states = program(sigmas, normals.reshape(STEPS[-1], -1), steps)
            states = np.asarray(states, float).reshape(len(sigmas), SCRAMBLINGS, -1)
            parts = (states[..., :paths] for paths in PATHS)
            errors = (error(x.mean(axis=2), x.var(axis=2), *exact[..., None]) for x in parts)
            yield steps, [np.sqrt(np.mean(each**2, axis=1)).max() for each in errors]

    def program(self, steps: int, paths: int) -> Callable[[np.ndarray, int], np.ndarray]:
        """A function of the members and the width of a chunk, for their means and variances."""
        normals = increments(steps, paths, 0)

        def moments(normals: Any, sigmas: Any) -> Any:
            states = self.final_states(sigmas, normals, steps)
            # Sums about the first path need one pass, and keep the variance's digits in float32.
            offsets = states - states[:, :1]
            shift = offsets.mean(axis=1)
            return jnp.stack([states[:, 0] + shift, (offsets**2).mean(axis=1) - shift**2], axis=1)

        @functools.partial(jax.jit, static_argnames="width")
        def in_chunks(normals: Any, sigmas: Any, width: int) -> Any:
            return map_chunks(functools.partial(moments, normals), sigmas, width).T

        return functools.partial(in_chunks, normals)


@functools.cache
def increments(steps: int, paths: int, seed: int) -> jax.Array:
    """The Brownian increments are standardised, and have the shape (steps, paths)."""
    return sampling.sobol_normals(steps, paths, seed, block=paths)[0]
