"""Formulas as text. They are parsed against a list of allowed syntax and never evaluated."""

import ast
import dataclasses
import difflib
import functools
import keyword
import math
import operator
import re
import warnings
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._support.types import Args

MAX_LENGTH = 2_000
MAX_DEPTH = 100

_UNARY = "sqrt cbrt exp expm1 log log1p log2 log10 sin cos tan sinh cosh tanh abs sign".split()
_INVERSES = [arc + name for arc in ("a", "arc") for name in "sin cos tan sinh cosh tanh".split()]
FUNCTIONS: dict[str, tuple[Callable[..., Array], int]] = {
    **{name: (getattr(jnp, name), 1) for name in _UNARY + _INVERSES},
    **{name: (jnp.minimum, 2) for name in ("min", "minimum")},
    **{name: (jnp.maximum, 2) for name in ("max", "maximum")},
    **{name: (operator.pow, 2) for name in ("pow", "power")},
    "ln": (jnp.log, 1),
}
CONSTANTS = {"pi": math.pi, "e": math.e}
OPERATORS: dict[type, Callable] = {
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
_SPELLINGS = {"^": "**", "−": "-", "×": "*"}

Values = Mapping[str, ArrayLike]
Term = Callable[[Values], Array]


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function of `(t, x, args)` given as text. Equal texts share compiled code."""

    text: str

    def __post_init__(self) -> None:
        _parse(self.text)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The keys that `args` must hold, in the order of their first use."""
        return tuple(n for n in _parse(self.text)[1].names if n not in ("t", "x", *CONSTANTS))

    def __call__(self, t: Array, x: Array, args: Args) -> Array:
        function, expression = _parse(self.text)
        return function({**expression.values(args, ("x",)), "t": t, "x": x})


@dataclasses.dataclass(frozen=True)
class Formulas:
    """A vector of formulas in states that have names, as a function of `(t, x, args)`."""

    texts: tuple[str, ...]
    states: tuple[str, ...]
    title: str

    @property
    def names(self) -> tuple[str, ...]:
        """The names that the formulas read, but for constants, in the order of first use."""
        read = (name for _, expression in self._parsed() for name in expression.names)
        return tuple(name for name in dict.fromkeys(read) if name not in CONSTANTS)

    def _parsed(self) -> list[tuple[Term, "Expression"]]:
        expressions = [Expression(text, self.title) for text in self.texts]
        return [(expression.term(expression.tree), expression) for expression in expressions]

    def __call__(self, t: ArrayLike, x: ArrayLike, args: Args) -> Array:
        variables = {"t": t, **dict(zip(self.states, jnp.ravel(x), strict=True))}
        parsed = self._parsed()
        return jnp.stack(
            [f(CONSTANTS | dict(a.values(args, self.states)) | variables) for f, a in parsed]
        )


def parameters_of(*texts: str) -> tuple[str, ...]:
    """Return the parameters of several formulas, each once, in the order of their first use."""
    return tuple(dict.fromkeys(name for text in texts for name in Formula(text).parameters))


@functools.lru_cache(maxsize=1024)
def _parse(text: str) -> tuple[Term, "Expression"]:
    expression = Expression(text, "the formula")
    term = expression.term(expression.tree)

    @jax.jit  # Every solve traces the model, and finds this traced already.
    def function(values: Values) -> Array:
        return term({**CONSTANTS, **values}) + jnp.zeros_like(values["x"])

    return function, expression


class Expression:
    """The syntax of a line from column `start` on. Its errors point at their place in the line."""

    def __init__(self, line: str, title: str, start: int = 0):
        if len(line) > MAX_LENGTH:
            raise ValueError(
                f"A formula may have {MAX_LENGTH:,} characters, but {title} has {len(line):,}. "
                "Write a function instead."
            )
        self.line, self.title = re.sub(r"\s", " ", line), title
        self.names: dict[str, ast.expr] = {}  # Those that the terms read, at their first use.
        start = len(line) - len(self.line[start:].lstrip())
        pieces = [
            _SPELLINGS.get(c, c if c.isprintable() else "?")
            for c in self.line[start:].replace(*_LAMBDA)
        ]
        # Python counts the columns of a syntax error in characters, and those of a node in bytes.
        characters = [start + i for i, piece in enumerate(pieces) for _ in piece]
        self._columns = [start + i for i, piece in enumerate(pieces) for _ in piece.encode()]
        try:
            with warnings.catch_warnings(action="ignore"):
                self.tree = ast.parse("".join(pieces), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            offset = getattr(error, "offset", None) or 0
            column = characters[offset - 1] if 0 < offset <= len(characters) else len(line)
            cure = "Close every bracket and write every product with *, as in '2*x*(1 - x)'."
            if word := next(filter(keyword.iskeyword, re.findall(r"\w+", "".join(pieces))), None):
                cure = f"{word!r} is a word of Python's, and cannot be a name. Pick another."
            reason = f"This is no valid arithmetic. {cure}"
            raise misread(self.line, title, column, column + 1, reason) from None

    def error(self, node: ast.expr, reason: str) -> ValueError:
        first, last = (self._columns[i] for i in (node.col_offset, (node.end_col_offset or 1) - 1))
        return misread(self.line, self.title, first, last + 1, reason)

    def term(self, node: ast.expr, depth: int = 0) -> Term:
        """Return a part of the tree as a function of its names' values."""

        def apply(function: Callable[..., Array], *operands: ast.expr) -> Term:
            return applied(function, *(self.term(operand, depth + 1) for operand in operands))

        self.check_depth(node, depth)
        match node:
            case ast.Constant(int(n) | float(n)) if not isinstance(n, bool) and abs(n) < 1e308:
                return lambda values: jnp.asarray(float(n))
            case ast.Name(name) if name not in FUNCTIONS:
                key = name.replace(_LAMBDA[1], _LAMBDA[0])
                self.names.setdefault(key, node)
                return lambda values: _real(jnp.asarray(values[key]))
            case ast.BinOp(base, ast.Pow(), ast.Constant(int(n) | float(n))) if n in range(100):
                return apply(lambda x: x ** int(n), base)  # Stays a polynomial.
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                return apply(OPERATORS[type(op)], left, right)
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                return apply(OPERATORS[type(op)], operand)
            case ast.Call(ast.Name(name), operands, []) if name in FUNCTIONS:
                function, count = FUNCTIONS[name]
                if len(operands) != count:
                    raise self.error(node, f"{name} takes {count} argument(s).")
                return apply(function, *operands)
            case ast.Call(ast.Name(name) as called) if name not in FUNCTIONS:
                raise self.error(
                    called,
                    f"Unknown function {name!r}. For a product write {name}*(...). The functions "
                    f"are {', '.join(FUNCTIONS)}.",
                )
        raise self.error(
            node,
            "This is not allowed. Use numbers, names, + - * / ^, brackets and calls such as "
            "sqrt(x).",
        )

    def check_depth(self, node: ast.expr, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self.error(
                node, f"A formula may nest {MAX_DEPTH} deep. Write a function instead."
            )

    def values(self, args: Args, states: tuple[str, ...]) -> Values:
        """Return the entries of `args` that the terms read, and refuse a name that is missing."""
        given = {} if args is None else args
        if not isinstance(given, Mapping):
            raise ValueError(
                f"args for {self.title} {self.line!r} must be a dict from its names to numbers, "
                f"but got {type(args).__name__}."
            )
        known = *states, "t"
        for name, node in self.names.items():
            if name not in given and name not in known and name not in CONSTANTS:
                close = difflib.get_close_matches(name, [*map(str, given), *known], 1)
                raise self.error(
                    node,
                    f"Unknown name {name!r}: the state is {', '.join(states)} and the time is t. "
                    f"Give it a value (args={{{name!r}: ...}}, or --set {name}=VALUE)"
                    + (f", or did you mean {close[0]!r}?" if close else "."),
                )
        return {name: given[name] for name in self.names if name in given and name not in known}


def _real(value: Array) -> Array:
    return value if jnp.issubdtype(value.dtype, jnp.inexact) else value * 1.0


def applied(function: Callable[..., Array], *terms: Term) -> Term:
    """Return the term that applies a function to the values of other terms."""
    return lambda values: function(*(term(values) for term in terms))


def misread(line: str, title: str, start: int, end: int, reason: str) -> ValueError:
    """Return an error that shows the line, with a mark under these columns."""
    first = max(start - 60, 0)
    shown = "".join(c if c.isprintable() else "?" for c in line[first : first + 120])
    mark = " " * (start - first) + "^" * min(max(end - start, 1), 60)
    return ValueError(f"Cannot read {title}, at column {start + 1}:\n  {shown}\n  {mark}\n{reason}")
