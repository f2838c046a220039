"""Check each engine on the device that JAX finds, and time batches against Sobol sampling.

The exit status is 0 if all is well, 1 if something failed, and 3 if nothing failed but the time ran
out on something. Batch sizes that would not fit in the time are skipped, which is no failure.
"""

import argparse
import math
import os
import time
from collections.abc import Callable
from pathlib import Path

import jax

from ..harness import cores, machine
from . import checks, throughput
from .engines import ENGINES
from .jobs import PASSED, Job, Row, run_jobs
from .results import EXIT_STATUS, Results

SECONDS = 450  # This leaves half a minute of the eight for starting and stopping.
CHECKS_SHARE = 0.7  # The checks may take this share of the time. The timings get all that is left.
MOST_WORKERS = 8  # The checks mostly compile, on a core each. Each also holds memory on the device.
TINY = ["kalman", "chaos_affine", "affine_batch"]  # These compile soonest.


def main(arguments: list[str]) -> int:
    """Run the command, and return its exit status. This process never opens the device."""
    parser = _parser()
    options = parser.parse_args(arguments)
    names = [*ENGINES, *throughput.BATCHES]
    if unknown := [name for name in options.names if name not in names]:
        parser.error(f"there is nothing named {unknown[0]!r}; choose from {', '.join(names)}")
    if options.workers < 1 or not 0 < options.seconds < math.inf:
        parser.error("--workers and --seconds must be positive and finite")

    names = options.names or (TINY if options.tiny else names)
    device = Job(_describe_device, [{"name": "device"}])
    checking = checks.jobs([name for name in ENGINES if name in names])
    timing = throughput.jobs([name for name in throughput.BATCHES if name in names], options.tiny)
    rows = ([row for job in jobs for row in job.rows] for jobs in (checking, timing))
    try:
        results = Results(options.output, options.tiny, device.rows[0], *rows)
    except OSError as error:
        parser.error(f"cannot write {options.output} ({error.strerror}); give another --output")

    def run(jobs: list[Job], workers: int, deadline: float) -> None:
        for row in run_jobs(jobs, workers, deadline):
            results.record(row)

    # By default, the first process to open a GPU takes three quarters of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # The threads of NumPy's matrix products spin, and slow to a crawl on cores that are all busy.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    end = results.began + options.seconds
    run([device], 1, end)
    if results.device["status"] == PASSED:
        seconds = options.seconds * (CHECKS_SHARE if timing else 1)
        run(checking, options.workers, results.began + seconds)
        # A timing has the device to itself, and an equal share of the time that is left.
        for done, job in enumerate(timing):
            now = time.monotonic()
            run([job], 1, now + (end - now) / (len(timing) - done))
    print(f"\n{results.summary()}")
    return EXIT_STATUS[results.status]


def _describe_device(deadline: float) -> Callable[[Row], Row]:
    try:
        platform = jax.default_backend()
    except (AssertionError, RuntimeError) as error:  # With no GPU in sight, JAX fails an `assert`.
        raise RuntimeError(
            f"JAX opened no device with JAX_PLATFORMS={jax.config.jax_platforms or ''}. For a GPU, "
            f'check that nvidia-smi lists it, and run pip install ".[cuda]". {error}'.strip()
        ) from error
    return lambda row: {
        "status": PASSED,
        "platform": platform,
        "note": machine(" and ".join(checks.PRECISIONS)),
    }


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks device", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"run only these of the checks {', '.join(ENGINES)}, "
        f"and of the timings {', '.join(throughput.BATCHES)}",
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("device.json"),
        metavar="FILE",
        help="where the JSON goes (default: %(default)s)",
    )
    parser.add_argument(
        "--seconds", type=float, default=SECONDS, help="the time budget (default: %(default)s)"
    )
    parser.add_argument(
        "--workers",
        type=int,
        default=min(cores(), MOST_WORKERS),
        help="how many checks share the device at once (default: %(default)s)",
    )
    parser.add_argument(
        "--tiny",
        action="store_true",
        help=f"a quick trial: small batches, and only {', '.join(TINY)}",
    )
    return parser
