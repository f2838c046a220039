"""The function `solve`: it runs a method, and puts a bad outcome into words."""

import math

import jax
import numpy as np
from jax.core import eval_context
from jaxtyping import ArrayLike

from .._law.method import AbstractMethod, Attempt
from .._law.outcome import mean_rounding
from .._model.problem import InitialValueProblem, Status, make_problem
from .._model.sde import SDE
from .._model.start import Start
from .._model.stiffness import stiffness
from .._support.checks import concrete_tree, concrete_value, positive_number, warn
from .._support.compilation import compiled
from .._support.types import Args
from .auto import start_outside
from .default import Default
from .solution import Solution, to_solution

NO_LONG_RUN = {
    Status.ESCAPES: (
        "The model has no long-run law: its drift carries paths off to infinity. Give a finite "
        "time, or put a wall on that side."
    ),
    Status.SPREADS: (
        "The model has no long-run law: its drift does not pull paths back strongly enough, so the "
        "law spreads without end. Give a finite time, or put a wall on each open side."
    ),
    Status.UNSTABLE: (
        "The model has no long-run law that forgets the start: the matrix of its drift has an "
        "eigenvalue whose real part is not negative. Give a finite time."
    ),
}


def solve(
    sde: SDE,
    x0: ArrayLike | Start,
    ts: ArrayLike,
    args: Args = None,
    *,
    t0: ArrayLike = 0.0,
    method: AbstractMethod | None = None,
    max_error: float | None = 1e-2,
    throw: bool = True,
) -> Solution:
    """The law of an SDE's solution, without sampling.

    It works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. Under `jit` or `vmap` it cannot
    raise or warn: a failure gives NaN, in gradients too, and `ok=False`.

    Args:
        sde: The equation.
        x0: The state at `t0`, a number or a vector, or a random `Start`.
        ts: A time, or increasing times from `t0` on. Results always lead with a time axis. The last
            may be `inf`, for the long-run law.
        args: Any PyTree, passed to the drift and the diffusion.
        t0: The starting time.
        method: `Chaos`, `Spectral`, `Restarted`, `Sampled` or `Auto`. The default picks a method
            and refines it, and never returns a number whose estimated error is above `max_error`.
        max_error: The largest `Solution.error` that is ok. With None no estimate is given.
        throw: Whether a failure raises. Otherwise it gives NaN and `ok=False`.

    Raises:
        ValueError: For bad input, a truncation too large for memory, or a long run that has no law.
        RuntimeError: If the integration fails, or the default method cannot reach `max_error`.

    Warns:
        AccuracyWarning: If the estimated error of a method that you name is above `max_error`.

    Example:
        >>> sde = SDE(lambda t, x, a: x * (1 - x), lambda t, x, a: a["sigma"] * x)
        >>> sol = solve(sde, 0.5, 1.0, {"sigma": 0.3})
        >>> print(f"{sol.mean[0]:.3f} ± {sol.std[0]:.3f}")
        0.719 ± 0.161
    """
    problem = make_problem(sde, x0, ts, args, t0)
    chosen, max_error = checked_options(method, max_error)
    if cause := bad_walls(problem):
        raise ValueError(cause)
    attempt = chosen._solve(problem, max_error)
    solution = to_solution(problem, attempt, max_error)
    solution = solution._withheld() if chosen._withholds else solution
    status = concrete_value(attempt.outcome.status)
    if status is None:
        return solution
    if status == Status.BAD_INPUT:
        raise ValueError(bad_input(problem))
    if status > Status.BAD_INPUT and throw:
        raise ValueError(NO_LONG_RUN[Status(int(status))])
    if status != Status.OK and throw:
        raise RuntimeError(failure(problem, attempt, chosen))
    error = None if attempt.error is None else concrete_value(attempt.error)
    if status != Status.OK or error is None or max_error is None:
        return solution
    if (error <= max_error).all():
        return solution
    if not chosen._withholds:
        warn(inaccuracy(problem, attempt, chosen, max_error))
    elif throw:
        raise RuntimeError(inaccuracy(problem, attempt, chosen, max_error))
    return solution


