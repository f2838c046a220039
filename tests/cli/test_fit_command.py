"""`jaxchaos fit`, and the saved fit that it prints."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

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
    assert saved.params["kappa"] == pytest.approx(-np.log(line.slope), rel=1e-3)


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
