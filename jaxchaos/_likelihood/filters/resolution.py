"""Choosing a filter's steps and cells, by comparing each choice with a coarser one.

Next to the tolerance two choices are blended, so that a result never jumps as a parameter moves.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Float

from ..._model.traced_model import Structure, TracedModel
from ..._support.chunks import for_whole_batch, when
from ..._support.compilation import compiled
from ..._support.derivatives import checkpoint, nan_where
from ..._support.types import AnyArray
from ..breaks import crossed_jumps
from ..observed import Filtered, is_linear
from ..series import Intervals
from .cell_filter import ONE_CELL, Level, cell_filter, levels_of
from .kalman import kalman_filter
from .regrouping import Grid

MAX_STEPS = 256  # The most between two observations.
# The estimated error of the total that is aimed at, and the one that earns a warning. A lower aim
# takes finer levels, each of which is compiled and is several times dearer.
TOLERANCE, DOUBTFUL = 0.1, 0.2
# From this share of a tolerance on, the next choice has a part. A higher share needs that choice
# less often, and makes the passage to it steeper.
BLEND = 0.7
# The share of the gap to the coarser choice that is taken as the finer one's error. Halving steps
# of order 2 takes an error from 4e to e, which is a third of the gap. The share for cells is
# empirical: more refines and warns sooner, and less lets larger errors pass.
STEP_SHARE, CELL_SHARE = 1 / 3, 0.6
# The share for cells if the drift jumps in x, where finer ones gain little and unevenly. With a
# drift of −sign(x) or twice that, the error of a total was up to 1.4 times its gap to the coarser
# level.
ROUGH_SHARE = 2.0
# The most steps in all, and pairs of cells times entries of a covariance. Each takes a minute.
STEP_BUDGET, CELL_BUDGET = 1_000_000, 4_000_000_000
TRACED_STEPS = 64  # The most under `jit`. More would slow every gradient.
# There a term is NaN if its error is above the first figure, plus this share of itself.
LIMIT, LIMIT_SHARE = 0.1, 0.02

Logs = Float[AnyArray, " step"]


class Setting(NamedTuple):
    """A level of cells, and the steps in each interval. Kalman's filter has no use for either."""

    level: int
    steps: int


class Climbed(NamedTuple):
    """The log-densities from as high a rung as was needed, with their estimated errors."""

    logs: Logs
    setting: Setting  # The finest that has a part in them.
    errors: Float[np.ndarray, " step"]  # With their signs.
    error: float


def default_setting(structure: Structure, substeps: int | None = None) -> Setting:
    """Return the setting that is used unchecked. More substeps take more cells too."""
    if is_linear(structure):
        return Setting(0, 0)
    stretches = [level.stretches for level in levels_of(structure)]
    steps = substeps + substeps % 2 if substeps else stretches[1]
    return Setting(max(sum(count <= steps for count in stretches) - 1, 1), steps)


def run_filter(
    model: TracedModel,
    intervals: Intervals,
    level: int,
    steps: Array | int,
    probabilities: Any = (),
    most: int | None = None,
) -> Filtered:
    """Run the filter that suits the model. A first observation only narrows the start.

    Reverse mode through traced `steps` needs the `most` that they may be.
    """
    probabilities = jnp.asarray(probabilities, model.structure.dtype)
    if is_linear(model.structure):
        law = kalman_filter(model, intervals, probabilities)
    else:
        cells = Level(Grid(), 1) if level == ONE_CELL else levels_of(model.structure)[level]
        most = steps if isinstance(steps, int) else most
        law = cell_filter(model, intervals, cells, steps, probabilities, most)
    return law._replace(logs=jnp.where(intervals.first, 0, law.logs))


_any_steps, _fixed_steps = compiled(run_filter, (2, 4)), compiled(run_filter, (2, 3, 4))


def filtered(
    model: TracedModel, intervals: Intervals, setting: Setting, probabilities: tuple = ()
) -> Filtered:
    """Run the filter on concrete inputs. One program serves every number of steps."""
    with eval_context():
        law = _any_steps(model, intervals, setting.level, np.int32(setting.steps), probabilities)
        return jax.tree.map(np.asarray, law)


def traced_logs(model: TracedModel, intervals: Intervals, setting: Setting) -> Logs:
    """Return the log-densities at one setting, unchecked and with their derivatives."""
    return _with_crossings(model, intervals, _fixed_steps(model, intervals, *setting, ()))


def _with_crossings(model: TracedModel, intervals: Intervals, law: Filtered) -> Array:
    """Return the log-densities, with NaN derivatives where the steps miss a jump in x."""
    missed = crossed_jumps(model, intervals.t, intervals.dt, law.mean, law.std)
    return jnp.asarray(law.logs + missed)


