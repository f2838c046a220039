"""`jaxchaos fit`, and the saved fit that it prints."""

import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxchaos as jc
from jaxchaos._cli import app
from jaxchaos._files.saved_fit import read_fit

RATES = Path(__file__).parents[3] / "shared" / "series" / "irates.csv"
XS = np.sin(np.arange(120) / 5) + np.random.default_rng(0).normal(0, 0.05, 120).round(3)
SAVED = {
    "format_version": 1,
    "drift": "-k*x",
    "diffusion": "1",
    "params": {"k": 2},
    "last_time": 3,
    "last_value": 4,
}


def run(*arguments):
    return CliRunner().invoke(app, ["fit", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "levels.csv"
    path.write_text("level\n" + "\n".join(map(str, XS)))
    return path


@pytest.mark.skipif(not RATES.exists(), reason="needs the interest rates of the R package Ecdat")
def test_ckls_on_monthly_interest_rates():
    options = "--column r1 --rows 212:509 --dt 1/12 --model ckls --json"
    fit = json.loads(run(RATES, *options.split()).stdout)
    # From a spectral solution of the generator, with the Hessian's differences taken to the limit.
    params = {"a": 2.15556, "b": -0.27353, "sigma": 0.15108, "gamma": 1.39750}
    errors = {"a": 1.0772, "b": 0.2090, "sigma": 0.03044, "gamma": 0.1070}
    assert fit["log_likelihood"] == pytest.approx(-248.621, abs=0.03)
    assert fit["standard_errors"] == pytest.approx(errors, rel=0.03)
    assert all(abs(fit["params"][name] - params[name]) < errors[name] / 20 for name in params)


def test_models_are_ranked_saved_and_drawn(table, tmp_path):
    own = (
        "--drift",
        "a*b",
        "--diffusion",
        "sigma",
        "--set",
        "a=1",
        "--set",
        "b=1",
        "--set",
        "sigma=1",
    )
    result = run(
        table,
        "--model",
        "Vasicek",
        "--model",
        "gbm",
        *own,
        "--json",
        "--plot",
        tmp_path / "fit.png",
    )
    fit, line = json.loads(result.stdout), stats.linregress(XS[:-1], XS[1:])
    misses = XS[1:] - line.slope * XS[:-1], np.diff(XS)
    aic = [6 + 119 * (np.log(2 * np.pi * np.var(miss)) + 1) for miss in misses]
    assert [fit["aic"], fit["others"][0]["aic"]] == pytest.approx(aic, abs=1e-3)
    assert fit["others"][0]["standard_errors"]["a"] is None
    assert f"gbm: the value in data row {np.argmax(XS <= 0) + 1} is" in result.stderr
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "fit.json").write_text(result.stdout)
    saved = read_fit(tmp_path / "fit.json")
    assert (saved.texts[0], saved.last_time, saved.last_state) == ("kappa*(theta - x)", 119, XS[-1])
    assert fit["format_version"] == 2 and fit["filtered"]["mean"] == pytest.approx(XS)
    assert saved.params["kappa"] == pytest.approx(-np.log(line.slope), rel=1e-3)


def forecast(path, *options):
    arguments = ["solve", "--params", str(path), "--json", "--points", "2", *options]
    return json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)


def test_a_fit_saved_in_format_1_still_gives_its_forecast():
    path = Path(__file__).with_name("fit_format_1.json")
    saved, found = json.loads(path.read_text()), forecast(path)
    kappa, sigma, theta = (saved["params"][name] for name in ("kappa", "sigma", "theta"))
    mean = theta + (saved["last_value"] - theta) * np.exp(-kappa)
    assert saved["format_version"] == 1 and found["params"] == saved["params"]
    assert found["mean"][1] == pytest.approx(mean, rel=1e-4)
    assert found["variance"][1] == pytest.approx(
        -(sigma**2) * np.expm1(-2 * kappa) / 2 / kappa, 1e-3
    )


@pytest.mark.parametrize("kind", ["gaussian", "points"])
def test_a_fit_saved_in_format_2_still_gives_its_forecast(kind):
    """Both drifts are a constant m, so the mean moves by m from that of the filtered law."""
    path = Path(__file__).with_name(f"fit_format_2_{kind}.json")
    saved, ahead = json.loads(path.read_text()), forecast(path)
    mean, std = (np.array(saved["filtered"][key][-1]) for key in ("mean", "std"))
    assert saved["format_version"] == 2 and ahead["params"] == saved["params"]
    np.testing.assert_allclose(ahead["mean"], [mean, mean + saved["params"]["m"]], rtol=1e-4)
    np.testing.assert_allclose(ahead["variance"][0], std**2, rtol=1e-3)


