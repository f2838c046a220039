"""Equations as on paper, one line for each state, split into a drift and a diffusion."""

import ast
import dataclasses
import functools
import keyword
import operator
import re
import unicodedata
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support.types import Args
from .formulas import CONSTANTS, FUNCTIONS, OPERATORS, Expression, Term, Values, applied, misread

MAX_STATES = MAX_NOISES = 256
# Up to so many entries of σ are written out, which lets XLA fuse them but lengthens the program.
# More are scattered into zeros.
WRITTEN_OUT = 64

_DIFFERENTIAL = re.compile(r"dt|dW[0-9]*")
_EXAMPLE = "dv = -k*x*dt + sigma*dW"

# The factor of dt and of each noise.
Factors = dict[str, Term]


@dataclasses.dataclass(frozen=True)
class Part:
    """The drift or the diffusion of equations, as a function of `(t, x, args)`."""

    text: str
    name: Literal["drift", "diffusion"]

    def __call__(self, t: Array, x: Array, args: Args) -> Array:
        equations, x = read_equations(self.text), jnp.asarray(x)
        states = equations.states
        if x.shape != (len(states),) and (x.ndim or len(states) > 1):
            raise ValueError(
                f"x0 needs a value for each of the states {', '.join(states)}, in that order, but "
                f"has shape {x.shape}."
            )
        values = {k: v for line in equations.lines for k, v in line.values(args, states).items()}
        for name, value in values.items():
            if np.shape(value):
                raise ValueError(
                    f"args[{name!r}] must be one number, but has shape {np.shape(value)}. For "
                    "many values use solve_batch."
                )
        return getattr(equations, self.name)({**values, "t": t}, x)


class Equations:
    """The lines of a text, parsed."""

    def __init__(self, text: str):
        lines = [
            (f"line {number} of the equations", line.partition("#")[0].rstrip())
            for number, line in enumerate(text.splitlines(), 1)
        ]
        lines = [(title, re.sub(r"\s", " ", line)) for title, line in lines if line]
        if not 0 < len(lines) <= MAX_STATES:
            raise ValueError(
                f"The text has {len(lines):,} equations, but needs from 1 to {MAX_STATES}: a line "
                f"for each state, such as '{_EXAMPLE}'. For more states write functions."
            )
        self.states: tuple[str, ...] = ()
        for title, line in lines:
            self.states += (_state(line, title, self.states),)
        self.lines = [Expression(line, title, line.index("=") + 1) for title, line in lines]
        self._factors = [_factors(line, line.tree, 0) for line in self.lines]
        noises = {name for factors in self._factors for name in factors} - {"dt"}
        self.noises = tuple(sorted(noises, key=lambda name: (len(name), name))) or ("dW",)
        if len(noises) > MAX_NOISES:
            raise ValueError(
                f"The equations have {len(noises):,} noises, and the limit is {MAX_NOISES}. Write "
                "functions instead."
            )
        names = dict.fromkeys(name for line in self.lines for name in line.names)
        # The keys that `args` must hold, in the order of their first use.
        self.parameters = tuple(n for n in names if n not in ("t", *self.states, *CONSTANTS))
        # Every solve traces the model, and finds these traced already.
        self.drift, self.diffusion = jax.jit(self._drift), jax.jit(self._diffusion)

    def _drift(self, values: Values, x: Array) -> Array:
        return self._matrix(("dt",), values, x).reshape(x.shape)

    def _diffusion(self, values: Values, x: Array) -> Array:
        matrix = self._matrix(self.noises, values, x)
        return matrix if x.ndim else matrix[0, 0] if len(self.noises) == 1 else matrix[0]

    def _matrix(self, differentials: tuple[str, ...], values: Values, x: Array) -> Array:
        """Return the factors of these differentials, with a row for each state."""
        values = {**CONSTANTS, **values, **dict(zip(self.states, x.reshape(-1), strict=True))}
        shape, dtype = (len(self.states), len(differentials)), jnp.result_type(x, 1.0)
        entries = {
            (i, j): factors[name](values)
            for i, factors in enumerate(self._factors)
            for j, name in enumerate(differentials)
            if name in factors
        }
        if entries and len(differentials) > 1 and shape[0] * shape[1] > WRITTEN_OUT:
            places = tuple(np.transpose(list(entries)))
            return jnp.zeros(shape, dtype).at[places].set(jnp.array(list(entries.values()), dtype))
        rows = [[entries.get((i, j), 0) for j in range(shape[1])] for i in range(shape[0])]
        # Joined in the shape that is read, an entry costs XLA no copy of the whole.
        return jnp.array([a for (a,) in rows] if shape[1] == 1 else rows, dtype).reshape(shape)


