"""The result of a solve."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from .._chaos import paths
from .._chaos.chaos import Chaos
from .._jaxprs.operations import is_defined_everywhere
from .._law import expectation
from .._law.law import (
    Answer,
    Exits,
    Keys,
    Law,
    Marginal,
    deviation,
    each_time,
    flattened,
    raw_moment,
)
from .._law.method import AbstractMethod, Attempt, Comparison
from .._law.outcome import Outcome
from .._model.problem import InitialValueProblem, Status
from .._model.start import Points
from .._model.tracing import split_function
from .._support.checks import AccuracyWarning, concrete_value, is_concrete, real_array, whole_number
from .._support.compilation import compiled
from .._support.types import AnyArray
from .choice import Choice, without
from .comparisons import checked_statistic, comparisons, error_parts
from .mixture import Mixture, groups_of, solve_parts
from .reading import (
    confined_law,
    judged,
    judged_rates,
    unjudged,
    with_smooth_start,
    without_first_slope,
)

T = TypeVar("T")
P = ParamSpec("P")

MAX_MOMENT = 32
MAX_SAMPLED = 500_000_000  # The most numbers that `sample` returns.


def _of_the_law(
    statistic: Callable[Concatenate["Solution", P], T],
) -> Callable[Concatenate["Solution", P], T]:
    """Let a statistic of one method's law also be taken through a `Choice` of several."""

    @functools.wraps(statistic)
    def chosen(sol: "Solution", /, *args: P.args, **options: P.kwargs) -> T:
        if (choice := sol._choice) is None:
            return statistic(sol, *args, **options)
        return choice.of(lambda part: chosen(part, *args, **options), sol.ok)

    return chosen


def _of_the_expansion(
    statistic: Callable[Concatenate["Solution", P], T],
) -> Callable[Concatenate["Solution", P], T]:
    """Let a statistic that only an expansion has be taken through a `Choice`.

    It is NaN where traced code chose a later method.
    """

    @functools.wraps(statistic)
    def chosen(sol: "Solution", /, *args: P.args, **options: P.kwargs) -> T:
        if (law := sol._choice) is None:
            return statistic(sol, *args, **options)
        if is_concrete(law.chosen) and len(law.used) > 1:
            sol._expansion(statistic.__name__)
        result = chosen(law.parts[law.used[0]], *args, **options)
        return without(result, (law.chosen != law.used[0])[..., None] | (law.withholds & ~sol.ok))

    return chosen


