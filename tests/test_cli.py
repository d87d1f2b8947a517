import html
import json
import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import gpu_wismc as wm
from gpu_wismc.cli import main
from gpu_wismc.doctor import speed
from gpu_wismc.engine.checks import suite
from gpu_wismc.support.synthetic import synthetic_prices

QUICK = ["--lam", "0.95", "--paths", "60", "--no-sweep"]
MARKUP = "<img src=x onerror=alert(1)> & $\\frac$"


def wismc(*arguments, status=0, **options):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(scope="module")
def price_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("prices") / "<b>prices.csv"
    synthetic_prices(20).to_frame().assign(symbol=MARKUP).to_csv(path)
    return path


@pytest.fixture(scope="module")
def study(price_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    output = wismc("run", price_file, "--paths", 99, "--rho", 1.005, "--rho", 0.995, "-o", folder).stdout
    assert output.splitlines()[-1] == str(folder / "report.html")
    return folder


def test_the_tables_are_what_the_library_gives(study, price_file):
    summary, model = json.loads((study / "summary.json").read_text()), wm.load(study / "model.npz")
    returns = wm.to_returns(wm.read_prices(price_file))
    stats = {"acf": wm.ACF(), "loss": wm.FPT(0.995), "density": wm.FPT(0.995, density=True)}
    result = wm.ensemble(model, 99, len(returns), stats, seed=summary["seed"])
    discretized = model.state_values[model.discretize(returns)]
    for name, file, x in (("acf", "acf", "lag"), ("loss", "fpt", "horizon"), ("density", "fpt_density", "horizon")):
        table = pd.read_csv(study / f"{file}.csv", engine="pyarrow")
        table = table[table["rho"] == 0.995] if "rho" in table else table
        assert list(table)[:6] == [x, "observed", "observed_raw", "mean", "lower", "upper"]
        assert_array_equal(
            table.iloc[:, :6].T,
            [stats[name].x, stats[name](discretized), stats[name](returns), *result[name].band().T.to_numpy()],
        )
    assert summary["acf"]["model"]["p_value"] == result["acf"].p_value(stats["acf"](discretized))
    assert summary["acf"]["model"]["error"] < summary["acf"]["semi_markov"]["error"]
    assert model.lam == wm.fit(returns).lam
    assert_array_equal(wm.load(study / "result.npz")["acf"].curves, result["acf"].curves)


def test_the_page_is_self_contained_verdict_first_and_escaped(study):
    page, summary = (study / "report.html").read_text(), json.loads((study / "summary.json").read_text())
    figures = {file.stem for file in (study / "figures").glob("*.pdf")}
    assert {
        "return_states",
        "index_bins",
        "error_vs_memory",
        "error_vs_lambda",
        "acf",
        "fpt_1.005",
        "fpt_density_0.995",
    } < figures
    assert len(re.findall(r'src="data:image/png', page)) == page.count("<img") == len(figures) == 13
    assert not re.search(r"https?://|<script|<b>prices", page) and MARKUP not in page
    text = html.unescape(page)
    assert MARKUP in text and text.index(summary["verdict"]["headline"]) < text.index("<figure>")
    assert summary["data"]["reading"]["inputs"][0]["sha256"] in page and "approximate" in page


def test_the_recorded_command_repeats_the_run(price_file, tmp_path, blank_figures):
    wismc("run", price_file, *QUICK, "--steps", 500, "--state-edges", "-0.001,0.001", "--resample", "-o", tmp_path)
    first, summary = (tmp_path / "acf.csv").read_text(), json.loads((tmp_path / "summary.json").read_text())
    assert summary["acf"]["model"]["p_value"] is None and "No test was made" in str(summary["verdict"])
    (tmp_path / "acf.csv").unlink()
    wismc(*shlex.split(summary["command"])[1:])
    assert (tmp_path / "acf.csv").read_text() == first


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--lam", "1.5"], "0 < lam <= 1"),
        (["--lam", "high"], "a number or 'auto'"),
        (["--paths", "0"], "--paths is 0"),
        (["--rho", "1"], "other than 1"),
        (["--session", "20:00-21:00"], "No prices fall"),
        (["--freq", "1s"], "1min bars"),
        (["--symbol", "XYZ"], "no symbol 'XYZ'"),
        (["--returns"], "look like prices"),
        (["--device", "999"], "cuda back end"),
    ],
    ids=str,
)
def test_errors_are_one_line_and_leave_earlier_outputs(study, price_file, options, message, blank_figures):
    before = {file: file.read_bytes() for file in study.rglob("*.*")}
    last_line = wismc("run", price_file, *QUICK, *options, "-o", study, status=1).stderr.splitlines()[-1]
    assert last_line.startswith("Error: ") and message in last_line
    assert {file: file.read_bytes() for file in study.rglob("*.*")} == before


