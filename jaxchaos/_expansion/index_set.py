"""The sets of multi-indices α that an expansion X = Σ_α x_α Ψ^α keeps.

The entry α_j is the degree of Ψ^α in the j-th Gaussian, and the order |α| is the sum of the
entries. The equation of x_α is driven by the parents α⁻(j), in which α_j is lowered by one, so a
set must hold the parents of all its members. A set's size is checked before it is stored.

The full and the sparse sets are those of "the paper": Huschto, Podolskij and Sager, "The asymptotic
error of chaos expansion approximations for stochastic differential equations", Modern Stochastics:
Theory and Applications 6(2), 2019.

The functions at the end derive one set from another. Some add Gaussians that stand for what an
expansion lacks, so that the corrected law is again an expansion. Another gives the second solve
from which the error of the first is estimated.
"""

import functools
import hashlib
import math
import numbers
from collections.abc import Iterator

import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import Bool, Float, Int

from .._support.checks import whole_number
from . import multi_indices as mi

# A set is refused beyond this order, this number of Gaussians (modes × noises), or this number of
# stored factors (coefficients × order).
MAX_ORDER = 40
MAX_COLUMNS = 100_000
MAX_ENTRIES = 30_000_000

# A set of order 2 or less with up to so many coefficients is compared with one of twice the modes.
# A higher limit gives more sets this safer estimate of their error, at the cost of a larger solve.
SMALL_SET = 400


