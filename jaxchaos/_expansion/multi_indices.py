"""Sparse multi-indices: each α lists its factors, a column for each unit of |α|, padded with -1.

α = (2, 0, 1) stands for ξ₀ξ₀ξ₂, and is (0, 0, 2). Memory grows with the order, not with the modes.

A multi-index is looked up by its key Σ_j α_j r_j modulo 2⁶⁴, with a fixed random r_j for each
column. The key of a parent or of a sum then takes one subtraction or addition. Equal keys are taken
to mean equal multi-indices: a collision is possible, but very unlikely with 64 bits.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Int, UInt64

MultiIndices = Int[np.ndarray, "_size _width"]
Keys = UInt64[np.ndarray, "..."]


def enumerate_admitted(
    order: int,
    columns_at: Callable[[int], Int[np.ndarray, " columns"]],
    admits: Callable[[MultiIndices], Bool[np.ndarray, " size"]],
) -> MultiIndices:
    """List all admitted α up to `order`, by order and then lexicographically.

    Each α grows from the one without its last factor, which either repeats its last column or
    extends to a later one. `columns_at(n)` are the columns in use at order n. Whether an α may gain
    a new column must not depend on which one it is, so one trial decides for all, and no refused α
    is ever stored.
    """
    levels = [np.zeros((1, 0), np.int32)]
    for n in range(1, order + 1):
        parents, columns = levels[-1], columns_at(n).astype(np.int32)
        if len(columns) == 0:
            break
        last = parents[:, -1] if n > 1 else np.array([-1], np.int32)
        first_new = np.searchsorted(columns, last, side="right")
        trial = columns[np.minimum(first_new, len(columns) - 1)]
        repeats = np.isin(last, columns) & admits(np.column_stack([parents, np.maximum(last, 0)]))
        extends = admits(np.column_stack([parents, trial]))
        counts = repeats + extends * (len(columns) - first_new)
        parent = np.repeat(np.arange(len(parents)), counts)
        column = columns[(first_new - repeats)[parent] + ranks(counts)]
        levels.append(np.column_stack([parents[parent], column]))
    return stack([level for level in levels if len(level)])


def enumerate_within(
    costs: np.ndarray, budget: float, check: Callable[[int], None]
) -> MultiIndices:
    """List all α with Σ_j α_j costs_j ≤ `budget`. The `costs` must not fall from left to right.

    `check` is told how many there are so far, before each order is stored.
    """
    levels, spent, last = [np.zeros((1, 0), np.int32)], np.zeros(1), np.zeros(1, np.int32)
    while len(spent):
        counts = np.maximum(np.searchsorted(costs, budget - spent, side="right") - last, 0)
        check(sum(map(len, levels)) + int(counts.sum()))
        parent = np.repeat(np.arange(len(spent)), counts)
        last = (last[parent] + ranks(counts)).astype(np.int32)
        spent = spent[parent] + costs[last]
        levels.append(np.column_stack([levels[-1][parent], last]))
    return stack(levels[:-1])


def ranks(counts: Int[np.ndarray, " groups"]) -> Int[np.ndarray, " total"]:
    """Return 0, 1, …, count − 1 for each count in turn: (2, 3) gives (0, 1, 0, 1, 2)."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def stack(parts: list[MultiIndices]) -> MultiIndices:
    """Stack multi-indices of several widths, padded to the widest."""
    width = max(1, *(part.shape[1] for part in parts))
    padded = [np.pad(p, ((0, 0), (0, width - p.shape[1])), constant_values=-1) for p in parts]
    return np.concatenate(padded)


def canonical(factors: MultiIndices) -> MultiIndices:
    """Sort each α's factors, with the padding last and no wider than it must be."""
    padding = np.iinfo(np.int32).max
    factors = np.sort(np.where(factors < 0, padding, factors), axis=1)
    factors = np.where(factors == padding, -1, factors).astype(np.int32)
    return factors[:, : max(1, orders(factors).max())]


def from_rows(rows: Int[np.ndarray, "size columns"]) -> MultiIndices:
    """Return the factors of multi-indices that are written out in full."""
    row, column = np.nonzero(rows)
    lengths = rows.sum(axis=1)
    factors = np.full((len(rows), max(1, lengths.max())), -1, np.int32)
    repeats = rows[row, column]
    factors[np.repeat(row, repeats), ranks(lengths)] = np.repeat(column, repeats)
    return factors


def to_rows(factors: MultiIndices, columns: int) -> Int[np.ndarray, "size columns"]:
    """Write the multi-indices out in full. The padding is counted in a column that is dropped."""
    rows = np.zeros((len(factors), columns + 1), int)
    for column in factors.T:
        rows[np.arange(len(factors)), column] += 1
    return rows[:, :-1]


def orders(factors: MultiIndices) -> Int[np.ndarray, " size"]:
    """Return |α| for each row."""
    return (factors >= 0).sum(axis=1)


def repeats(factors: MultiIndices) -> Int[np.ndarray, "size width"]:
    """Count how often each factor has occurred so far in its row, with 1 in the padding.

    The factors (0, 0, 2) give (1, 2, 1). The product of a row is therefore α!.
    """
    counts = np.ones(factors.shape, np.int32)
    for i in range(1, factors.shape[1]):
        counts[:, i] += counts[:, i - 1] * (
            (factors[:, i] == factors[:, i - 1]) & (factors[:, i] >= 0)
        )
    return counts


def powers(factors: MultiIndices) -> tuple[MultiIndices, MultiIndices]:
    """Return each α's distinct columns j and their α_j, both padded with 0.

    The factors (0, 0, 2) give the columns (0, 2) and the powers (2, 1).
    """
    ends = factors >= 0
    ends[:, :-1] &= factors[:, :-1] != factors[:, 1:]
    counts = ends.sum(axis=1)
    place = np.nonzero(ends)[0], ranks(counts)
    column, power = np.zeros((2, len(factors), max(1, counts.max())), np.int32)
    column[place], power[place] = factors[ends], repeats(factors)[ends]
    return column, power


def column_keys(columns: Int[np.ndarray, "..."]) -> Keys:
    """Return a fixed random 64-bit number for each column, and 0 for the padding.

    A longer table from the same seed starts with the same numbers, so keys agree between calls.
    """
    table = np.random.default_rng(0).integers(2**64, size=columns.max() + 2, dtype=np.uint64)
    table[-1] = 0
    return table[columns]


def keys(factors: MultiIndices) -> Keys:
    """Return a 64-bit hash that adds as multi-indices do: key(α + β) = key(α) + key(β)."""
    return column_keys(factors).sum(axis=1, dtype=np.uint64)


def finder(factors: MultiIndices) -> Callable[[Keys], Int[np.ndarray, "..."]]:
    """Return a function that takes keys to their rows among `factors`, or to −1 if absent."""
    known = keys(factors)
    order = np.argsort(known)
    known = known[order]

    def find(wanted: Keys) -> Int[np.ndarray, "..."]:
        place = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        return np.where(known[place] == wanted, order[place], -1)

    return find