def test_an_interrupted_report_leaves_earlier_outputs(study, price_file, monkeypatch, blank_figures):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    before = {file: file.read_bytes() for file in study.rglob("*.*")}
    monkeypatch.setattr("gpu_wismc.report.report.rendered", interrupt)
    assert "Stopped" in wismc("run", price_file, *QUICK, "-o", study, status=130).stderr
    assert {file: file.read_bytes() for file in study.rglob("*.*")} == before


def test_fit_simulate_update_and_forecast(price_file, tmp_path):
    older, model_file = tmp_path / "older.csv", tmp_path / "model.npz"
    older.write_text("".join(price_file.read_text().splitlines(keepends=True)[:6000]))
    shape = ["--lam", 0.9, "--emission", "empirical", "--states", 7, "--index-bins", 4, "--memory", 30]
    assert "7 states x 4 index bins" in wismc("fit", older, *shape, "--freq", "5min", "-o", model_file).stdout
    assert "also the input" in wismc("fit", older, "-o", older, status=1).stderr
    model = wm.load(model_file)

    wismc(
        "simulate",
        model_file,
        "--paths",
        "1e1",
        "--steps",
        20,
        "--seed",
        3,
        "--start",
        "2,1e-7",
        "-o",
        tmp_path / "paths.npy",
    )
    assert_array_equal(np.load(tmp_path / "paths.npy"), wm.simulate(model, 10, 20, seed=3, start=(2, 1e-7)).returns)

    prices = wm.read_prices(price_file)
    expected = wm.forecast(model.update(wm.to_returns(prices, "5min")), 30, 5000, seed=4, drift=0)
    wismc(
        "forecast",
        price_file,
        "--model",
        model_file,
        "--horizon",
        30,
        "--paths",
        5000,
        "--seed",
        4,
        "-o",
        tmp_path / "out",
    )
    assert_allclose(pd.read_csv(tmp_path / "out" / "risk.csv", index_col=0), expected.risk)
    assert pd.read_csv(tmp_path / "out" / "fan.csv")["price"][0] == prices.iloc[-1]
    assert (tmp_path / "out" / "report.html").read_text().count("<img") == 4
    assert "not refitted" in wismc("forecast", price_file, "--model", model_file, "--lam", 0.9, status=1).stderr

    wismc("update", model_file, price_file, "-o", model_file)
    assert wm.forecast(wm.load(model_file), 30, 5000, seed=4, drift=0).risk.equals(expected.risk)


def test_calibrate_sweeps_lambda_and_memory(price_file, tmp_path):
    output = wismc(
        "calibrate",
        price_file,
        "--lam",
        0.9,
        "--lam",
        1,
        "--memory",
        20,
        "--memory",
        "inf",
        "--paths",
        16,
        "-o",
        tmp_path,
    ).stdout
    table = pd.read_csv(tmp_path / "calibration.csv")
    assert table[["lam", "memory"]].to_numpy().tolist() == [[0.9, 20], [0.9, np.inf], [1, 20], [1, np.inf]]
    assert output.count("best") == 1 and len(list((tmp_path / "figures").iterdir())) == 4


