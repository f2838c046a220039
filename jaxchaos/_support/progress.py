"""Telling the user, on standard error, that something slow is under way."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

# Work passes in silence for so long, and a log gets at most one line in each such span. A longer
# one gives less clutter, but leaves the user longer without a sign of life.
QUIET_SECONDS = 5.0


@contextlib.contextmanager
def activity() -> Iterator[Callable[[str], None]]:
    """Yield a function to call with a description of the current work.

    A terminal shows one line that changes. Any other stream gets a new line from time to time.
    """
    began = shown = time.monotonic()
    with contextlib.ExitStack() as stack:
        status = None

        def show(text: str) -> None:
            nonlocal status, shown
            now = time.monotonic()
            if status is not None:
                status.update(text)
            elif now - shown < QUIET_SECONDS:
                return
            elif sys.stderr.isatty():
                from rich.console import Console

                status = stack.enter_context(Console(stderr=True, markup=False).status(text))
            else:
                shown = now
                print(f"[{now - began:.0f} s] {text}", file=sys.stderr, flush=True)

        yield show


@contextlib.contextmanager
def bar(label: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a progress bar by so many items, if the bar is `shown`."""
    if not shown:
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as progress:
        task = progress.add_task(label, total=total)
        yield lambda count: progress.advance(task, count)
