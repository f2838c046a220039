"""The result of a fit."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._model.start import Start
from .._search.curvature import MAX_PARAMETERS
from .._search.minimise import Optimum
from .._search.parameters import Entries, Parameters
from .._search.profile import profile_ends
from .._support.progress import activity
from .._support.types import Params
from .estimate import Estimate, FilteredState

MAX_ROWS = 40  # The most parameters that a summary or a note lists.
NOT_CONVERGED = (
    "The fit did not reach an optimum. Try another start, bounds or more max_steps, and check "
    "that the loss has a minimum."
)
STOPPED_EARLY = (
    "The data pin few of the parameters, as of a network. So the search was stopped before it "
    "fitted the noise, and there are no standard errors."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Fitted parameters, and how well they are known. Arrays have the caller's precision.

    Attributes:
        params: The estimate, in the tree of the start.
        standard_errors: The same tree. NaN where there is none: for a parameter that is fixed, on
            a bound or not identified, and for all of them if the fit has not converged.
        covariance: A matrix over `names`, with NaN likewise.
        names: The name of every entry of the tree, in JAX's order, which sorts a dict's keys.
        loss: What was minimised.
        converged: Whether the estimate was shown to be a local optimum.
        notes: What is wrong or in doubt, a sentence each.
        log_likelihood: After `fit_series`, the log-likelihood given each series' first value.
        aic: After `fit_series`, Akaike's criterion.
        bic: After `fit_series`, Schwarz's criterion.
        residuals: After `fit_series`, the cdf at each value after the first, given those before it
            in time and in its row. Several series are joined, and a missing value has NaN. They are
            independent and uniform on (0, 1) if the model is right.

    Example:
        >>> import jaxchaos as jc
        >>> result = jc.fit(lambda p: (p["a"] - 2) ** 2, {"a": 0.5}, bounds={"a": (0, 1)})
        >>> float(result.params["a"]), result.converged, result.notes[0]
        (1.0, True, 'On a bound, so without a standard error: a.')
    """

    params: Params
    standard_errors: PyTree
    covariance: Float[Array, "entries entries"]
    names: tuple[str, ...]
    loss: float
    converged: bool
    notes: tuple[str, ...]
    _parameters: Parameters
    _estimates: Entries
    _errors: Entries
    _remarks: Sequence[str]
    _signs: Entries  # Of each spread where the search ended, and 0 for the other parameters.
    log_likelihood: float | None = None
    aic: float | None = None
    bic: float | None = None
    residuals: Float[Array, "step *columns"] | None = None
    _estimate: Estimate | None = None

    @functools.cached_property
    def filtered(self) -> FilteredState | None:
        """After `fit_series`, the state at each time given the observations up to it.

        It has `mean`, `std`, `covariance` and `ts`, with several series joined. `last` is the whole
        law at the last time, as the `x0` of a forecast. The parameters are taken as known.
        """
        if self._estimate is None:
            return None
        problem = self._estimate.problem
        with jax.enable_x64(True):
            mean, covariance, last = self._estimate.states()
        shape = last._shape if isinstance(last, Start) else last.shape
        std = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
        mean, std, covariance = (
            jnp.asarray(a.reshape(-1, *shape * n), self.covariance.dtype)
            for a, n in ((mean, 1), (std, 1), (covariance, 2))
        )
        return FilteredState(np.asarray(problem.series.ts), mean, std, covariance, last)

    def intervals(self, level: float = 0.95, profile: bool = False) -> PyTree:
        """The tree with `(low, high)` for each parameter, cut at the bounds.

        A standard deviation or a variance of the model is cut at 0 too.

        Args:
            level: The probability with which an interval holds the truth.
            profile: After `fit_series`, take them from the profile likelihood, in place of Wald's.
                Those follow a skewed likelihood, and serve a parameter on a bound too. Each end
                takes a few small fits, and is infinite if the data do not rule anything out.
        """
        ends = self._profiled(level) if profile else self._ends(level)
        low, high = map(self._parameters.tree, ends)
        return jax.tree.map(lambda a, b: a if a is b else (a, b), low, high)

    def summary(self) -> str:
        """A table of the estimates, with the criteria and the notes."""
        return "\n".join([self._table(), *self.notes])

    def _table(self) -> str:
        table = [["parameter", "estimate", "std. error", "95 % interval", ""]]
        columns = self.names, self._estimates, self._errors, *self._ends(0.95), self._remarks
        for name, value, error, low, high, remark in list(zip(*columns, strict=True))[:MAX_ROWS]:
            # Enough digits to tell the ends apart.
            digits = (
                5 + max(0, int(math.log10(abs(value) / error)) - 2) if error > 0 and value else 5
            )
            value, low, high = (f"{v:.{min(digits, 10)}g}" for v in (value, low, high))
            doubt = [f"{error:.3g}", f"{low} to {high}"] if error >= 0 else ["-", "-"]
            table.append([name, value, *doubt, remark])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        if len(self.names) > MAX_ROWS:
            lines.append(f"and {len(self.names) - MAX_ROWS:,} more")
        score = f"loss {self.loss:.6g}"
        if self.log_likelihood is not None:
            score = (
                f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
            )
        state = "converged" if self.converged else "NOT converged"
        return "\n".join([*lines, "", f"{score}, {state}"])

    def __repr__(self) -> str:
        return self.summary()

    def _ends(self, level: float) -> tuple[Entries, Entries]:
        """Return Wald's intervals, cut at the bounds, and for a spread at 0."""
        reach = normal_score(level) * self._errors
        low, high = self._parameters.limits
        low = np.where(self._signs == 0, low, np.maximum(low, 0))
        return np.maximum(self._estimates - reach, low), np.minimum(self._estimates + reach, high)

    def _profiled(self, level: float) -> tuple[Entries, Entries]:
        """Return the intervals of the profile likelihood, or Wald's if there is no optimum."""
        score, estimate = normal_score(level), self._estimate
        if estimate is None:
            raise ValueError("Only fit_series has a likelihood to profile. Leave out profile=True.")
        if not self.converged or estimate.maximum.optimum.hessian is None:
            return self._ends(level)
        with jax.enable_x64(True), activity() as show:
            objective = estimate.objective(lambda _: show("Profiling the likelihood"))
            low, high = profile_ends(objective, estimate.maximum.optimum, score)
        low, high = (self._parameters.spread(a, math.nan) for a in (low, high))
        low, high = np.where(self._signs < 0, (-high, -low), (low, high))
        return np.where(self._signs == 0, low, np.maximum(low, 0)), high


