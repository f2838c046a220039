"""The expansion behind `coefficients` and `paths`, where `Auto` found the law without one."""

import copy
import functools

from jax.core import eval_context

from .._chaos.chaos import Chaos
from .._law.method import AbstractMethod, Attempt
from .._law.outcome import has_failed
from .._model.problem import InitialValueProblem
from .._support.checks import warn
from .attempts import worst_error


class SecondSolve:
    """What a `search` among expansions gives. It runs when that is first needed."""

    def __init__(self, search: AbstractMethod, problem: InitialValueProblem, max_error: float):
        self.search, self.problem, self.max_error = search, problem, max_error

    def behind(self, method: AbstractMethod) -> AbstractMethod:
        """An equal method that has this to fall back on."""
        method = copy.copy(method)
        method._expansion = self
        return method

    def __call__(self) -> Chaos:
        error = worst_error(self._attempt)
        if has_failed(self._attempt.outcome) or error > self.max_error:
            warn(
                "Coefficients and paths need one expansion over the horizon, and the best one has "
                f"an estimated error of {error:.2g}. The law's own statistics are not affected. "
                "Shorten the horizon."
            )
        assert isinstance(self._attempt.method, Chaos)
        return self._attempt.method

    @functools.cached_property
    def _attempt(self) -> Attempt:
        with eval_context():
            return self.search._solve(self.problem, self.max_error)
