"""Observed series, checked, and the two forms in which a likelihood reads them."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Bool, Float, Int, Real

from .._support.checks import concrete_value, is_concrete, real_array
from .._support.numerics import cast
from .._support.types import AnyArray
from .digits import FOR_A_FIT, check_digits

# A number for each step, in NumPy on the host and in JAX inside a compiled function. A static
# checker cannot tell which, and would ask for a conversion at each use, so it is given `Any`.
if TYPE_CHECKING:
    Column: TypeAlias = Any
else:
    Column = Float[AnyArray, "*step"]
# The model's breaks within each step, as rising shares of its length that are filled up with 1.
# They are NaN where a pulse could not be placed, and None if there are none.
Stops = Float[AnyArray, "*step breaks"] | None
# Names the observation at the start of a step, or at its end.
Label = Callable[[int, bool], str]
# The times or the values of one series, or a list of those of several.
SeriesLike: TypeAlias = npt.ArrayLike | Sequence[npt.ArrayLike]


class Steps(NamedTuple):
    """The steps of an exactly observed scalar, from x at the time t to y at the time t + dt."""

    t: Column
    dt: Column
    x: Column
    y: Column
    stops: Stops = None

    def take(self, which: AnyArray) -> "Steps":
        return jax.tree.map(lambda column: column[which], self)

    def between(self, first: Column, last: Column) -> "Steps":
        """Return the part of one step between two shares of its length."""
        part = self._replace(t=self.t + first * self.dt, dt=(last - first) * self.dt)
        if self.stops is None:
            return part
        shares = jnp.roll((self.stops - first) / (last - first), -jnp.sum(self.stops <= first))
        return part._replace(stops=jnp.where((shares <= 0) | (shares > 1), 1, shares))

    def extents(
        self,
    ) -> tuple[Column, Column, Float[AnyArray, "step 1"], Float[AnyArray, "step 1"]]:
        """Return the times, the lengths, and the states as a filter's mean and spread."""
        return self.t, self.dt, self.x[:, None], abs(self.y - self.x)[:, None] / 4


class Intervals(NamedTuple):
    """The stretches of time that a filter passes through. None is much longer than is typical."""

    t: Column
    dt: Column
    y: Float[AnyArray, "*step k"]  # What is seen at the end, or NaN.
    first: Bool[AnyArray, "*step"]  # Whether it begins a series, and so has no length.
    stops: Stops = None

    def cast(self, dtype: np.dtype) -> "Intervals":
        return self._replace(t=cast(self.t, dtype), dt=cast(self.dt, dtype), y=cast(self.y, dtype))


class Series(NamedTuple):
    """One series, or several joined. Concrete ones are held in float64, on the host."""

    ts: Real[AnyArray, " time"]
    xs: Real[AnyArray, "time *k"]
    first: Bool[np.ndarray, " time"]  # Whether an observation begins a series.
    rows: Int[np.ndarray, " time"] | None = None  # Its rows in the file that it was read from.

    def name(self, i: int) -> str:
        """Name the observation with this number, for a message."""
        if self.rows is not None:
            return f"the value in data row {self.rows[i]}"
        starts = np.flatnonzero(self.first)
        number = np.searchsorted(starts, i, side="right") - 1
        return f"xs{f'[{number}]' * (len(starts) > 1)}[{i - starts[number]}]"

    @property
    def columns(self) -> Real[AnyArray, "time columns"]:
        return self.xs.reshape(len(self.ts), -1)

    @property
    def numbers(self) -> int:
        """Count the values that are there, after the first time of each series."""
        return int(np.sum(~np.isnan(self.columns[~self.first])))

    def steps(self) -> tuple[Steps, Int[np.ndarray, " step"], Label]:
        """Return the steps between the values that are there, the end of each, and their names."""
        ts, xs = self.ts, self.columns[:, 0]
        if (known := concrete_value(xs)) is None:
            ends, missing = np.arange(1, len(ts)), jnp.isnan(xs)
            starts = jax.lax.cummax(jnp.where(missing, 0, np.arange(len(ts))))[:-1]
            ts, x = jnp.asarray(ts), jnp.asarray(xs)[starts]
            steps = Steps(ts[starts], _gaps(self.ts, starts), x, jnp.where(missing[1:], x, xs[1:]))
        else:
            seen = np.flatnonzero(~np.isnan(known))
            same = np.diff(np.cumsum(self.first)[seen]) == 0
            starts, ends = seen[:-1][same], seen[1:][same]
            steps = Steps(ts[starts], ts[ends] - ts[starts], xs[starts], xs[ends])
        return steps, ends, lambda step, end: self.name(int((ends if end else starts)[step]))

    def intervals(self) -> tuple[Intervals, Int[AnyArray, " time"]]:
        """Return the intervals of a filter, and the number of the one that each observation ends.

        A long gap is cut into intervals of about the typical length. Where the times are traced,
        the number of intervals is not known. There is room for twice the observations, and the
        spare ones have the length 0.
        """
        known, count = concrete_value(self.ts), len(self.ts)
        ts, earlier = self.ts if known is None else known, np.arange(count) - ~self.first
        xp: Any = jnp if known is None else np
        gaps = ts - ts[earlier]
        typical = xp.maximum(xp.median(gaps[~self.first]), xp.mean(gaps[~self.first]))
        parts = xp.maximum(xp.ceil(gaps / typical - 0.25), 1).astype(int)
        ends = xp.cumsum(parts) - 1
        numbers = np.arange(2 * count if known is None else ends[-1] + 1)
        observation = xp.minimum(xp.searchsorted(ends, numbers), count - 1)
        left = ends[observation] - numbers
        xp = np if is_concrete(self.ts, self.xs) else jnp
        dt = xp.where(left >= 0, xp.asarray((self.ts - self.ts[earlier]) / parts)[observation], 0)
        y = xp.where(left[:, None] == 0, xp.asarray(self.columns)[observation], np.nan)
        t = xp.asarray(self.ts)[observation] - (left + 1) * dt
        return Intervals(t, dt, y, xp.asarray(self.first)[observation]), ends


