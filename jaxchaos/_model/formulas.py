"""Formulas as text. They are parsed against a list of allowed syntax and never evaluated."""

import ast
import dataclasses
import difflib
import functools
import math
import operator
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._support.types import Args

MAX_LENGTH = 2_000
MAX_DEPTH = 100

_UNARY = "sqrt cbrt exp expm1 log log1p log2 log10 sin cos tan sinh cosh tanh abs sign".split()
_INVERSES = [arc + name for arc in ("a", "arc") for name in "sin cos tan sinh cosh tanh".split()]
_FUNCTIONS: dict[str, tuple[Callable[..., Array], int]] = {
    **{name: (getattr(jnp, name), 1) for name in _UNARY + _INVERSES},
    **{name: (jnp.minimum, 2) for name in ("min", "minimum")},
    **{name: (jnp.maximum, 2) for name in ("max", "maximum")},
    **{name: (operator.pow, 2) for name in ("pow", "power")},
    "ln": (jnp.log, 1),
}
_CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# The commonest name of a rate is a keyword in Python, so it is parsed under another.
_LAMBDA = "lambda", "ʎambda"

_Term = Callable[[Mapping[str, ArrayLike]], Array]


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function of `(t, x, args)` given as text. Equal texts share compiled code."""

    text: str

    def __post_init__(self) -> None:
        _parse(self.text)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The keys that `args` must hold, in the order of their first use."""
        return tuple(n for n in _parse(self.text)[1] if n not in ("t", "x", *_CONSTANTS))

    def __call__(self, t: Array, x: Array, args: Args) -> Array:
        given = {} if args is None else args
        if not isinstance(given, Mapping):
            raise ValueError(
                f"args for the formula {self.text!r} must be a dict from its names to numbers, "
                f"but got {type(args).__name__}."
            )
        for name in self.parameters:
            if name not in given:
                close = difflib.get_close_matches(name, [*map(str, given), "x", "t"], 1)
                raise ValueError(
                    f"Unknown name {name!r} in the formula {self.text!r}: the state is x and the "
                    f"time is t. Give it a value (args={{{name!r}: ...}}, or --set {name}=VALUE)"
                    + (f", or did you mean {close[0]!r}?" if close else ".")
                )
        function, names = _parse(self.text)
        return function({**{n: given[n] for n in names if n in given}, "t": t, "x": x})


def parameters_of(*texts: str) -> tuple[str, ...]:
    """Those of several formulas, each once, in the order of their first use."""
    return tuple(dict.fromkeys(name for text in texts for name in Formula(text).parameters))


@functools.lru_cache(maxsize=1024)
def _parse(text: str) -> tuple[_Term, tuple[str, ...]]:
    """The formula as a function of its names' values, and those names."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"A formula may have {MAX_LENGTH:,} characters. Write a function instead.")
    source = " ".join(text.split()).replace("^", "**").replace("−", "-").replace(*_LAMBDA)
    try:
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(
            f"Cannot read the formula {text!r}. Close every bracket and write every product "
            "with *, as in '2*x*(1 - x)'."
        ) from None
    names: dict[str, None] = {}
    term = _build(tree, text, names, 0)

    @jax.jit  # Every solve traces the model, and finds this traced already.
    def function(values: Mapping[str, ArrayLike]) -> Array:
        return term({**_CONSTANTS, **values}) + jnp.zeros_like(values["x"])

    return function, tuple(names)


def _build(node: ast.expr, text: str, names: dict[str, None], depth: int) -> _Term:
    def apply(function: Callable[..., Array], *operands: ast.expr) -> _Term:
        terms = [_build(operand, text, names, depth + 1) for operand in operands]
        return lambda values: function(*(term(values) for term in terms))

    if depth > MAX_DEPTH:
        raise ValueError(f"A formula may nest {MAX_DEPTH} deep. Write a function instead.")
    match node:
        case ast.Constant(int(n) | float(n)) if not isinstance(n, bool) and abs(n) < 1e308:
            return lambda values: jnp.asarray(float(n))
        case ast.Name(name) if name not in _FUNCTIONS:
            key = name.replace(_LAMBDA[1], _LAMBDA[0])
            names[key] = None
            return lambda values: jnp.asarray(values[key]) * 1.0
        case ast.BinOp(base, ast.Pow(), ast.Constant(int(n) | float(n))) if n in range(100):
            return apply(lambda x: x ** int(n), base)  # Stays a polynomial.
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], left, right)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], operand)
        case ast.Call(ast.Name(name), operands, []) if name in _FUNCTIONS:
            function, count = _FUNCTIONS[name]
            if len(operands) != count:
                raise ValueError(f"{name} takes {count} argument(s), in the formula {text!r}.")
            return apply(function, *operands)
        case ast.Call(ast.Name(name)) if name not in _FUNCTIONS:
            raise ValueError(
                f"Unknown function {name!r} in the formula {text!r}. For a product write "
                f"{name}*(...). The functions are {', '.join(_FUNCTIONS)}."
            )
    raise ValueError(
        f"{ast.unparse(node)!r} is not allowed in the formula {text!r}. Use numbers, names, "
        "+ - * / ^, brackets and calls such as sqrt(x)."
    )
