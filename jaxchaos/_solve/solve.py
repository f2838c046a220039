"""The function `solve`: it runs a method, and turns a bad outcome into an error or a warning."""

from jaxtyping import ArrayLike

from .._law.method import AbstractMethod
from .._model.problem import Status, make_problem
from .._model.sde import SDE
from .._model.start import Start
from .._support.checks import concrete_value, positive_number, warn
from .._support.types import Args
from . import diagnosis
from .default import Default
from .solution import Solution, to_solution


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
    if cause := diagnosis.bad_walls(problem):
        raise ValueError(cause)
    attempt = chosen._solve(problem, max_error)
    solution = to_solution(problem, attempt, max_error)
    solution = solution._withheld() if chosen._withholds else solution
    status = concrete_value(attempt.outcome.status)
    if status is None:
        return solution
    if status == Status.BAD_INPUT:
        raise ValueError(diagnosis.bad_input(problem))
    if status > Status.BAD_INPUT and throw:
        raise ValueError(diagnosis.NO_LONG_RUN[Status(int(status))])
    if status != Status.OK and throw:
        raise RuntimeError(diagnosis.failure(problem, attempt, chosen))
    error = None if attempt.error is None else concrete_value(attempt.error)
    if status != Status.OK or error is None or max_error is None:
        return solution
    if (error <= max_error).all():
        return solution
    if not chosen._withholds:
        warn(diagnosis.inaccuracy(problem, attempt, chosen, max_error))
    elif throw:
        raise RuntimeError(diagnosis.inaccuracy(problem, attempt, chosen, max_error))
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
