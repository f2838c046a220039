"""Holding an engine's values and gradient against the right ones, and against a second run."""

import functools
import time
import warnings

import jax
import numpy as np

import jaxchaos as jc

from .engines import ENGINES, Case
from .jobs import FAILED, PASSED, Job, Row

PRECISIONS = "float32", "float64"
CHECKS = "values", "values again", "gradient", "gradient again"

# A GPU adds in no fixed order, so two runs may differ by this many roundings of the largest entry.
# That allows for the order of a long sum, but seldom for a point that ends up in another cell.
ROUNDINGS = 100
STEP = 1e-4  # Central differences over this share of a parameter are good to about its square.


def jobs(names: list[str]) -> list[Job]:
    """There is a job for each engine in each precision."""
    return [
        Job(
            functools.partial(_prepare, name),
            [{"name": name, "precision": precision, "check": check} for check in CHECKS],
            precision,
        )
        for name in names
        for precision in PRECISIONS
    ]


def _prepare(name: str, deadline: float) -> "Checker":
    return Checker(ENGINES[name]())


class Checker:
    """A checker measures the rows of one case.

    The values come from a plain call, and the gradient from reverse mode under `jit`, since the
    two run different programs. The gradient is that of the sum of the scaled values, in the
    logarithm of each parameter, so its error has the same units as theirs.
    """

    def __init__(self, case: Case):
        self.case, self.first_runs = case, {}
        self.exact = np.asarray(case.exact(case.args))
        self.scale = case.scale(self.exact)
        self.slopes = jax.jit(jax.grad(lambda args: (case.compute(args) / self.scale).sum()))

    def __call__(self, row: Row) -> Row:
        quantity, again = row["check"].removesuffix(" again"), row["check"].endswith(" again")
        if again and quantity not in self.first_runs:
            return {"status": FAILED, "note": "There is no first run to compare with."}
        began = time.perf_counter()
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = self._values() if quantity == "values" else self._gradient()
        entries = {"seconds": time.perf_counter() - began}

        if again:
            expected = self.first_runs[quantity]
            rounding = np.finfo(row["precision"]).eps * max(np.abs(expected).max(), 1)
            tolerance = ROUNDINGS * float(rounding)
        elif quantity == "values":
            expected, tolerance = self.exact / self.scale, self.case.tolerances[0]
        else:
            expected, tolerance = self.exact_gradient(), self.case.tolerances[1]
        self.first_runs.setdefault(quantity, result)

        error = float(np.abs(result - expected).max())
        entries |= {"error": error, "tolerance": tolerance}
        entries["status"] = PASSED if error <= tolerance else FAILED  # NaN fails.
        if result.dtype != row["precision"]:
            entries |= {"status": FAILED, "note": f"The result is in {result.dtype}."}
        for warning in caught:
            entries["note"] = f"It warned: {warning.message}"
            if issubclass(warning.category, jc.AccuracyWarning):  # Its own estimate went wrong.
                return entries | {"status": FAILED}
        return entries

    def exact_gradient(self) -> np.ndarray:
        """The right derivatives come from central differences of the right values."""

        def total(name: str, step: float) -> float:
            args = self.case.args | {name: self.case.args[name] * np.exp(step)}
            return np.sum(self.case.exact(args) / self.scale)

        differences = [total(name, STEP) - total(name, -STEP) for name in self.case.args]
        return np.array(differences) / (2 * STEP)

    def _values(self) -> np.ndarray:
        values = np.asarray(self.case.compute(self.case.args))
        return values / self.scale.astype(values.dtype)

    def _gradient(self) -> np.ndarray:
        slopes = self.slopes(self.case.args)
        return np.array([slopes[name] * value for name, value in self.case.args.items()])
