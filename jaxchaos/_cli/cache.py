"""Compiled programs are kept between runs. A cache that fails only costs time."""

import os
import warnings
from pathlib import Path

import jax
import platformdirs

MAX_BYTES = 500_000_000


def enable() -> None:
    """Use the user's cache folder, unless JAX's own cache is already set up."""
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if jax.config.jax_compilation_cache_dir is not None:  # pyright: ignore[reportAttributeAccessIssue]
        return
    try:
        folder = Path(os.environ.get("JAXCHAOS_CACHE") or platformdirs.user_cache_dir("jaxchaos"))
        folder = folder / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _trim(folder)
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)


def _trim(folder: Path) -> None:
    """Drop the oldest programs beyond the limit of size."""
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    total = 0
    for stat, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += stat.st_size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)