@jax.tree_util.register_static
class IndexSet:
    """A finite set of multi-indices α that holds every parent of each of them.

    Build one with `full`, `sparse`, `hyperbolic` or `weighted`, or from its rows. The zero row
    is moved to the front; the other rows keep their order.

    Args:
        rows: A row of whole numbers for each α, with column `mode * noises + noise`.
        noises: The number of Brownian motions.

    Attributes:
        order: The largest |α|, the paper's p.
        modes: Basis functions per noise, the paper's k.
        noises: The number of Brownian motions.

    Example:
        >>> len(IndexSet([[0, 0], [1, 0], [0, 1], [2, 0]]))
        4
    """

    order: int
    modes: int
    noises: int
    _factors: mi.MultiIndices
    _code: str | None
    _identity: tuple[bytes, int, int]

    def __init__(self, rows: npt.ArrayLike, noises: int = 1):
        noises = whole_number("noises", noises, 1)
        rows = _checked_rows(rows, noises)
        factors = mi.from_rows(rows[np.argsort(rows.any(axis=1), kind="stable")])
        self._hold(factors, rows.shape[1] // noises, noises, None)
        self._check_parents()

    @classmethod
    def full(cls, order: int, modes: int, noises: int = 1) -> "IndexSet":
        """Every α with |α| ≤ `order` in the first `modes` basis functions of each noise.

        Example:
            >>> len(IndexSet.full(order=3, modes=8))
            165
        """
        order, modes, noises = _checked_size(order, modes, noises)
        _refuse_beyond_memory(math.comb(order + modes * noises, order), order)
        factors = mi.enumerate_admitted(
            order, lambda n: np.arange(modes * noises), lambda s: np.ones(len(s), bool)
        )
        code = f"IndexSet.full(order={order}, modes={modes}"
        return cls._of(factors, modes, noises, code)

    @classmethod
    def sparse(cls, caps: npt.ArrayLike, noises: int = 1) -> "IndexSet":
        """The paper's sparse sets, where α_j may not pass the cap of its mode.

        Args:
            caps: A cap for each mode (first order; the largest cap is the order), or one such
                list for each order from 1 up (second order).
            noises: The number of Brownian motions. They share the caps.

        Example:
            >>> len(IndexSet.sparse([3, 2, 2, 1, 1]))
            42
            >>> len(IndexSet.sparse([[1, 1, 1, 1], [2, 2, 0, 0]]))
            8
        """
        given = _checked_caps(caps)
        order = int(given.max()) if given.ndim == 1 else len(given)
        order, modes, noises = _checked_size(order, given.shape[-1], noises)
        table = np.repeat(np.broadcast_to(given, (order, modes)), noises, axis=1)
        size = 1 + sum(_count_capped(row, n) for n, row in enumerate(table, 1))
        _refuse_beyond_memory(size, order)
        _check_nesting(table, noises)

        def admits(factors: mi.MultiIndices) -> np.ndarray:
            return np.asarray(
                (mi.repeats(factors) <= table[factors.shape[1] - 1][factors]).all(axis=1)
            )

        factors = mi.enumerate_admitted(order, lambda n: np.flatnonzero(table[n - 1]), admits)
        return cls._of(factors, modes, noises, f"IndexSet.sparse({given.tolist()}")

    @classmethod
    def hyperbolic(cls, order: int, modes: int, q: float, noises: int = 1) -> "IndexSet":
        """Every α with (Σ α_j^q)^(1/q) ≤ `order`. A smaller `q` in (0, 1] mixes fewer modes.

        Example:
            >>> len(IndexSet.hyperbolic(order=4, modes=8, q=0.5))
            61
        """
        order, modes, noises = _checked_size(order, modes, noises)
        if not isinstance(q, numbers.Real) or not 0 < float(q) <= 1:
            raise ValueError(f"q must lie in (0, 1], where 1 is the full set, but got {q!r}.")
        q, columns = float(q), modes * noises
        budget = order**q * (1 + 1e-12)
        _refuse_beyond_memory(sum(_count_hyperbolic(order, columns, q, budget)), order)

        def admits(factors: mi.MultiIndices) -> np.ndarray:
            return (mi.powers(factors)[1] ** q).sum(axis=1) <= budget

        factors = mi.enumerate_admitted(order, lambda n: np.arange(columns), admits)
        code = f"IndexSet.hyperbolic(order={order}, modes={modes}, q={q}"
        return cls._of(factors, modes, noises, code)

    @classmethod
    def weighted(cls, order: int, modes: int, decay: float = 0.75, noises: int = 1) -> "IndexSet":
        """Every α with Σ α_j (1 + `decay` log₂ j) ≤ `order`, and the first order of every mode.

        Later modes move the solution less, so this spends coefficients where they count. A
        `decay` of 0 gives the full set.

        Example:
            >>> len(IndexSet.weighted(order=5, modes=8))
            39
        """
        order, modes, noises = _checked_size(order, modes, noises)
        if not isinstance(decay, numbers.Real) or not 0 <= float(decay) < math.inf:
            raise ValueError(f"decay must be a number from 0 up, but got {decay!r}.")
        costs = np.repeat(1 + float(decay) * np.log2(np.arange(1, modes + 1)), noises)
        factors = mi.enumerate_within(
            np.minimum(costs, max(order, 1)),
            order + 1e-9,
            lambda size: _refuse_beyond_memory(size, order, "at least "),
        )
        code = f"IndexSet.weighted(order={order}, modes={modes}, decay={float(decay)}"
        return cls._of(factors, modes, noises, code)

    @property
    def indices(self) -> Int[np.ndarray, "size columns"]:
        """A row for each α, the zero row first, with column `mode * noises + noise`."""
        return mi.to_rows(self._factors, self.modes * self.noises)

    def __len__(self) -> int:
        return len(self._factors)

    def __repr__(self) -> str:
        code = self._code or f"IndexSet({self.indices.tolist()}"
        return code + (")" if self.noises == 1 else f", noises={self.noises})")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IndexSet) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @classmethod
    def _of(
        cls, factors: mi.MultiIndices, modes: int, noises: int, code: str | None = None
    ) -> "IndexSet":
        """Build a set, unchecked, from multi-indices that are known to hold their parents.

        `code` is the call that `repr` shows, without its noises and its closing bracket.
        """
        self = object.__new__(cls)
        self._hold(factors, modes, noises, code)
        return self

    def _hold(self, factors: mi.MultiIndices, modes: int, noises: int, code: str | None) -> None:
        """Set the attributes, and a digest by which `jax.jit` compares sets cheaply."""
        self._factors, self._code = factors, code
        self.order, self.modes, self.noises = int(mi.orders(factors).max()), modes, noises
        self._identity = hashlib.blake2b(factors.tobytes()).digest(), modes, noises

    @functools.cached_property
    def _degrees(self) -> Int[np.ndarray, " columns"]:
        """The highest power of each Gaussian."""
        degrees = np.zeros(self.modes * self.noises, np.int32)
        np.maximum.at(degrees, *mi.powers(self._factors))
        return degrees

    @property
    def _used(self) -> Float[np.ndarray, "modes noises"]:
        """A mask that is 1 for each Gaussian that occurs, and 0 for the others."""
        return (self._degrees > 0).reshape(self.modes, self.noises).astype(float)

    def _parents(self) -> tuple[mi.MultiIndices, mi.MultiIndices, mi.MultiIndices]:
        """Return j, α_j and the row of α⁻(j), for each α and each of its distinct columns j.

        The row is −1 if the set lacks that parent. All three are 0 in the padding.
        """
        column, power = mi.powers(self._factors)
        wanted = mi.keys(self._factors)[:, None] - mi.column_keys(column)
        return column, power, np.where(power > 0, mi.finder(self._factors)(wanted), 0)

    def _check_parents(self) -> None:
        if len(np.unique(mi.keys(self._factors))) < len(self):
            raise ValueError("The index set lists a row twice. Give each multi-index once.")
        column, _, parent = self._parents()
        orphans = np.argwhere(parent < 0)
        if len(orphans):
            row, slot = orphans[0]
            child = self.indices[row]
            missing = child - (np.arange(len(child)) == column[row, slot])
            raise ValueError(
                f"The index set holds {child.tolist()} but not its parent {missing.tolist()}, "
                "which drives it. Add the parent, or drop the child."
            )