def checked_options(
    method: AbstractMethod | None, max_error: float | None
) -> tuple[AbstractMethod, float | None]:
    """Check the method and `max_error`, and put the default method in place of None."""
    if method is not None and not isinstance(method, AbstractMethod):
        raise ValueError(
            f"method must be such as Auto(), Restarted(32) or Chaos(), but got {method!r}."
        )
    limit = None if max_error is None else positive_number("max_error", max_error)
    return Default() if method is None else method, limit


def inaccuracy(
    problem: InitialValueProblem, attempt: Attempt, asked: AbstractMethod, max_error: float
) -> str:
    """Return the message for an estimate above `max_error`."""
    outcome, error = concrete_tree((attempt.outcome, attempt.error))
    worst, times = int(np.argmax(error)), concrete_value(problem.ts)
    where = "" if times is None else f" at t = {times[worst]:g}"
    head = f"The estimated error is {error[worst]:.2g}{where}, above max_error = {max_error:g}."
    single = error.dtype == np.float32
    if 4 * mean_rounding(outcome)[worst] > max(max_error, error[worst] / 8):
        return (
            f"{head} The noise is too small beside the state for {error.dtype}. Use "
            f"{'float64, or ' * single}the distance from the state's usual level as the state."
        )
    cause = _start_outside(problem, max_error) or _coarse_time(problem, max_error)
    cause = cause or _stiff(problem, attempt, asked)
    return f"{head} {cause or ' '.join([attempt.why_stopped, asked._advice(problem)]).strip()}"


def bad_walls(problem: InitialValueProblem) -> str:
    """Return a message if the walls are out of order or the start is outside, or else ""."""
    sides = problem.model.structure.sides
    if not sides or (problem := concrete_tree(problem)) is None:
        return ""
    with eval_context():
        inside, t, wrong, first, levels = jax.device_get(_walls(problem))
    if wrong and not np.isfinite(levels).all():
        return f"A wall's level is not finite at t = {t:.4g}. Leave out a wall that is not there."
    if wrong:
        return (
            f"The walls cross: at t = {t:.4g} the lower is at {levels[0]:.4g}, and the upper at "
            f"{levels[1]:.4g}. Keep the lower one below the upper, or end before that time."
        )
    if inside:
        return ""
    names = ("lower" if side.sign > 0 else "upper" for side in sides)
    walls = " and ".join(f"the {name} is at {a:g}" for name, a in zip(names, first, strict=True))
    start = f"The start, {problem.x0[sides[0].component]:g},"
    start = start if problem.start is None else "The Start's mean or one of its points"
    return f"{start} lies outside the walls: {walls}. Start between them, or move a wall."


@compiled
def _walls(problem: InitialValueProblem) -> tuple:
    ts, wrong = problem.walls_cross()
    t, first = ts[wrong.argmax()], problem.first_levels()
    return problem.starts_between_walls(), t, wrong.any(), first, problem.model.levels(t)


def bad_input(problem: InitialValueProblem) -> str:
    """Return the message for a solve whose status is `BAD_INPUT`."""
    if problem.model.structure.reads_time and (plain := concrete_tree(problem)) is not None:
        with eval_context():
            crowded, moving = np.asarray(plain.scanned().breaks.unplaced)
            pole = bool(plain.ends_at_pole())
        if pole:
            return (
                f"The drift or the diffusion has a pole at t = {plain.ts[-1]:g}, the last time, as "
                "that of a bridge does. End just before it."
            )
        if moving:
            return (
                "The model has a pulse shorter than a thousandth of the horizon, at a time that "
                "depends on the state, so no step can be made to end there. Let its time depend on "
                "t and args alone, or widen it."
            )
        if crowded:
            return (
                "The model has several pulses within a thousandth of the horizon, and not all of "
                "them can be found. Solve a shorter horizon, or replace them by their average."
            )
    x0 = concrete_value(problem.x0)
    start = "x0" if x0 is None else f"x0 = {x0[0]:g}" if len(x0) == 1 else f"x0 = {x0}"
    if problem.start is not None:
        start = "the Start's mean or one of its points"
    return (
        f"The drift or the diffusion is not finite at {start}: the start lies outside the model's "
        "domain, as for the root or logarithm of a negative number, or a parameter does. Start "
        "inside it, with finite parameters and increasing times."
    )


