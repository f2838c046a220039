"""The type checker that the tests hand to jaxtyping.

It is beartype on the annotations that have a shape. The others are Pyright's to check, and at run
time a wrong type must reach the package's own message for bad input.
"""

import typing

from beartype import beartype
from jaxtyping import AbstractArray


def has_shape(hint):
    if isinstance(hint, type) and issubclass(hint, AbstractArray):
        return True
    return any(map(has_shape, typing.get_args(hint)))


def checked(function):
    hints = {name: hint for name, hint in function.__annotations__.items() if has_shape(hint)}
    function.__annotations__ = hints
    return beartype(function) if hints else function
