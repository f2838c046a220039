"""Multi-indices as words: each α is the sorted list of its columns, padded with -1.

α = (2, 0, 1) is the word (0, 0, 2). Memory then grows with the order, not with the modes.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Int, UInt64

Words = Int[np.ndarray, "size width"]
Keys = UInt64[np.ndarray, "..."]


def grow(
    order: int,
    columns: Callable[[int], Int[np.ndarray, " columns"]],
    admits: Callable[[Words], Bool[np.ndarray, " size"]],
) -> Words:
    """All admitted words up to `order`, by order and then lexicographically.

    `columns(n)` are those in use at order n. Whether a word may gain a new column must not
    depend on which one it is, so one trial decides for all, and no refused word is ever stored.
    """
    levels = [np.zeros((1, 0), np.int32)]
    for n in range(1, order + 1):
        stems, letters = levels[-1], columns(n).astype(np.int32)
        if len(letters) == 0:
            break
        last = stems[:, -1] if n > 1 else np.array([-1], np.int32)
        fresh = np.searchsorted(letters, last, side="right")
        trial = letters[np.minimum(fresh, len(letters) - 1)]
        repeats = np.isin(last, letters) & admits(np.column_stack([stems, np.maximum(last, 0)]))
        extends = admits(np.column_stack([stems, trial]))
        counts = repeats + extends * (len(letters) - fresh)
        stem = np.repeat(np.arange(len(stems)), counts)
        letter = letters[(fresh - repeats)[stem] + ranks(counts)]
        levels.append(np.column_stack([stems[stem], letter]))
    return stack([level for level in levels if len(level)])


def afford(costs: np.ndarray, budget: float, check: Callable[[int], None]) -> Words:
    """All words whose letters' rising `costs` sum to at most `budget`.

    `check` is told how many there are so far, before each order is stored.
    """
    levels, spent, last = [np.zeros((1, 0), np.int32)], np.zeros(1), np.zeros(1, np.int32)
    while len(spent):
        counts = np.maximum(np.searchsorted(costs, budget - spent, side="right") - last, 0)
        check(sum(map(len, levels)) + int(counts.sum()))
        stem = np.repeat(np.arange(len(spent)), counts)
        last = (last[stem] + ranks(counts)).astype(np.int32)
        spent = spent[stem] + costs[last]
        levels.append(np.column_stack([levels[-1][stem], last]))
    return stack(levels[:-1])


def ranks(counts: Int[np.ndarray, " groups"]) -> Int[np.ndarray, " total"]:
    """0, 1, ..., count - 1 for each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def stack(parts: list[Words]) -> Words:
    """Words of several widths, one below the other."""
    width = max(1, *(part.shape[1] for part in parts))
    padded = [np.pad(p, ((0, 0), (0, width - p.shape[1])), constant_values=-1) for p in parts]
    return np.concatenate(padded)


def tidy(words: Words) -> Words:
    """Sort each word's letters, with the padding last and no wider than it must be."""
    padding = np.iinfo(np.int32).max
    words = np.sort(np.where(words < 0, padding, words), axis=1)
    words = np.where(words == padding, -1, words).astype(np.int32)
    return words[:, : max(1, orders(words).max())]


def from_rows(rows: Int[np.ndarray, "size columns"]) -> Words:
    """The words of multi-indices that are written out in full."""
    row, column = np.nonzero(rows)
    lengths = rows.sum(axis=1)
    words = np.full((len(rows), max(1, lengths.max())), -1, np.int32)
    repeats = rows[row, column]
    words[np.repeat(row, repeats), ranks(lengths)] = np.repeat(column, repeats)
    return words


def to_rows(words: Words, columns: int) -> Int[np.ndarray, "size columns"]:
    """The multi-indices written out in full."""
    rows = np.zeros((len(words), columns + 1), int)
    for letter in words.T:
        rows[np.arange(len(words)), letter] += 1
    return rows[:, :-1]


def orders(words: Words) -> Int[np.ndarray, " size"]:
    """|α| of each word."""
    return (words >= 0).sum(axis=1)


def repeats(words: Words) -> Int[np.ndarray, "size width"]:
    """How often each letter has occurred so far in its word; 1 in the padding."""
    counts = np.ones(words.shape, np.int32)
    for i in range(1, words.shape[1]):
        counts[:, i] += counts[:, i - 1] * ((words[:, i] == words[:, i - 1]) & (words[:, i] >= 0))
    return counts


def powers(words: Words) -> tuple[Words, Words]:
    """Each word's distinct columns j and their α_j, moved to the front; then 0 and 0."""
    ends = words >= 0
    ends[:, :-1] &= words[:, :-1] != words[:, 1:]
    counts = ends.sum(axis=1)
    place = np.nonzero(ends)[0], ranks(counts)
    column, power = np.zeros((2, len(words), max(1, counts.max())), np.int32)
    column[place], power[place] = words[ends], repeats(words)[ends]
    return column, power


def letter_keys(letters: Int[np.ndarray, "..."]) -> Keys:
    """A fixed random 64-bit number for each column, and 0 for the padding."""
    table = np.random.default_rng(0).integers(2**64, size=letters.max() + 2, dtype=np.uint64)
    table[-1] = 0
    return table[letters]


def keys(words: Words) -> Keys:
    """A 64-bit hash that adds as multi-indices do: key(α + β) = key(α) + key(β)."""
    return letter_keys(words).sum(axis=1, dtype=np.uint64)


def finder(words: Words) -> Callable[[Keys], Int[np.ndarray, "..."]]:
    """A function from keys to their rows among `words`, and to -1 where there is none."""
    known = keys(words)
    order = np.argsort(known)
    known = known[order]

    def find(wanted: Keys) -> Int[np.ndarray, "..."]:
        place = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        return np.where(known[place] == wanted, order[place], -1)

    return find