def knots_of(stops: Stops, dtype: np.dtype) -> Float[Array, " knots"]:
    """Return the shares of one step at which its pieces begin and end, from 0 to 1."""
    return jnp.pad(jnp.zeros(0, dtype) if stops is None else stops, 1, constant_values=(0, 1))


def _gaps(ts: AnyArray, starts: AnyArray) -> AnyArray:
    """Return the time from each of `starts` to its step's end, with the host's digits if it can."""
    return jnp.asarray(ts)[:-1] - jnp.asarray(ts)[starts] + (ts[1:] - ts[:-1])


def checked_series(ts: Any, xs: Any, suffix: str = "") -> tuple[AnyArray, AnyArray]:
    """Return one series as two arrays, checked as far as they are concrete."""
    if np.ma.is_masked(xs):
        xs = xs.astype(float).filled(np.nan)
    ts, xs = real_array(f"ts{suffix} (dates as years, say)", ts), real_array(f"xs{suffix}", xs)
    if xs.ndim not in (1, 2) or ts.shape != xs.shape[:1] or len(xs) < 2 or xs.size == 0:
        raise ValueError(
            f"ts{suffix} and xs{suffix} must have one length, at least 2, but their shapes are "
            f"{ts.shape} and {xs.shape}. Give a number or a row of numbers for each time, and "
            "several series to fit_series as lists of arrays."
        )
    if is_concrete(ts) and not (finite := np.isfinite(np.asarray(ts))).all():
        i = int(np.argmin(finite))
        raise ValueError(f"ts{suffix}[{i}] is {ts[i]}. Drop it, together with its value.")
    if is_concrete(xs) and len(infinite := np.argwhere(np.isinf(np.asarray(xs)))):
        raise ValueError(f"xs{suffix}[{infinite[0, 0]}] is infinite. Write NaN if it is missing.")
    if is_concrete(ts) and not (rising := np.diff(np.asarray(ts, float)) > 0).all():
        i = int(np.argmin(rising))
        cure = ", or give them in float64, which tells more apart" * (ts.dtype == np.float32)
        raise ValueError(
            f"ts{suffix} must be strictly increasing, but ts{suffix}[{i + 1}] = {ts[i + 1]:g} "
            f"follows {ts[i]:g}. Sort the series and drop repeated times{cure}."
        )
    return ts, xs


def one_series(ts: AnyArray, xs: AnyArray) -> Series:
    """Build a series from arrays that are checked already."""
    ts, xs = (np.asarray(a, float) if is_concrete(a) else a for a in (ts, xs))
    return Series(ts, xs, np.arange(len(ts)) == 0)


def joined_series(ts: Any, xs: Any) -> Series:
    """Check and join one concrete series, or lists of several."""
    if not is_concrete(ts, xs):
        raise ValueError("A fit cannot run under jit, vmap or grad. Use log_likelihood there.")
    # A list with an entry for each time is one series, unless each entry is as long as that.
    if not _nested(xs) or (not _nested(ts) and len(xs) == np.size(ts) != len(xs[0])):
        return _for_a_fit(ts, xs)
    ts = ts if _nested(ts) else [ts] * len(xs)
    if len(ts) != len(xs):
        raise ValueError(f"ts holds {len(ts)} series and xs {len(xs)}. Give the times of each.")
    pairs = enumerate(zip(ts, xs, strict=True))
    parts = [_for_a_fit(*pair, f"[{i}]") for i, pair in pairs]
    if len({part.xs.shape[1:] for part in parts}) > 1:
        raise ValueError("The series differ in their number of columns. Fill them up with NaN.")
    ts, xs, first = zip(*((part.ts, part.xs, part.first) for part in parts), strict=True)
    return Series(np.concatenate(ts), np.concatenate(xs), np.concatenate(first))


def _for_a_fit(ts: Any, xs: Any, suffix: str = "") -> Series:
    arrays = checked_series(ts, xs, suffix)
    check_digits(*arrays, FOR_A_FIT)
    return one_series(*arrays)


def _nested(values: object) -> bool:
    return isinstance(values, list | tuple) and len(values) > 0 and np.ndim(values[0]) > 0
