import csv
import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

import jaxchaos as jc
from benchmarks.barriers import WALLED
from benchmarks.references import MODELS
from jaxchaos._cli import main

SINE = "--drift", "-sin(x)", "--diffusion", "sigma", "--set", "sigma=0.7", "--x0", "1"


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(arguments))
        return stop.value.code, *capsys.readouterr()

    return run


def test_table_json_csv_and_plot(run, tmp_path):
    code, out, _ = run("solve", *SINE)
    assert code == 0 and "0.428" in out and "Estimated error" in out
    code, out, _ = run(
        "solve", *SINE, "--points", "11", "--json", "--csv", "a.csv", "--plot", "a.png"
    )
    fields = json.loads(out)
    assert fields["variance"][-1] == pytest.approx(MODELS["sine"].variance[1], rel=1e-3)
    assert all(fields["ok"]) and fields["method"].startswith("Spectral")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [float(row["mean"]) for row in rows] == fields["mean"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_long_run(run, tmp_path):
    decision = "solve", *"--drift 1 --diffusion 1 --x0 0 --t1 inf --elements 2".split()
    fields = json.loads(run(*decision, "--absorb", "-1:1", "--json")[1])
    assert fields["mean_exit_time"] == pytest.approx([np.tanh(1)], rel=1e-6)
    assert fields["method"] == "Spectral(elements=2)"
    assert "0.761594" in run(*decision, "--absorb", "-1:1")[1]
    code, _, err = run(*decision)
    assert code != 0 and "no long-run law" in err
    assert run(*decision, "--reflect", "-1:1", "--plot", "a.png")[0] == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_vector_from_a_file_in_every_output(run, tmp_path):
    """An integrated Brownian motion."""
    (tmp_path / "a.txt").write_text("# Saved on Windows\r\ndx = v*dt\r\ndv = s*dW\r\n", "utf-16")
    common = "solve", *"--equations a.txt --x0 -1,2 --points 3 --segments 4 --cells 16".split()
    code, out, _ = run(*common, *"--set s=3 --json --csv a.csv --plot a.png".split())
    fields = json.loads(out)
    assert code == 0 and fields["states"] == ["x", "v"]
    np.testing.assert_allclose(fields["covariance"][-1], [[3, 4.5], [4.5, 9]], rtol=1e-6)
    last = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))[-1]
    assert [float(last[name]) for name in ("mean_x", "std_v")] == pytest.approx([1, 3])
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert re.search(r"1 +x +1 +1.73205 +3 .*\n +v +2 +3 +9", run(*common, "--set", "s=3")[1])
    rows = list(
        csv.DictReader(run(*common, "--sweep", "s=1:2:2", "--sweep", "v0=0:1:2")[1].split())
    )
    s, v0, t, mean, variance = (
        np.array([float(row[name]) for row in rows]) for name in "s v0 t mean_x variance_v".split()
    )
    assert len(set(zip(s, v0, t, strict=True))) == 12
    np.testing.assert_allclose([mean, variance], [v0 * t - 1, s * s * t], atol=1e-9)


def test_a_coarse_truncation_is_told_in_the_commands_terms(run):
    code, out, err = run(
        "solve",
        "--model",
        "gbm",
        "--set",
        "mu=1",
        "--set",
        "sigma=1",
        "--x0",
        "1",
        "--order",
        "2",
        "--modes",
        "2",
        "--basis",
        "Haar",
        "--json",
    )
    assert json.loads(out)["variance"][-1] == pytest.approx(1.5 * np.e**2, rel=1e-5)
    assert code == 0 and not json.loads(out)["ok"][-1] and "--max-error" in err


