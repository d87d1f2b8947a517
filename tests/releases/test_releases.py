"""Programs and checkpoints of every release, against today's code."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpu_wismc as wm
from gpu_wismc.fitting.candidates import Size
from gpu_wismc.support.synthetic import synthetic_prices
from tests.releases import calls
from tests.releases.record import CHECKPOINTS, RELEASES, RESULTS, copy_prices
from tests.test_cli import wismc
from tests.test_manual import parse

pytestmark = [pytest.mark.usefixtures("blank_figures"), pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")]
COMMITS = sorted(folder.name for folder in RELEASES.iterdir() if folder.is_dir())
THIN_START = ["bf3928c", "d282744"]
CORRECTED = {
    # The first steps rested on a handful of sojourns.
    "var(model)": THIN_START,
    "var(model, drift=0, position=-1e6)": ["bf3928c"],
    "var(model, levels=[0.05])": THIN_START,
    "var(model.update(returns))": THIN_START,
    "wm.forecast(model, 5, 2000, seed=1, barriers=[0.999]).barriers['probability']": THIN_START,
    # A date picked the night's move, which is not among the returns, and so removed nothing.
    "len(wm.to_returns(prices, exclude='dates.txt'))": ["0500d3b"],
    # It was one trading day, although "24h" was not.
    "steps('1440min')": ["bf3928c"],
    # Prices three times the model's are another instrument's.
    "wismc update model.npz other.csv -o newer.npz": ["bf3928c", "d282744"],
}
"""The calls whose result was wrong in some releases."""


def recorded(commit, name):
    return json.loads((RELEASES / commit / f"{name}.json").read_text())


def is_refusal(outcome):
    return isinstance(outcome, str) or outcome in (1, 2)


def is_same(found, expected):
    if isinstance(found, list) and isinstance(expected, list):
        return len(found) == len(expected) and np.allclose(found, expected, rtol=1e-9, atol=0)
    return found == expected


def test_each_call_gives_what_it_gave(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path), copy_prices(tmp_path)
    today, changed = calls.outcomes(), {}
    for commit in COMMITS:
        for call, outcome in recorded(commit, "outcomes").items():
            is_lifted = is_refusal(outcome) and not is_refusal(today[call])
            if not is_same(today[call], outcome) and not is_lifted:
                changed.setdefault(call, []).append(commit)
    assert changed == CORRECTED


def saved_work(folder):
    """Earlier releases kept neither the model nor the paths that measure the drift."""
    files = [file for file in Path(folder).rglob("*-*.npz") if not re.search("model-|/drift/", str(file))]
    return {file: file.stat().st_mtime_ns for file in files}


def main_column(folder):
    table = next(file for file in Path(folder).rglob("*.csv") if file.stem in RESULTS)
    return pd.read_csv(table)[RESULTS[table.stem]]


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


SAVED = {f"{path.parent.name} {path.name}": path for path in sorted(RELEASES.glob("*/*")) if path.is_dir()}


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
def test_the_same_command_resumes_each_checkpoint(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path), copy_prices(tmp_path), shutil.copytree(saved, "saved")
    before = saved_work("saved")
    for _ in range(2):  # the second time, the checkpoint holds its model
        wismc(*shlex.split(CHECKPOINTS[saved.name]), "--checkpoint", "saved", "-o", "out")
        assert saved_work("saved") == before
        found = main_column("out")
        assert_allclose(found, pd.read_csv(saved.with_suffix(".csv"))[found.name], rtol=1e-9)


def test_a_checkpoint_outlives_a_change_of_the_default_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path), copy_prices(tmp_path)
    command = [*shlex.split(CHECKPOINTS["forecast"]), "--checkpoint", "saved", "-o"]
    wismc(*command, "first")
    monkeypatch.setattr("gpu_wismc.fitting.fit.SIZE_FOR_LONG_BARS", Size(5, 2))
    wismc(*command, "resumed"), wismc(*shlex.split(CHECKPOINTS["forecast"]), "-o", "changed")
    first, resumed, changed = map(summary, ("first", "resumed", "changed"))
    assert first["model"] == resumed["model"] != changed["model"]
    assert (first["risk"], first["warnings"]) == (resumed["risk"], resumed["warnings"])


def test_a_damaged_model_in_a_checkpoint_is_fitted_again(tmp_path):
    returns = wm.to_returns(synthetic_prices(6))
    first = wm.forecast(returns, 3, 200, lam=0.9, seed=1, checkpoint=tmp_path)
    next(tmp_path.glob("model-*.npz")).write_bytes(b"cut")
    with pytest.warns(wm.WismcWarning, match="Fitting the model again"):
        assert wm.forecast(returns, 3, 200, lam=0.9, checkpoint=tmp_path).risk.equals(first.risk)
    with pytest.raises(wm.InputError, match="another model"):
        wm.forecast(returns, 3, 200, lam=0.8, checkpoint=tmp_path)


def test_a_fitted_drift_does_not_make_a_checkpoint_look_like_the_first_releases(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path), copy_prices(tmp_path)
    command = [*shlex.split(CHECKPOINTS["forecast"]), "--emission", "state", "--checkpoint", "saved", "-o", "out"]
    wismc(*command, "--drift", "fitted")
    assert "give the options of the run that made it" in wismc(*command, status=1).output


def distinct(kind):
    """Each page's examples, under the first release that had them."""
    found = {}
    for commit in COMMITS:
        for page, examples in recorded(commit, "manual").items():
            found.setdefault(tuple(examples[kind]), f"{commit} {page}")
    return [pytest.param(examples, id=name) for examples, name in found.items() if examples]


@pytest.fixture
def files(tmp_path, monkeypatch):
    """All that the manuals' examples name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    prices, other = synthetic_prices(12), synthetic_prices(12, seed=1)
    for name in ("prices.csv", "AAPL.csv", "AAPL_1min.csv.gz", "GS_1min.csv.gz"):
        prices.to_csv(name)
    for name in ("other.csv", "JNJ_1min.csv.gz", "YNDX_1min.csv.gz"):
        other.to_csv(name)
    prices[:-390].to_csv("history.csv"), prices[-391:].to_csv("today.csv")
    pd.concat({"GS": prices, "JNJ": other}, names=["symbol"]).to_csv("panel.csv")
    Path("book.csv").write_text("symbol,value\nprices,1000000\nother,-500000\n")
    Path("bad_days.txt").write_text("2024-01-05\n")
    wm.fit(wm.to_returns(prices[:-390]), 0.95).save("model.npz")


@pytest.mark.thorough
@pytest.mark.parametrize("examples", distinct("python"))
def test_each_manuals_python_runs(examples, files):
    prices = wm.read_prices("prices.csv")
    returns = wm.to_returns(prices)
    names = {"wm": wm, "prices": prices, "returns": returns, "model": wm.fit(returns, 0.95), "stats": {"acf": wm.ACF()}}
    for example in examples:
        if not re.search("# needs (a GPU|GPUs|a cluster)", example):
            exec(example, names)


@pytest.mark.thorough
@pytest.mark.parametrize("lines", distinct("commands"))
def test_each_manuals_commands_run(lines, files, monkeypatch):
    monkeypatch.setattr("gpu_wismc.support.synthetic.DEMO_DAYS", 12)
    monkeypatch.setattr("gpu_wismc.fitting.calibration.STEP_BUDGET", 100_000)
    for line in lines:
        parse(line)
        if not re.search("--scheduler|doctor", line):
            wismc(*shlex.split(line.replace("--paths 1000000", "--paths 1000"))[1:])