def _checked_size(order: int, modes: int, noises: int) -> tuple[int, int, int]:
    order = whole_number("order", order, 0)
    modes, noises = whole_number("modes", modes, 1), whole_number("noises", noises, 1)
    if order > MAX_ORDER or modes * noises > MAX_COLUMNS:
        # A full set has C(order + Gaussians, order) members, and this is the log₁₀ of that.
        digits = math.lgamma(order + modes * noises + 1) - math.lgamma(order + 1)
        digits = (digits - math.lgamma(modes * noises + 1)) / math.log(10)
        raise ValueError(
            f"A truncation of order {order:,} in {modes * noises:,} Gaussians is too large (in "
            f"full, about 1e{digits:.0f} coefficients). The limits are order {MAX_ORDER} and "
            f"{MAX_COLUMNS:,} modes over all noises: lower the order or the modes."
        )
    return order, modes, noises


def _refuse_beyond_memory(size: int, order: int, about: str = "") -> None:
    if size * order > MAX_ENTRIES:
        raise ValueError(
            f"This truncation has {about}{size:,} coefficients, too large for memory: the limit at "
            f"order {order} is {MAX_ENTRIES // order:,}. Lower the order or the modes, or use "
            "IndexSet.sparse or IndexSet.hyperbolic."
        )


def _whole_array(values: npt.ArrayLike, ranks: tuple[int, ...], expected: str) -> np.ndarray:
    """Return an array of whole numbers from 0 up, or raise an error that starts `expected`."""
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        array = np.empty(0)
    whole_numbers = np.isfinite(array) & (array >= 0) & (array == np.round(array))
    if array.ndim not in ranks or array.size == 0 or not whole_numbers.all():
        raise ValueError(f"{expected}, of whole numbers from 0 up, but got {values!r:.200}.")
    return array.astype(int)


def _checked_caps(caps: npt.ArrayLike) -> np.ndarray:
    expected = "caps must be a list with a cap per mode, or one such list per order, equally long"
    return _whole_array(caps, (1, 2), expected)


