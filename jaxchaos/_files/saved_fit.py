"""The saved fit: the JSON object that `jaxchaos fit` prints and `jaxchaos solve` reads."""

import dataclasses
import json
import os
import sys
from typing import Any

from .._model.formulas import parameters_of

FORMAT_VERSION = 1
MAX_BYTES = 200_000_000
_CURE = "Save one with: jaxchaos fit FILE --model NAME --json > FIT.json"


@dataclasses.dataclass(frozen=True)
class SavedFit:
    """What a forecast needs: the model, its parameters and where the series ended."""

    drift: str
    diffusion: str
    params: dict[str, float]
    last_time: float
    last_value: float
    converged: bool


def read_fit(path: str | os.PathLike[str]) -> SavedFit:
    """Read a saved fit, in UTF-8, UTF-16 or UTF-32, or say why the file is not one."""
    try:
        return _checked(_load(path))
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _load(path: str | os.PathLike[str]) -> object:
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"Cannot open it ({error.strerror}). {_CURE}") from None
    if len(content) > MAX_BYTES or not content.strip():
        raise ValueError(f"It is {'too large for a fit' if content.strip() else 'empty'}. {_CURE}")
    try:
        # All that is read is ASCII as it was saved, so a code page can only garble the notes.
        text = content.decode(json.detect_encoding(content), errors="replace")
        return json.loads(text.strip("\ufeff\x1a\0 \t\r\n"))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"It is not JSON ({error}). {_CURE}") from None


def _checked(saved: object) -> SavedFit:
    if not isinstance(saved, dict) or "format_version" not in saved:
        raise ValueError(f"It is not a saved fit: it has no format_version. {_CURE}")
    if _number(saved, "format_version") != FORMAT_VERSION:
        raise ValueError(
            f"Its format_version is {saved['format_version']!r:.40}, but this release reads "
            f"{FORMAT_VERSION}. Upgrade jaxchaos, or fit again with this release."
        )
    for key, kind in ("drift", str), ("diffusion", str), ("params", dict):
        if not isinstance(saved.get(key), kind):
            raise ValueError(f"Its {key!r} is missing or damaged. {_CURE}")
    used = parameters_of(saved["drift"], saved["diffusion"])
    params = {name: _number(saved["params"], name) for name in (*used, *saved["params"])}
    last = _number(saved, "last_time"), _number(saved, "last_value")
    converged = saved.get("converged") is not False
    return SavedFit(saved["drift"], saved["diffusion"], params, *last, converged)


def _number(saved: dict[str, Any], key: str) -> float:
    value: Any = saved.get(key)
    if type(value) not in (int, float) or not abs(value) <= sys.float_info.max:
        found = repr(value)[:40] if key in saved else "missing"
        raise ValueError(f"Its {key!r} must be a finite number, but is {found}. {_CURE}")
    return float(value)
