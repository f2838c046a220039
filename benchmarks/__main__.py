"""`python -m benchmarks [--tiny] [PART ...]` measures, and rewrites the figures in the docs.

`python -m benchmarks device` checks and times a GPU instead. It has its own `--help`.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import jax

from . import (
    affine,
    batches,
    coverage,
    defaults,
    exits,
    filters,
    paper,
    processes,
    race,
    scalars,
    vectors,
    work,
)
from .device import command as device
from .harness import Report, machine, table


def fits(report: Report) -> None:
    rows = coverage.run(report.tiny)
    cells = [[f"{v:.3g}" if isinstance(v, float) else v for v in row.values()] for row in rows]
    report.write("performance.md", "fits", table(list(rows[0]), cells))


PARTS = {
    "defaults": defaults.run,
    "race": race.run,
    "horizons": scalars.horizons,
    "known": scalars.known_laws,
    "vectors": vectors.run,
    "exits": exits.race,
    "walls": exits.plain_calls,
    "gradients": work.gradients,
    "others": work.others,
    "affine": affine.single,
    "batch": affine.batch,
    "batches": batches.run,
    "processes": processes.run,
    "fits": fits,
    "filters": filters.race,
    "noisy": filters.coverage,
    "paper": paper.table_and_figure,
    "rates": paper.rates,
}


def main() -> None:
    if sys.argv[1:2] == ["device"]:
        sys.exit(device.main(sys.argv[2:]))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--tiny", action="store_true", help="a quick trial that changes no file")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    jax.config.update("jax_enable_x64", True)
    docs = Path(__file__).parents[1] / "docs"
    with tempfile.TemporaryDirectory() as scratch:
        report = Report(
            Path(shutil.copytree(docs, Path(scratch) / "docs")) if options.tiny else docs,
            options.tiny,
        )
        report.write("performance.md", "machine", machine())
        for name in options.parts or PARTS:
            PARTS[name](report)
            jax.clear_caches()


if __name__ == "__main__":
    main()