def test_inspect_reads_standard_input(price_file):
    output = wismc("inspect", "-", input=price_file.read_bytes()).stdout
    assert re.search(r"Spacing +1min bars", output) and re.search(r"Returns +7,780", output)
    assert json.loads(wismc("inspect", price_file, "--json").stdout)["grid"]["sessions"] == 20


def test_doctor_passes_and_can_fail(monkeypatch):
    monkeypatch.setattr(speed, "QUICK", dict.fromkeys(speed.QUICK, speed.Shape("ensemble", 8, 1000)))
    monkeypatch.setattr(suite, "CPU_CASES", [case._replace(n_steps=401) for case in suite.CPU_CASES])
    output = wismc("doctor").stdout
    assert output.count("passed") >= 4 and "steps per second" in output and "\ncuda: " in output
    monkeypatch.setattr("gpu_wismc.backends.cpu.NumbaBackend.count_passages", lambda *arguments: None)
    assert "401: FAILED" in wismc("doctor", status=1).stdout


@pytest.mark.parametrize("part", ["examination.versions", "examination.Executor", "speed.simulate", "speed.ensemble"])
def test_whatever_fails_in_the_doctor_is_a_line_of_its_report(part, monkeypatch):
    monkeypatch.setattr(speed, "QUICK", dict.fromkeys(speed.QUICK, speed.Shape("ensemble", 8, 1000)))
    monkeypatch.setattr(speed, "HEADLINES", [speed.Shape("simulate", 8, 9), speed.Shape("forecast", 900, 9)])
    monkeypatch.setattr(suite, "CPU_CASES", [suite.CPU_CASES[0]._replace(n_steps=401)])
    monkeypatch.setattr(f"gpu_wismc.doctor.{part}", lambda *_, **__: 1 / 0)
    output = wismc("doctor", "--full", status=1).stdout
    assert "FAILED: ZeroDivisionError" in output and re.search(r"forecast, 900 x 9 +- .* \d", output)


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from gpu_wismc.cli import main; main(['run', '--help'], standalone_mode=False); "
        "print(*sys.modules)"
    )
    assert not {"numpy", "pandas", "numba", "matplotlib"} & set(python(code).split())


def test_numpy_alone_fits_and_simulates_the_same_paths(returns, model):
    code = """
import sys; sys.modules["numba"] = None
import gpu_wismc as wm
from gpu_wismc.support.synthetic import synthetic_returns
paths = wm.simulate(wm.fit(synthetic_returns(40_000, seed=3), 0.95), 3, 50, seed=1)
names_cure = "pip install --upgrade numba" in paths.backend_note
print(paths.backend, names_cure, "pandas" in sys.modules, paths.states.tolist())
"""
    assert python(code).strip() == f"numpy True False {wm.simulate(model, 3, 50, seed=1).states.tolist()}"


def test_forecast_defaults_to_the_model_for_risk(price_file, tmp_path, blank_figures):
    def run(*flags):
        wismc("forecast", price_file, "--lam", 0.95, "--paths", 2000, "--seed", 1, *flags, "-o", tmp_path)
        return pd.read_csv(tmp_path / "risk.csv", index_col=0), json.loads((tmp_path / "summary.json").read_text())

    prices = wm.read_prices(price_file)
    risk, summary = run("--horizon", "1d", "--position", -1e6)
    model = wm.fit(wm.to_returns(prices, overnight=True), 0.95, clock=True)
    assert_allclose(risk, wm.forecast(model, "1d", 2000, seed=1, drift=0, position=-1e6).risk)
    assert (summary["horizon"], summary["drift"]) == (390, 0)

    risk, summary = run("--emission", "state", "--drift", "fitted", "--no-overnight")
    assert_allclose(risk, wm.forecast(wm.fit(wm.to_returns(prices), 0.95), 390, 2000, seed=1).risk)
    page = (tmp_path / "report.html").read_text()
    assert page.index("no time of day") < page.index("Value at risk") and "--no-overnight" in summary["command"]
    assert "give 0.99" in wismc("forecast", price_file, "--level", 0.01, "--paths", 200, "-o", tmp_path).stderr