class Solution(eqx.Module):
    """The law of X at each output time.

    Every result has the axes of any batch, then time, then those of the query, then the state's.
    Statistics include the tail correction. Coefficients, paths and the two breakdowns of the
    variance are the expansion's alone, and exist only after `Chaos`.

    Attributes:
        ts: The output times.
        mean: E X.
        variance: The variance of each component.
        error: An estimate of max(|error of the mean| / std, |error of the variance| / variance)
            for the worst component, or NaN if `max_error` was None. It covers `absorbed` too, as
            an absolute error. For any other statistic there is `error_of`.
        ok: Whether the integration succeeded, all is finite and `error` is within `max_error`.
        stats: `num_steps` (or segments), `num_coefficients` (or points, or nodes) and `status`,
            which is 0 for success.
        method: The method that gives these numbers again, also under `jit` and `grad`.

    Example:
        >>> import jaxchaos as jc
        >>> sol = jc.solve(jc.SDE.from_formulas("0", "0.2*x"), 100.0, 1.0)
        >>> print(f"{sol.expect(lambda x: jnp.maximum(x - 100, 0))[0]:.3f}")
        7.966
    """

    ts: Float[AnyArray, "*batch time"]
    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    error: Float[Array, "*batch time"]
    ok: Bool[Array, "*batch time"]
    stats: dict[str, Array]
    method: AbstractMethod
    _law: Any  # As in `Outcome`, or a `Choice`.
    _problem: InitialValueProblem

    @property
    def std(self) -> Float[Array, "..."]:
        """The standard deviation of each component."""
        return deviation(self.variance)

    @property
    @_of_the_law
    def covariance(self) -> Float[Array, "..."]:
        """Of shape `(time, d, d)`. For a scalar state it is the variance."""
        return self._shaped(each_time(Law.covariance, 32, self._law), self._state * 2)

    @property
    @_of_the_law
    def absorbed(self) -> Float[Array, "*batch time 2"]:
        """The probability of absorption by each time: at the lower wall, and at the upper."""
        return self._exits.absorbed

    @property
    @_of_the_law
    def exit_density(self) -> Float[Array, "*batch time 2"]:
        """The rate at which `absorbed` grows: the density of the time of absorption."""
        return judged_rates(self._problem, self._exits)

    @property
    @_of_the_law
    def mean_exit_time(self) -> Float[Array, "*batch time"]:
        """The mean time from `t0` to absorption, counted only up to each output time.

        At `inf` it is the mean first-passage time, which is infinite if a path may never end.
        """
        return self._exits.lived + (0 if self._law.exits else self._problem.elapsed)

    @_of_the_law
    def moment(self, n: int) -> Float[Array, "..."]:
        """The raw moment E Xⁿ of each component."""
        if whole_number("n", n, 0) > MAX_MOMENT:
            raise ValueError(f"n may be at most {MAX_MOMENT}, but got {n}.")
        law = self._law if n <= 2 else without_first_slope(self._problem, self._law)
        return self._shaped(each_time(_moment(int(n)), 8, law), self._state)

    @_of_the_law
    def expect(self, f: Callable[[Array], PyTree], *, alive: bool = False) -> PyTree:
        """E f(X), where `f` takes one state and returns an array, or a PyTree of them.

        Derivatives are right at kinks and jumps of `f`, also in a strike that `f` reads: a call has
        its gamma, and a digital its delta. With `alive`, an absorbed path counts as 0, as it does
        in a knock-out option. An entry of `f` that is undefined on a part of the law, as log x is
        below 0, has the mean NaN, and leaves the other entries as they are.
        """
        if not callable(f):
            raise ValueError(f"f must be a function of the state, but got {f!r}.")

        def of(masses: Array, law: Law) -> PyTree:
            values, doubts = expectation.expect(lambda x: f(x.reshape(self._state)), law)
            return _times(masses * judged(self._problem, doubts)[:, 0], values)

        def whole() -> PyTree:
            law = flattened(self._confined(not is_defined_everywhere(traced)))
            first, *others = (of(*part) for part in law.parts(alive))
            values = jax.tree.map(lambda a, *more: sum(more, a), first, *others)
            return jax.tree.map(lambda a: self._shaped(a, a.shape[1:]), values)

        traced = jax.make_jaxpr(f)(jax.ShapeDtypeStruct(self._state, self.mean.dtype))
        if self._problem.start is None or not split_function(traced)[0].has_pieces:
            return whole()
        return self._by_parts(lambda a: a.average(lambda sol: sol.expect(f, alive=alive)), whole)

    @_of_the_law
    def pdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The density of each component at `x`. It is 0 where there is no noise, as at `t0`."""
        whole = functools.partial(self._marginal, "pdf", self._query("x", x))
        return self._by_parts(lambda mixture: mixture.average(lambda sol: sol.pdf(x)), whole)

    @_of_the_law
    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """P(X ≤ x) for each component."""
        whole = functools.partial(self._marginal, "cdf", self._query("x", x))
        return self._by_parts(lambda mixture: mixture.average(lambda sol: sol.cdf(x)), whole)

    @_of_the_law
    def quantile(self, q: ArrayLike) -> Float[Array, "..."]:
        """The x with P(X ≤ x) = `q`, for each component."""
        levels = concrete_value(q := self._query("q", q))
        if levels is not None and not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must lie between 0 and 1, such as 0.95, but got {levels}.")
        whole = functools.partial(self._marginal, "quantile", q)
        return self._by_parts(lambda mixture: mixture.quantile(q), whole)

    @_of_the_law
    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "..."]:
        """`n` independent draws from the law at each time. For paths, see `paths`."""
        if whole_number("n", n, 1) * self.mean.size > MAX_SAMPLED:
            raise ValueError(
                f"{n:,} samples at every time are too large for memory: the limit is "
                f"{MAX_SAMPLED // self.mean.size:,}. Draw them in parts."
            )
        if not isinstance(key, jax.Array):
            raise ValueError(f"key must be a JAX key, such as jax.random.key(0), but got {key!r}.")
        whole = functools.partial(self._sample, key, n)
        return self._by_parts(lambda mixture: mixture.sample(key, n), whole)

    def _sample(self, key: PRNGKeyArray, n: int) -> Array:
        draws, doubts = each_time(_sample, 1, self._smooth(), jax.random.split(key, n))
        return self._shaped(draws * judged(self._problem, doubts)[..., None, :], (n, *self._state))

    def error_of(self, statistic: Callable[["Solution"], PyTree]) -> PyTree:
        """The estimated absolute error of `statistic(self)`, in its shape.

        It is for what `error` does not cover: a far quantile, a small probability, a price or a
        density. The statistic is taken of a few other solves too, which costs about six solves.

        Example:
            >>> import jaxchaos as jc
            >>> sol = jc.solve(jc.SDE.from_formulas("0", "0.2*x"), 100.0, 1.0)
            >>> print(sol.error_of(lambda sol: sol.quantile(0.001)) < 0.01)
            [ True]
        """
        return self._errors_of(statistic)[1]

    @property
    @_of_the_expansion
    def coefficients(self) -> Float[Array, "..."]:
        """x_α, of shape `(time, α, ...)`, in the order of the index set's rows."""
        count, varies = len(self._expansion("coefficients").indices), self._problem.times_vary
        values = self._of_members(paths.coefficients) if varies else self._law.coefficients
        return self._shaped(values, (count, *self._state))

    @_of_the_expansion
    def paths(self, xi: ArrayLike) -> Float[Array, "..."]:
        """X for standard Gaussians `xi`, whose last axis has the index set's columns."""
        return self._for_gaussians(paths.paths, xi, self._state)

    @_of_the_expansion
    def brownian(self, xi: ArrayLike) -> Float[Array, "..."]:
        """The W that drives `paths(xi)`, with a last axis for the noises if σ has one."""
        return self._for_gaussians(paths.brownian, xi, self._noise)

    @_of_the_expansion
    def autocovariance(self) -> Float[Array, "..."]:
        """Cov(X_s, X_t) for all pairs of output times: `(time, time)` or `(time, time, d, d)`."""
        return self._shaped(
            self._of_members(paths.autocovariance), (self.ts.shape[-1], *self._state * 2)
        )

    @_of_the_expansion
    def malliavin(self, s: ArrayLike) -> Float[Array, "..."]:
        """The coefficients of D_s X_t, shaped `(time, α)` and then like σ. It is 0 for s > t."""
        s = self._query("s", s)
        if is_concrete(s, self._problem.t0) and not np.all(
            np.asarray(s) >= np.min(self._problem.t0)
        ):
            raise ValueError(f"s must be a time from t0 on, but got {s}.")
        result = self._of_members(paths.malliavin, s.ravel())
        return self._shaped(result, (*s.shape, -1, *self._state, *self._noise))

    @property
    @_of_the_expansion
    def variance_by_order(self) -> Float[Array, "..."]:
        """The variance in each order from 1 up, of shape `(time, order, ...)`."""
        return self._shaped(self._of_members(paths.variance_by_order), (-1, *self._state))

    @property
    @_of_the_expansion
    def variance_by_mode(self) -> Float[Array, "..."]:
        """The variance in each mode, of shape `(time, mode, ...)`. An α shares by α_j / |α|."""
        return self._shaped(self._of_members(paths.variance_by_mode), (-1, *self._state))

    def __repr__(self) -> str:
        *batch, times = self.ts.shape
        head = f"Solution at {times} time(s)" + (f", batch {tuple(batch)}" if batch else "")
        lines = [f"{head}, by {self.method!r:.160}"]
        if is_concrete(self.ts, self.mean, self.variance, self.error, self.ok):
            with np.printoptions(precision=6, threshold=6):
                if not batch:
                    mean, std = np.asarray(self.mean)[-1], np.sqrt(np.asarray(self.variance)[-1])
                    show = str if self._state else "{:.6g}".format
                    lines.append(f"at t = {self.ts[-1]:g}: mean {show(mean)}, std {show(std)}")
            ok, error = np.asarray(self.ok), np.asarray(self.error)
            estimate = (
                "no error estimate"
                if np.isnan(error).all()
                else f"error up to {np.nanmax(error):.1e}"
            )
            lines.append(
                f"{estimate}; " + ("ok" if ok.all() else f"NOT ok at {np.sum(~ok)} of {ok.size}")
            )
        return "\n  ".join(lines)

    @property
    def _choice(self) -> Choice | None:
        """Return the solutions by several methods, if they stand in the place of one law."""
        return self._law if isinstance(self._law, Choice) else None

    @property
    def _state(self) -> tuple[int, ...]:
        return self._problem.model.structure.state_shape

    @property
    def _exits(self) -> Exits:
        """Return the law's exits. Without walls they are 0, or NaN after a failure."""
        if (exits := self._law.exits) is not None:
            return exits
        zero = jnp.abs(0 * self._law.mean[..., 0])
        pair = jnp.stack([zero, zero], axis=-1)
        return Exits(pair, pair, pair, zero, pair, 0 * self._law.mean)

    @property
    def _noise(self) -> tuple[int, ...]:
        return self._problem.model.structure.diffusion_shape[len(self._state) :]

    def _errors_of(self, statistic: Callable[["Solution"], PyTree]) -> tuple[PyTree, PyTree, tuple]:
        """Return the statistic, its error, and that error's parts from steps and points."""
        value = checked_statistic(statistic)(self)
        fixed = self if is_concrete(self) else jax.lax.stop_gradient(self)
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning), unjudged():
            used, others = zip(*((a, statistic(sol)) for a, sol in fixed._compared()), strict=True)
        parts = error_parts(value, list(others), list(used))
        return value, jax.tree.map(jnp.add, *parts), parts

    def _compared(self) -> Iterator[tuple[Comparison, "Solution"]]:
        """Yield each comparison, and this solution with the law of that other solve.

        In a `Choice`, one part is replaced at a time.
        """
        if (choice := self._choice) is not None:
            for n in choice.used:
                for other, part in choice.parts[n]._compared():
                    parts = *choice.parts[:n], part, *choice.parts[n + 1 :]
                    law = dataclasses.replace(choice, parts=parts)
                    mean, variance = law.of(lambda sol: (sol.mean, sol.variance), self.ok)
                    yield other, dataclasses.replace(self, mean=mean, variance=variance, _law=law)
            return
        for other in comparisons(self.method, self._problem):
            law, variance, *_ = self._over_members(
                lambda problem, _, other=other: other.outcome(problem)
            )
            mean, variance = (self._shaped(a, self._state) for a in (law.mean, variance))
            changed = {"mean": mean, "variance": variance, "method": other.method, "_law": law}
            yield other, dataclasses.replace(self, **changed)

    def _withheld(self) -> "Solution":
        """Return the solution with NaN for every result at the times that are not ok."""
        if (ok := concrete_value(self.ok)) is not None and ok.all():
            return self
        law = self._choice or Choice((self,), jnp.zeros(self.ts.shape[:-1], jnp.int32))
        mean, variance = without((self.mean, self.variance), ~self.ok)
        law = dataclasses.replace(law, withholds=True)
        return dataclasses.replace(self, mean=mean, variance=variance, _law=law)

    @property
    def _chosen(self) -> "Solution":
        """Return the part of a `Choice` that one concrete solve took."""
        choice = self._choice
        return self if choice is None else choice.parts[choice.used[0]]._chosen

    def _at(self, rows: np.ndarray | tuple) -> "Solution":
        """Return the law at some of the times, without paths."""
        timed = self.ts, self.mean, self.variance, self.error, self.ok
        if (law := self._choice) is not None:
            law = dataclasses.replace(law, parts=tuple(part._at(rows) for part in law.parts))
        else:
            law = jax.tree.map(lambda a: a[rows], self._law)
        ts, mean, variance, error, ok = jax.tree.map(lambda a: a[rows], timed)
        return Solution(ts, mean, variance, error, ok, self.stats, self.method, law, self._problem)

    def _by_parts(self, mixed: Callable[[Mixture], T], whole: Callable[[], T]) -> T:
        """Take a statistic of the law's shape: `mixed` if the start has parts, or `whole`."""
        if (groups := groups_of(self._problem)) is None:
            return whole()
        solved = functools.partial(solve_parts, self.method, groups)
        masses, problem, outcome = self._over_members(lambda problem, _: solved(problem))
        ts, law, variance = problem.ts, outcome.law, outcome.variance
        mean, variance = (a.reshape(*ts.shape, *self._state) for a in (law.mean, variance))
        error, ok = jnp.full_like(ts, jnp.nan), jnp.ones(ts.shape, bool)
        parts = Solution(ts, mean, variance, error, ok, {}, self.method, law, problem)
        if ts.shape[-1] > self.ts.shape[-1]:  # This is the result of `_at`.
            parts = parts._at(np.s_[:, np.searchsorted(ts[0], self.ts)])
        return mixed(Mixture(masses, parts))

    def _confined(self, everywhere: bool = True) -> Law:
        """Return the law with the edges of its domain."""
        return self._over_members(functools.partial(confined_law, everywhere))

    def _smooth(self) -> Law:
        """Return the law as statistics of its shape read it: with edges and a smooth start."""
        law, smoothed = self._confined(), with_smooth_start
        if not isinstance(self._problem.start, Points) or law.discrete:
            return law
        for _ in self.ts.shape[:-1]:
            smoothed = jax.vmap(smoothed)
        return smoothed(self._problem, law, jnp.asarray(self.ts))

    def _over_members(self, function: Callable[[InitialValueProblem, Any], T]) -> T:
        """Apply a function of one problem and its law to each member of a batch."""
        for _ in self.ts.shape[:-1]:
            function = jax.vmap(function)
        return function(self._problem, self._law)

    def _shaped(self, result: Array, shape: tuple[int, ...]) -> Array:
        return result.reshape(*self.ts.shape, *shape)

    def _query(self, name: str, value: ArrayLike) -> Array:
        return jnp.asarray(real_array(name, value), self.mean.dtype)

    def _marginal(self, kind: Marginal, query: Array) -> Array:
        result, doubts = each_time(_marginal(kind), 1, self._smooth(), query.ravel())
        result *= judged(self._problem, doubts)[..., None, :]
        return self._shaped(result, (*query.shape, *self._state))

    def _expansion(self, name: str) -> Chaos:
        """Return the method, if it is one expansion over the horizon."""
        if self._problem.endless:
            cause = "which cannot reach ts = inf. End earlier."
        elif self.method._has_paths:
            return cast(Chaos, self.method)
        elif self._problem.model.structure.sides:
            cause = "which has no walls. Solve with Chaos without them."
        elif self._problem.start is not None:
            cause = (
                "which cannot begin at a random Start. Solve with Chaos from each starting point, "
                "as solve_batch does."
            )
        else:
            cause = (
                f"but {self.method!r} gives only the law at each time. Pass "
                "method=jc.Chaos(), or method=jc.Auto(restart=False) to refine one."
            )
        raise ValueError(f"{name} needs one expansion, {cause}")

    def _of_members(self, function: Callable[..., Array], *query: Array) -> Array:
        """Apply a function of `paths` to the expansion of each member."""
        method = self._expansion(function.__name__)
        return self._over_members(lambda *each: paths.guarded(function, method, *each, *query))

    def _for_gaussians(
        self, function: Callable[..., Array], xi: ArrayLike, shape: tuple[int, ...]
    ) -> Array:
        """Check the shape of `xi`, and evaluate a function of `paths` there."""
        indices, xi = self._expansion(function.__name__).indices, self._query("xi", xi)
        columns = indices.modes * indices.noises
        if xi.shape[-1:] != (columns,):
            raise ValueError(
                f"xi needs a last axis of {columns} Gaussians (modes × noises), but has "
                f"shape {xi.shape}."
            )
        values = self._of_members(function, xi.reshape(-1, columns))
        return self._shaped(values, (*xi.shape[:-1], *shape))