def test_a_sweep_is_a_tidy_grid(run):
    code, out, _ = run(
        "solve",
        "--drift",
        "-k*x",
        "--diffusion",
        "1",
        "--sweep",
        "k=1:2:3",
        "--sweep",
        "x0=-1:1:2",
        "--points",
        "3",
    )
    rows = list(csv.DictReader(out.splitlines()))
    k, x0, t, mean = (
        np.array([float(row[name]) for row in rows]) for name in ("k", "x0", "t", "mean")
    )
    assert code == 0 and len(set(zip(k, x0, t, strict=True))) == len(rows) == 18
    np.testing.assert_allclose(mean, x0 * np.exp(-k * t), atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--drift", "x"), "both --drift and --diffusion"),
        (SINE[:6], "--x0"),
        ((*SINE[:4], "--x0", "1"), "--set sigma=VALUE"),
        ((*SINE, "--set", "sigam=1"), "Did you mean 'sigma'"),
        ((*SINE, "--set", "a"), "NAME=VALUE"),
        ((*SINE, "--t1", "-1"), "after the starting time"),
        ((*SINE, "--basis", "fourier"), "legendre"),
        ((*SINE, "--order", "12", "--modes", "99"), "too large"),
        ((*SINE, "--sweep", "sigma=1:2"), "LOW:HIGH:N"),
        ((*SINE, "--sweep", "sigma=1:2:999999999"), "limit"),
        ((*SINE, "--plot", "no/such/a.png"), "cannot write"),
        (("--params", "missing.json"), "missing.json"),
        (("--equations", "old.csv"), "old.csv: Cannot read line 1"),
        (("--equation", "dx = v*dt", "--equation", "dv = dW"), "--x0 1,1"),
        (("--model", "sir", "--x0", "1"), "each of S, I"),
        (("--model", "sir", "--set", "I=1"), "is a state"),
        (("--model", "sir", "--equation", "dx = dW"), "in one way"),
        ((*SINE, "--paths", "1000"), "both --paths and --steps"),
    ],
)
def test_mistakes_leave_files_alone(run, tmp_path, arguments, message):
    (tmp_path / "old.csv").write_text("kept")
    code, out, err = run("solve", *arguments, "--csv", "old.csv")
    assert code == 1 and not out and message in err
    assert (tmp_path / "old.csv").read_text() == "kept"


def test_version(run):
    assert run("--version")[:2] == (0, f"jaxchaos {jc.__version__}\n")


@pytest.mark.parametrize("flags", ["--help", "--version", "fit --help", "solve --drfit x"])
def test_flags_are_read_without_jax(flags):
    command = sys.executable, "-X", "importtime", "-m", "jaxchaos", *flags.split()
    report = subprocess.run(command, capture_output=True, text=True).stderr
    imported = re.findall(r"\| +(\w+)$", report, re.MULTILINE)
    assert "typer" in imported and "jax" not in imported


def test_the_help_lists_every_model(run):
    names = *jc.models.names(), *jc.models.names(vector=True)
    assert ", ".join(names) in " ".join(run("solve", "--help")[1].split())


@pytest.mark.slow
def test_the_cache_serves_new_values_and_may_be_damaged(tmp_path):
    def solve(sigma):
        command = (
            sys.executable,
            "-m",
            "jaxchaos",
            "solve",
            *SINE[:4],
            "--x0",
            "1",
            "--json",
            "--set",
            f"sigma={sigma}",
        )
        result = subprocess.run(
            command, capture_output=True, env=os.environ | {"JAXCHAOS_CACHE": str(tmp_path)}
        )
        assert not result.stderr
        return json.loads(result.stdout)["mean"]

    first, programs = solve(0.7), set(tmp_path.rglob("*-cache"))
    assert solve(0.6) != first
    assert programs and set(tmp_path.rglob("*-cache")) == programs
    for path in programs:
        path.write_bytes(b"damaged")
    assert solve(0.7) == first
    assert all(path.read_bytes() != b"damaged" for path in programs if path.exists())


@pytest.mark.slow
def test_walls(run, tmp_path):
    neuron = WALLED["neuron"]
    model = "--drift", neuron.drift, "--diffusion", neuron.diffusion, "--x0", "0", "--t1", "2"
    walls = "--absorb", ":b", "--reflect", "-1:", "--set", "b=1", "--segments", "8"
    code, out, _ = run("solve", *model, *walls, "--points", "3", "--json", "--csv", "a.csv")
    np.testing.assert_allclose(json.loads(out)["absorbed"][1:], neuron.absorbed[:2], atol=1e-4)
    header = (tmp_path / "a.csv").read_text().splitlines()[0]
    assert code == 0 and header.endswith("exit_density_lower,exit_density_upper,mean_exit_time")
    code, out, _ = run("solve", *model, *walls, "--points", "3", "--plot", "a.png")
    assert code == 0 and "absorbing upper wall at x = b" in out and "0.836" in out
    assert (tmp_path / "a.png").stat().st_size > 10_000
    for flags, message in [
        (("--absorb", "1"), "LOW:HIGH"),
        (("--absorb", "v=:1"), "the states are x"),
        (("--absorb", ":2*x"), "but not x"),
        (("--absorb", "-1:1", "--reflect", "-2:"), "both give the lower wall"),
        (("--absorb", "1:2"), "outside the walls"),
    ]:
        code, _, err = run("solve", *model, *flags)
        assert code != 0 and message in " ".join(err.split())


def test_a_solve_that_falls_short_prints_no_numbers(run):
    code, out, err = run("solve", *SINE, "--max-error", "1e-15")
    assert code == 1 and not out and "above --max-error" in " ".join(err.split())