read_equations = functools.lru_cache(maxsize=256)(Equations)


def _state(line: str, title: str, earlier: tuple[str, ...]) -> str:
    """Return the name of the state on the left side of a line."""
    left, equals, _ = line.partition("=")
    name = unicodedata.normalize("NFKC", left.strip()[1:])
    if not equals or not left.strip().startswith("d") or not name.isidentifier():
        reason = f"A line begins with d, the name of its state and =, as in '{_EXAMPLE}'."
        if equals and "/" in left:
            reason += " Multiply both sides by what divides the left one."
    elif name in earlier:
        reason = f"The state {name} has an equation already. Give each state one line."
    elif _DIFFERENTIAL.fullmatch("d" + name) or _DIFFERENTIAL.fullmatch(name):
        reason = "This name is kept for the time or a noise. Give the state another."
    elif name in FUNCTIONS or (keyword.iskeyword(name) and name != "lambda"):
        reason = f"{name} is a function or a word of Python's. Give the state another name."
    else:
        return name
    raise misread(line, title, len(left) - len(left.lstrip()), len(left.rstrip()), reason)


def _factors(line: Expression, node: ast.expr, depth: int) -> Factors:
    """Split a part of a right side into the factors of dt and the noises. It must be linear."""

    def of(operand: ast.expr) -> Factors:
        return _factors(line, operand, depth + 1)

    line.check_depth(node, depth)
    match node:
        case ast.Constant(0) if node.value is not False:
            return {}
        case ast.Name(name) if _DIFFERENTIAL.fullmatch(name):
            return {name: _one}
        case _ if not _has_differential(node):
            line.term(node, depth)
            raise line.error(
                node,
                f"This term has neither dt nor a noise. Multiply it by one, as in '{_EXAMPLE}'. "
                "The noises are dW, dW1, dW2 and so on.",
            )
        case ast.UnaryOp(ast.UAdd() | ast.USub() as op, operand):
            return {name: applied(OPERATORS[type(op)], a) for name, a in of(operand).items()}
        case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
            total, sign = of(left), OPERATORS[ast.USub if isinstance(op, ast.Sub) else ast.UAdd]
            for name, a in of(right).items():
                signed = applied(sign, a)
                total[name] = (
                    applied(operator.add, total[name], signed) if name in total else signed
                )
            return total
        case ast.BinOp(left, ast.Mult() | ast.Div() as op, right) if not _has_differential(right):
            factors, other = of(left), line.term(right, depth + 1)
            if isinstance(op, ast.Div):
                return {name: applied(operator.truediv, a, other) for name, a in factors.items()}
            return {name: _product(a, other) for name, a in factors.items()}
        case ast.BinOp(left, ast.Mult(), right) if not _has_differential(left):
            other, factors = line.term(left, depth + 1), of(right)
            return {name: _product(other, a) for name, a in factors.items()}
    line.term(node, depth)
    raise line.error(
        node,
        "This is not linear in dt and the noises. Each term has exactly one of them as a factor, "
        f"as in '{_EXAMPLE}'.",
    )


def _one(values: Values) -> Array:
    return jnp.asarray(1.0)


def _product(a: Term, b: Term) -> Term:
    """Multiply two terms, but not by 1, which compiled code would take as data and carry out."""
    return b if a is _one else a if b is _one else applied(operator.mul, a, b)


def _has_differential(node: ast.expr) -> bool:
    return any(isinstance(a, ast.Name) and _DIFFERENTIAL.fullmatch(a.id) for a in ast.walk(node))