def test_two_noisy_columns_are_fitted_saved_drawn_and_forecast(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "two.csv"
    walks = np.cumsum(rng.normal(0.5, [1, 2], (80, 2)), axis=0)
    ys = rng.normal(walks @ [[1, 1], [0, 1]], 0.7)
    ys[7, 0] = ys[20, 1] = np.nan
    path.write_text("t,a,b\n" + "\n".join(f"{t},{a},{b}" for t, (a, b) in enumerate(ys)))
    lines = "dp = m*dt + dW1", "dq = m*dt + g*dW2"
    options = "--column a,b --observe p --observe p+q --noise s --set m=1 --set g=1 --json".split()
    options += [*(f"--equation={line}" for line in lines), "--plot", tmp_path / "fit.png"]
    text = run(path, *options).stdout
    saved, sde = json.loads(text), jc.SDE.from_equations("\n".join(lines))
    seen = {"observe": lambda t, x, a: x.cumsum(), "noise": lambda t, x, a: a["s"]}
    fit = jc.fit_series(sde, np.arange(80), ys, {"g": 2.0, "m": 0.5, "s": 0.7}, **seen)
    assert saved["format_version"] == 2 and saved["column"] == ["a", "b"]
    assert saved["params"] == pytest.approx(jax.tree.map(float, fit.params), rel=1e-3)
    assert saved["residuals"][6][0] is None
    (tmp_path / "fit.json").write_text(text)
    found, (g, m) = forecast(tmp_path / "fit.json"), (saved["params"][name] for name in "gm")
    mean, std = (np.array(saved["filtered"][key][-1]) for key in ("mean", "std"))
    np.testing.assert_allclose(found["mean"][1], mean + m, rtol=1e-6)
    np.testing.assert_allclose(found["variance"][1], std**2 + [1, g * g], rtol=1e-3)


def test_tracks_in_an_archive_are_fitted_together(tmp_path):
    tracks = {"a": XS[:70], "b": XS[70:] + 90}
    rows = [f"{name},{t},{x}" for name, xs in tracks.items() for t, x in enumerate(xs)]
    path = tmp_path / "tracks.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("other.csv", "1\n2")
        archive.writestr("tracks.csv", "\n".join(["track,frame,x", *rows, "b,50,-7"]))
    options = "--drift m --diffusion s --set m=0 --set s=1 --sheet tracks.csv --column x".split()
    with pytest.raises(ValueError, match="--by track"):
        run(path, *options)
    more = "--by", "track", "--missing", "-7", "--json", "--plot", tmp_path / "fit.png"
    fit = json.loads(run(path, *options, *more).stdout)
    steps = np.concatenate([np.diff(xs) for xs in tracks.values()])
    assert fit["params"] == pytest.approx({"m": steps.mean(), "s": steps.std()}, abs=1e-5)
    assert fit["series"] == [{"label": "a", "observations": 70}, {"label": "b", "observations": 50}]
    assert (fit["observations"], fit["last_time"], fit["last_value"]) == (120, 49, XS[-1] + 90)


def test_the_table_and_what_was_assumed(table):
    result = run(table, "--model", "ou", "--rows", "11:")
    assert "Read 110 values of 'level'" in result.stderr
    assert "kappa" in result.stdout and ", converged" in result.stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "Name a model"),
        ("--drift x", "both --drift and --diffusion"),
        ("--model ou --set kapa=1", "kapa, which is no parameter"),
        ("--model ou --set sigma=-1", "outside its bounds"),
        ("--drift mu --diffusion s --set mu=0", "--set s=VALUE"),
        ("--model duffing", "columns named x, v"),
        ("--model duffing --column level", r"1 column\(s\) were read, for x, v"),
        ("--model duffing --observe x", "--x0 x0,v0"),
        ("--model duffing --observe x --x0 1", "a value for each of x, v"),
        ("--model duffing --observe x --x0 1,v", "such as v0"),
        ("--model duffing --observe x --x0 1,v0", "--set v0=VALUE"),
        ("--model duffing --observe x+ --x0 1,0", "Cannot read --observe"),
        ("--model ou --noise 1,2", "2 formulas for 1 column"),
        ("--model ou --rows 5-9", "FIRST:LAST"),
        ("--drift 0 --diffusion s*sqrt(x) --set s=1", r"data row \d+ is -.*not finite"),
    ],
)
def test_mistakes(table, options, message):
    with pytest.raises(ValueError, match=message):
        run(table, *options.split())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_saved_fit_opens_after_any_redirect(tmp_path, encoding):
    text = json.dumps(SAVED | {"column": "Zinssätze"}, ensure_ascii=False) + "\r\n"
    (tmp_path / "fit.json").write_bytes(text.encode(encoding))
    assert read_fit(tmp_path / "fit.json").params == {"k": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("k 2", "not JSON"),
        ("[]", "no format_version"),
        (json.dumps(SAVED | {"format_version": 3}), "Upgrade"),
        (json.dumps(SAVED | {"format_version": 2}), "'last_state' is missing"),
        (json.dumps(SAVED | {"params": {}}), "'k' must be a finite number, but is missing"),
        (json.dumps(SAVED | {"last_value": np.nan}), "'last_value' must be a finite"),
    ],
)
def test_what_is_no_saved_fit(tmp_path, text, message):
    (tmp_path / "fit.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_fit(tmp_path / "fit.json")