def normal_score(level: float) -> float:
    """Return how many standard deviations to either side hold this probability."""
    if not isinstance(level, float | np.floating | jax.Array) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but got {level!r}.")
    return statistics.NormalDist().inv_cdf(0.5 + float(level) / 2)


def to_fit(
    parameters: Parameters,
    optimum: Optimum,
    notes: Sequence[str],
    errors: bool,
    spreads: Bool[np.ndarray, " free"] | bool = False,
) -> Fit:
    """Turn an optimum into the `Fit` that users see.

    `errors` says that the loss has standard errors at all. The `spreads` are given without a sign.
    """
    free, count = parameters.free, len(parameters.names)
    signs = np.where(optimum.point.vector < 0, -1.0, 1.0) * spreads
    flips = np.where(signs < 0, -1, 1)
    remarks = np.where(free, "", "fixed").astype(object)
    search_notes = [] if optimum.converged else [NOT_CONVERGED]
    for which, remark in (
        (optimum.on_bound, "on a bound"),
        (optimum.unidentified & optimum.converged, "not identified"),
    ):
        entries = np.flatnonzero(free)[which]
        remarks[entries] = remark
        if len(entries):
            listed = ", ".join(parameters.names[i] for i in entries[:MAX_ROWS])
            search_notes.append(f"{remark.capitalize()}, so without a standard error: {listed}.")
    if parameters.constants:
        search_notes.append(f"Not floats, so not fitted: {', '.join(parameters.constants)}.")
    # One number stands for the whole matrix of a large network.
    covariance = np.full((count, count) if count <= 2_000 else (1, 1), np.nan)
    deviations = np.full(count, np.nan)
    if optimum.covariance is None and free.sum() <= MAX_PARAMETERS:
        search_notes = [STOPPED_EARLY, *(note for note in search_notes if note != NOT_CONVERGED)]
    elif optimum.covariance is None:
        search_notes.append(
            f"Standard errors are given for up to {MAX_PARAMETERS} free parameters."
        )
    elif errors and optimum.converged:
        good = ~optimum.on_bound & ~optimum.unidentified
        entries = np.flatnonzero(free)[good]
        deviations[entries] = np.sqrt(np.diag(optimum.covariance)[good])
        if count <= 2_000:
            flipped = optimum.covariance * np.outer(flips, flips)
            covariance[np.ix_(entries, entries)] = flipped[np.ix_(good, good)]
    estimates = parameters.spread(flips * optimum.point.vector, parameters.entries)
    params = parameters.tree(estimates)
    dtype = jnp.result_type(*(a for a in jax.tree.leaves(params) if isinstance(a, jax.Array)))
    return Fit(
        params,
        parameters.tree(deviations),
        jnp.asarray(covariance, dtype),
        tuple(parameters.names),
        optimum.point.loss,
        bool(optimum.converged),
        (*search_notes, *notes),
        parameters,
        estimates,
        deviations,
        tuple(remarks),
        parameters.spread(signs, 0.0),
    )
