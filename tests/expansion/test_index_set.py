import itertools
import math

import numpy as np
import pytest

import jaxchaos as jc
from benchmarks.published import TABLE
from jaxchaos import IndexSet
from jaxchaos._expansion import hermite, quadrature


def as_set(indices):
    return set(map(tuple, indices.indices.tolist()))


def brute(columns, order, admits):
    rows = itertools.product(range(order + 1), repeat=columns)
    return {row for row in rows if sum(row) <= order and admits(np.array(row))}


def test_all_42_counts_of_the_paper():
    assert len(TABLE) == 42
    assert [len(row.indices) for row in TABLE] == [row.size for row in TABLE]


@pytest.mark.parametrize("seed", range(12))
def test_each_kind_equals_its_definition(seed):
    rng = np.random.default_rng(seed)
    order, modes, noises = (int(n) for n in rng.integers(1, [6, 4, 3]))
    columns, q, decay = modes * noises, rng.uniform(0.3, 1), rng.uniform(0, 1.5)
    caps = np.append(order, rng.integers(0, order + 1, modes - 1))
    costs = np.repeat(1 + decay * np.log2(np.arange(1, modes + 1)), noises)
    cases = [
        (IndexSet.full(order, modes, noises), lambda a: True),
        (IndexSet.sparse(caps, noises), lambda a: (a <= np.repeat(caps, noises)).all()),
        (IndexSet.hyperbolic(order, modes, q, noises), lambda a: (a**q).sum() <= order**q + 1e-9),
        (
            IndexSet.weighted(order, modes, decay, noises),
            lambda a: a @ costs <= order or a.sum() == 1,
        ),
    ]
    for indices, admits in cases:
        assert as_set(indices) == brute(columns, order, admits)
        assert len(indices) == len(as_set(indices))
        assert not indices.indices[0].any()
        assert IndexSet(indices.indices, noises) == indices  # This also checks the parents.


def test_repr_is_the_code():
    assert repr(IndexSet.full(2, 3, noises=2)) == "IndexSet.full(order=2, modes=3, noises=2)"
    assert repr(IndexSet([[1], [0]])) == "IndexSet([[0], [1]])"
    method = jc.Chaos(IndexSet.sparse([2, 1]), jc.Haar(), tolerance=1e-8)
    assert repr(method) == "Chaos(indices=IndexSet.sparse([2, 1]), basis=Haar(), tolerance=1e-08)"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: IndexSet([[0, 0], [1, 1], [1, 0]]), r"not its parent \[0, 1\]"),
        (lambda: IndexSet([[0], [1], [1]]), "twice"),
        (lambda: IndexSet([[0, 0, 0]], noises=2), "multiple of 2"),
        (lambda: IndexSet.full(10, 100), f"{math.comb(110, 10):,} coefficients"),
        (lambda: IndexSet.full(10**6, 10**6), "too large"),
        (lambda: IndexSet.weighted(30, 1000, 0.1), "too large"),
        (lambda: IndexSet.hyperbolic(20, 1000, 0.9), "too large"),
        (lambda: IndexSet.full(2.5, 3), "whole number"),
        (lambda: IndexSet.hyperbolic(3, 3, 2), r"\(0, 1\]"),
        (lambda: IndexSet.sparse([[1, 0], [2, 2]]), "parent"),
    ],
)
def test_bad_sets_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_product_rule_equals_exact_quadrature():
    indices = IndexSet.sparse([4, 2, 2])
    rule = quadrature.gauss([7, 4, 4])
    values = hermite.psi(indices, rule.points)
    np.testing.assert_allclose(values * rule.weights @ values.T, np.eye(len(indices)), atol=1e-12)
    table = hermite.product(indices, indices, indices, 10**6)
    dense = np.zeros((len(indices),) * 3)
    np.add.at(dense, (table.left, table.right, table.out), table.weight)
    triples = np.einsum("q,aq,bq,cq->abc", rule.weights, values, values, values)
    np.testing.assert_allclose(dense, triples, atol=1e-11)
