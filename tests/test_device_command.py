"""`python -m benchmarks device` must tell a wrong answer, a crash or a hang from a pass."""

import json
import os
import subprocess
import sys
import time
import tomllib
import warnings
from importlib import metadata
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchaos as jc
from benchmarks.device import checks, command, throughput
from benchmarks.device.engines import ENGINES, Case
from benchmarks.device.jobs import FAILED, PASSED, SKIPPED, UNFINISHED, Job, run_jobs
from benchmarks.device.results import Results

ROOT = Path(__file__).parents[1]


def cube(args):
    return jnp.asarray(args["a"]) ** 3


def failed_checks(compute):
    """The checks that fail for a function which should give the cube of a."""
    case = Case(compute, lambda args: args["a"] ** 3, np.ones_like, {"a": 2.0}, (1e-5, 1e-5))
    measure = checks.Checker(case)
    rows = ({"check": check, "precision": "float64"} for check in checks.CHECKS)
    return [row["check"] for row in rows if measure(row)["status"] != PASSED]


def warning_cube(args):
    if isinstance(args["a"], float):
        warnings.warn("The estimate is too large.", jc.AccuracyWarning, stacklevel=1)
    return cube(args)


@pytest.mark.parametrize(
    ("compute", "failures"),
    [
        (cube, []),
        (lambda args: cube(args) + 1e-4, ["values"]),
        (lambda args: jax.lax.stop_gradient(cube(args)), ["gradient"]),
        (lambda args: cube(args) * jnp.nan, list(checks.CHECKS)),
        (lambda args: cube(args).astype("float32"), ["values", "values again"]),
        (warning_cube, ["values", "values again"]),
    ],
    ids=["right", "wrong value", "wrong gradient", "NaN", "wrong precision", "warning"],
)
def test_each_fault_fails_its_own_check(compute, failures):
    assert failed_checks(compute) == failures


def test_two_runs_that_differ_fail_though_both_are_accurate():
    rng = np.random.default_rng(0)
    assert failed_checks(lambda args: cube(args) + 1e-7 * rng.normal()) == ["values again"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ENGINES)
def test_a_case_traces_and_would_notice_a_gradient_that_is_a_tenth_off(name):
    case = ENGINES[name]()
    checker = checks.Checker(case)
    assert jax.eval_shape(case.compute, case.args).shape == checker.exact.shape
    assert case.tolerances[1] < 0.1 * np.abs(checker.exact_gradient()).max()


def test_a_batch_fails_on_one_wrong_member_and_skips_a_size_that_would_not_fit():
    def all_but_one(sigmas):
        sigmas = sigmas.astype(float)
        mean, variance = np.full_like(sigmas, np.exp(0.2)), np.exp(0.4) * np.expm1(sigmas**2)
        return mean, variance * np.where(np.arange(len(sigmas)) == 500, 1.01, 1)

    race = throughput.Race("affine_batch", 1000, time.monotonic() + 1000)
    race.tuned["peer"] = throughput.Tuned("a formula", all_but_one, throughput.TARGET)
    rows = [{"contender": "peer", "members": size} for size in (100, 1000, 10**15)]
    assert [race(row)["status"] for row in rows] == [PASSED, FAILED, SKIPPED]


def obey(deadline):
    """A child process does what the name of each row says."""
    actions = {
        "pass": lambda: {"status": PASSED},
        "raise": lambda: 1 / 0,
        "die": lambda: os._exit(7),
        "hang": lambda: time.sleep(1000),
    }
    return lambda row: actions[row["name"]]()


def test_a_job_that_raises_or_dies_spoils_no_other():
    plans = ["raise", "pass", "die", "pass"], ["pass"]
    jobs = [Job(obey, [{"name": name} for name in names]) for names in plans]
    rows = list(run_jobs(jobs, 1, time.monotonic() + 300))
    assert [row["status"] for row in rows] == [FAILED, PASSED, FAILED, FAILED, PASSED]
    assert "ZeroDivisionError" in rows[0]["note"] and "died" in rows[2]["note"]


def test_the_deadline_stops_a_job_that_hangs_and_those_behind_it():
    jobs = [Job(obey, [{"name": name}]) for name in ("hang", "pass")]
    rows = run_jobs(jobs, 1, time.monotonic() + 0.5)
    assert [row["status"] for row in rows] == [UNFINISHED, UNFINISHED]


def test_a_row_from_another_device_fails(tmp_path):
    device, row = {"name": "device"}, {"name": "kalman"}
    results = Results(tmp_path / "device.json", False, device, [row], [])
    device.update(status=PASSED, device="a GPU")
    row.update(status=PASSED, device="cpu")
    results.record(row)
    assert json.loads(results.path.read_text())["status"] == FAILED


@pytest.mark.parametrize(
    ("last", "exit_status"), [(PASSED, 0), (SKIPPED, 0), (FAILED, 1), (UNFINISHED, 3)]
)
def test_one_row_decides_the_exit_status(monkeypatch, tmp_path, last, exit_status):
    def pretend(jobs, workers, deadline):
        for row in (row for job in jobs for row in job.rows):
            is_last = (row.get("precision"), row.get("check")) == ("float64", "gradient again")
            row.update(status=last if is_last else PASSED, error=np.nan, tolerance=1.0)
            yield row

    monkeypatch.setattr(command, "run_jobs", pretend)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    path = tmp_path / "device.json"
    assert command.main(["kalman", "--output", str(path)]) == exit_status
    row = json.loads(path.read_text())["checks"][-1]
    assert row["status"] == last and row["error"] is None


def test_a_device_that_does_not_open_is_reported(tmp_path):
    path = tmp_path / "device.json"
    line = [sys.executable, "-m", "benchmarks", "device", "--output", path]
    run = subprocess.run(line, cwd=ROOT, env=os.environ | {"JAX_PLATFORMS": "absent"})
    note = json.loads(path.read_text())["device"]["note"]
    assert run.returncode == 1 and "no device with JAX_PLATFORMS=absent" in note


def test_the_command_loads_without_any_optional_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    optional = {*extras["bench"], *extras["test"], *extras["dev"]}
    modules = [m for m, names in metadata.packages_distributions().items() if optional & {*names}]
    assert "pytest" in modules
    # A module that is None in `sys.modules` cannot be imported.
    code = f"import sys; sys.modules.update(dict.fromkeys({modules})); import benchmarks.__main__"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
