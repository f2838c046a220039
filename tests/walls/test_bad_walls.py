"""Walls that make no sense, and what does not serve them."""

import numpy as np
import pytest

import jaxchaos as jc

FALLING = jc.Absorbing(lambda t, a: 1 - t)


def between(lower=None, upper=None):
    return jc.SDE.from_formulas("0", "1", lower=lower, upper=upper)


def pair(**walls):
    return jc.solve(jc.SDE.from_equations("dx = v*dt\ndv = dW", **walls), [0, 0], 1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.solve(between(upper=FALLING), 2.0, 1.0), "start, 2, lies outside the walls"),
        (
            lambda: jc.solve(between(upper=FALLING), jc.Start.points([0, 2]), 1.0),
            "outside the walls",
        ),
        (lambda: jc.solve(between(jc.Reflecting(-1), FALLING), 0.0, 3.0), "cross: at t = 2"),
        (lambda: jc.solve(between(jc.Absorbing(1), jc.Absorbing(-1)), 0.0, 1.0), "cross"),
        (lambda: jc.solve(between(jc.Absorbing(lambda t, a: a["b"])), 0, 1, {}), "level.*KeyError"),
        (lambda: jc.solve(between(jc.Absorbing(lambda t, a: np.ones(2))), 0, 1), "one real number"),
        (lambda: jc.Absorbing(np.inf), "Leave out a wall"),
        (lambda: jc.Absorbing("1"), "number or a function"),
        (lambda: between(lower=0.0), r"Absorbing\(level\) or Reflecting"),
        (lambda: pair(upper=FALLING), "component=0"),
        (lambda: pair(upper=jc.Absorbing(1, 2)), "below 2, or one of x, v"),
        (lambda: pair(lower=jc.Absorbing(-1, "v"), upper=jc.Absorbing(1, 0)), "same component"),
        (lambda: jc.log_likelihood(between(upper=FALLING), [0, 1], [0, -1]), "takes no walls"),
        (
            lambda: jc.fit_series(between(upper=FALLING), [0, 1, 2], [0, -1, -2], {"a": 1.0}),
            "no walls",
        ),
    ],
)
def test_the_error_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("method", [jc.Chaos(jc.IndexSet.full(1, 2)), jc.Auto(restart=False)])
def test_an_expansion_refuses_walls_and_names_the_cure(method):
    with pytest.raises(ValueError, match="cannot meet a wall.*Restarted"):
        jc.solve(between(upper=FALLING), 0.0, 0.5, method=method)


def test_the_repr_builds_the_equation():
    sde = between(jc.Absorbing(-1.0), jc.Reflecting(2, component=0))
    assert repr(sde).endswith("lower=Absorbing(-1.0), upper=Reflecting(2, component=0))")
    assert sde == between(jc.Absorbing(-1.0), jc.Reflecting(2, 0)) != between(jc.Absorbing(-1.0))