@compiled
def checked_logs(model: TracedModel, intervals: Intervals) -> Logs:
    """Do what `resolve` does, as far as traced code can.

    The steps are doubled on the coarsest cells until they suffice. The default cells follow, and
    the next finer ones if the two differ much. A term whose error is still large is NaN.
    """
    structure, fixed = model.structure, jax.lax.stop_gradient((model, intervals))
    if is_linear(structure):
        return traced_logs(model, intervals, Setting(0, 0))
    levels = levels_of(structure)

    def doubled(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        logs = jnp.asarray(run_filter(*fixed, 0, 2 * state[0]).logs)
        return 2 * state[0], logs, STEP_SHARE * (state[1] - logs)

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        return for_whole_batch(~(_size(jnp, state[2]) < TOLERANCE / 2) & (state[0] < TRACED_STEPS))

    unknown = jnp.full_like(intervals.t, jnp.nan)
    first = jnp.int32(levels[0].stretches // 2), unknown, unknown
    steps, coarse, by_steps = jax.lax.while_loop(goes_on, doubled, first)

    def finer(level: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        count = jnp.maximum(steps, levels[level].stretches)
        law = run_filter(model, intervals, level, count, (), TRACED_STEPS)
        logs = _with_crossings(model, intervals, law)
        return logs, _cell_share(structure) * jax.lax.stop_gradient(state[0] - logs)

    logs, by_cells = state = finer(1, (coarse, coarse))
    if len(levels) > 2:
        rough = ~(_size(jnp, by_cells) < DOUBTFUL)
        logs, by_cells = when(rough, checkpoint(functools.partial(finer, 2)), state)
    errors = jnp.hypot(by_steps, by_cells)
    return nan_where(logs, ~(errors <= LIMIT + LIMIT_SHARE * jnp.abs(logs)))


def _cell_share(structure: Structure) -> float:
    return ROUGH_SHARE if structure.possible_jumps("drift") else CELL_SHARE


def resolve(
    structure: Structure,
    count: int,
    logs: Callable[[Setting], Logs],
    show: Callable[[str], None],
    traced: Callable[[Setting], Logs] | None = None,
    tolerance: float = TOLERANCE,
) -> Climbed:
    """Refine the log-densities of `count` intervals to the tolerance, as far as the budget allows.

    The steps are refined first, on the coarsest cells, and then the cells. `logs` gives concrete
    log-densities for that. The result is made of what `traced` gives, if that is there.
    """

    @functools.cache
    def known(setting: Setting) -> Logs:
        show(f"Checking the filter with {setting.steps} steps, at level {setting.level}")
        return logs(setting)

    climb = functools.partial(_climb, known, functools.cache(traced) if traced else known)
    if is_linear(structure):
        return climb([Setting(0, 0)] * 2, 0, tolerance, None)
    levels = levels_of(structure)
    work = [count * a.stretches * (a.grid.cells * structure.size) ** 2 for a in levels]
    finest = max(1, int(np.searchsorted(work, CELL_BUDGET)) - 1)
    share = _cell_share(structure)

    def in_cells(coarse: Setting) -> Climbed:
        steps = [max(coarse.steps, level.stretches) for level in levels[: finest + 1]]
        return climb(list(map(Setting, range(len(steps)), steps)), share, tolerance, None)

    most = max(min(MAX_STEPS, STEP_BUDGET // count), 2 * levels[0].stretches)
    steps = [n for n in 2 ** np.arange(9) if levels[0].stretches <= n <= most]
    rungs = [Setting(0, int(n)) for n in steps]
    return climb(rungs, STEP_SHARE, tolerance / 2, in_cells)


def _climb(
    known: Callable[[Setting], Logs],
    traced: Callable[[Setting], Logs],
    rungs: list[Setting],
    share: float,
    tolerance: float,
    then: Callable[[Setting], Climbed] | None,
) -> Climbed:
    """Return the first rung that is near enough to the one before, or what `then` makes of it.

    As the error goes from `BLEND` times the tolerance to all of it, x goes from 0 to 1, and the
    result passes to that of the higher rungs with the weight 10x³ − 15x⁴ + 6x⁵. Its first two
    derivatives vanish at both ends, so the likelihood keeps a continuous Hessian.
    """
    coarse, fine, *finer = rungs
    with np.errstate(invalid="ignore"):
        errors = np.nan_to_num(share * (known(coarse) - known(fine)), nan=math.inf)
        error = float(np.nan_to_num(_size(np, errors), nan=math.inf, posinf=math.inf))
    onward = functools.partial(_climb, known, traced, rungs[1:], share, tolerance, then)
    if finer and error >= tolerance:
        return onward()
    here = then(fine) if then else Climbed(traced(fine), fine, np.zeros(len(errors)), 0.0)
    here = here._replace(errors=here.errors + errors, error=math.hypot(here.error, error))
    if not finer or error <= BLEND * tolerance:
        return here
    gaps = traced(coarse) - traced(fine)
    x = (share * _size(np if traced is known else jnp, gaps) / tolerance - BLEND) / (1 - BLEND)
    weight, better = x**3 * (10 + x * (6 * x - 15)), onward()
    logs = here.logs + weight * (better.logs - here.logs)
    return better._replace(logs=logs, error=max(here.error, better.error))


def _size(xp: Any, errors: Logs) -> Any:
    """Estimate the error of a total. The sum may be small by chance, so the length counts too."""
    return xp.sqrt((xp.sum(errors) ** 2 + xp.sum(errors * errors)) / 2)