def _checked_rows(rows: npt.ArrayLike, noises: int) -> np.ndarray:
    rows = _whole_array(rows, (2,), "rows must be a table with one multi-index per row")
    if rows.shape[1] % noises:
        raise ValueError(
            f"Rows for {noises} noises need a multiple of {noises} columns "
            f"(mode * noises + noise), but got {rows.shape[1]}."
        )
    order, _, _ = _checked_size(int(rows.sum(axis=1).max()), rows.shape[1] // noises, noises)
    _refuse_beyond_memory(len(rows), order)
    return rows


def _check_nesting(table: np.ndarray, noises: int) -> None:
    """Refuse caps that allow an α at one order, but not all its parents at the order below."""
    for n in range(2, len(table) + 1):
        caps = np.minimum(table[n - 1], n)
        # `kept` is the largest entry j of any parent. A parent keeps α_j whole if α has a unit in
        # another column to lose. If no other column is allowed, α_j is n, and its parent has n − 1.
        kept = np.where(caps.sum() > caps, np.minimum(caps, n - 1), n - 1) * (caps > 0)
        short = np.flatnonzero(kept > table[n - 2])
        if caps.sum() >= n and len(short):
            raise ValueError(
                f"The caps of order {n} allow an index whose parent those of order {n - 1} leave "
                f"out, in mode {short[0] // noises + 1}. Raise that cap at order {n - 1} to "
                f"{kept[short[0]]}, or lower it at order {n}."
            )


def _count_capped(caps: np.ndarray, order: int) -> int:
    """Count the α of exactly this order that respect the caps.

    The count is the coefficient of z^order in Π_j (1 + z + … + z^cap_j). For m columns with a cap
    above 0 that is Π_j (1 − z^(cap_j + 1)) / (1 − z)^m. Equal caps are multiplied in together by
    the binomial theorem, and 1 / (1 − z)^m has the coefficient C(m − 1 + n, n) at zⁿ.
    """
    series = [1] + [0] * order
    for cap, count in zip(*np.unique(caps[caps > 0], return_counts=True), strict=True):
        # Multiply the series by (1 − z^(cap + 1))^count.
        step = int(cap) + 1
        terms = [(-1) ** i * math.comb(int(count), i) for i in range(order // step + 1)]
        series = [
            sum(term * series[n - i * step] for i, term in enumerate(terms[: n // step + 1]))
            for n in range(order + 1)
        ]
    columns = int(np.count_nonzero(caps))
    if columns == 0:
        return 0
    return sum(c * math.comb(columns - 1 + order - n, order - n) for n, c in enumerate(series))


def _count_hyperbolic(top: int, free: int, q: float, budget: float) -> Iterator[int]:
    """Yield counts that add up to the number of α with entries up to `top` and Σ α_j^q ≤ budget.

    There are C(free, n) ways to give n of the `free` columns the entry `top`. That spends n top^q
    of the budget, and the other columns are counted in the same way with lower entries.
    """
    if top <= 1:
        yield sum(math.comb(free, n) for n in range(int(budget) * top + 1))
        return
    for n in range(min(free, int(budget / top**q)) + 1):
        for count in _count_hyperbolic(top - 1, free - n, q, budget - n * top**q):
            yield math.comb(free, n) * count


@functools.lru_cache(maxsize=32)
def with_tail(indices: IndexSet) -> IndexSet:
    """Return the set, followed by each of its α times one further Gaussian for each noise.

    That Gaussian lumps the noise's dropped modes together, and takes the place of one more mode.
    """
    factors, noises = indices._factors, indices.noises
    added = np.tile(indices.modes * noises + np.arange(noises, dtype=np.int32), len(factors))
    extended = mi.canonical(np.column_stack([np.repeat(factors, noises, axis=0), added]))
    return IndexSet._of(mi.stack([factors, extended]), indices.modes + 1, noises)


@functools.lru_cache(maxsize=32)
def with_gaussians(indices: IndexSet, count: int) -> IndexSet:
    """Return the set, followed by the first order of `count` further Gaussians."""
    noises = indices.noises
    added = indices.modes * noises + np.arange(count, dtype=np.int32)
    modes = indices.modes + -(-count // noises)
    return IndexSet._of(mi.stack([indices._factors, added[:, None]]), modes, noises)


def interior(indices: IndexSet) -> Bool[np.ndarray, " size"]:
    """Return which α are a parent of a parent of some other, or have an order of at most 1."""
    _, power, parent = indices._parents()
    inside = np.ones(len(indices), bool)
    for _ in range(2):
        inside = np.bincount(parent[inside][power[inside] > 0], minlength=len(indices)) > 0
    return inside | (mi.orders(indices._factors) <= 1)


@functools.lru_cache(maxsize=32)
def comparison_set(indices: IndexSet) -> IndexSet:
    """Return a set that differs enough in order and in modes to show the error of this one.

    The choice is a heuristic. The set is two orders lower, since symmetry can empty every second
    order, and has half the modes. Where either is too small to be lowered, it is raised. In a small
    set a raised order raises the modes too: otherwise what one change gains could hide what the
    other loses.
    """
    noises = indices.noises
    # This counts the modes before the first one that some noise leaves out.
    leading = int(np.cumprod(indices._used.all(axis=1)).sum())
    modes = min(leading - 2, -(-leading // 2)) if leading > 2 else leading + 4
    modes = max(2 * leading, modes) if indices.order <= 2 and len(indices) <= SMALL_SET else modes
    factors = (
        indices._factors[interior(indices)] if indices.order > 2 < leading else indices._factors
    )
    if min(indices.order, leading) <= 2:
        # The added orders or modes come from a weighted set, and rows that occur twice are dropped.
        order = indices.order + 2 if indices.order <= 2 else max(indices.order - 2, 4)
        more = IndexSet.weighted(order + (noises == 1), modes, 0.75, noises)
        factors = factors[interior(indices)] if indices.order > 5 else factors
        factors = mi.stack([factors, more._factors])
        factors = factors[np.sort(np.unique(mi.keys(factors), return_index=True)[1])]
    return IndexSet._of(mi.canonical(factors[factors.max(axis=1) < modes * noises]), modes, noises)
