"""Compiled programs are kept between runs. A cache that fails only costs time."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs

# The size that the cache is trimmed to. A larger one keeps more programs from being compiled again.
MAX_BYTES = 500_000_000


@contextlib.contextmanager
def enabled() -> Iterator[None]:
    """Use the cache, and drop any program in it that cannot be read, so that it is stored anew."""
    folder, show = _enable(), warnings.showwarning

    def showwarning(message: Warning | str, *where: Any, **more: Any) -> None:
        match = re.match(
            r"Error (read|writ)ing persistent compilation cache entry for '(\w+)'", str(message)
        )
        if not match:
            return show(message, *where, **more)
        for path in folder.glob(f"{match[2]}-*-cache") if folder and match[1] == "read" else ():
            with contextlib.suppress(OSError):
                path.unlink()

    with warnings.catch_warnings():
        warnings.showwarning = showwarning
        yield


def _enable() -> Path | None:
    """Turn on the cache and return its folder, or None if it fails or JAX has one already."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return None
    try:
        folder = Path(os.environ.get("JAXCHAOS_CACHE") or platformdirs.user_cache_dir("jaxchaos"))
        folder = folder / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _trim(folder)
    except (OSError, RuntimeError):
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    return folder


def _trim(folder: Path) -> None:
    """Drop the oldest programs beyond the limit of size."""
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    total = 0
    for stat, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += stat.st_size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)
