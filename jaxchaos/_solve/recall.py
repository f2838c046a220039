"""The methods that a plain run of a loss finds, for a compiled run of the same loss to take.

A fit compiles a derivative through its loss. With these methods that is one small solve for each
call, in place of a whole ladder with its estimates. The fit checks them again at its optimum.
"""

import contextlib
import contextvars
from collections.abc import Iterator

from .._law.method import AbstractMethod

# The method of each solve that searches, in the order of the calls. None is for a traced one.
Methods = list[AbstractMethod | None]

_RECORD: contextvars.ContextVar[Methods | None] = contextvars.ContextVar("record", default=None)
_EARLIER: contextvars.ContextVar[Methods | None] = contextvars.ContextVar("earlier", default=None)


@contextlib.contextmanager
def recording(methods: Methods, earlier: Methods) -> Iterator[None]:
    """Let each search try its `earlier` method first, and add its result to `methods`."""
    with _holding(_RECORD, methods), replaying(earlier):
        yield


def replaying(methods: Methods) -> contextlib.AbstractContextManager[None]:
    """Hand out these methods to the solves of a loss, in the order of the calls.

    None are handed out if a call was traced even in the plain run. JAX may have cached that call,
    so that it does not recur and upsets the order.
    """
    return _holding(_EARLIER, None if None in methods else list(methods))


def is_recording() -> bool:
    return _RECORD.get() is not None


def record(method: AbstractMethod | None) -> None:
    if (methods := _RECORD.get()) is not None:
        methods.append(method)


def recalled() -> AbstractMethod | None:
    """Return the earlier method of the next call, and remove it from the list."""
    return methods.pop(0) if (methods := _EARLIER.get()) else None


@contextlib.contextmanager
def _holding(variable: contextvars.ContextVar, methods: Methods | None) -> Iterator[None]:
    token = variable.set(methods)
    try:
        yield
    finally:
        variable.reset(token)
