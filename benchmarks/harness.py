"""Timing, and writing the results into the docs."""

import dataclasses
import importlib.metadata
import os
import platform
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure


class Timing(NamedTuple):
    value: Any
    warm: float  # seconds: the median of the repeats
    compile: float  # what the first call took beyond that


def timed(function: Callable[[], Any], patience: float = 0.3) -> Timing:
    """Call once to compile, then again until `patience` seconds are spent."""
    seconds = []
    while len(seconds) < 2 or (sum(seconds[1:]) < patience and len(seconds) < 200):
        began = time.perf_counter()
        value = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - began)
    warm = float(np.median(seconds[1:]))
    return Timing(value, warm, max(seconds[0] - warm, 0))


def jitted(function: Callable[..., Any], *inputs: Any) -> tuple[Timing, int]:
    """The timing of `jit(function)`, and the bytes that XLA reserves for one call."""
    began = time.perf_counter()
    program = jax.jit(function).lower(*inputs).compile()
    compiling = time.perf_counter() - began
    inputs, memory = jax.device_put(inputs), program.memory_analysis()
    size = memory.temp_size_in_bytes + memory.output_size_in_bytes
    return timed(lambda: program(*inputs))._replace(compile=compiling), size


def duration(seconds: float) -> str:
    if not np.isfinite(seconds):
        return "not reached"
    unit, scale = next(
        u
        for u in (("h", 3600), ("s", 1), ("ms", 1e-3), ("µs", 1e-6))
        if seconds >= u[1] or u[0] == "µs"
    )
    return f"{figure(seconds / scale)} {unit}"


def figure(number: float) -> str:
    """Two significant digits."""
    return f"{float(f'{number:.2g}'):,.0f}" if number >= 9.95 else f"{number:.2g}"


def against(peer: str, ratios: list[float]) -> str:
    return f"Against {peer}: median {figure(np.median(ratios))}×, least {figure(min(ratios))}×."


def table(header: list[str], rows: list[list[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def cores() -> int:
    """How many CPU cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def machine(precision: str = "float64") -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(
        f"{name} {importlib.metadata.version(name)}"
        for name in ("jax", "diffrax", "numpy", "scipy")
    )
    return (
        f"Device `{jax.devices()[0].device_kind}`; {found[1] if found else platform.processor()}, "
        f"{cores()} cores; {precision}; Python {platform.python_version()}, {versions}."
    )


@dataclasses.dataclass(frozen=True)
class Report:
    """Where results go: between the markers `<!-- name -->` and `<!-- end -->` of a page."""

    docs: Path
    tiny: bool

    def write(self, page: str, name: str, text: str) -> None:
        print(f"\n{name}\n{text}\n", flush=True)
        path = self.docs / page
        before, rest = path.read_text("utf-8").split(f"<!-- {name} -->")
        after = rest[rest.index("<!-- end -->") :]
        path.write_text(f"{before}<!-- {name} -->\n\n{text}\n\n{after}", "utf-8")

    def save(self, picture: Figure, name: str) -> None:
        (self.docs / "figures").mkdir(exist_ok=True)
        picture.savefig(self.docs / "figures" / f"{name}.png", dpi=100)
