"""Equations and formulas as text: what they mean, and that no text does harm."""

import math
import random
import re

import jax
import numpy as np
import pytest

import jaxchaos as jc

NAMES = {"x": 0.7, "v": -0.4, "t": 1.3, "k": 2.0}
PIECES = [
    *"x v t k dt dW dW1 dx d = + - * / ^ ** ( ) , . : ; # ' [ ] { } @ < ! % _ 0 1 2.5".split(),
    *"1e999 sin( min( lambda if in not None True 1j 0x1 __import__( é − ² ∑ \\".split(),
    *[" ", "\n", "\t", "\0", "\ud800", "\u2028", "\ndv = ", "*dt", "*dW"],
]


def test_lines_become_a_drift_and_a_column_for_each_noise():
    sde = jc.SDE.from_equations("""
        dS = S*(mu*dt + sqrt(v)*(rho*dW2 - dW10/2))  # A comment.

        dv = -(dt*(v - 1) - 3*dW) + lambda*dt + dW2*t
        de = 0
    """)
    x, args = np.array([2.0, 4.0, 0]), {"mu": 0.5, "rho": 0.25, "lambda": 10}
    assert sde.states == ("S", "v", "e")
    np.testing.assert_allclose(sde.drift(7.0, x, args), [1, 7, 0])
    np.testing.assert_allclose(sde.diffusion(7.0, x, args), [[0, 1, -2], [3, 7, 0], [0, 0, 0]])


def test_one_line_is_a_scalar_and_many_noises_are_scattered():
    assert jc.SDE.from_equations("dr = -r*dt").diffusion(0.0, 1.0, None).shape == ()
    assert jc.SDE.from_equations("dr = dW1 + 2*dW2").diffusion(0.0, 1.0, None).tolist() == [1, 2]
    many = jc.SDE.from_equations("\n".join(f"dx{i} = x{i}*dW{i}" for i in range(12)))
    np.testing.assert_array_equal(many.diffusion(0.0, np.arange(12.0), {}), np.diag(range(12)))


@pytest.mark.parametrize(
    ("line", "marked", "reason"),
    [
        ("dv = -x*dt + sigma", "sigma", "neither dt nor a noise"),
        ("dv = x^2*dt + λ*dW^2", "dW^2", "not linear"),
        ("dv = dt*dW", "dt*dW", "not linear"),
        ("dv = x/dt", "x/dt", "not linear"),
        ("dv = (1 + dt)*x", "1", "neither dt"),
        ("dv = x^2*erf(x)*dt", "erf", "Unknown function"),
        ("dv = x.real*dt", "x.real", "not allowed"),
        ("dv = x^2*(x*dt", "(", "Close every bracket"),
        ("dv = é^2*dt + $", "$", "no valid arithmetic"),
        ("  dv/v = dt", "dv/v", "Multiply both sides"),
        ("dx = dt", "dx", "has an equation already"),
        ("dW = dt", "dW", "kept for the time or a noise"),
        ("dv = kapa*x*dt", "kapa", "did you mean 'kappa'"),
    ],
)
def test_a_bad_line_is_marked(line, marked, reason):
    with pytest.raises(ValueError, match=f"(?s)line 3 .*{reason}") as caught:
        jc.solve(jc.SDE.from_equations(f"dx = v*dt\n\n{line}"), [1, 0], 1, {"kappa": 1})
    _, shown, mark, *_ = str(caught.value).splitlines()
    assert shown[mark.index("^") : len(mark)] == marked


def test_a_start_of_the_wrong_size_names_the_states():
    with pytest.raises(ValueError, match="each of the states x, v"):
        jc.solve(jc.models.duffing.sde, [1, 0, 0], 1, jc.models.duffing.args)


def drawn_formula(rng, depth):
    """A text and its value at `NAMES`."""
    if depth == 0:
        name = rng.choice([*NAMES, "3", "0.5"])
        return name, NAMES.get(name) or float(name)
    (a, x), (b, y) = (drawn_formula(rng, rng.randrange(depth)) for _ in range(2))
    return rng.choice(
        [
            (f"({a} + {b})", x + y),
            (f"({a} - {b})", x - y),
            (f"{a}*{b}", x * y),
            (f"{a}/(1 + ({b})^2)", x / (1 + y * y)),
            (f"(-sin({a}))", -math.sin(x)),
            (f"max({a}, {b})", max(x, y)),
        ]
    )


def drawn_side(rng, depth):
    """A right side, and its factors of dt, dW1 and dW2."""
    if depth == 0:
        which = rng.randrange(3)
        return ("dt", "dW1", "dW2")[which], np.eye(3)[which]
    (a, x), (b, y) = (drawn_side(rng, rng.randrange(depth)) for _ in range(2))
    text, value = drawn_formula(rng, 2)
    return rng.choice(
        [
            (f"{a} + {b}", x + y),
            (f"-({a}) - ({b})", -x - y),
            (f"{text}*({a}) + {b}", value * x + y),
            (f"({a})/2*{text}", x / 2 * value),
        ]
    )


def test_drawn_texts_have_the_values_that_they_were_built_from():
    rng, t, x = random.Random(0), NAMES["t"], np.array([NAMES["x"], NAMES["v"]])
    for _ in range(100):
        (side, factors), (text, value) = drawn_side(rng, 3), drawn_formula(rng, 3)
        sde = jc.SDE.from_equations(f"dx = {side}\ndv = dW1 + dW2")
        with jax.disable_jit():
            found = [sde.drift(t, x, NAMES)[0], *sde.diffusion(t, x, NAMES)[0]]
            formula = jc.SDE.from_formulas(text, "1").drift(t, x[0], NAMES)
        np.testing.assert_allclose([*found, formula], [*factors, value], atol=1e-12, err_msg=side)


@pytest.mark.parametrize("kind", ["equations", "formula"])
def test_damaged_texts_are_read_or_refused_with_a_message(kind):
    rng, outcomes = random.Random(1), set()
    for _ in range(3000):
        text = f"dx = {drawn_side(rng, 2)[0]}" if kind == "equations" else drawn_formula(rng, 2)[0]
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(text) + 1)
            piece = rng.choice(PIECES) * rng.choice([1] * 8 + [2, 300])
            text = text[:place] + piece + text[place + rng.randrange(3) :]
        try:
            sde = (
                jc.SDE.from_equations(text)
                if kind == "equations"
                else jc.SDE.from_formulas(text, "1")
            )
        except ValueError as error:
            assert re.match("Cannot read|A formula may|The text has", str(error)), text
            outcomes.add("refused")
        else:
            args = dict.fromkeys(re.findall(r"\w+", text), 1.0)
            x = np.ones(len(sde.states)).squeeze()
            assert jax.eval_shape(sde.drift, 0.0, x, args).shape == x.shape
            outcomes.add("read")
    assert outcomes == {"read", "refused"}