def to_solution(
    problem: InitialValueProblem, attempt: Attempt, max_error: float | None
) -> Solution:
    """Turn an attempt into the `Solution` that the user sees."""
    outcome = attempt.outcome
    # The coefficients stay out of the compiled call, which would copy them.
    small = outcome._replace(law=None)
    ts, mean, variance, error, ok, stats = _summary(
        problem, outcome.law.mean, small, attempt.error, max_error, outcome.law.size
    )
    ok = jnp.zeros_like(ok) if attempt.statistic_error > (max_error or 0) else ok
    return Solution(ts, mean, variance, error, ok, stats, attempt.method, outcome.law, problem)


@compiled
def _summary(
    problem: InitialValueProblem,
    mean: Array,
    outcome: Outcome,
    error: Array | None,
    max_error: float | None,
    size: int,
) -> tuple:
    ts = jnp.asarray(problem.ts)
    shape = len(ts), *problem.model.structure.state_shape
    ok = jnp.broadcast_to(outcome.status == Status.OK, ts.shape)
    ok = ok if error is None or max_error is None else ok & (error <= max_error)
    error = jnp.full_like(ts, jnp.nan) if error is None else error
    stats = {
        "num_steps": outcome.steps,
        "num_coefficients": jnp.int32(size),
        "status": outcome.status,
    }
    return ts, mean.reshape(shape), outcome.variance.reshape(shape), error, ok, stats


@jax.jit
def _times(factors: Float[Array, " laws"], values: PyTree) -> PyTree:
    """Multiply each law's values by its factor. A value may be NaN where its factor is 0."""
    product = jax.vmap(lambda factor, a: factor * jnp.where((factor == 0) & jnp.isnan(a), 0, a))
    return jax.tree.map(functools.partial(product, factors), values)


@functools.cache
def _moment(n: int) -> Callable[[Law], Array]:
    return functools.partial(raw_moment, n=n)


@functools.cache
def _marginal(kind: Marginal) -> Callable[[Law, Array], Answer]:
    return lambda law, query: law.marginal(kind, query)


def _sample(law: Law, keys: Keys) -> Answer:
    return law.sample(keys)