def failure(problem: InitialValueProblem, attempt: Attempt, asked: AbstractMethod) -> str:
    """Return the message for an integration that did not succeed."""
    status, reached = (
        concrete_value(attempt.outcome.status),
        concrete_value(attempt.outcome.reached),
    )
    near = f" near t = {reached:.4g}" if reached is not None and np.isfinite(reached) else ""
    stiff = _stiff(problem, attempt, asked)
    if status == Status.STEPS_EXHAUSTED:
        cause = _coarse_time(problem, 1e-4) or stiff
        return f"The integration used up max_steps{near}. " + (
            cause
            or "The model changes too fast for so few steps: raise max_steps, or if it turns stiff "
            "on the way, pass solver=diffrax.Kvaerno5() to Chaos. It may also be about to blow up."
        )
    if status == Status.LEFT_DOMAIN:
        cure = stiff or (
            "Check the parameters, shorten the horizon, or extend the functions, as in "
            "jnp.sqrt(jnp.maximum(x, 0))."
        )
        return (
            "The solution left the model's domain: the drift or the diffusion is not finite at "
            f"its mean. {cure}"
        )
    return (
        f"The solution blows up{near}: it is no longer finite. If the equation explodes, end "
        "before that time. If it does not, the method is too coarse, or its steps are unstable. "
        f"{stiff or attempt.method._advice(problem)}"
    )


def _stiff(problem: InitialValueProblem, attempt: Attempt, asked: AbstractMethod) -> str:
    """Give the cause and the cure, if the model relaxes too fast for the method."""
    problem, most = concrete_tree(problem), attempt.method._most_stiffness
    if problem is None or most == math.inf:
        return ""
    with eval_context():
        ratio = stiffness(problem, problem.x0)
    cure = asked._advice_if_stiff(problem, ratio) if ratio >= most else ""
    cause = f"The model is stiff: the horizon holds {ratio:,.0f} of its shortest relaxation times."
    return cure and f"{cause} {cure}"


def _start_outside(problem: InitialValueProblem, max_error: float) -> str:
    """Return the cause and the cure, if a Gaussian start reaches beyond the model's domain."""
    if problem.start is None or (problem := concrete_tree(problem)) is None:
        return ""
    with eval_context():
        mass = float(start_outside(problem))
    if not mass > max_error / 2:
        return ""
    return (
        f"The start lies outside the model's {'walls or ' * bool(problem.model.structure.sides)}"
        f"domain with probability {mass:.2g}. Use a narrower one, or Start.points with draws from "
        "inside."
    )


def _coarse_time(problem: InitialValueProblem, least: float) -> str:
    """Return the cause and the cure, if the model reads a t that has lost its digits."""
    t0, elapsed = concrete_value(problem.t0), concrete_value(problem.elapsed)
    if t0 is None or elapsed is None or not problem.model.structure.reads_time:
        return ""
    digit = np.finfo(t0.dtype).eps * np.abs(t0)
    if digit <= least * elapsed[-1] / 10:
        return ""
    return (
        f"The model reads t, which {t0.dtype} holds only to {digit:.2g} so far from 0. Use "
        f"{'float64, or ' * (t0.dtype == np.float32)}the time since the start as t."
    )
