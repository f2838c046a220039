"""The saved fit: the JSON object that `jaxchaos fit` prints and `jaxchaos solve` reads."""

import dataclasses
import json
import os
import sys
from typing import Any

import numpy as np

from .._model.equations import read_equations
from .._model.formulas import parameters_of
from .._model.start import Normal, Points, Quadrature, Start

FORMAT = 2  # The one that is written. Format 1 holds two formulas, and a last value for the state.
MAX_BYTES = 200_000_000
_STATE = "points", "weights", "mean", "covariance"
_CURE = "Save one with: jaxchaos fit FILE --model NAME --json > FIT.json"


@dataclasses.dataclass(frozen=True)
class SavedFit:
    """What a forecast needs: the model, its parameters and where the series ended."""

    texts: tuple[str, str] | tuple[str]  # The drift and the diffusion, or the equations.
    params: dict[str, float]
    last_time: float
    last_state: np.ndarray | Start
    converged: bool


def state_fields(state: np.ndarray | Start) -> dict[str, Any]:
    """Return the `last_state` of a saved fit."""
    if isinstance(state, Points):
        return {"points": state.values, "weights": state.weights}
    if isinstance(state, Normal):
        return {"mean": state.mean, "covariance": state.covariance}
    value = np.asarray(state)
    return {"mean": value, "covariance": np.zeros(value.shape * 2)}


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
    """Check the JSON object of either format, and return the fit that it holds."""
    if not isinstance(saved, dict) or "format_version" not in saved:
        raise ValueError(f"It is not a saved fit: it has no format_version. {_CURE}")
    if (version := _number(saved, "format_version")) not in (1, FORMAT):
        raise ValueError(
            f"Its format_version is {saved['format_version']!r:.40}, but this release reads "
            f"1 and {FORMAT}. Upgrade jaxchaos, or fit again with this release."
        )
    written = version > 1 and saved.get("equations") is not None
    keys = ("equations",) if written else ("drift", "diffusion")
    for key, kind in *((key, str) for key in keys), ("params", dict):
        if not isinstance(saved.get(key), kind):
            raise ValueError(f"Its {key!r} is missing or damaged. {_CURE}")
    texts: Any = tuple(saved[key] for key in keys)
    used = read_equations(*texts).parameters if written else parameters_of(*texts)
    params = {name: _number(saved["params"], name) for name in (*used, *saved["params"])}
    time, size = _number(saved, "last_time"), len(read_equations(*texts).states) if written else 1
    last = np.array(_number(saved, "last_value")) if version == 1 else _state(saved, size)
    return SavedFit(texts, params, time, last, saved.get("converged") is not False)


def _state(saved: dict[str, Any], size: int) -> np.ndarray | Start:
    """Return the saved `last_state`: a `Start`, or a plain state if it has no variance."""
    shape = (size,) * (size > 1)
    try:
        arrays = {
            key: np.array(value, float)
            for key, value in saved["last_state"].items()
            if key in _STATE
        }
        if "points" in arrays:
            checked: Any = Start.points(arrays["points"], arrays["weights"])
            start = Quadrature(checked.values, checked.weights)
        else:
            start = Start.normal(arrays["mean"], covariance=arrays["covariance"])
        if start._shape != shape or np.ndim(arrays.get("weights", 0)) > 1:
            raise ValueError
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        raise ValueError(f"Its 'last_state' is missing or damaged. {_CURE}") from None
    return start if "points" in arrays or arrays["covariance"].any() else arrays["mean"]


def _number(saved: dict[str, Any], key: str) -> float:
    value: Any = saved.get(key)
    if type(value) not in (int, float) or not abs(value) <= sys.float_info.max:
        shown = repr(value)[:40] if key in saved else "missing"
        raise ValueError(f"Its {key!r} must be a finite number, but is {shown}. {_CURE}")
    return float(value)
