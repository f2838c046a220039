"""Running measurements in child processes, so that none can overrun or take the others with it.

Python cannot interrupt XLA while it compiles or runs, and XLA may abort its process. A child can be
stopped at a deadline, and it sends each result as soon as it has it.
"""

import collections
import multiprocessing
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

import jax

Row = dict[str, Any]

# The values of a row's "status". A row is skipped when it is not begun because it would not fit,
# and unfinished when the time ran out on it.
PASSED, FAILED, SKIPPED, UNFINISHED = "passed", "failed", "skipped", "unfinished"


class Job(NamedTuple):
    """The measurements of one process.

    The child calls `prepare(deadline)`, which must be picklable, with a time on the clock of
    `time.monotonic`. That returns a function, which takes each of the `rows` in turn and returns
    the entries to add to it.
    """

    prepare: Callable[[float], Callable[[Row], Row]]
    rows: list[Row]
    precision: str = "float32"


def run_jobs(jobs: Iterable[Job], workers: int, deadline: float) -> Iterator[Row]:
    """Fill in every row of the jobs, and yield each one when it is settled.

    At most `workers` jobs run at once, and none runs past the deadline.
    """
    waiting, running = collections.deque(jobs), []
    try:
        while waiting or running:
            while waiting and len(running) < workers and time.monotonic() < deadline:
                running.append(_Child(waiting.popleft(), deadline))
            if not running:
                break
            wait([child.pipe for child in running], max(deadline - time.monotonic(), 0))
            for child in list(running):
                yield from child.settled_rows()
                if not child.pending:
                    child.stop()
                    running.remove(child)
    finally:
        for child in running:
            child.stop()
    for job in waiting:
        for row in job.rows:
            row.update(status=UNFINISHED, note="The time was up before it began.")
            yield row


class _Child:
    """A job that is running."""

    def __init__(self, job: Job, deadline: float):
        self.pending, self.deadline = collections.deque(job.rows), deadline
        context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork.
        self.pipe, sender = context.Pipe(duplex=False)
        self.process = context.Process(target=_work, args=(job, deadline, sender), daemon=True)
        self.process.start()
        sender.close()  # Now the pipe closes if the child dies.

    def settled_rows(self) -> Iterator[Row]:
        """The rows that have arrived, and all the others if the child is dead or overdue."""
        while self.pending and (entries := self._next_entries()):
            row = self.pending.popleft()
            row.update(entries)
            yield row

    def _next_entries(self) -> Row | None:
        try:
            if self.pipe.poll():
                return self.pipe.recv()
        except (EOFError, OSError):
            self.process.join(1)
            return {
                "status": FAILED,
                "note": f"Its process died with code {self.process.exitcode}.",
            }
        if time.monotonic() >= self.deadline:
            return {"status": UNFINISHED, "note": "It was stopped when its time was up."}
        return None

    def stop(self) -> None:
        self.process.kill()
        self.process.join(5)  # A process that hangs in a driver may outlast even that.
        self.pipe.close()


def _work(job: Job, deadline: float, pipe: Connection) -> None:
    """The child's side: send the entries of each row, or the exception that was raised for it."""
    jax.config.update("jax_enable_x64", job.precision == "float64")
    measure = None
    for row in job.rows:
        try:
            measure = measure or job.prepare(deadline)
            # JAX falls back to the CPU if it cannot open a GPU, so each row names its device.
            pipe.send({"device": jax.devices()[0].device_kind} | measure(row))
        except Exception as exception:
            summary = f"{type(exception).__name__}: {exception}".splitlines()[0]
            pipe.send({"status": FAILED, "note": summary, "traceback": traceback.format_exc()})
